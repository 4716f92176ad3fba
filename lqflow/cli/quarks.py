"""The flags that give the quarks of an action, or the valence quark of a measurement."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated

import lqflow
from lqflow.cli.flags import flag, switch
from lqflow.errors import InputError

if TYPE_CHECKING:
    from lqflow.lattice.derivatives import FieldFunction


@dataclass(frozen=True)
class Quark:
    kappa: Annotated[
        float | None, flag("KAPPA", "The hopping parameter of Wilson quarks.", "--kappa")
    ] = None
    csw: Annotated[
        float | None,
        flag("CSW", "Their clover coefficient. [default: 0]", "--csw"),
    ] = None
    twist: Annotated[float | None, flag("MU", "Their twisted mass. [default: 0]")] = None
    periodic_quarks: Annotated[
        bool | None, switch("--periodic-quarks", "Make them periodic in time, not antiperiodic.")
    ] = None
    solver_tolerance: Annotated[
        float | None,
        flag("RESIDUAL", "Of their solves. [default: 1e-10, or 1e-6 in single precision]"),
    ] = None
    max_iterations: Annotated[
        int | None, flag("N", "After so many, a solve has failed. [default: 10000]", min=1)
    ] = None

    def dirac(self, default: "lqflow.WilsonDirac | None" = None) -> "lqflow.WilsonDirac | None":
        """The operator of --kappa, or else the `default`, with any settings of the solver."""
        dirac = default
        if self.kappa is not None:
            periodic = bool(self.periodic_quarks)
            dirac = lqflow.WilsonDirac(
                self.kappa, self.csw or 0, self.twist or 0, periodic=periodic
            )
        elif self.csw is not None or self.twist is not None or self.periodic_quarks:
            raise InputError("--csw, --twist and --periodic-quarks need --kappa")
        settings = {"tolerance": self.solver_tolerance, "max_iterations": self.max_iterations}
        given = {name: value for name, value in settings.items() if value is not None}
        if dirac is None:
            if given:
                raise InputError("--solver-tolerance and --max-iterations need --kappa")
            return None
        return replace(dirac, solver=replace(dirac.solver, **given))  # type: ignore[arg-type]


@dataclass(frozen=True)
class SeaQuarks:
    quark: Quark
    hasenbusch: Annotated[
        list[float] | None,
        flag("MU", "A twisted mass at which to split their determinant. Repeat it, rising."),
    ] = None

    def added_to(self, action: "FieldFunction") -> "FieldFunction":
        """The action with two flavours of these quarks, if there are any."""
        dirac = self.quark.dirac()
        if dirac is None:
            if self.hasenbusch:
                raise InputError("--hasenbusch needs --kappa")
            return action
        gauge = lqflow.Action.of(action)
        dirac = replace(dirac, open_time=gauge.open_time)
        return gauge + lqflow.Quarks(dirac, hasenbusch=self.hasenbusch or ())

    @property
    def are_given(self) -> bool:
        return self.quark != Quark() or bool(self.hasenbusch)


def with_flag_sources(model: "lqflow.Model", sources: int | None) -> "lqflow.Model":
    """The model, with any value of --sources in its target's quarks."""
    if sources is None:
        return model
    from lqflow.quarks.action import with_sources

    return replace(model, action=with_sources(model.action, sources))
