"""Hybrid Monte Carlo, for any action and through a flow."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, PRNGKeyArray

from lqflow.errors import InputError
from lqflow.extents import Lattice
from lqflow.flows.chain import Inverse
from lqflow.groups.group import Group, orthonormalise, project_to_algebra
from lqflow.groups.planar import from_planar, to_planar
from lqflow.lattice.actions import action_difference
from lqflow.lattice.derivatives import FieldFunction, field_gradient, move_links
from lqflow.lattice.geometry import Field
from lqflow.sampling.kernel import Kernel, KernelInfo, KernelState, Scalar, metropolis
from lqflow.sampling.model import Model, fitting_lattice

# The second-order scheme with the smallest error, of Omelyan, Mryglod and Folk.
_LAMBDA = 0.1931833275037836


def trajectory(
    force: Callable[[Field], Field], u: Field, momenta: Field, steps: int, length: float
) -> tuple[Field, Field]:
    """Integrate dU/dt = P U and dP/dt = -force(U), with two forces for each step."""
    size = length / steps
    drifts = jnp.array([_LAMBDA, *[1 - 2 * _LAMBDA, 2 * _LAMBDA] * steps][:-1], u.real.dtype)

    def drift_and_kick(
        state: tuple[Field, Field], drift: Array
    ) -> tuple[tuple[Field, Field], None]:
        u = move_links(size * drift * state[1], state[0])
        return (u, state[1] - size / 2 * force(u)), None

    (u, momenta), _ = jax.lax.scan(drift_and_kick, (u, momenta), drifts)
    return move_links(size * _LAMBDA * momenta, u), momenta


def _propose(
    key: PRNGKeyArray, potential: FieldFunction, u: Field, steps: int, length: float
) -> tuple[Field, Scalar]:
    """The end of a trajectory from fresh momenta, and the kinetic energy that it lost."""
    before = project_to_algebra(math.sqrt(2) * jax.random.normal(key, u.shape, u.dtype))
    u, after = trajectory(lambda u: field_gradient(potential, u), u, before, steps, length)
    lost = ((before - after) * (before + after).conj()).real.sum() / 2
    return from_planar(orthonormalise(to_planar(u))), lost


def _check(steps: int, length: float) -> None:
    if steps < 1 or not 0 < length < math.inf:
        raise InputError(f"HMC needs steps ≥ 1 and a positive length, not {steps} and {length}")


@dataclass(frozen=True)
class HMC(Kernel):
    """Hybrid Monte Carlo for `Wilson(beta)` or any differentiable action.

    A trajectory of `length` takes `steps` steps of Omelyan's second-order integrator, with
    H = ½ Σ tr P†P + S. Codes that normalise tr T†T to ½ would call this length √2 times larger.
    """

    action: FieldFunction
    steps: int = 10
    length: float = 1.0

    def __post_init__(self) -> None:
        _check(self.steps, self.length)
        if not callable(self.action):
            raise InputError(f"an action is a function such as Wilson(1.0), not {self.action!r}")

    def step(self, key: PRNGKeyArray, state: KernelState) -> tuple[KernelState, KernelInfo]:
        return self._step(key, state, jnp.bool(False))

    def _step(
        self, key: PRNGKeyArray, state: KernelState, eager: Array
    ) -> tuple[KernelState, KernelInfo]:
        momentum_key, accept_key = jax.random.split(key)
        u, lost = _propose(momentum_key, self.action, state.u, self.steps, self.length)
        log_ratio = lost + action_difference(self.action, state.u, self.action, u)
        state, accepted = metropolis(accept_key, state, state._replace(u=u), log_ratio, eager)
        return state, KernelInfo(accepted, log_ratio, jnp.zeros_like(log_ratio))


@dataclass(frozen=True, eq=False)
class FlowHMC(Kernel):
    """HMC for the action of `model`, with its flow as a change of variables.

    The trajectory runs in V = flow⁻¹(U), where the action is S(flow(V)) - log_det. The better the
    flow, the closer that is to the action of the model's prior. `state.u` is the physical field.
    """

    model: Model
    steps: int = 10
    length: float = 1.0

    def __post_init__(self) -> None:
        _check(self.steps, self.length)
        object.__setattr__(self, "action", self.model.action)

    def check_lattice(self, lattice: Lattice) -> None:
        self.model._layer.check_lattice(lattice)

    def init(self, u: Field) -> KernelState:
        state = super().init(u)
        inner, log_det, _ = Inverse(self.model._layer).watch(self.model.params, state.u)
        return state._replace(memory=(inner, -log_det))

    def _start(
        self, key: PRNGKeyArray, group: Group, lattice: Lattice, dtype: DTypeLike
    ) -> KernelState:
        return self._at(self.model._draw_one(key, fitting_lattice(self.model, lattice), dtype))[0]

    def _at(self, inner: Field) -> tuple[KernelState, Scalar]:
        u, log_det, lipschitz = self.model._layer.watch(self.model.params, inner)
        return KernelState(u, jnp.zeros_like(log_det), (inner, log_det)), lipschitz

    def _potential(self, inner: Field) -> Scalar:
        state, _ = self._at(inner)
        return self.action(state.u) - state.memory[1]

    def step(self, key: PRNGKeyArray, state: KernelState) -> tuple[KernelState, KernelInfo]:
        return self._step(key, state, jnp.bool(False))

    def _step(
        self, key: PRNGKeyArray, state: KernelState, eager: Array
    ) -> tuple[KernelState, KernelInfo]:
        momentum_key, accept_key = jax.random.split(key)
        inner, log_det = state.memory
        inner, lost = _propose(momentum_key, self._potential, inner, self.steps, self.length)
        new, lipschitz = self._at(inner)
        log_ratio = lost + action_difference(self.action, state.u, self.action, new.u)
        log_ratio += new.memory[1] - log_det
        state, accepted = metropolis(accept_key, state, new, log_ratio, eager)
        return state, KernelInfo(accepted, log_ratio, lipschitz)
