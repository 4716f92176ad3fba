"""Hybrid Monte Carlo, for any action and through a flow."""

import abc
import functools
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
from lqflow.groups.group import Group, project_to_algebra
from lqflow.kernels.matrices import move_links, unitarise
from lqflow.lattice.actions import action_difference
from lqflow.lattice.derivatives import FieldFunction, field_gradient
from lqflow.lattice.geometry import Field
from lqflow.sampling.kernel import Kernel, KernelInfo, KernelState, Scalar, metropolis
from lqflow.sampling.model import Model, fitting_lattice

# The second-order scheme with the smallest error, of Omelyan, Mryglod and Folk.
_LAMBDA = 0.1931833275037836
_JITTER = 0.2


def trajectory(
    force: Callable[[Field], Field], u: Field, momenta: Field, steps: int, length: Array | float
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


class _Hybrid(Kernel):
    """The trajectory and the decision, for any variables that the trajectory runs in."""

    steps: int
    length: float

    def __post_init__(self) -> None:
        if self.steps < 1 or not 0 < self.length < math.inf:
            raise InputError(
                f"HMC needs steps ≥ 1 and a positive length, not {self.steps} and {self.length}"
            )

    @abc.abstractmethod
    def _variables(self, state: KernelState) -> tuple[Field, Scalar]:
        """The variables of a state, and the log-determinant of the map from them to its field."""

    @abc.abstractmethod
    def _at(self, variables: Field) -> tuple[KernelState, Scalar]:
        """The state at these variables, and the Lipschitz constant of that map."""

    def _potential(self, variables: Field) -> Scalar:
        state, _ = self._at(variables)
        return self.action(state.u) - self._variables(state)[1]

    def step(self, key: PRNGKeyArray, state: KernelState) -> tuple[KernelState, KernelInfo]:
        return self._step(key, state, jnp.bool(False))

    def _step(
        self, key: PRNGKeyArray, state: KernelState, eager: Array
    ) -> tuple[KernelState, KernelInfo]:
        (momentum_key, accept_key), (v, log_det) = jax.random.split(key), self._variables(state)
        before = project_to_algebra(
            math.sqrt(2) * jax.random.normal(momentum_key, v.shape, v.dtype)
        )
        force = functools.partial(field_gradient, self._potential)
        # At a fixed length, a mode whose half period divides it would never change its energy.
        stretch = jax.random.uniform(
            jax.random.fold_in(key, 2), (), v.real.dtype, -_JITTER, _JITTER
        )
        v, after = trajectory(force, v, before, self.steps, self.length * (1 + stretch))
        new, lipschitz = self._at(unitarise(v))
        log_ratio = ((before - after) * (before + after).conj()).real.sum() / 2
        log_ratio += action_difference(self.action, state.u, self.action, new.u)
        log_ratio += self._variables(new)[1] - log_det
        new = new._replace(log_weight=state.log_weight)
        state, accepted = metropolis(accept_key, state, new, log_ratio, eager)
        return state, KernelInfo(accepted, log_ratio, lipschitz)


@dataclass(frozen=True)
class HMC(_Hybrid):
    """Hybrid Monte Carlo for `Wilson(beta)` or any differentiable action.

    A trajectory of `length` takes `steps` steps of Omelyan's second-order integrator, with
    H = ½ Σ tr P†P + S. Codes that normalise tr T†T to ½ would call this length √2 times larger.
    Each trajectory draws its length within 20% of `length`, so that no mode resonates.
    """

    action: FieldFunction
    steps: int = 10
    length: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.action):
            raise InputError(f"an action is a function such as Wilson(1.0), not {self.action!r}")

    def _variables(self, state: KernelState) -> tuple[Field, Scalar]:
        return state.u, jnp.zeros_like(state.log_weight)

    def _at(self, variables: Field) -> tuple[KernelState, Scalar]:
        state = self.init(variables)
        return state, jnp.zeros_like(state.log_weight)


@dataclass(frozen=True, eq=False)
class FlowHMC(_Hybrid):
    """HMC for the action of `model`, with its flow as a change of variables.

    The trajectory runs in V = flow⁻¹(U), where the action is S(flow(V)) - log_det. The better the
    flow, the closer that is to the action of the model's prior. `state.u` is the physical field.
    """

    model: Model
    steps: int = 10
    length: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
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

    def _variables(self, state: KernelState) -> tuple[Field, Scalar]:
        return state.memory

    def _at(self, variables: Field) -> tuple[KernelState, Scalar]:
        u, log_det, lipschitz = self.model._layer.watch(self.model.params, variables)
        return KernelState(u, jnp.zeros_like(log_det), (variables, log_det)), lipschitz
