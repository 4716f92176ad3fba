"""Stochastic normalizing flows: layers between heatbath updates, along a schedule of actions."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, field

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from lqflow.errors import InputError
from lqflow.flows.chain import require_layer
from lqflow.flows.layer import Layer, Params
from lqflow.lattice.actions import couplings_of
from lqflow.lattice.couplings import Couplings
from lqflow.lattice.defects import Region, check_region
from lqflow.lattice.derivatives import FieldFunction
from lqflow.lattice.extents import Lattice
from lqflow.mcmc.heatbath import check_sweeps
from lqflow.models.priors import Haar, Prior


@dataclass(frozen=True)
class StochasticFlow:
    """A model's flow that reaches the target in `levels` steps of the action's couplings.

    Each level applies its own copy of `layer`, and then `updates` heatbath updates at the new
    action. The weights are Jarzynski's, and exact for any number of updates. With `layer=None` it
    is the plain non-equilibrium protocol. The prior and the target must be `GaugeAction` theories.

    A `region` confines the updates, which pays when the actions differ only at a defect: with a
    `Window` or no layer, a level's cost then does not depend on the volume. The steps are equal,
    unless a `schedule` gives the fractions of the way that are reached at equal intervals, from 0
    to 1. It serves any number of levels, and `thermodynamic_schedule` measures the best one.
    """

    layer: Layer | None
    levels: int
    updates: int = 1
    overrelaxation: int = 1
    region: Region | None = field(default=None, kw_only=True)
    schedule: Sequence[float] = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        if self.layer is not None:
            require_layer(self.layer)
        if self.region is not None:
            check_region(self.region)
        if self.levels < 1 or min(self.updates, self.overrelaxation) < 0:
            raise InputError("a stochastic flow needs levels ≥ 1, and no negative count")
        object.__setattr__(self, "schedule", rising(self.schedule, "a schedule"))

    def init(self, key: PRNGKeyArray) -> Params:
        """The layer's parameters, with a first axis over the levels."""
        if self.layer is None:
            return ()
        return jax.vmap(self.layer.init)(jax.random.split(key, self.levels))

    def check_lattice(self, lattice: Lattice) -> None:
        """Raise `InputError` if the layer cannot act on these extents."""
        if self.layer is not None:
            self.layer.check_lattice(lattice)


def rising(values: Sequence[float], what: str) -> tuple[float, ...]:
    """An empty list passes, and stands for a default."""
    with contextlib.suppress(TypeError, ValueError):
        found = tuple(map(float, values))
        if not found or ((found[0], found[-1]) == (0, 1) and (np.diff(found) > 0).all()):
            return found
    raise InputError(f"{what} is a list of numbers that rises from 0 to 1, not {values!r}")


def fractions(flow: StochasticFlow) -> Float[np.ndarray, " levels+1"]:
    """How far the couplings have come at the start, and after each level."""
    knots = flow.schedule or (0, 1)
    return np.interp(np.arange(flow.levels + 1) / flow.levels, np.linspace(0, 1, len(knots)), knots)


def end_couplings(prior: Prior, target: FieldFunction) -> tuple[Couplings, Couplings]:
    """Those from which and to which the levels lead."""
    first, last = couplings_of(prior.as_action()), couplings_of(target)
    if type(prior) is Haar and last is not None:
        first = Couplings(0.0, None, last.closure, last.defect)
    if first is None or last is None:
        raise InputError("a stochastic flow needs a GaugeAction in both prior and target")
    return first, last


def check_levels(
    flow: StochasticFlow, prior: Prior, target: FieldFunction, lattice: Lattice
) -> None:
    check_sweeps(Couplings.towards(*end_couplings(prior, target), 0.5), lattice, flow.region)
