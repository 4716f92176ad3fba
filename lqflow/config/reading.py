"""Read a config from a preset or a TOML file, with overrides and errors that name the key."""

import contextlib
import os
import tomllib
import typing
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import pydantic
import tomli_w

from lqflow.config.catalogue import earlier_presets, preset_text, presets
from lqflow.config.schema import FORMAT, Config, TrainConfig
from lqflow.config.values import Section
from lqflow.errors import InputError, suggest
from lqflow.io.files import read_text

_DEEPEST = 16
_TOO_DEEP = f"is nested too deeply: a config has at most {_DEEPEST} levels of tables and lists"


def read_config(source: str | os.PathLike[str], overrides: Iterable[str] = ()) -> Config:
    """A TOML file or a preset, with overrides of the form `train.steps=50` applied in order."""
    return parse_config(_text_of(source), str(source), overrides)


def training_batch(source: str | os.PathLike[str], overrides: Iterable[str]) -> int | None:
    """The config's `train.batch`, or None if it is faulty. This does not start JAX.

    The other sections are left unread, since they may name parts that are not yet imported.
    """
    try:
        tables = _tables(_text_of(source), str(source), overrides)
        return TrainConfig.model_validate(tables.get("train")).batch
    except (InputError, pydantic.ValidationError):
        return None


def _text_of(source: str | os.PathLike[str]) -> str:
    path = Path(source)
    if path.is_file():
        return read_text(path)
    if str(source) in presets():
        return preset_text(str(source))
    raise InputError(f"{source} is neither a file nor a preset: {suggest(path.stem, presets())}")


def earlier_configs(source: str | os.PathLike[str], overrides: Sequence[str]) -> list[Config]:
    """What the same arguments gave in the releases whose preset of this name was another."""
    configs = []
    for path in [] if Path(source).is_file() else earlier_presets(str(source)):
        with contextlib.suppress(InputError):
            configs.append(parse_config(read_text(path), str(source), overrides))
    return configs


def parse_config(text: str, source: str, overrides: Iterable[str] = ()) -> Config:
    overrides = list(overrides)
    data = _tables(text, source, overrides)
    if isinstance(version := data.get("format"), int) and version > FORMAT:
        raise InputError(
            f"{source} has format {version}, newer than this lqflow's {FORMAT}: upgrade lqflow"
        )
    try:
        return Config.model_validate(data)
    except pydantic.ValidationError as error:
        # A misspelt key also leaves the right one missing: name the cause.
        first = min(error.errors(), key=lambda each: each["type"] != "extra_forbidden")
        origin = _origin(first["loc"], source, overrides)
        raise InputError(f"{origin}: {_explain(first)}") from None


def _origin(location: tuple[str | int, ...], source: str, overrides: Sequence[str]) -> str:
    """The last override that set a faulty key, or else the file or preset."""
    faulty, _ = _locate(location)
    if not faulty:
        return source
    for override in reversed(overrides):
        names = key_and_value(override, "")[0].split(".")
        if names[: len(faulty)] == faulty or faulty[: len(names)] == names:
            return f"{source} with {override}"
    return source


def _tables(text: str, source: str, overrides: Iterable[str]) -> dict[str, Any]:
    try:
        data = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{source} is not valid TOML: {error}") from None
    except RecursionError:
        raise InputError(f"{source} {_TOO_DEEP}") from None
    for override in overrides:
        _apply(data, override)
    _check_depth(data, source)
    return data


def _check_depth(data: Any, source: str, depth: int = 0) -> None:
    if depth > _DEEPEST:
        raise InputError(f"{source} {_TOO_DEEP}")
    if isinstance(data, dict | list):
        for part in data.values() if isinstance(data, dict) else data:
            _check_depth(part, source, depth + 1)


def config_text(config: Config) -> str:
    return tomli_w.dumps(config.model_dump(mode="json", exclude_none=True))


def differences(old: Config, new: Config) -> dict[str, tuple[Any, Any]]:
    """The two values of each dotted key in which the configs differ."""
    a = _flatten(old.model_dump(mode="json"))
    b = _flatten(new.model_dump(mode="json"))
    return {key: (a.get(key), b.get(key)) for key in a | b if a.get(key) != b.get(key)}


def _flatten(data: Any, prefix: str = "") -> dict[str, Any]:
    if isinstance(data, list) and data and isinstance(data[0], dict):
        data = dict(enumerate(data))
    if not isinstance(data, dict):
        return {prefix.rstrip("."): data}
    return {
        k: v for key, part in data.items() for k, v in _flatten(part, f"{prefix}{key}.").items()
    }


def key_and_value(assignment: str, example: str) -> tuple[str, Any]:
    """The two sides of KEY=VALUE. The value is TOML, or else plain text."""
    key, equals, text = (part.strip() for part in assignment.partition("="))
    if not (key and equals):
        raise InputError(f"cannot read the setting {assignment!r}: write it as {example}")
    try:
        return key, tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return key, text
    except RecursionError:
        raise InputError(f"the value of {key} {_TOO_DEEP}") from None


def _apply(data: dict[str, Any], override: str) -> None:
    key, value = key_and_value(override, "train.steps=50")
    names = key.split(".")
    table: Any = data
    for depth, name in enumerate(names):
        parent = ".".join(names[:depth])
        index: str | int = name
        if isinstance(table, list):
            if not (name.isdecimal() and int(name) < len(table)):
                raise InputError(f"cannot set {key}: {parent} has entries 0 to {len(table) - 1}")
            index = int(name)
        elif not isinstance(table, dict):
            raise InputError(f"cannot set {key}: {parent} is a value, and has no keys")
        elif name not in table:
            table[name] = [{}] if names[depth + 1 : depth + 2] == ["0"] else {}
        if depth == len(names) - 1:
            table[index] = value
        table = table[index]


def _explain(error: Any) -> str:
    location, sections = _locate(error["loc"])
    key = ".".join(location)
    if error["type"] == "extra_forbidden":
        known = [name for section in sections for name in section.model_fields]
        homes = [
            f"{name}.{location[-1]}"
            for name, field in Config.model_fields.items()
            if any(location[-1] in s.model_fields for s in _sections_in(field.annotation))
        ]
        hint = f"did you mean {homes[0]!r}?" if homes else suggest(location[-1], known)
        return f"unknown key {key!r}: {hint}"
    if error["type"] == "union_tag_invalid":
        return f"{key}.kind: should be one of {error['ctx']['expected_tags']}"
    if error["type"] == "missing":
        return f"the key {key!r} is missing"
    if error["type"] == "value_error":
        return f"{key}: {error['ctx']['error']}".removeprefix(": ")
    if error["type"] in ("model_type", "model_attributes_type"):
        return f"{key}: should be a table of keys, not {error['input']!r}"
    if error["type"] == "tuple_type":
        return f"{key}: should be a list, not {error['input']!r}"
    return f"{key}: {error['msg'].removeprefix('Input ')}, not {error['input']!r}"


def _locate(location: tuple[str | int, ...]) -> tuple[list[str], list[type[Section]]]:
    """The key as the user wrote it, and the section that its last part was looked up in."""
    names: list[str] = []
    holders = sections = [typing.cast(type[Section], Config)]
    for name in location:
        if len(sections) > 1 and isinstance(name, str):  # pydantic's tag for a layer's kind
            sections = [s for s in sections if s.model_fields["kind"].default == name]
            continue
        if not sections and isinstance(name, str):  # pydantic's name for one type out of several
            break
        names.append(str(name))
        if isinstance(name, str):
            holders = sections
            fields = [s.model_fields[name] for s in holders if name in s.model_fields]
            sections = [s for field in fields for s in _sections_in(field.annotation)]
    return names, holders


def _sections_in(annotation: Any) -> list[type[Section]]:
    if isinstance(annotation, type) and issubclass(annotation, Section):
        return [annotation]
    return [section for part in typing.get_args(annotation) for section in _sections_in(part)]
