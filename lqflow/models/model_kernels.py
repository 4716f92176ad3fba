"""The kernels that use a model. `Tempering`, which may use one too, has a file of its own."""

import functools
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, PRNGKeyArray

from lqflow.errors import InputError
from lqflow.flows.chain import Inverse
from lqflow.flows.layer import Flowed
from lqflow.groups.group import Group
from lqflow.lattice.extents import Lattice
from lqflow.lattice.geometry import Field, lattice_of, unit_field
from lqflow.lattice.noisy import is_noisy, noisy_difference
from lqflow.mcmc.hmc import Variables, check_trajectory, hybrid_step
from lqflow.mcmc.kernel import Kernel, KernelInfo, KernelState, Scalar, metropolis
from lqflow.models.model import Model, fitting_lattice, layer_of, protocol_of
from lqflow.models.priors import source_of
from lqflow.models.protocols import Level, at_level, carry


@dataclass(frozen=True, eq=False)
class _ModelKernel(Kernel):
    """A kernel for the action of a model."""

    model: Model

    def __post_init__(self) -> None:
        object.__setattr__(self, "action", self.model.action)

    def _from_prior(self, key: PRNGKeyArray, lattice: Lattice, dtype: DTypeLike) -> Field:
        prior = self.model.prior
        start_keys, draw_keys = jax.random.split(key, (2, 1))
        _, fields = prior.draw(draw_keys, prior.start(start_keys, lattice, dtype), lattice, dtype)
        return fields[0]

    def _flowed(self, start: Field) -> Flowed:
        return layer_of(self.model).watch(self.model.params, start)

    def _flowed_back(self, u: Field) -> Flowed:
        return Inverse(layer_of(self.model)).watch(self.model.params, u)


@dataclass(frozen=True, eq=False)
class IndependenceMetropolis(_ModelKernel):
    """Propose a fresh sample of `model`, and accept it with probability min(1, w'/w).

    The model's prior must give independent samples. `init` finds a field's weight by the inverse
    flow, so these steps can alternate with those of another kernel. With noisy weights the chain
    keeps the estimate of the field that it holds, and so stays exact.
    """

    def check_lattice(self, lattice: Lattice) -> None:
        prior = self.model.prior
        if source_of(prior, fitting_lattice(self.model, lattice)).chain_count(1):
            raise InputError(f"independent proposals cannot come from the Markov chains of {prior}")

    def init(self, u: Field) -> KernelState:
        state = super().init(u)
        self.check_lattice(lattice_of(u))
        if is_noisy(state.u, self._level.before):
            raise InputError("independent proposals need a prior whose density is exact")
        if is_noisy(state.u, self._level.after):
            return state._replace(memory=state.log_weight + jnp.inf)  # the next step has a key
        start, log_det, lipschitz = self._flowed_back(state.u)
        log_weight = self.model.log_weights(start, Flowed(state.u, -log_det, lipschitz))
        return state._replace(memory=log_weight)

    def first_state(
        self, key: PRNGKeyArray, group: Group, lattice: Lattice, dtype: DTypeLike
    ) -> KernelState:
        state = super().init(unit_field(lattice, group.n, dtype))
        return self.step(key, state._replace(memory=state.log_weight - jnp.inf))[0]

    def step(self, key: PRNGKeyArray, state: KernelState) -> tuple[KernelState, KernelInfo]:
        draw_key, accept_key = jax.random.split(key)
        start = self._from_prior(draw_key, lattice_of(state.u), state.u.dtype)
        proposed = carry(self._level, draw_key[None], self.model.params, start[None])
        new = state._replace(u=proposed.u[0], memory=proposed.log_weights[0])
        if proposed.noise is not None:
            state = self._with_noisy_weight(jax.random.fold_in(key, 2), state)
        log_ratio = new.memory - state.memory
        state, accepted = metropolis(accept_key, state, new, log_ratio)
        return state, KernelInfo(accepted, log_ratio, proposed.lipschitz[0])

    @property
    def _level(self) -> Level:
        layer_of(self.model)  # which refuses a stochastic flow
        return protocol_of(self.model).whole

    def _with_noisy_weight(self, key: PRNGKeyArray, state: KernelState) -> KernelState:
        """The state with an estimate of its weight, if `init` has left that open.

        A chain holds an estimate in proportion to its size. So a fresh estimate would be too small,
        and the inverse of one for the way back has just the right distribution.
        """

        def estimated() -> Scalar:
            start, log_det, _ = self._flowed_back(state.u[None])
            level = self._level
            back, _ = noisy_difference(key[None], level.after, state.u[None], level.before, start)
            return -(back + log_det)[0]

        memory = jax.lax.cond(state.memory == jnp.inf, estimated, lambda: state.memory)
        return state._replace(memory=memory)


@dataclass(frozen=True, eq=False)
class FlowHMC(_ModelKernel):
    """HMC for the action of `model`, with its flow as a change of variables.

    The trajectory runs in V = flow⁻¹(U), where the action is S(flow(V)) - log_det. The better the
    flow, the closer that is to the action of the model's prior. `state.u` is the physical field.
    """

    steps: int = 10
    length: float = 1.0

    def __post_init__(self) -> None:
        if self.steps is None:
            raise InputError("HMC through a flow does not tune its step: give the number of steps")
        check_trajectory(self.steps, self.length)
        super().__post_init__()

    def check_lattice(self, lattice: Lattice) -> None:
        layer_of(self.model).check_lattice(lattice)

    def init(self, u: Field) -> KernelState:
        state = super().init(u)
        inner, log_det, _ = self._flowed_back(state.u)
        return state._replace(memory=(inner, -log_det))

    def first_state(
        self, key: PRNGKeyArray, group: Group, lattice: Lattice, dtype: DTypeLike
    ) -> KernelState:
        extents = fitting_lattice(self.model, lattice)
        return self._at(self._from_prior(key, extents, dtype))[0]

    def step(self, key: PRNGKeyArray, state: KernelState) -> tuple[KernelState, KernelInfo]:
        return self.thermalising_step(key, state, jnp.bool(False))

    def thermalising_step(
        self, key: PRNGKeyArray, state: KernelState, eager: Array
    ) -> tuple[KernelState, KernelInfo]:
        new, info = hybrid_step(
            key, state, self.action, self._variables, self.steps, self.length, eager
        )
        return new._replace(log_weight=state.log_weight), info

    @property
    def _variables(self) -> Variables:
        return Variables(lambda state: state.memory, self._at)

    def _at(self, variables: Field) -> tuple[KernelState, Scalar]:
        u, log_det, lipschitz = self._flowed(variables)
        return KernelState(u, jnp.zeros_like(log_det), (variables, log_det)), lipschitz


@dataclass(frozen=True, eq=False)
class Annealing(_ModelKernel):
    """The levels of a model's `StochasticFlow` as a kernel, one level in each step.

    Start from a field of the prior. After `levels` steps, `state.u` with `state.log_weight` is a
    weighted sample of the target, and further steps are updates at the target's action.
    """

    def __post_init__(self) -> None:
        protocol_of(self.model).stochastic("annealing")
        super().__post_init__()

    def check_lattice(self, lattice: Lattice) -> None:
        fitting_lattice(self.model, lattice)

    def init(self, u: Field) -> KernelState:
        return super().init(u)._replace(memory=jnp.int32(0))

    def first_state(
        self, key: PRNGKeyArray, group: Group, lattice: Lattice, dtype: DTypeLike
    ) -> KernelState:
        raise InputError("annealing gives weighted samples, and no Markov chain: use lqflow.sample")

    def step(self, key: PRNGKeyArray, state: KernelState) -> tuple[KernelState, KernelInfo]:
        protocol = protocol_of(self.model).stochastic("annealing")
        levels = protocol.flow.levels
        k = state.memory
        zero = jnp.zeros_like(state.log_weight)

        def climb() -> tuple[Field, Array, Array]:
            params = at_level(self.model.params, k)
            done = protocol.through_level(key[None], k, params, state.u[None])
            u = done.u
            if every := protocol.flow.all_links_every:
                everywhere = functools.partial(protocol.update_all_links, key[None], k)
                u = jax.lax.cond((k + 1) % every == 0, everywhere, lambda u: u, u)
            return u[0], done.log_weights[0], done.lipschitz[0]

        def stay() -> tuple[Field, Array, Array]:
            kernel = protocol.kernel(protocol.whole.after, state.u, protocol.flow.updates, None)
            return kernel.step(key, kernel.init(state.u))[0].u, zero, zero

        u, log_weight, lipschitz = jax.lax.cond(k < levels, climb, stay)
        state = KernelState(u, state.log_weight + log_weight, jnp.minimum(k + 1, levels))
        return state, KernelInfo(jnp.bool(True), zero, lipschitz)
