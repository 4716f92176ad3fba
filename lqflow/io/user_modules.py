"""The user's own Python modules, and the names that configs and model files may take from them.

Only a flag or an argument imports a module. A stored file can name nothing but what is in one.
"""

import dataclasses
import hashlib
import importlib
import importlib.util
import os
import sys
import traceback
from collections.abc import Iterable, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

from lqflow.errors import InputError, suggest
from lqflow.runtime import hosts

Module = ModuleType | str | os.PathLike[str]
Modules = Module | Iterable[Module]
"""Modules, their names, or Python files."""

Imported = Sequence[ModuleType]


def import_modules(modules: Modules) -> tuple[ModuleType, ...]:
    listed: Any = [modules] if isinstance(modules, ModuleType | str | os.PathLike) else modules
    return tuple(each if isinstance(each, ModuleType) else _import(str(each)) for each in listed)


def import_on_all_hosts(modules: Modules) -> tuple[ModuleType, ...]:
    """Each process runs its own copy of the code, so all copies must be the same."""
    imported = hosts.all_or_none(lambda: import_modules(modules))
    own = [_digest(module) for module in imported]
    if hosts.largest(hosts.from_leader(lambda: own) != own):
        raise InputError("the processes of this job have different modules: copy one to all hosts")
    return imported


def _digest(module: ModuleType) -> str:
    file = Path(getattr(module, "__file__", None) or "")
    return hashlib.sha256(file.read_bytes() if file.is_file() else b"").hexdigest()


def _import(name: str) -> ModuleType:
    path = Path(name)
    is_path = path.suffix == ".py" or len(path.parts) > 1
    if is_path and not path.is_file():
        raise InputError(f"cannot import {name}: there is no such file")
    try:
        if is_path:
            return _import_file(path.resolve())
        _search(Path.cwd())
        return importlib.import_module(name)
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f" (line {f.lineno})" for f in frames if f.filename == str(path.resolve())]
        cause = f"{type(error).__name__}: {error}{''.join(lines[-1:])}"
        raise InputError(f"cannot import {name}: {cause}") from error


def _import_file(path: Path) -> ModuleType:
    # A name of its own, so that random.py or two files called layers.py hide nothing.
    name = f"{path.stem}_{hashlib.sha256(bytes(path)).hexdigest()[:8]}".replace(".", "_")
    if name not in sys.modules:
        spec = importlib.util.spec_from_file_location(name, path)
        if spec is None or spec.loader is None:
            raise ImportError("it is not a .py file")
        _search(path.parent)
        sys.modules[name] = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(sys.modules[name])
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


def _search(folder: Path) -> None:
    if str(folder) not in sys.path:
        sys.path.append(str(folder))


def _offered(module: ModuleType) -> dict[str, Any]:
    """Dataclasses, their instances, and what the module's own package defines: not `os.system`."""
    package = module.__name__.partition(".")[0]

    def is_offered(value: Any) -> bool:
        home = str(getattr(value, "__module__", None)).partition(".")[0]
        return home == package or dataclasses.is_dataclass(value)

    return {name: value for name, value in vars(module).items() if is_offered(value)}


def look_up(name: str, modules: Imported) -> Any:
    """What has this name in the modules. Raises `LookupError`, which says how to supply it."""
    offered = [_offered(module) for module in modules]
    found = {id(each[name]): each[name] for each in offered if name in each}
    if len(found) > 1:
        raise LookupError(f"several of the modules define {name}: rename one")
    if not modules:
        raise LookupError(f"name the file that defines {name} with --module, or modules= in Python")
    if not found:
        known = [key for each in offered for key in each if not key.startswith("_")]
        hint = f": {suggest(name, known)}" if known else ""
        raise LookupError(f"the modules define no {name} at their top level{hint}")
    return found.popitem()[1]
