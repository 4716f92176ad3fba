"""Resumable state, one Orbax checkpoint for each saved step. The first process keeps them."""

import contextlib
import io
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
import orbax.checkpoint as ocp
from jaxtyping import PyTree

from lqflow.errors import InputError
from lqflow.io.arrays import Named, digest, from_named, to_named
from lqflow.runtime import hosts

FORMAT = 1
_KEPT = 2


class _NewerFormatError(InputError):
    pass


def saved_steps(folder: Path) -> list[Path]:
    """Finished checkpoints, newest first. Orbax renames each into place once it is whole."""
    paths = [path for path in folder.glob("*") if path.name.isdecimal()]
    return sorted(paths, key=lambda path: -int(path.name))


def _checkpointer() -> ocp.Checkpointer:
    alone = ocp.options.MultiprocessingOptions(primary_host=0, active_processes={0})
    handler = ocp.PyTreeCheckpointHandler(multiprocessing_options=alone)
    return ocp.Checkpointer(handler, multiprocessing_options=alone)


@contextlib.contextmanager
def _plain_name(path: Path) -> Iterator[Path]:
    """Orbax would read brackets, stars and the like in a folder's name as a pattern."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "folder").symlink_to(path.parent.resolve(), target_is_directory=True)
        yield Path(folder, "folder", path.name)


def _digest(arrays: Named) -> np.ndarray:
    return np.frombuffer(bytes.fromhex(digest(arrays)), np.uint8)


def save_checkpoint(folder: Path, step: int, state: PyTree) -> None:
    if not hosts.is_leader():
        return
    arrays, path = to_named(state), folder.resolve() / str(step)
    tree = {"format": np.array(FORMAT, np.int32), "sha256": _digest(arrays), "state": arrays}
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with _plain_name(path) as name, _checkpointer() as checkpointer:
            checkpointer.save(name, tree, force=True)
    except ValueError as error:  # how TensorStore reports a full disk
        raise OSError(f"cannot write {path}: {str(error).split(' [source')[0]}") from None
    finally:
        for old in set(folder.glob("[0-9]*")) - set(saved_steps(folder)[:_KEPT]):
            shutil.rmtree(old)


def restore_checkpoint(folder: Path, like: PyTree) -> PyTree | None:
    """The newest sound checkpoint, or None if there never was one."""
    data = hosts.from_leader(lambda: _newest(folder, like))
    return data and from_named(np.load(io.BytesIO(data), allow_pickle=False), like)


def _newest(folder: Path, like: PyTree) -> bytes | None:
    damaged: list[Path] = []
    for path in saved_steps(folder):
        try:
            state = _restore(path, like)
        except _NewerFormatError:
            raise
        except Exception:  # Orbax and TensorStore report damage with many types of exception
            damaged.append(path)
            continue
        for bad in damaged:
            warnings.warn(f"checkpoint {bad} is damaged: going on from {path}", stacklevel=2)
            shutil.rmtree(aside := bad.with_name(f"damaged-{bad.name}"), ignore_errors=True)
            bad.rename(aside)
        np.savez(message := io.BytesIO(), allow_pickle=False, **to_named(state))
        return message.getvalue()
    if damaged:
        raise InputError(f"every checkpoint in {folder} is damaged: remove it to start afresh")
    return None


def _restore(path: Path, like: PyTree) -> PyTree:
    with _plain_name(path) as name, _checkpointer() as checkpointer:
        tree = jax.tree.map(np.asarray, checkpointer.restore(name))
    if tree["format"] > FORMAT:
        raise _NewerFormatError(
            f"{path} has format {tree['format']}, newer than this lqflow's {FORMAT}: upgrade lqflow"
        )
    if not np.array_equal(tree["sha256"], _digest(tree["state"])):
        raise ValueError("the checksum does not match")
    return from_named(tree["state"], like)
