"""What every action is, how actions add, and how a plain function becomes one."""

import abc
import functools
import numbers
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from lqflow.errors import InputError
from lqflow.lattice.couplings import Couplings, Number
from lqflow.lattice.defects import Defect, check_defect
from lqflow.lattice.derivatives import FieldFunction, field_gradient, for_each_field, function_text
from lqflow.lattice.extents import Lattice
from lqflow.lattice.geometry import Field, PerField, batch_shape, lattice_of

if TYPE_CHECKING:
    from lqflow.lattice.actions import GaugeAction


class Action(abc.ABC):
    """The action S of a theory whose fields have the density exp(-S).

    Subclass it as a frozen dataclass and write `__call__`, which takes one field and returns one
    real number. Actions add with `+`, to each other and to plain functions. A plain function also
    serves wherever an action does. The other methods have working defaults.
    """

    open_time: bool = False
    """Whether the action ignores the links that close the time direction."""

    time_scale: int = 0
    """HMC evaluates the force of a term with a higher time scale less often."""

    translation_invariant: bool = False
    """Whether the action is known to stay the same when a periodic field is translated."""

    @abc.abstractmethod
    def __call__(self, u: Field) -> PerField:
        """The value of S on one field."""

    @staticmethod
    def of(action: FieldFunction) -> "Action":
        """The action that a function of one field computes. An `Action` is returned as it is."""
        if isinstance(action, Action):
            return action
        if not callable(action):
            raise InputError(f"an action is a function such as Wilson(1.0), not {action!r}")
        return FunctionAction(action)

    def difference(self, u: Field, other: "Action", v: Field) -> PerField:
        """`self(u) - other(v)`, for fields that may have leading batch axes.

        Weights and Metropolis steps call this with an `other` of the same class. Override it if
        you can subtract without the rounding of two large numbers.
        """
        return self._values(u) - Action.of(other)._values(v)

    def refresh(self, key: PRNGKeyArray, u: Field) -> FieldFunction:
        """The action at fixed auxiliary fields, drawn from their density at the field `u`.

        HMC calls this before each trajectory. An action with no auxiliary fields returns itself.
        """
        return self

    def force_and_iterations(self, u: Field) -> tuple[Field, Int[Array, ""]]:
        """`field_gradient` of S at one field, and the iterations of any solver that it took.

        HMC calls this. Its Metropolis step makes up for an approximate force, provided that the
        force depends on the field alone, and not on earlier calls.
        """
        return field_gradient(self, u), jnp.int32(0)

    def with_defect(self, size: int, coupling: Number = 0.0) -> "Action":
        """This action, after the links of `Defect(size)` have been multiplied by `coupling`."""
        return DefectAction(self, size, coupling)

    def __add__(self, other: FieldFunction) -> "Action":
        if not callable(other):
            return NotImplemented
        return _added(self, Action.of(other))

    def __radd__(self, other: FieldFunction) -> "Action":
        if isinstance(other, numbers.Number) and other == 0:  # where Python's `sum` starts
            return self
        if not callable(other):
            return NotImplemented
        return _added(Action.of(other), self)

    def _values(self, u: Field) -> PerField:
        return for_each_field(self, u)

    @property
    def _terms(self) -> tuple["Action", ...]:
        return (self,)

    @property
    def _couplings(self) -> Couplings | None:
        return None

    @property
    def _gauge_action(self) -> "GaugeAction | None":
        return None

    @property
    def _defect_size(self) -> int | None:
        return None


@dataclass(frozen=True)
class FunctionAction(Action):
    """A user's function of one field. Its attribute or keyword `open_time` gives the boundary."""

    function: FieldFunction

    def __post_init__(self) -> None:
        keywords = getattr(self.function, "keywords", {})
        open_time = getattr(self.function, "open_time", keywords.get("open_time", False))
        object.__setattr__(self, "open_time", bool(open_time))

    def __call__(self, u: Field) -> PerField:
        return for_each_field(self.function, u)

    _values = __call__

    def __str__(self) -> str:
        return function_text(self.function)


@dataclass(frozen=True)
class ActionSum(Action):
    """A sum of actions. With no terms it is 0, the action of the Haar measure."""

    terms: Sequence[Action]

    def __post_init__(self) -> None:
        terms = tuple(term for action in self.terms for term in Action.of(action)._terms)
        object.__setattr__(self, "terms", terms)
        object.__setattr__(self, "open_time", any(term.open_time for term in terms))

    def __call__(self, u: Field) -> PerField:
        return sum((term._values(u) for term in self.terms), _zeros(u))

    _values = __call__

    def __str__(self) -> str:
        return sum_text(map(str, self.terms)) or "the Haar measure"

    def difference(self, u: Field, other: Action, v: Field) -> PerField:
        return action_difference(self, u, other, v)

    def refresh(self, key: PRNGKeyArray, u: Field) -> FieldFunction:
        keys = jax.random.split(key, len(self.terms))
        pairs = zip(self.terms, keys, strict=True)
        return ActionSum([Action.of(term.refresh(key, u)) for term, key in pairs])

    def force_and_iterations(self, u: Field) -> tuple[Field, Int[Array, ""]]:
        # Terms with no force of their own share one gradient.
        default = Action.force_and_iterations
        plain = [term for term in self.terms if type(term).force_and_iterations is default]
        own = [term for term in self.terms if type(term).force_and_iterations is not default]
        found = [term.force_and_iterations(u) for term in own]
        if plain or not own:
            found.append(default(ActionSum(plain), u))
        forces, iterations = zip(*found, strict=True)
        return functools.reduce(jnp.add, forces), functools.reduce(jnp.add, iterations)

    def with_defect(self, size: int, coupling: Number = 0.0) -> Action:
        return ActionSum([term.with_defect(size, coupling) for term in self.terms])

    @property
    def _terms(self) -> tuple[Action, ...]:
        return tuple(self.terms)

    @property
    def _couplings(self) -> Couplings | None:
        total = self.terms[0]._couplings if self.terms else None
        for term in self.terms[1:]:
            total = _added_couplings(total, term._couplings)
        return total

    @property
    def _defect_size(self) -> int | None:
        return max(filter(None, (term._defect_size for term in self.terms)), default=None)


def _added(first: Action, second: Action) -> Action:
    # A saved field loses its closing links if the action is open, so no term may depend on them.
    if first._terms and second._terms and first.open_time != second.open_time:
        raise InputError(
            f"of {first} and {second}, only one is open in time. An action of your own that "
            "ignores the links that close time says so with the attribute `open_time = True`"
        )
    return ActionSum([first, second])


def _added_couplings(first: Couplings | None, second: Couplings | None) -> Couplings | None:
    """Two sums of loops are one such sum, if they are cut in the same place and equally far."""
    if first is None or second is None or first.defect != second.defect:
        return None
    same_closure = first.closure is second.closure or (
        isinstance(first.closure, float)
        and isinstance(second.closure, float)
        and first.closure == second.closure
    )
    if not same_closure:
        return None
    rectangles = [each.rectangle for each in (first, second) if each.rectangle is not None]
    rectangle = sum(rectangles) if rectangles else None
    plaquette = first.plaquette + second.plaquette
    temporal = (
        _added_couplings(first.temporal, second.temporal) or first.temporal or second.temporal
    )
    return Couplings(plaquette, rectangle, first.closure, first.defect, temporal=temporal)


@dataclass(frozen=True)
class DefectAction(Action):
    """Any action with a defect. The `coupling` may be traced."""

    action: Action
    size: int
    coupling: Number

    def __post_init__(self) -> None:
        if self.action.open_time or self.action._defect_size:
            raise InputError(f"{self.action} has no room for a defect: it is cut already")
        # `Defect` checks the numbers, as far as they are known.
        Defect(self.size, self.coupling if isinstance(self.coupling, int | float) else 0.0)

    def __call__(self, u: Field) -> PerField:
        return self.action._values(self._weakened(u))

    _values = __call__

    def __str__(self) -> str:
        return f"{self.action}, with a defect of size {self.size} at c = {self.coupling:g}"

    def refresh(self, key: PRNGKeyArray, u: Field) -> FieldFunction:
        refreshed = Action.of(self.action.refresh(key, self._weakened(u)))
        return DefectAction(refreshed, self.size, self.coupling)

    @property
    def _defect_size(self) -> int | None:
        return self.size

    def _weakened(self, u: Field) -> Field:
        lattice = lattice_of(u)
        check_defect(self.size, lattice)
        in_defect = np.zeros((*lattice, len(lattice), 1, 1), bool)
        closing_links = in_defect[..., -1, -1, :, :]
        closing_links[(slice(self.size),) * (len(lattice) - 1)] = True
        return jnp.where(in_defect, jnp.asarray(self.coupling, u.real.dtype) * u, u)


def sum_text(terms: Iterable[str]) -> str:
    """Brackets keep "β = 1" apart from the next term."""
    return " + ".join(f"({term})" if " at " in term else term for term in terms)


def action_value(action: FieldFunction, u: Field) -> PerField:
    """S for each field of a batch."""
    return Action.of(action)._values(u)


def action_difference(a: FieldFunction, u: Field, b: FieldFunction, v: Field) -> PerField:
    """a(u) - b(v), with each term subtracted from its counterpart.

    At β = 6 on 32^4 an action is 2e7, and single precision would round each one to the nearest 2.
    """
    total = _zeros(u)
    for term, other in paired_terms(Action.of(a), Action.of(b)):
        if term is not None and other is not None:
            if other is not term or u is not v:
                total = total + term.difference(u, other, v)
        elif term is not None:
            total = total + term._values(u)
        elif other is not None:
            total = total - other._values(v)
    return total


def paired_terms(a: Action, b: Action) -> Iterator[tuple[Action | None, Action | None]]:
    """Each term of `a` with its counterpart in `b`. A term that has none stands beside None."""
    unpaired = list(b._terms)
    for term in a._terms:
        place = _counterpart(term, unpaired)
        yield term, None if place is None else unpaired.pop(place)
    for term in unpaired:
        yield None, term


def _counterpart(term: Action, others: Sequence[Action]) -> int | None:
    """The place among `others` of the term itself, or else of the first of its kind."""
    for place, other in enumerate(others):
        if other is term:
            return place
    for place, other in enumerate(others):
        both_loops = term._couplings is not None and other._couplings is not None
        if both_loops or type(other) is type(term):
            return place
    return None


def _zeros(u: Field) -> PerField:
    return jnp.zeros(batch_shape(u), u.real.dtype)


def terms_of(action: FieldFunction) -> tuple[Action, ...]:
    """The terms of a sum. Any other action is its own only term."""
    return Action.of(action)._terms


def couplings_of(action: FieldFunction) -> Couplings | None:
    """The couplings of a sum of plaquettes and rectangles, and None for any other action."""
    return Action.of(action)._couplings


def gauge_action_of(action: FieldFunction) -> "GaugeAction | None":
    """The action itself if it is β times a sum of loops, and None for any other."""
    return Action.of(action)._gauge_action


def defect_size(action: FieldFunction) -> int | None:
    return Action.of(action)._defect_size


def check_action_fits(action: FieldFunction, lattice: Lattice) -> None:
    check_defect(defect_size(action), lattice)
