"""A log that survives a kill."""

import os
from pathlib import Path

from lqflow.io.files import write_atomically
from lqflow.runtime import hosts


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
