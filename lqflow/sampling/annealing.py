"""The walk of a model through the levels of its stochastic flow."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, PRNGKeyArray

from lqflow.errors import InputError
from lqflow.extents import Lattice
from lqflow.flows.layer import Identity, Params
from lqflow.groups.group import Group
from lqflow.lattice.couplings import Couplings
from lqflow.lattice.derivatives import FieldFunction
from lqflow.lattice.geometry import Field, PerField
from lqflow.sampling.heatbath import sweeps
from lqflow.sampling.kernel import Kernel, KernelInfo, KernelState
from lqflow.sampling.model import Model, fitting_lattice
from lqflow.sampling.priors import Chains, Prior
from lqflow.sampling.stochastic import StochasticFlow


class Weighted(NamedTuple):
    """Flowed fields, their log-weights, the largest Lipschitz constant met, and anything else."""

    u: Field
    log_weights: PerField
    lipschitz: PerField
    extra: Any = None


Visit = Callable[[Model, Params, Field], Weighted]
"""Takes a batch through a model whose flow is a layer."""


def weigh(model: Model, params: Params, start: Field) -> Weighted:
    flowed = model._layer.watch(params, start)
    return Weighted(flowed.u, model.log_weights(start, flowed), flowed.lipschitz)


def transport(
    keys: PRNGKeyArray, model: Model, params: Params, start: Field, visit: Visit = weigh
) -> Weighted:
    """A batch from the prior after any flow. Levels stack their `extra`, as they do parameters."""
    flow = model.flow
    if not isinstance(flow, StochasticFlow):
        return visit(model, params, start)

    def level(u: Field, inputs: tuple[Array, Params]) -> tuple[Field, tuple[Any, ...]]:
        done = _level(keys, model, *inputs, u, visit)
        return done.u, done[1:]

    u, (log_weights, lipschitz, extra) = jax.lax.scan(
        level, start, (jnp.arange(flow.levels, dtype=jnp.int32), params)
    )
    return Weighted(u, log_weights.sum(0), lipschitz.max(0), extra)


@dataclass(frozen=True)
class _Level(Prior):
    """The density that the fields of one level are taken to have."""

    couplings: Couplings

    def draw(
        self, keys: PRNGKeyArray, chains: Chains, lattice: Lattice, dtype: DTypeLike
    ) -> tuple[Chains, Field]:
        return chains, chains

    @property
    def _action(self) -> FieldFunction:
        return self.couplings

    def log_density(self, u: Field) -> PerField:
        return -self.couplings(u)


def _level(
    keys: PRNGKeyArray, model: Model, k: Array, params: Params, u: Field, visit: Visit
) -> Weighted:
    flow, (first, last) = _stochastic(model), model._ends
    before, after = (first.towards(last, j.astype(u.real.dtype) / flow.levels) for j in (k, k + 1))
    stage = Model(flow.layer or Identity(), params, _Level(model.prior.group, before), after)
    done = visit(stage, params, u)

    def relax(each: tuple[PRNGKeyArray, Field]) -> Field:
        # The prior has drawn with this key, and splits or folds it as it likes.
        key = jax.random.fold_in(jax.random.fold_in(each[0], 2**31), k)
        return sweeps(key, each[1], after, flow.updates, flow.overrelaxation)

    return done._replace(u=jax.lax.map(relax, (keys, done.u)))


def _stochastic(model: Model) -> StochasticFlow:
    if not isinstance(model.flow, StochasticFlow):
        raise InputError("annealing needs a model whose flow is a StochasticFlow")
    return model.flow


@dataclass(frozen=True, eq=False)
class Annealing(Kernel):
    """The levels of a model's `StochasticFlow` as a kernel, one level in each step.

    Start from a field of the prior. After `levels` steps, `state.u` with `state.log_weight` is a
    weighted sample of the target, and further steps are heatbath updates there.
    """

    model: Model

    def __post_init__(self) -> None:
        _stochastic(self.model)
        object.__setattr__(self, "action", self.model.action)

    def check_lattice(self, lattice: Lattice) -> None:
        fitting_lattice(self.model, lattice)

    def init(self, u: Field) -> KernelState:
        return super().init(u)._replace(memory=jnp.int32(0))

    def _start(
        self, key: PRNGKeyArray, group: Group, lattice: Lattice, dtype: DTypeLike
    ) -> KernelState:
        raise InputError("annealing gives weighted samples, and no Markov chain: use lqflow.sample")

    def step(self, key: PRNGKeyArray, state: KernelState) -> tuple[KernelState, KernelInfo]:
        model, k, zero = self.model, state.memory, jnp.zeros_like(state.log_weight)
        flow = _stochastic(model)

        def climb() -> tuple[Field, Array, Array]:
            params = jax.tree.map(lambda p: jnp.asarray(p)[k], model.params)
            done = _level(key[None], model, k, params, state.u[None], weigh)
            return done.u[0], done.log_weights[0], done.lipschitz[0]

        def stay() -> tuple[Field, Array, Array]:
            return (
                sweeps(key, state.u, model._ends[1], flow.updates, flow.overrelaxation),
                zero,
                zero,
            )

        u, work, lipschitz = jax.lax.cond(k < flow.levels, climb, stay)
        state = KernelState(u, state.log_weight + work, jnp.minimum(k + 1, flow.levels))
        return state, KernelInfo(jnp.bool(True), zero, lipschitz)
