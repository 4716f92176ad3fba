"""Hybrid Monte Carlo, in the links or in any other variables."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from lqflow.errors import InputError
from lqflow.groups.group import project_to_algebra
from lqflow.kernels.matrices import move_links, unitarise
from lqflow.lattice.actions import action_difference
from lqflow.lattice.derivatives import FieldFunction, field_gradient
from lqflow.lattice.geometry import Field
from lqflow.mcmc.kernel import Kernel, KernelInfo, KernelState, Scalar, metropolis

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


class Variables(NamedTuple):
    """What a trajectory runs in.

    `of` gives the variables of a state, and the log-determinant of the map from them to its field.
    `at` gives the state at some variables, and the Lipschitz constant of that map.
    """

    of: Callable[[KernelState], tuple[Field, Scalar]]
    at: Callable[[Field], tuple[KernelState, Scalar]]

    def potential(self, action: FieldFunction, variables: Field) -> Scalar:
        state, _ = self.at(variables)
        return action(state.u) - self.of(state)[1]


def check_trajectory(steps: int, length: float) -> None:
    if steps < 1 or not 0 < length < math.inf:
        raise InputError(f"HMC needs steps ≥ 1 and a positive length, not {steps} and {length}")


def hybrid_step(
    key: PRNGKeyArray,
    state: KernelState,
    action: FieldFunction,
    variables: Variables,
    steps: int,
    length: float,
    eager: Array,
) -> tuple[KernelState, KernelInfo]:
    """A trajectory, and the decision on it."""
    (momentum_key, accept_key), (v, log_det) = jax.random.split(key), variables.of(state)
    before = project_to_algebra(math.sqrt(2) * jax.random.normal(momentum_key, v.shape, v.dtype))
    force = functools.partial(field_gradient, functools.partial(variables.potential, action))
    # At a fixed length, a mode whose half period divides it would never change its energy.
    stretch = jax.random.uniform(jax.random.fold_in(key, 2), (), v.real.dtype, -_JITTER, _JITTER)
    v, after = trajectory(force, v, before, steps, length * (1 + stretch))
    new, lipschitz = variables.at(unitarise(v))
    log_ratio = ((before - after) * (before + after).conj()).real.sum() / 2
    log_ratio += action_difference(action, state.u, action, new.u)
    log_ratio += variables.of(new)[1] - log_det
    new = new._replace(log_weight=state.log_weight)
    state, accepted = metropolis(accept_key, state, new, log_ratio, eager)
    return state, KernelInfo(accepted, log_ratio, lipschitz)


@dataclass(frozen=True)
class HMC(Kernel):
    """Hybrid Monte Carlo for `Wilson(beta)` or any differentiable action.

    A trajectory of `length` takes `steps` steps of Omelyan's second-order integrator, with
    H = ½ Σ tr P†P + S. Codes that normalise tr T†T to ½ would call this length √2 times larger.
    Each trajectory draws its length within 20% of `length`, so that no mode resonates.
    """

    action: FieldFunction
    steps: int = 10
    length: float = 1.0

    def __post_init__(self) -> None:
        check_trajectory(self.steps, self.length)
        if not callable(self.action):
            raise InputError(f"an action is a function such as Wilson(1.0), not {self.action!r}")

    def step(self, key: PRNGKeyArray, state: KernelState) -> tuple[KernelState, KernelInfo]:
        return self.thermalising_step(key, state, jnp.bool(False))

    def thermalising_step(
        self, key: PRNGKeyArray, state: KernelState, eager: Array
    ) -> tuple[KernelState, KernelInfo]:
        zero = jnp.zeros_like(state.log_weight)
        links = Variables(lambda state: (state.u, zero), lambda u: (self.init(u), zero))
        return hybrid_step(key, state, self.action, links, self.steps, self.length, eager)
