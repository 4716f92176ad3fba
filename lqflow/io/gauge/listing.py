"""The gauge files that some paths stand for, in order, and the chains that their names show."""

import os
import re
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path

from lqflow.errors import GaugeFileWarning, InputError
from lqflow.io.gauge.formats import Content, content_of

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]

_OURS = re.compile(r"job\.json|weights\.csv|report\.html|.*\.info")
_OUR_CHAINS = re.compile(r"chain[0-9]+_[0-9]{6,}\.")
_NOTES = {".csv", ".json", ".jsonl", ".toml", ".txt", ".log", ".md", ".xml"}
_ENDINGS = re.compile(r"(\.(gz|bz2|xz))?$")


def path_names(paths: Paths) -> tuple[str, ...]:
    return tuple(str(Path(p)) for p in ([paths] if isinstance(paths, str | os.PathLike) else paths))


def chain_order(path: Path) -> list[str | int]:
    """A sorting key that puts conf.9 before conf.10, however their folder is written."""
    parts = re.split(r"([0-9]+)", str(path.parent.resolve() / path.name))
    return [int(part) if k % 2 else part for k, part in enumerate(parts)]


def _pattern(path: Path) -> tuple[Path, str]:
    """The same for files whose names differ only in their numbers."""
    return path.parent.resolve(), re.sub(r"[0-9]+", "0", _ENDINGS.sub("", path.name, 1))


def gauge_files(paths: Paths) -> list[Path]:
    """The files, and those in the folders, each once and in the order of their numbers.

    Other files are left out with a note. Those that may be damaged fields stay in.
    """
    found: dict[Path, bool] = {}  # whether each was named itself
    for path in map(Path, names := path_names(paths)):
        if not path.exists():
            raise InputError(f"cannot read {path}: there is no such file or folder")
        inside = path.iterdir() if path.is_dir() else ()
        found |= {each: False for each in inside if not each.is_dir() and each.name[0] != "."}
        found |= {} if path.is_dir() else {path: True}
    contents = {path: content_of(path) for path in sorted(found, key=chain_order)}
    series = {_pattern(path) for path, content in contents.items() if content is Content.FIELD}

    def is_wanted(path: Path) -> bool:
        note = _OURS.fullmatch(path.name) or path.suffix.lower() in _NOTES
        if contents[path] is Content.FIELD or not (series or note):
            return True
        return (
            contents[path] is Content.UNKNOWN
            and not note
            and (found[path] or _pattern(path) in series)
        )

    wanted = [path for path in contents if is_wanted(path)]
    if not wanted:
        raise InputError(f"there is no gauge file in {', '.join(names) or 'an empty list'}")
    others = sorted(contents.keys() - set(wanted), key=chain_order)
    _note([path for path in others if not _OURS.fullmatch(path.name)], "hold no gauge field")
    return _each_once(wanted)


def _each_once(files: Sequence[Path]) -> list[Path]:
    """A link to a file, or its compressed copy, is the same field."""
    first: dict[str, Path] = {}
    for path in sorted(files, key=lambda path: (path.is_symlink(), len(path.name))):
        first.setdefault(_ENDINGS.sub("", str(path.resolve()), 1), path)
    kept = set(first.values())
    _note([path for path in files if path not in kept], "are there under another name too")
    return [path for path in files if path in kept]


def _note(files: Sequence[Path], reason: str) -> None:
    if files:
        names = ", ".join(path.name for path in files[:4]) + ", ..." * (len(files) > 4)
        message = f"skipped {len(files)} of the files, as they {reason}: {names}"
        warnings.warn(message, GaugeFileWarning, stacklevel=4)


def chains_by_name(files: Sequence[Path]) -> list[int]:
    """A number for each file's chain: all of its path but the number that counts the fields.

    That is the one with the most values. If leaving it out left most files alone, their names hold
    more than one counter, and show no chains.
    """
    names = [re.split(r"([0-9]+)", _ENDINGS.sub("", path.name, 1))[:-1] for path in files]
    places = range(1, max(map(len, names)), 2)
    counts = {k: len({name[k] for name in names if k < len(name)}) for k in places}
    ours = all(_OUR_CHAINS.match(path.name) for path in files)
    counter = max(places, key=lambda k: (ours or counts[k], k), default=0)
    keys = [
        (path.parent.resolve(), *name[:counter], *name[counter + 1 :])
        for path, name in zip(files, names, strict=True)
    ]
    numbers = {key: k for k, key in enumerate(dict.fromkeys(keys))}
    return [numbers[key] if 2 * len(numbers) <= len(files) else 0 for key in keys]
