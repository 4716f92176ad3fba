"""The action that a config or a command names: lqflow's, the user's own, or a sum of those."""

import functools
import inspect
import operator
from collections.abc import Callable, Mapping
from typing import Any

from lqflow.config.custom import bound, own_class
from lqflow.errors import InputError, suggest
from lqflow.io.user_modules import Imported, look_up
from lqflow.lattice.action import Action
from lqflow.lattice.actions import ACTIONS, GaugeAction
from lqflow.lattice.defects import Defect
from lqflow.lattice.derivatives import FieldFunction


def term_names(text: str) -> list[str]:
    """The names in "Wilson + mine". lqflow's own are made lower case."""
    names = [name.strip() for name in text.split("+")]
    if not all(names):
        raise InputError(f"an action is a name, or a sum such as wilson+mine, not {text!r}")
    return [name.lower() if name.lower() in ACTIONS else name for name in names]


def named_action(
    text: str,
    modules: Imported,
    *,
    beta: float | None,
    c1: float | None = None,
    anisotropy: float | None = None,
    open_time: bool = False,
    defect: Defect | None = None,
    options: Mapping[str, Any] | None = None,
    only_own: bool = False,
) -> FieldFunction:
    """Each term gets β, the boundary and those of the `options` that it has arguments for.

    With `only_own`, even a name such as `Wilson` is looked up in the modules.
    """
    names = [text] if only_own else term_names(text)
    own = {name: _find(name, modules) for name in names if only_own or name not in ACTIONS}
    given = dict(options or {})
    if beta is not None:
        given["beta"] = beta
    taken = {key for found in own.values() for key in given if _takes(found, key)}
    if len(own) < len(names):
        taken.add("beta")
    elif c1 is not None:
        raise InputError(f"c1 belongs to the Wilson action, and {text} takes none")
    elif anisotropy is not None:
        raise InputError(f"the anisotropy is for lqflow's actions: give {text} its own options")
    if unused := sorted(given.keys() - taken):
        raise InputError(f"the options do not fit {text}: it takes no {unused[0]!r}")

    terms = [
        _own_term(name, own[name], modules, given, open_time)
        if name in own
        else _gauge_term(name, beta, c1, open_time, 1.0 if anisotropy is None else anisotropy)
        for name in names
    ]
    action = terms[0] if len(terms) == 1 else functools.reduce(operator.add, map(Action.of, terms))
    return Action.of(action).with_defect(defect.size, defect.coupling) if defect else action


def _gauge_term(
    name: str, beta: float | None, c1: float | None, open_time: bool, anisotropy: float
) -> Action:
    if beta is None:
        raise InputError(f"the {name} action needs its coupling: give --beta")
    if c1 is None:
        return ACTIONS[name](beta, open_time=open_time, anisotropy=anisotropy)
    if name != "wilson":
        raise InputError(f"the {name} action has a c1 of its own: give the name or c1, not both")
    return GaugeAction(beta, c1, open_time=open_time, anisotropy=anisotropy)


def _find(name: str, modules: Imported) -> Callable[..., Any]:
    try:
        found = look_up(name, modules)
    except LookupError as error:
        hint = suggest(name, ACTIONS)
        raise InputError(f"lqflow has no action {name} ({hint}). For your own, {error}") from None
    if not callable(found):
        raise InputError(f"{name} must be an Action, a dataclass, or a function of a field")
    return found


def _is_finished(found: Any) -> bool:
    """Whether it is an action already, and no class or function that still takes arguments."""
    return not hasattr(found, "__name__")


def _takes(found: Callable[..., Any], key: str) -> bool:
    if _is_finished(found):
        return False
    parameters = inspect.signature(found).parameters
    return key in parameters or any(each.kind is each.VAR_KEYWORD for each in parameters.values())


def _own_term(
    name: str, found: Any, modules: Imported, given: dict[str, Any], open_time: bool
) -> FieldFunction:
    if open_time:
        given = given | {"open_time": True}
    arguments = {key: value for key, value in given.items() if _takes(found, key)}
    if _is_finished(found):
        term = found
    elif isinstance(found, type):
        term = own_class(name, modules, object)(**bound(found, **arguments))
    else:
        term = functools.partial(found, **bound(found, None, **arguments))
    if open_time and not Action.of(term).open_time:
        raise InputError(f"{name} knows of no open boundary: give it an argument open_time")
    return term
