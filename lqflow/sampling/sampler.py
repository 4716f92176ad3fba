"""One batch of weighted samples, as a pure function."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from lqflow.analysis.columns import BY_LEVEL, LADDER, NOISE, REPLICA, Table
from lqflow.errors import InputError
from lqflow.flows.layer import Params
from lqflow.lattice.derivatives import FieldFunction
from lqflow.lattice.extents import Lattice
from lqflow.lattice.geometry import Field, PerField
from lqflow.lattice.topology import observe_all
from lqflow.models.model import Model, fitting_lattice, protocol_of
from lqflow.models.priors import on_devices
from lqflow.models.sources import Chains
from lqflow.runtime import devices
from lqflow.runtime.precision import Precision, enabled_dtype
from lqflow.runtime.splitting import kept_split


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
        protocol_of(self.model).check_moves_fields()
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
        state, u, table = draw_batch(self, key, state, axis_name)
        return state, as_batch(u, table)


def draw_batch(
    sampler: Sampler,
    key: PRNGKeyArray,
    state: SampleState,
    axis_name: str | None,
    by_products: Callable[[PRNGKeyArray, Field, Field], dict[str, Array]] = lambda *_: {},
) -> tuple[SampleState, Field, Table]:
    """The next state, the flowed fields, and their numbers.

    `by_products` gives further numbers, from the keys and the fields before and after the flow.
    """
    numbers = state.drawn + devices.share(sampler.batch, axis_name)
    keys = devices.sample_keys(key, numbers)
    prior = on_devices(sampler.model.prior, sampler.batch, axis_name)
    dtype = enabled_dtype(sampler.precision)
    chains, start = prior.draw(keys, state.chains, sampler._extents, dtype)
    start = kept_split(start)
    flowed = protocol_of(sampler.model).run(keys, state.params, start)
    u, log_weights, lipschitz, _, noise, by_level = flowed
    diagnostics = dict(prior.draw_diagnostics(chains, start))
    if taken := diagnostics.keys() & sampler.observables.keys():
        raise InputError(f"the sampler itself reports {taken.pop()!r}: rename that observable")
    lipschitz = jnp.maximum(lipschitz, diagnostics.pop("lipschitz", 0))
    replicas = diagnostics.pop(REPLICA, None) if LADDER in diagnostics else None
    observables = observe_all(sampler.observables, u)
    of_flow = {NOISE: noise, BY_LEVEL: by_level}
    others = {name: each for name, each in of_flow.items() if each is not None}
    others |= by_products(keys, start, u)
    table = Table._make([log_weights, lipschitz, None, replicas, observables, diagnostics, others])
    return state._replace(drawn=state.drawn + sampler.batch, chains=chains), u, table


def as_batch(u: Any, table: Table) -> Batch:
    """The public form, in which the prior's diagnostics stand among the observables."""
    values: dict[str, Any] = table.observables | table.diagnostics
    if table.replicas is not None:
        values[REPLICA] = table.replicas
    return Batch._make([u, table.log_weights, table.lipschitz, values])
