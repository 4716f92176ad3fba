"""Actions made of plaquettes and rectangles, with periodic or open boundaries in time."""

import inspect
import math
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

from lqflow.errors import InputError
from lqflow.lattice.action import Action
from lqflow.lattice.couplings import Couplings, Number
from lqflow.lattice.defects import Defect
from lqflow.lattice.geometry import Field, PerField


class _Loops(Action):
    """What follows from the couplings of an action."""

    def difference(self, u: Field, other: Action, v: Field) -> PerField:
        first = self._couplings
        second = Action.of(other)._couplings
        if first is None or second is None:
            return super().difference(u, other, v)
        return first.minus(u, second, v)

    def _values(self, u: Field) -> PerField:
        couplings = self._couplings
        return super()._values(u) if couplings is None else couplings(u)


@dataclass(frozen=True, eq=False)
class LoopAction(_Loops):
    """Plaquettes and rectangles with any couplings, which may be traced."""

    couplings: Couplings

    def __call__(self, u: Field) -> PerField:
        return self.couplings(u)

    @property
    def _couplings(self) -> Couplings | None:
        return self.couplings


@dataclass(frozen=True)
class GaugeAction(_Loops):
    """S = -(β/N) Σ Re tr (c₀ P + c₁ R) over plaquettes and 2x1 rectangles, with c₀ = 1 - 8 c₁.

    With `open_time`, loops through the links that close the last axis are left out, and spatial
    loops on the first and last slice count half. Those links stay in the field, and are free.
    A `defect` opens only a small part of that boundary. With the bare `anisotropy` ξ, loops that
    step in time have the coupling βξ, and spatial ones β/ξ.
    """

    beta: float
    c1: float = 0.0
    _: KW_ONLY
    open_time: bool = False
    defect: Defect | None = None
    anisotropy: float = 1.0

    def __post_init__(self) -> None:
        for name, value in ("beta", self.beta), ("c1", self.c1):
            if not math.isfinite(value):
                raise InputError(f"{name} must be finite, not {value}")
        if not 0 < shape_of(self).get("anisotropy", 1) < math.inf:
            raise InputError(f"the anisotropy is a positive number, not {self.anisotropy}")
        if not isinstance(self.defect, Defect | None):
            raise InputError(f"a defect is an lqflow.Defect such as Defect(2), not {self.defect!r}")
        if self.defect and self.open_time:
            raise InputError("an open boundary has no room for a defect: give one of the two")

    def __str__(self) -> str:
        known = [name.title() for name, kind in ACTIONS.items() if kind.c1 == self.c1]
        name = f"the {known[0]} action" if known else f"the action with c₁ = {self.c1:g}"
        text = f"{name} at β = {self.beta:.10g}"
        if self.anisotropy != 1:
            text += f" and ξ = {self.anisotropy:.10g}"
        if self.defect:
            return f"{text}, with {self.defect}"
        if self.open_time:
            return f"{text}, open in time"
        return text

    def __call__(self, u: Field) -> PerField:
        return couplings_at(self, self.beta)(u)

    def with_defect(self, size: int, coupling: Number = 0.0) -> Action:
        if self._couplings is None or self.defect:
            return super().with_defect(size, coupling)
        if isinstance(coupling, int | float):
            return replace(self, defect=Defect(size, coupling))
        couplings = couplings_at(replace(self, defect=Defect(size)), self.beta)
        return LoopAction(replace(couplings, closure=coupling))

    @property
    def _couplings(self) -> Couplings | None:
        if type(self).__call__ is not GaugeAction.__call__:
            return None  # a subclass computes something of its own
        return couplings_at(self, self.beta)

    @property
    def _gauge_action(self) -> "GaugeAction | None":
        return None if self._couplings is None else self

    @property
    def _defect_size(self) -> int | None:
        return self.defect.size if self.defect else None


def shape_of(action: object) -> dict[str, Any]:
    """The arguments of a `GaugeAction` beside β, from it or from its heatbath."""
    names = ["c1", "open_time", "defect"]
    # A user's subclass that declares an anisotropy of its own applies that itself.
    if sum("anisotropy" in inspect.get_annotations(kind) for kind in type(action).__mro__) == 1:
        names.append("anisotropy")
    return {name: getattr(action, name) for name in names}


def couplings_at(action: GaugeAction, beta: float) -> Couplings:
    return Couplings.of(beta, **shape_of(action))


@dataclass(frozen=True)
class Wilson(GaugeAction):
    """The Wilson action S = -(β/N) Σ Re tr P."""

    c1: float = field(default=0.0, init=False, repr=False)


@dataclass(frozen=True)
class Symanzik(GaugeAction):
    """The tree-level Symanzik action, with c₁ = -1/12."""

    c1: float = field(default=-1 / 12, init=False, repr=False)


@dataclass(frozen=True)
class Iwasaki(GaugeAction):
    """The Iwasaki action, with c₁ = -0.331."""

    c1: float = field(default=-0.331, init=False, repr=False)


ACTIONS = {"wilson": Wilson, "symanzik": Symanzik, "iwasaki": Iwasaki}
