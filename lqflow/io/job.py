"""What every long job needs: a folder to itself, a log that survives a kill, and a clean stop."""

import contextlib
import os
import signal
import threading
from collections.abc import Callable, Iterator
from pathlib import Path

import filelock

from lqflow import hosts
from lqflow.errors import InputError
from lqflow.io.files import remove_temporaries, write_atomically


@contextlib.contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Create the folder and hold its lock, which the system frees however the process ends."""
    with contextlib.ExitStack() as stack:

        def claim() -> None:
            try:
                folder.mkdir(parents=True, exist_ok=True)
                stack.enter_context(filelock.FileLock(folder / ".lock", blocking=False))
                remove_temporaries(folder)
            except filelock.Timeout:
                raise InputError(f"another job is working in {folder}") from None
            except OSError as error:
                raise InputError(f"cannot use {folder} as a run folder: {error.strerror}") from None

        hosts.from_leader(claim)
        yield


class Log:
    """A text file that grows line by line. Only the first process touches it."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def lines(self) -> list[bytes]:
        """The whole lines. A kill may have left part of another."""
        data = self._path.read_bytes() if self._path.exists() else b""
        return [line for line in data.splitlines(keepends=True) if line.endswith(b"\n")]

    def cut(self, count: int) -> None:
        """Keep the first `count` lines."""
        if hosts.is_leader() and self._path.exists():
            kept = b"".join(self.lines()[:count])
            if len(kept) < self._path.stat().st_size:
                write_atomically(self._path, kept)

    def append(self, text: str, *, sync: bool = False) -> None:
        if not hosts.is_leader():
            return
        try:
            with self._path.open("ab") as file:
                file.write(text.encode(errors="surrogateescape"))
                file.flush()
                if sync:
                    os.fsync(file.fileno())
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(self._path)) from None

    def sync(self) -> None:
        """Call this before a checkpoint, which must never be ahead of the log."""
        self.append("", sync=True)


@contextlib.contextmanager
def caught_signals() -> Iterator[Callable[[], int]]:
    """Yields a function that returns SIGINT or SIGTERM once any process has had one, and else 0."""
    caught = [0]
    on_main_thread = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if on_main_thread else ()
    before = {k: signal.signal(k, lambda number, _: caught.append(number)) for k in numbers}
    try:
        yield lambda: hosts.largest(caught[-1])
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
