"""The gauge files that some paths stand for."""

import os
import re
from collections.abc import Iterable
from pathlib import Path

from lqflow.errors import InputError
from lqflow.io.gauge.formats import is_gauge_file

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]

_COMPANIONS = {".info", ".csv", ".json", ".jsonl", ".toml", ".txt", ".log", ".md", ".xml"}


def path_names(paths: Paths) -> tuple[str, ...]:
    return tuple(str(Path(p)) for p in ([paths] if isinstance(paths, str | os.PathLike) else paths))


def chain_order(path: Path) -> list[str | int]:
    """A sorting key that puts conf.9 before conf.10."""
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"(\d+)", str(path)))]


def gauge_files(paths: Paths) -> list[Path]:
    """The files, with each folder replaced by what it holds. Notes beside them are left out."""
    files: list[Path] = []
    for path in map(Path, names := path_names(paths)):
        if path.is_dir():
            inside = [each for each in path.iterdir() if each.is_file() and each.name[0] != "."]
            files += sorted(inside, key=chain_order)
        elif path.exists():
            files.append(path)
        else:
            raise InputError(f"cannot read {path}: there is no such file or folder")
    files = [
        file for file in files if file.suffix.lower() not in _COMPANIONS or is_gauge_file(file)
    ]
    if not files:
        raise InputError(f"there is no gauge file in {', '.join(names) or 'an empty list'}")
    return files
