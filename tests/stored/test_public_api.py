"""The public names, their arguments and the command line's flags are pinned in api.txt.

A released line must stay, or only gain optional arguments at its end. After adding to the
interface, run `python -m tests.stored.test_public_api`, and check that in the diff.
"""

import dataclasses
import inspect
from pathlib import Path

import typer.main

import lqflow
from lqflow.cli.main import app

PINNED = Path(__file__).with_name("api.txt")


def signature(function):
    def plain(parameter):
        default = parameter.default
        simple = default is parameter.empty or isinstance(default, int | float | str | tuple | None)
        return parameter.replace(annotation=parameter.empty, default=default if simple else ...)

    parameters = inspect.signature(function).parameters.values()
    return inspect.Signature([plain(p) for p in parameters if p.name not in ("self", "parent")])


def python_lines(name, thing):
    if inspect.ismodule(thing):
        yield from (f"{name}.{key}{signature(getattr(thing, key))}" for key in thing.__all__)
        return
    if not inspect.isclass(thing):
        yield f"{name}{signature(thing)}"
        return
    bases = [base.__name__ for base in thing.__mro__[1:] if base.__name__ in lqflow.__all__]
    has_arguments = not issubclass(thing, BaseException) and not inspect.isabstract(thing)
    yield f"class {name}{signature(thing) if has_arguments else ''} {' '.join(bases)}".rstrip()
    ours = [base for base in thing.__mro__ if base.__module__.startswith("lqflow")]
    fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
    members = {key for base in ours for key in vars(base)} - {field.name for field in fields}
    for key in sorted(key for key in members if key[0] != "_"):
        member = inspect.getattr_static(thing, key)
        if inspect.isfunction(member):
            yield f"  {name}.{key}{signature(member)}"
        elif key not in (*getattr(thing, "_fields", ()), "scope"):
            yield f"  {name}.{key}"


def interface():
    lines = [
        line
        for name in sorted(lqflow.__all__)
        for line in python_lines(name, getattr(lqflow, name))
    ]
    for name, command in typer.main.get_command(app).commands.items():
        lines += [f"lqflow {name} {p.opts[0]} = {p.default!r}" for p in command.params]
    return lines


def test_the_interface_is_the_pinned_one():
    assert interface() == PINNED.read_text("utf-8").splitlines()


if __name__ == "__main__":
    PINNED.write_text("\n".join(interface()) + "\n", "utf-8")
