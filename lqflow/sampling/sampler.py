"""One batch of weighted samples, as a pure function."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from lqflow.errors import InputError
from lqflow.flows.layer import Params
from lqflow.lattice.derivatives import FieldFunction
from lqflow.lattice.extents import Lattice
from lqflow.lattice.geometry import Field, PerField
from lqflow.lattice.topology import observe_all
from lqflow.models.model import Model, fitting_lattice
from lqflow.models.priors import Chains, on_devices
from lqflow.models.transport import transport
from lqflow.runtime import devices
from lqflow.runtime.precision import Precision, enabled_dtype


class Batch(NamedTuple):
    """Flowed fields, their log-weights, the largest Lipschitz constant met, and observables."""

    u: Field
    log_weights: PerField
    lipschitz: PerField
    observables: dict[str, PerField]


class SampleState(NamedTuple):
    """The number of samples so far, the model's parameters, and the prior's chains."""

    drawn: Int[Array, ""]
    params: Params
    chains: Chains


@dataclass(frozen=True, eq=False)
class Sampler:
    """The pure functions `init` and `step` that draw `batch` samples over all devices.

    A step cannot raise: check that the weights are finite, and that `lipschitz` is below 1.
    """

    model: Model
    lattice: str | Sequence[int] | None = None
    _: KW_ONLY
    batch: int = 8
    observables: Mapping[str, FieldFunction] = field(default_factory=dict)
    precision: Precision = "double"

    def __post_init__(self) -> None:
        if self.batch < 1:
            raise InputError(f"batch must be 1 or more, not {self.batch}")
        object.__setattr__(self, "lattice", self._extents)

    @property
    def _extents(self) -> Lattice:
        return fitting_lattice(self.model, self.lattice)

    def init(self, key: PRNGKeyArray, axis_name: str | None = None) -> SampleState:
        """The state before the first sample, with the prior's chains thermalised."""
        keys = devices.sample_keys(key, devices.share(self.batch, axis_name))
        prior = on_devices(self.model.prior, self.batch, axis_name)
        chains = prior.start(keys, self._extents, enabled_dtype(self.precision))
        return SampleState(jnp.int32(0), self.model.params, chains)

    def step(
        self, key: PRNGKeyArray, state: SampleState, axis_name: str | None = None
    ) -> tuple[SampleState, Batch]:
        """This device's share of the next batch. Each sample's key comes from its number.

        Under `jax.pmap` or `jax.shard_map`, name the axis and give all devices one key. If `batch`
        does not divide, what follows the first `batch` samples is padding: drop it.
        """
        model, dtype = self.model, enabled_dtype(self.precision)
        keys = devices.sample_keys(key, state.drawn + devices.share(self.batch, axis_name))
        prior = on_devices(model.prior, self.batch, axis_name)
        chains, start = prior.draw(keys, state.chains, self._extents, dtype)
        u, log_weights, lipschitz, _ = transport(keys, model, state.params, start)
        values = observe_all(self.observables, u)
        values |= (report := prior.draw_diagnostics(chains, start))
        if "lipschitz" in report:
            lipschitz = jnp.maximum(lipschitz, values.pop("lipschitz"))
        state = state._replace(drawn=state.drawn + self.batch, chains=chains)
        return state, Batch(u, log_weights, lipschitz, values)
