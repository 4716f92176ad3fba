"""The presets and trained models that ship with the package."""

from pathlib import Path

from lqflow.errors import InputError, suggest


def _shipped(folder: str, suffix: str) -> dict[str, Path]:
    return {path.stem: path for path in sorted(Path(__file__).with_name(folder).glob(f"*{suffix}"))}


def presets() -> dict[str, Path]:
    return _shipped("presets", ".toml")


def earlier_presets(name: str) -> list[Path]:
    """The forms that a preset has had, newest first. Runs that began with one go on with it."""
    forms = _shipped("earlier", ".toml")
    return [path for stem, path in reversed(forms.items()) if stem.rpartition(".")[0] == name]


def shipped_models() -> dict[str, Path]:
    return _shipped("models", ".safetensors")


def preset_text(name: str) -> str:
    if name not in presets():
        raise InputError(f"there is no preset {name!r}: {suggest(name, presets())}")
    return presets()[name].read_text("utf-8")
