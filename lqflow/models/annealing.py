"""The levels of a stochastic flow as the steps of a kernel."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, PRNGKeyArray

from lqflow.errors import InputError
from lqflow.groups.group import Group
from lqflow.lattice.extents import Lattice
from lqflow.lattice.geometry import Field
from lqflow.mcmc.heatbath import sweeps
from lqflow.mcmc.kernel import Kernel, KernelInfo, KernelState
from lqflow.models.model import Model, fitting_lattice
from lqflow.models.stochastic import StochasticFlow, end_couplings
from lqflow.models.transport import through_level, weigh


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

    def first_state(
        self, key: PRNGKeyArray, group: Group, lattice: Lattice, dtype: DTypeLike
    ) -> KernelState:
        raise InputError("annealing gives weighted samples, and no Markov chain: use lqflow.sample")

    def step(self, key: PRNGKeyArray, state: KernelState) -> tuple[KernelState, KernelInfo]:
        model, k, zero = self.model, state.memory, jnp.zeros_like(state.log_weight)
        flow = _stochastic(model)

        def climb() -> tuple[Field, Array, Array]:
            params = jax.tree.map(lambda p: jnp.asarray(p)[k], model.params)
            done = through_level(key[None], model, flow, k, params, state.u[None], weigh)
            return done.u[0], done.log_weights[0], done.lipschitz[0]

        def stay() -> tuple[Field, Array, Array]:
            return (
                sweeps(
                    key,
                    state.u,
                    end_couplings(model.prior, model.action)[1],
                    flow.updates,
                    flow.overrelaxation,
                ),
                zero,
                zero,
            )

        u, work, lipschitz = jax.lax.cond(k < flow.levels, climb, stay)
        state = KernelState(u, state.log_weight + work, jnp.minimum(k + 1, flow.levels))
        return state, KernelInfo(jnp.bool(True), zero, lipschitz)
