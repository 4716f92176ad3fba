"""A flow together with the two distributions that it joins."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import jax
from jax.typing import DTypeLike
from jaxtyping import PRNGKeyArray

from lqflow.devices import Precision, complex_dtype
from lqflow.errors import InputError
from lqflow.extents import Lattice, parse_lattice
from lqflow.flows.chain import require_layer
from lqflow.flows.layer import Flowed, Layer, Params
from lqflow.lattice.actions import action_difference, couplings_of
from lqflow.lattice.couplings import Couplings
from lqflow.lattice.derivatives import FieldFunction
from lqflow.lattice.geometry import Field, PerField
from lqflow.sampling.heatbath import check_sweeps
from lqflow.sampling.priors import Haar, Prior, check_prior
from lqflow.sampling.stochastic import StochasticFlow


@dataclass(frozen=True, eq=False)
class Model:
    """A flow and its parameters, from `prior` towards the density exp(-`action`).

    `action` is `Wilson(beta)` or any JAX function from one field to a real number. `lattice` is
    the default for sampling, and `train` sets it; the model works on any lattice its masks fit.
    """

    flow: Layer | StochasticFlow
    params: Params
    prior: Prior
    action: FieldFunction
    lattice: Lattice | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.flow, StochasticFlow):
            require_layer(self.flow)
        check_prior(self.prior)
        if not callable(self.action):
            raise InputError(f"an action is a function such as Wilson(1.0), not {self.action!r}")
        if self.lattice is not None:
            object.__setattr__(self, "lattice", fitting_lattice(self, self.lattice))

    def log_weights(self, start: Field, flowed: Flowed) -> PerField:
        """log w = -S(U) - log q(U), for fields `start` from the prior and their flowed images."""
        return action_difference(self.prior._action, start, self.action, flowed.u) + flowed.log_det

    @property
    def _layer(self) -> Layer:
        if isinstance(self.flow, StochasticFlow):
            raise InputError("this needs an invertible flow, and the model's is stochastic")
        return self.flow

    @property
    def _ends(self) -> tuple[Couplings, Couplings]:
        """The couplings of the prior and of the target."""
        first, last = couplings_of(self.prior._action), couplings_of(self.action)
        if type(self.prior) is Haar and last is not None:
            first = Couplings(0.0, None, last.closure)
        if first is None or last is None:
            raise InputError("a stochastic flow needs a GaugeAction in both prior and target")
        return first, last

    def _draw_one(self, key: PRNGKeyArray, lattice: Lattice, dtype: DTypeLike) -> Field:
        start_keys, draw_keys = jax.random.split(key, (2, 1))
        chains = self.prior.start(start_keys, lattice, dtype)
        return self.prior.draw(draw_keys, chains, lattice, dtype)[1][0]


def fitting_lattice(model: Model, lattice: str | Sequence[int] | None) -> Lattice:
    """The given lattice, or else the model's own, checked against the flow."""
    if lattice is None:
        lattice = model.lattice
    if lattice is None:
        raise InputError("this model has no default lattice: give one, such as '8x8x8x8'")
    lattice = parse_lattice(lattice)
    model.flow.check_lattice(lattice)
    model.prior.check_lattice(lattice)
    if isinstance(model.flow, StochasticFlow):
        check_sweeps(Couplings.towards(*model._ends, 0.5), lattice)
    return lattice


def field_bytes(model: Model, lattice: Lattice, precision: Precision) -> int:
    entries = math.prod(lattice) * len(lattice) * model.prior.group.n**2
    return entries * complex_dtype(precision).itemsize
