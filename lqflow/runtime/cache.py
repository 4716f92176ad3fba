"""Compiled programs, kept between commands.

JAX's own store writes its files in place, needs working locks, and never repairs one. This one
gives each file a checksum and a name that holds the processor, so unlike machines can share it.
"""

import contextlib
import hashlib
import os
import platform
import re
import tempfile
from pathlib import Path

_LARGEST_BYTES = 1 << 31
_CHECKSUM_BYTES = hashlib.sha256().digest_size


def processor_digest() -> str:
    """The same on two machines only if code for one runs on the other."""
    features = list[str]()
    with contextlib.suppress(OSError):
        text = Path("/proc/cpuinfo").read_text(errors="replace")
        pattern = r"^(?:flags|Features|isa|cpu|cpu family|model|CPU part)\s*:.*"
        features = sorted(set(re.findall(pattern, text, re.M)))
    about = [platform.system(), platform.machine(), *(features or [platform.node()])]
    return hashlib.sha256("\n".join(about).encode()).hexdigest()[:16]


class ProgramStore:
    """What JAX asks of a cache. A file that cannot be read or written is simply not there."""

    def __init__(self, folder: Path, processor: str, largest_bytes: int = _LARGEST_BYTES) -> None:
        self._path = folder  # JAX logs it by this name
        self._processor, self._largest_bytes, self._trimmed = processor, largest_bytes, False

    def get(self, key: str) -> bytes | None:
        file = self._file(key)
        try:
            data = file.read_bytes()
        except OSError:
            return None
        with contextlib.suppress(OSError):
            os.utime(file)
        program = data[_CHECKSUM_BYTES:]
        return program if data[:_CHECKSUM_BYTES] == _checksum(file, program) else None

    def put(self, key: str, program: bytes) -> None:
        file = self._file(key)
        with contextlib.suppress(OSError):
            self._path.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._trim()
            # The number of a process is no unique name on a disk that several machines share.
            with tempfile.TemporaryDirectory(dir=self._path) as folder:
                whole = Path(folder, "program")
                whole.write_bytes(_checksum(file, program) + program)
                whole.replace(file)

    def _file(self, key: str) -> Path:
        return self._path / f"{key}-{self._processor}"

    def _trim(self) -> None:
        """Once in each command, drop the programs that were used longest ago."""
        if self._trimmed:
            return
        self._trimmed, total = True, 0
        files = {file: file.stat() for file in self._path.iterdir() if file.is_file()}
        for file in sorted(files, key=lambda file: -files[file].st_mtime):
            total += files[file].st_size
            if total > self._largest_bytes:
                file.unlink(missing_ok=True)


def _checksum(file: Path, program: bytes) -> bytes:
    return hashlib.sha256(file.name.encode() + program).digest()


def cache_folder() -> Path | None:
    """Where the command line keeps its programs, unless it keeps none or leaves that to JAX."""
    import jax

    chosen = jax.config.values["jax_compilation_cache_dir"]
    if not jax.config.values["jax_enable_compilation_cache"]:
        return None
    if chosen is not None:
        on_disk = (
            chosen and chosen == os.getenv("JAX_COMPILATION_CACHE_DIR") and "://" not in chosen
        )
        return Path(chosen, "lqflow") if on_disk else None
    with contextlib.suppress(RuntimeError):  # there may be no home
        return Path(os.getenv("XDG_CACHE_HOME") or Path.home() / ".cache", "lqflow")
    return None


def use_cache() -> None:
    import jax

    if (folder := cache_folder()) is None:
        return
    # JAX has no public way to be given a store. Should this one go, each command compiles.
    module = getattr(jax._src, "compilation_cache", None)
    if module is not None and hasattr(module, "get_file_cache"):
        store = ProgramStore(folder, processor_digest())
        module.get_file_cache = lambda path: (store, path)
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
