"""The contract of every sampler that moves a field step by step, and chains made from one."""

import abc
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from lqflow.errors import InputError
from lqflow.extents import Lattice
from lqflow.groups.group import Group
from lqflow.lattice.derivatives import FieldFunction, for_each_field
from lqflow.lattice.geometry import Field, PerField, batch_shape, unit_field
from lqflow.sampling.priors import Chains, Prior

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

    def _start(
        self, key: PRNGKeyArray, group: Group, lattice: Lattice, dtype: DTypeLike
    ) -> KernelState:
        return self.init(unit_field(lattice, group.n, dtype))

    def _step(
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


@dataclass(frozen=True)
class MarkovChains(Prior):
    """The density of a `Kernel` as a prior, with one chain for each sample of a batch.

    A chain takes `thermalisation` steps before its first draw, and `updates` between draws. HMC
    accepts every trajectory in the first half of the thermalisation, or it could stay cold for
    ever. Beside the observables, each draw reports `acceptance` and `exp_minus_dh`, the mean of
    exp(`log_ratio`).
    """

    kernel: Kernel
    updates: int = 1
    thermalisation: int = 100

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.kernel, Kernel):
            raise InputError(f"a kernel is an lqflow.Kernel such as HMC, not {self.kernel!r}")
        if self.updates < 1 or self.thermalisation < 0:
            raise InputError("chains need updates ≥ 1 and thermalisation ≥ 0")

    def check_lattice(self, lattice: Lattice) -> None:
        self.kernel.check_lattice(lattice)

    @property
    def _action(self) -> FieldFunction:
        return self.kernel.action

    def log_density(self, u: Field) -> PerField:
        return -for_each_field(self.kernel.action, u)

    def start(self, keys: PRNGKeyArray, lattice: Lattice, dtype: DTypeLike) -> Chains:
        def thermalise(key: PRNGKeyArray) -> Chains:
            start_key, step_key = jax.random.split(key)
            state = self.kernel._start(start_key, self.group, lattice, dtype)
            count = self.thermalisation
            return self._advance(step_key, state, jnp.arange(count) < count // 2)

        return jax.lax.map(thermalise, keys)

    def draw(
        self, keys: PRNGKeyArray, chains: Chains, lattice: Lattice, dtype: DTypeLike
    ) -> tuple[Chains, Field]:
        exact = jnp.zeros(self.updates, bool)
        chains = jax.lax.map(lambda each: self._advance(each[0], each[1], exact), (keys, chains[0]))
        return chains, chains[0].u

    def _advance(self, key: PRNGKeyArray, state: KernelState, eager: Array) -> Chains:
        def step(state: KernelState, inputs: tuple) -> tuple[KernelState, KernelInfo]:
            return self.kernel._step(inputs[0], state, inputs[1])

        state, info = jax.lax.scan(step, state, (jax.random.split(key, len(eager)), eager))
        return state, {
            "acceptance": info.accepted.astype(state.log_weight.dtype).sum() / max(len(eager), 1),
            "exp_minus_dh": jnp.exp(info.log_ratio).sum() / max(len(eager), 1),
            "lipschitz": info.lipschitz.max(initial=0),
        }

    def _report(self, chains: Chains, u: Field) -> dict[str, PerField]:
        return chains[1]
