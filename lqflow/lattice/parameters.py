"""The one number in which two actions differ, if there is just one."""

import dataclasses
import functools
import inspect
import numbers
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from lqflow.lattice.action import Action, ActionSum, FunctionAction
from lqflow.lattice.actions import GaugeAction, shape_of
from lqflow.runtime.identity import snapshot

_DEEPEST = 12


class Change(NamedTuple):
    """The name of a parameter, and its value in the second action less that in the first."""

    name: str
    step: float


def changed_parameter(first: Action, second: Action) -> Change | None:
    """A parameter is a field, a keyword, an entry of an array, or a variable of a closure."""
    before = list(_leaves(first, "", 0))
    after = list(_leaves(second, "", 0))
    if len(before) != len(after):
        return None
    changes = []
    for (name, old), (new_name, new) in zip(before, after, strict=True):
        if name != new_name:
            return None
        if not (isinstance(old, float) and isinstance(new, float)):
            if old != new:
                return None
        elif old != new:
            changes.append(Change(name, new - old))
    return changes[0] if len(changes) == 1 else None


def _leaves(part: Any, name: str, depth: int) -> Iterator[tuple[str, Any]]:
    """Each real number in `part` with its name, and between them what shows its structure."""
    if isinstance(part, np.ndarray | jax.Array) and np.issubdtype(part.dtype, np.floating):
        for index, value in np.ndenumerate(np.asarray(part)):
            yield name + "".join(f"[{k}]" for k in index), float(value)
    elif isinstance(part, numbers.Real) and not isinstance(part, bool):
        yield name, float(part)
    elif depth < _DEEPEST and (opened := _opened(part, name)):
        kind, contents = opened
        yield name, kind
        for inner_name, value in contents:
            yield from _leaves(value, inner_name, depth + 1)
    else:
        yield name, snapshot(part)


def _opened(part: Any, name: str) -> tuple[Any, list[tuple[str, Any]]] | None:
    """The kind of a part that holds others, and those with their names."""
    if isinstance(part, GaugeAction) and part._couplings is not None:
        # Wilson(β) and GaugeAction(β, 0) are the same theory.
        return GaugeAction, [("beta", part.beta), *shape_of(part).items()]
    if isinstance(part, FunctionAction):
        return FunctionAction, [(name, part.function)]
    if isinstance(part, ActionSum):
        return ActionSum, [(name, term) for term in part.terms]
    if isinstance(part, list | tuple):
        return tuple, [(f"{name}[{k}]", item) for k, item in enumerate(part)]
    if isinstance(part, dict):
        return dict, sorted(((str(key), item) for key, item in part.items()), key=lambda x: x[0])
    if isinstance(part, functools.partial):
        return functools.partial, [(name, part.func), ("args", part.args), (name, part.keywords)]
    if inspect.isfunction(part):
        parameters = inspect.signature(part).parameters.values()
        defaults = [(each.name, each.default) for each in parameters]
        cells = [cell.cell_contents for cell in part.__closure__ or ()]
        return part.__code__, [*defaults, *zip(part.__code__.co_freevars, cells, strict=True)]
    if dataclasses.is_dataclass(part) and not isinstance(part, type):
        names = tuple(field.name for field in dataclasses.fields(part))
        return type(part), [(each, getattr(part, each)) for each in names]
    if callable(part) and hasattr(part, "__dict__") and not isinstance(part, type):
        return type(part), list(vars(part).items())
    return None
