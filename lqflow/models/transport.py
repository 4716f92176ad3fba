"""Take fields from the prior through a model: its one flow, or the levels of a stochastic one."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, PRNGKeyArray

from lqflow.flows.layer import Identity, Params
from lqflow.lattice.couplings import Couplings
from lqflow.lattice.cutouts import cut_out, paste
from lqflow.lattice.defects import Region
from lqflow.lattice.derivatives import FieldFunction
from lqflow.lattice.extents import Lattice
from lqflow.lattice.geometry import Field, PerField
from lqflow.mcmc.heatbath import sweeps
from lqflow.mcmc.local import differ_at_defect, workspace
from lqflow.models.model import Model, layer_of
from lqflow.models.priors import Chains, Prior
from lqflow.models.stochastic import StochasticFlow, end_couplings, fractions


class Weighted(NamedTuple):
    """Flowed fields, their log-weights, the largest Lipschitz constant met, and anything else."""

    u: Field
    log_weights: PerField
    lipschitz: PerField
    extra: Any = None


Visit = Callable[[Model, Params, Field], Weighted]
"""Takes a batch through a model whose flow is a layer."""


def weigh(model: Model, params: Params, start: Field) -> Weighted:
    flowed = layer_of(model).watch(params, start)
    return Weighted(flowed.u, model.log_weights(start, flowed), flowed.lipschitz)


def transport(
    keys: PRNGKeyArray, model: Model, params: Params, start: Field, visit: Visit = weigh
) -> Weighted:
    """A batch from the prior after any flow. Levels stack their `extra`, as they do parameters."""
    flow = model.flow
    if not isinstance(flow, StochasticFlow):
        return visit(model, params, start)

    def level(u: Field, inputs: tuple[Array, Params]) -> tuple[Field, tuple[Any, ...]]:
        done = through_level(keys, model, flow, *inputs, u, visit)
        return done.u, done[1:]

    box = _workspace(model, flow)
    u, (log_weights, lipschitz, extra) = jax.lax.scan(
        level, cut_out(start, box), (jnp.arange(flow.levels, dtype=jnp.int32), params)
    )
    return Weighted(paste(start, box, u), log_weights.sum(0), lipschitz.max(0), extra)


def _workspace(model: Model, flow: StochasticFlow) -> Region | None:
    first, last = end_couplings(model.prior, model.action)
    if flow.region is None or not differ_at_defect(first, last):
        return None
    layer = flow.layer or Identity()
    return workspace(first.towards(last, 0), flow.region, layer, model.prior.group.n)


@dataclass(frozen=True)
class _Level(Prior):
    """The density that the fields of one level are taken to have."""

    couplings: Couplings

    def draw(
        self, keys: PRNGKeyArray, chains: Chains, lattice: Lattice, dtype: DTypeLike
    ) -> tuple[Chains, Field]:
        return chains, chains

    def as_action(self) -> FieldFunction:
        return self.couplings

    def log_density(self, u: Field) -> PerField:
        return -self.couplings(u)


def _fraction(flow: StochasticFlow, k: Array, dtype: DTypeLike) -> Array:
    if flow.schedule:
        return jnp.asarray(fractions(flow), dtype)[k]
    return k.astype(dtype) / flow.levels  # stored jobs were drawn with this rounding


def through_level(
    keys: PRNGKeyArray,
    model: Model,
    flow: StochasticFlow,
    k: Array,
    params: Params,
    u: Field,
    visit: Visit,
) -> Weighted:
    first, last = end_couplings(model.prior, model.action)
    before, after = (first.towards(last, _fraction(flow, j, u.real.dtype)) for j in (k, k + 1))
    stage = Model(flow.layer or Identity(), params, _Level(model.prior.group, before), after)
    done = visit(stage, params, u)

    def relax(each: tuple[PRNGKeyArray, Field]) -> Field:
        # The prior has drawn with this key, and splits or folds it as it likes.
        key = jax.random.fold_in(jax.random.fold_in(each[0], 2**31), k)
        return sweeps(key, each[1], after, flow.updates, flow.overrelaxation, flow.region)

    return done._replace(u=jax.lax.map(relax, (keys, done.u)))
