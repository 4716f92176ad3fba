"""Stochastic normalizing flows: layers between Markov updates, along a schedule of actions."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, field

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from lqflow.errors import InputError
from lqflow.flows.chain import require_layer
from lqflow.flows.layer import Layer, Params
from lqflow.lattice.defects import Region, check_region
from lqflow.lattice.extents import Lattice


@dataclass(frozen=True)
class StochasticFlow:
    """A model's flow that reaches the target in `levels` steps of the action's couplings.

    Each level applies its own copy of `layer`, and then `updates` updates at the new action. The
    weights are Jarzynski's, and exact for any number of updates. With `layer=None` it is the plain
    non-equilibrium protocol.

    Between sums of plaquettes and rectangles, an update is a heatbath sweep and `overrelaxation`
    more sweeps. Any other actions are mixed linearly, and an update is a trajectory of HMC. It
    takes `hmc_steps` steps, or by default as many as a short thermalisation at both ends needs.

    A `region` confines the updates, which pays when the actions differ only at a defect: with a
    `Window` or no layer, a level's cost then does not depend on the volume. The links around the
    region stay frozen, which leaves a variance that no number of levels removes. So with
    `all_links_every`, the updates are repeated on all links after every so many levels.

    The steps are equal, unless a `schedule` gives the fractions of the way that are reached at
    equal intervals, from 0 to 1. It serves any number of levels, and `thermodynamic_schedule`
    measures the best one.
    """

    layer: Layer | None
    levels: int
    updates: int = 1
    overrelaxation: int = 1
    region: Region | None = field(default=None, kw_only=True)
    schedule: Sequence[float] = field(default=(), kw_only=True)
    hmc_steps: int | None = field(default=None, kw_only=True)
    all_links_every: int | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.layer is not None:
            require_layer(self.layer)
        if self.region is not None:
            check_region(self.region)
        if self.levels < 1 or min(self.updates, self.overrelaxation) < 0:
            raise InputError("a stochastic flow needs levels ≥ 1, and no negative count")
        if self.hmc_steps is not None and self.hmc_steps < 1:
            raise InputError(f"hmc_steps is 1 or more, or None, not {self.hmc_steps}")
        if self.all_links_every is not None:
            self._check_interval(self.all_links_every)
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

    def _check_interval(self, every: int) -> None:
        if self.region is None or self.updates == 0:
            raise InputError(
                "all_links_every needs updates that a region confines: in a config, give "
                "flow.stochastic.margin"
            )
        is_count = isinstance(every, int | np.integer) and not isinstance(every, bool)
        if not is_count or every < 1 or self.levels % every:
            raise InputError(
                f"all_links_every must divide the {self.levels} levels, and {every!r} does not"
            )


def rising(values: Sequence[float], what: str) -> tuple[float, ...]:
    """The values, after checking that they rise from 0 to 1. No values stand for a default."""
    with contextlib.suppress(TypeError, ValueError):
        found = tuple(map(float, values))
        if not found or ((found[0], found[-1]) == (0, 1) and (np.diff(found) > 0).all()):
            return found
    raise InputError(f"{what} is a list of numbers that rises from 0 to 1, not {values!r}")


def fractions(flow: StochasticFlow) -> Float[np.ndarray, " levels+1"]:
    """How far the couplings have come at the start, and after each level."""
    knots = flow.schedule or (0, 1)
    return np.interp(np.arange(flow.levels + 1) / flow.levels, np.linspace(0, 1, len(knots)), knots)
