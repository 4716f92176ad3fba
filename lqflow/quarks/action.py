"""The determinant of the Dirac operator as a term of the action."""

import collections
import itertools
import math
import numbers
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from lqflow.errors import InputError
from lqflow.lattice.action import Action, ActionSum, terms_of
from lqflow.lattice.couplings import Number
from lqflow.lattice.derivatives import FieldFunction
from lqflow.lattice.determinant_term import DeterminantTerm, Noisy
from lqflow.lattice.geometry import Field, PerField, batch_shape
from lqflow.quarks import determinant
from lqflow.quarks.dirac import WilsonDirac, is_zero, parameters_of
from lqflow.quarks.even_odd import Parameters
from lqflow.quarks.noisy_determinant import gradient_of_log_det, log_ratio_of_pair
from lqflow.quarks.pseudofermions import pair_of_flavours
from lqflow.quarks.solver import Solver
from lqflow.runtime.identity import snapshot

_SOURCES = 4


@dataclass(frozen=True)
class Quarks(DeterminantTerm):
    """S = -`flavours` · ln |det D|, to be added to a gauge action. Two flavours weigh det D†D.

    The value of S needs the exact determinant, and so a small lattice. HMC does not need it: for
    each pair of flavours it draws a pseudofermion. `hasenbusch` lists rising twisted masses, on
    top of the quark's own, at which to split the determinant into factors with a time scale each.

    Weights and training take the exact determinant while its matrix has at most 2048 rows. Beyond
    that, or if a number of `sources` is given, they take unbiased estimates. A weight has that many
    random sources, by default 4, and the variance of their noise falls as one over the number.

    With `exact`, or an odd number of flavours, everything takes the exact determinant. An odd
    number is sampled without the determinant's `sign`, so weigh observables with that.
    """

    dirac: WilsonDirac
    flavours: int = 2
    _: KW_ONLY
    hasenbusch: Sequence[float] = ()
    exact: bool = False
    sources: int | None = None

    time_scale = 1
    translation_invariant = True

    def __post_init__(self) -> None:
        if not isinstance(self.dirac, WilsonDirac):
            raise InputError(f"quarks need an operator like WilsonDirac(0.1), not {self.dirac!r}")
        if not isinstance(self.flavours, numbers.Integral) or self.flavours < 1:
            raise InputError(f"flavours is a whole number, 1 or more, not {self.flavours!r}")
        if self.flavours % 2 and not is_zero(self.dirac.twist):
            raise InputError("twisted quarks come in pairs, since one has a complex determinant")
        object.__setattr__(self, "hasenbusch", _checked_twists(self.hasenbusch))
        if self.hasenbusch and not self._has_pseudofermions:
            raise InputError("only pseudofermions, for pairs of flavours, have a Hasenbusch split")
        if self.sources is not None:
            if not isinstance(self.sources, numbers.Integral) or self.sources < 2:
                raise InputError(
                    f"a weight needs 2 or more sources to show its noise, not {self.sources!r}"
                )
            if not self._has_pseudofermions:
                raise InputError(
                    "with `exact` or an odd number of flavours, the weights take the exact "
                    "determinant: leave out `sources`"
                )
        object.__setattr__(self, "open_time", self.dirac.open_time)

    def __str__(self) -> str:
        noun = "flavour" if self.flavours == 1 else "flavours"
        return f"{self.flavours} {noun} of Wilson quarks at {self.dirac}"

    def __call__(self, u: Field) -> PerField:
        if is_zero(self.dirac.kappa):
            return jnp.zeros(batch_shape(u), u.real.dtype)
        return -self.flavours * self.dirac.slogdet(u)[1]

    def sign(self, u: Field) -> PerField:
        """The sign of the quarks' weight, which S leaves out. It is 1 for pairs of flavours."""
        if self.flavours % 2 == 0:
            return jnp.ones(batch_shape(u), u.real.dtype)
        return self.dirac.slogdet(u)[0]

    def difference(self, u: Field, other: Action, v: Field) -> PerField:
        if u is v and self.has_same_value(other):
            return jnp.zeros(batch_shape(u), u.real.dtype)
        return super().difference(u, other, v)

    def refresh(self, key: PRNGKeyArray, u: Field) -> FieldFunction:
        if not self._has_pseudofermions:
            return self
        setting = parameters_of(self.dirac), self.dirac.solver, self.hasenbusch
        keys = jax.random.split(key, self.flavours // 2)
        return ActionSum([term for key in keys for term in pair_of_flavours(key, u, *setting)])

    def with_defect(self, size: int, coupling: Number = 0.0) -> Action:
        """The defect stays in the gauge action, so that a swap of replicas needs no solve."""
        return self

    def switched_off(self) -> "Quarks":
        """These quarks at κ = 0, where D is 1."""
        return replace(self, dirac=replace(self.dirac, kappa=0.0))

    def towards(self, last: "Quarks", fraction: Number) -> "Quarks | None":
        """The quarks at a fraction of the way to `last`, if both have one boundary and flavours.

        κ⁴ moves evenly, as the leading term of the action then does, and so do c_sw and the twist.
        """

        def kind(quarks: Quarks) -> tuple[int, bool, bool]:
            return quarks.flavours, quarks.dirac.periodic, quarks.dirac.open_time

        if kind(last) != kind(self):
            return None
        moved = parameters_of(self.dirac).towards(parameters_of(last.dirac), fraction, 4)
        values: dict[str, Any] = {name: getattr(moved, name) for name in ("kappa", "csw", "twist")}
        given = {name: value for name, value in values.items() if value is not None}
        return replace(last, dirac=replace(last.dirac, **given))

    def is_noisy(self, u: Field) -> bool:
        is_wanted = self.sources is not None or not determinant.is_quick(u)
        return self._has_pseudofermions and is_wanted

    def noisy_difference(self, key: PRNGKeyArray, u: Field, other: "Quarks", v: Field) -> Noisy:
        sources = other.sources or self.sources or _SOURCES
        value = other._log_det_of_odd_flavour(v) - self._log_det_of_odd_flavour(u)
        variance = jnp.zeros_like(value)
        for pair in range(max(self.flavours, other.flavours) // 2):
            ends = self._operator_of_pair(pair), u, other._operator_of_pair(pair), v
            pair_key = jax.random.fold_in(key, pair)
            found = log_ratio_of_pair(pair_key, *ends, other.dirac.solver, sources)
            value = value + found.value
            variance = variance + found.variance
        return Noisy(value, variance)

    def noisy_force(self, key: PRNGKeyArray, u: Field) -> Field:
        if is_zero(self.dirac.kappa):
            return jnp.zeros_like(u)
        gradient = gradient_of_log_det(key, parameters_of(self.dirac), u, self.dirac.solver)
        return -self.flavours * gradient

    def has_same_value(self, other: Action) -> bool:
        return isinstance(other, Quarks) and same_quarks([self], [other])

    @property
    def _has_pseudofermions(self) -> bool:
        return self.flavours % 2 == 0 and not self.exact

    def _operator_of_pair(self, pair: int) -> Parameters:
        """A pair that only the other side of a weight has is switched off on this one."""
        quarks = self if pair < self.flavours // 2 else self.switched_off()
        return parameters_of(quarks.dirac)

    def _log_det_of_odd_flavour(self, u: Field) -> PerField:
        """A flavour that is left over from the pairs has no estimate."""
        return self.dirac.slogdet(u)[1] if self.flavours % 2 else jnp.zeros((), u.real.dtype)


def quarks_of(action: FieldFunction) -> list[Quarks]:
    return [term for term in terms_of(action) if isinstance(term, Quarks)]


def without_quarks(action: FieldFunction) -> FieldFunction:
    if not quarks_of(action):
        return action
    others = [term for term in terms_of(action) if not isinstance(term, Quarks)]
    return others[0] if len(others) == 1 else ActionSum(others)


def with_sources(action: FieldFunction, sources: int) -> Action:
    """The action, whose pairs of flavours estimate their weights from so many sources."""
    if not any(term.flavours % 2 == 0 for term in quarks_of(action)):
        raise InputError(f"sources are for pairs of quarks, and {Action.of(action)} has none")

    def changed(term: Action) -> Action:
        if isinstance(term, Quarks) and term.flavours % 2 == 0:
            return replace(term, sources=sources, exact=False)
        return term

    return ActionSum([changed(term) for term in terms_of(action)])


def most_sources(action: FieldFunction) -> int:
    """The number of random sources that an estimate for this action takes."""
    return max((term.sources or _SOURCES for term in quarks_of(action)), default=_SOURCES)


def plain(quarks: Quarks) -> Quarks:
    """The same weight, without the choices of how to simulate it."""
    return Quarks(replace(quarks.dirac, solver=Solver()), quarks.flavours)


def with_plain_quarks(action: Action) -> Action:
    """The same action, in which all quarks are `plain` and come last."""
    quarks = quarks_of(action)
    return ActionSum([*terms_of(without_quarks(action)), *map(plain, quarks)]) if quarks else action


def same_quarks(first: Sequence[Quarks], second: Sequence[Quarks]) -> bool:
    """Whether two lists give the same weight."""

    def operators(terms: Sequence[Quarks]) -> collections.Counter:
        return collections.Counter(
            snapshot(plain(term).dirac) for term in terms for _ in range(term.flavours)
        )

    return operators(first) == operators(second)


def _checked_twists(twists: Sequence[float]) -> tuple[float, ...]:
    try:
        found = tuple(map(float, twists))
    except (TypeError, ValueError):
        raise InputError(f"hasenbusch is a list of twisted masses, not {twists!r}") from None
    if not all(a < b for a, b in itertools.pairwise([0, *found, math.inf])):
        raise InputError(f"Hasenbusch's twisted masses are positive and rise, unlike {found}")
    return found
