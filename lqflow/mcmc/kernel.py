"""The contract of every sampler that moves a field step by step."""

import abc
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from lqflow.errors import InputError
from lqflow.groups.group import Group
from lqflow.lattice.derivatives import FieldFunction
from lqflow.lattice.extents import Lattice
from lqflow.lattice.geometry import Field, batch_shape, unit_field

Scalar = Float[Array, ""]


class KernelState(NamedTuple):
    """One field, its log-weight, which stays 0 in a Markov chain, and the kernel's own memory."""

    u: Field
    log_weight: Scalar
    memory: PyTree[Array] = None


class KernelInfo(NamedTuple):
    """What a step did. `log_ratio` is -ΔH in HMC, and 0 for a step that is always accepted.

    A step cannot raise: check that `log_ratio` is not NaN, and that `lipschitz` is below 1.
    """

    accepted: Bool[Array, ""]
    log_ratio: Scalar
    lipschitz: Scalar


class Kernel(abc.ABC):
    """A pure `step(key, state) -> (state, info)` on one field, for the density exp(-`action`)."""

    action: FieldFunction

    def init(self, u: Field) -> KernelState:
        """The state at a field. To alternate two kernels, pass each the other's `state.u`."""
        if batch_shape(u):
            raise InputError("a kernel moves one field: use jax.lax.map or jax.vmap for a batch")
        u = jnp.asarray(u)
        return KernelState(u, jnp.zeros((), u.real.dtype))

    @abc.abstractmethod
    def step(self, key: PRNGKeyArray, state: KernelState) -> tuple[KernelState, KernelInfo]:
        """The next state, and what the step did."""

    def check_lattice(self, lattice: Lattice) -> None:  # noqa: B027
        """Raise `InputError` if the kernel cannot act on these extents."""

    def first_state(
        self, key: PRNGKeyArray, group: Group, lattice: Lattice, dtype: DTypeLike
    ) -> KernelState:
        """Where `MarkovChains` starts a chain: by default at the unit field."""
        return self.init(unit_field(lattice, group.n, dtype))

    def thermalising_step(
        self, key: PRNGKeyArray, state: KernelState, eager: Bool[Array, ""]
    ) -> tuple[KernelState, KernelInfo]:
        """`step`. If `eager`, it may give up exactness to get away from a cold start."""
        return self.step(key, state)


def metropolis(
    key: PRNGKeyArray, old: KernelState, new: KernelState, log_ratio: Scalar, eager: Array | bool
) -> tuple[KernelState, Bool[Array, ""]]:
    threshold = -jax.random.exponential(key, dtype=log_ratio.dtype)
    accepted = log_ratio > jnp.where(eager, -jnp.inf, threshold)
    return jax.tree.map(lambda a, b: jnp.where(accepted, a, b), new, old), accepted
