"""Find the compiled libraries, choose an instruction set, and hand its kernels to XLA."""

import contextlib
import ctypes
import functools
import hashlib
import importlib.metadata
import os
import warnings
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from lqflow.errors import InputError
from lqflow.runtime import jax_internals

JAX_PATH = "jax"
VECTOR_BYTES = {"avx512": 64, "avx2": 32, "baseline": 16}
REALS = {4: "float", 8: "double"}
_REBUILD = "Install a C++ compiler and then lqflow again"


class Choice(NamedTuple):
    """The path that a CPU runs, all that it could run, and the fault if no native one is there.

    A path is an instruction set, or `"jax"` for the JAX implementation of the kernels.
    """

    path: str
    available: tuple[str, ...]
    problem: str | None = None


class _UnusableError(Exception):
    """The native kernels cannot run."""

    def __init__(self, problem: str, remedy: str = _REBUILD) -> None:
        super().__init__(problem)
        self.remedy = remedy


def path() -> str:
    """For reports, the path of the first device: an instruction set, or `"jax"`."""
    return choice().path if _has_only_cpus() else JAX_PATH


def _has_only_cpus() -> bool:
    return jax.devices()[0].platform == "cpu"


def choice() -> Choice:
    """What a CPU runs. `LQFLOW_KERNELS` overrides it."""
    return _choose(os.environ.get("LQFLOW_KERNELS", "").strip().lower())


def target(path: str, real_bytes: int) -> str:
    """The name under which XLA knows a library."""
    return f"lqflow-{path}-{REALS[real_bytes]}"


@functools.cache
def _choose(wanted: str) -> Choice:
    if wanted not in ("", JAX_PATH, *VECTOR_BYTES):
        raise InputError(
            f"LQFLOW_KERNELS is one of {', '.join(VECTOR_BYTES)} and {JAX_PATH}, not {wanted!r}"
        )
    if wanted == JAX_PATH:
        return Choice(JAX_PATH, (JAX_PATH,))
    try:
        if changed := jax_internals.kernels_problem():
            raise _UnusableError(changed, "Install a newer lqflow or an older JAX")
        folder, available = _find()
        if wanted and wanted not in available:
            raise InputError(
                f"LQFLOW_KERNELS={wanted} cannot run here: use {', '.join(available)} or {JAX_PATH}"
            )
        _register(folder, wanted or available[0])
        _keep_freed_memory()
    except _UnusableError as problem:
        if wanted:
            raise InputError(f"LQFLOW_KERNELS={wanted} cannot run here: {problem}") from None
        message = (
            f"lqflow runs several times slower than it could: {problem}. "
            f"{problem.remedy}, or set LQFLOW_KERNELS=jax to accept this"
        )
        if _has_only_cpus():
            warnings.warn(message, RuntimeWarning, stacklevel=1)
        return Choice(JAX_PATH, (JAX_PATH,), str(problem))
    return Choice(wanted or available[0], (*available, JAX_PATH))


def _keep_freed_memory() -> None:
    """XLA allocates its buffers for each run, and fresh pages would cost a small job a fifth more.

    glibc keeps twice as much as the largest block below 32 MiB that was freed, so this frees one.
    """
    np.empty(31 << 20, np.uint8)


def _folders() -> list[Path]:
    """A checkout holds no libraries, and borrows those of the installed package."""
    folders = [Path(__file__).with_name("libraries")]
    with contextlib.suppress(importlib.metadata.PackageNotFoundError):
        installed = importlib.metadata.distribution("lqflow")
        folders.append(Path(str(installed.locate_file("lqflow/kernels/libraries"))))
    return folders


def _find() -> tuple[Path, tuple[str, ...]]:
    """The folder of the libraries, and the instruction sets there that this processor has."""
    folder = next((folder for folder in _folders() if folder.is_dir()), None)
    if folder is None:
        raise _UnusableError("its native kernels were not built when it was installed")
    widest = _open(folder / "baseline-float.so").lqflow_vector_bytes()
    fitting = (name for name, size in VECTOR_BYTES.items() if size <= widest)
    return folder, tuple(name for name in fitting if (folder / f"{name}-float.so").exists())


def _open(file: Path) -> ctypes.CDLL:
    try:
        library = ctypes.CDLL(str(file))
        library.lqflow_sources.restype = ctypes.c_char_p
    except (OSError, AttributeError) as error:
        raise _UnusableError(f"its native kernels do not load ({error})") from None
    if library.lqflow_sources().decode() != _sources_digest():
        raise _UnusableError("its native kernels were built from other sources")
    return library


@functools.cache
def _sources_digest() -> str:
    """The digest of the C++ sources, computed in the same way as in native/CMakeLists.txt."""
    files = sorted(Path(__file__).with_name("native").glob("[a-z]*.?pp"))
    digests = "".join(hashlib.sha256(file.read_bytes()).hexdigest() for file in files)
    return hashlib.sha256(digests.encode()).hexdigest()


@functools.cache
def _register(folder: Path, path: str) -> None:
    for size, real in REALS.items():
        handler = _open(folder / f"{path}-{real}.so").lqflow_kernel
        try:
            jax.ffi.register_ffi_target(target(path, size), jax.ffi.pycapsule(handler), "cpu")
        except RuntimeError as error:
            raise _UnusableError(f"its native kernels do not fit this jaxlib ({error})") from None
