"""Stochastic normalizing flows: layers between heatbath updates, along a schedule of actions."""

from dataclasses import dataclass

import jax
from jaxtyping import Array, PRNGKeyArray

from lqflow.errors import InputError
from lqflow.extents import Lattice
from lqflow.flows.chain import require_layer
from lqflow.flows.layer import Layer, Params


@dataclass(frozen=True)
class StochasticFlow:
    """A model's flow that reaches the target in `levels` equal steps of the action's couplings.

    Each level applies its own copy of `layer`, and then `updates` heatbath updates at the new
    action. The weights are Jarzynski's, and exact for any number of updates. With `layer=None` it
    is the plain non-equilibrium protocol. The prior and the target must be `GaugeAction` theories.
    """

    layer: Layer | None
    levels: int
    updates: int = 1
    overrelaxation: int = 1

    def __post_init__(self) -> None:
        if self.layer is not None:
            require_layer(self.layer)
        if self.levels < 1 or min(self.updates, self.overrelaxation) < 0:
            raise InputError("a stochastic flow needs levels ≥ 1, and no negative count")

    def init(self, key: PRNGKeyArray) -> Params:
        """The layer's parameters, with a first axis over the levels."""
        if self.layer is None:
            return ()
        return jax.vmap(self.layer.init)(jax.random.split(key, self.levels))

    def _shrunk(self, params: Params, factor: Array) -> Params:
        return params if self.layer is None else self.layer._shrunk(params, factor)

    def check_lattice(self, lattice: Lattice) -> None:
        """Raise `InputError` if the layer cannot act on these extents."""
        if self.layer is not None:
            self.layer.check_lattice(lattice)
