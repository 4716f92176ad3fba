"""What a command prints. In a job of several processes, only the first one does."""

import json
import sys
from typing import Any

import typer

shown_warnings: dict[str, None] = {}
"""What the running command has warned of. As keys, 50,000 warnings are still quick to search."""


def show_warning(message: Warning | str, *_: object, **__: object) -> None:
    if str(message) not in shown_warnings:
        shown_warnings[str(message)] = None
        _print(f"Warning: {message}", err=True)


def note(text: str) -> None:
    """Say something beside the results, where it cannot break their JSON."""
    _print(text, err=True)


def report_estimates(as_json: bool, data: dict[str, Any], text: str) -> None:
    report(as_json, data | {"warnings": list(shown_warnings)}, text)


def report(as_json: bool, data: dict[str, Any], text: str) -> None:
    _print(json.dumps(data, allow_nan=False) if as_json else text)


def has_other_hosts() -> bool:
    """This does not import JAX for a command that has done without it."""
    return "lqflow.runtime.hosts" in sys.modules and sys.modules["jax"].distributed.is_initialized()


def _print(text: str, err: bool = False) -> None:
    if not has_other_hosts() or sys.modules["lqflow.runtime.hosts"].is_leader():
        typer.echo(text, err=err)
