"""Priors that are sampled by Markov chains."""

from dataclasses import KW_ONLY, dataclass

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, PRNGKeyArray

from lqflow.errors import InputError
from lqflow.groups.group import Group
from lqflow.lattice.actions import GaugeAction
from lqflow.lattice.couplings import Couplings
from lqflow.lattice.defects import Defect, Region, check_region
from lqflow.lattice.derivatives import FieldFunction, for_each_field
from lqflow.lattice.extents import Lattice
from lqflow.lattice.geometry import Field, PerField, unit_field
from lqflow.mcmc.heatbath import check_sweeps, sweeps
from lqflow.mcmc.kernel import Kernel, KernelInfo, KernelState
from lqflow.models.priors import Chains, Prior


@dataclass(frozen=True)
class Heatbath(Prior, Kernel):
    """The theory `GaugeAction(beta, c1, open_time=..., defect=...)`, sampled by the heatbath.

    An update is one heatbath sweep and `overrelaxation` overrelaxation sweeps, and a step or a draw
    is `updates` updates. As a prior it runs one chain for each sample of a batch, which starts from
    the unit field and takes `thermalisation` updates first; ln Z is then relative to this theory.
    Extents must be even, and multiples of 4 with rectangles.
    """

    beta: float
    updates: int = 2
    overrelaxation: int = 1
    thermalisation: int = 100
    _: KW_ONLY
    c1: float = 0.0
    open_time: bool = False
    defect: Defect | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        action = GaugeAction(self.beta, self.c1, open_time=self.open_time, defect=self.defect)
        object.__setattr__(self, "action", action)
        if self.updates < 1 or min(self.overrelaxation, self.thermalisation) < 0:
            raise InputError("a heatbath needs updates ≥ 1, and other counts that are not negative")

    @property
    def _couplings(self) -> Couplings:
        return Couplings.of(self.beta, self.c1, self.open_time, self.defect)

    def as_action(self) -> FieldFunction:
        return (
            self.action if type(self).log_density is Heatbath.log_density else super().as_action()
        )

    def check_lattice(self, lattice: Lattice) -> None:
        check_sweeps(self._couplings, lattice)

    def log_density(self, u: Field) -> PerField:
        return -self.action(u)

    def start(self, keys: PRNGKeyArray, lattice: Lattice, dtype: DTypeLike) -> Chains:
        return self._start_at(keys, unit_field(lattice, self.group.n, dtype))

    def _start_at(self, keys: PRNGKeyArray, u: Field) -> Chains:
        return jax.lax.map(lambda key: self._evolve(key, u, self.thermalisation), keys)

    def draw(
        self, keys: PRNGKeyArray, chains: Chains, lattice: Lattice, dtype: DTypeLike
    ) -> tuple[Chains, Field]:
        # One chain at a time: a batch would round differently on another number of devices, and
        # the chains would amplify that.
        chains = jax.lax.map(
            lambda each: self._evolve(each[0], each[1], self.updates), (keys, chains)
        )
        return chains, chains

    def step(self, key: PRNGKeyArray, state: KernelState) -> tuple[KernelState, KernelInfo]:
        return _accepted(state, self._evolve(key, state.u, self.updates))

    def within(self, region: Region) -> Kernel:
        """The kernel that updates only the links of `region`, at a cost that is that of its size.

        It leaves the density alone, but samples it only in turn with one that moves all links. The
        extents are rounded up to even ones, or with rectangles to multiples of 4.
        """
        return _Confined(self, check_region(region))

    def _evolve(
        self, key: PRNGKeyArray, u: Field, updates: int, region: Region | None = None
    ) -> Field:
        if u.shape[-1] != self.group.n:
            raise InputError(f"a heatbath for {self.group} got links of size {u.shape[-1]}")
        return sweeps(key, u, self._couplings, updates, self.overrelaxation, region)


def heatbath_for(
    group: Group, action: GaugeAction, updates: int, overrelaxation: int, thermalisation: int
) -> Heatbath:
    counts = updates, overrelaxation, thermalisation
    return Heatbath(
        group, action.beta, *counts, c1=action.c1, open_time=action.open_time, defect=action.defect
    )


def _accepted(state: KernelState, u: Field) -> tuple[KernelState, KernelInfo]:
    zero = jnp.zeros_like(state.log_weight)
    return state._replace(u=u), KernelInfo(jnp.bool(True), zero, zero)


@dataclass(frozen=True)
class _Confined(Kernel):
    heatbath: Heatbath
    region: Region

    def __post_init__(self) -> None:
        object.__setattr__(self, "action", self.heatbath.action)

    def check_lattice(self, lattice: Lattice) -> None:
        check_sweeps(self.heatbath._couplings, lattice, self.region)

    def first_state(
        self, key: PRNGKeyArray, group: Group, lattice: Lattice, dtype: DTypeLike
    ) -> KernelState:
        raise InputError("updates in a region alone are no Markov chain for the whole field")

    def step(self, key: PRNGKeyArray, state: KernelState) -> tuple[KernelState, KernelInfo]:
        u = self.heatbath._evolve(key, state.u, self.heatbath.updates, self.region)
        return _accepted(state, u)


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

    def as_action(self) -> FieldFunction:
        return self.kernel.action

    def log_density(self, u: Field) -> PerField:
        return -for_each_field(self.kernel.action, u)

    def start(self, keys: PRNGKeyArray, lattice: Lattice, dtype: DTypeLike) -> Chains:
        def thermalise(key: PRNGKeyArray) -> Chains:
            start_key, step_key = jax.random.split(key)
            state = self.kernel.first_state(start_key, self.group, lattice, dtype)
            count = self.thermalisation
            return self._advance(step_key, state, jnp.arange(count) < count // 2)

        return jax.lax.map(thermalise, keys)

    def _start_at(self, keys: PRNGKeyArray, u: Field) -> Chains:
        # Steps that accept everything would spoil a field that is thermalised already.
        state, exact = self.kernel.init(u), jnp.zeros(self.thermalisation, bool)
        return jax.lax.map(lambda key: self._advance(key, state, exact), keys)

    def draw(
        self, keys: PRNGKeyArray, chains: Chains, lattice: Lattice, dtype: DTypeLike
    ) -> tuple[Chains, Field]:
        exact = jnp.zeros(self.updates, bool)
        chains = jax.lax.map(lambda each: self._advance(each[0], each[1], exact), (keys, chains[0]))
        return chains, chains[0].u

    def _advance(self, key: PRNGKeyArray, state: KernelState, eager: Array) -> Chains:
        def step(state: KernelState, inputs: tuple) -> tuple[KernelState, KernelInfo]:
            return self.kernel.thermalising_step(inputs[0], state, inputs[1])

        state, info = jax.lax.scan(step, state, (jax.random.split(key, len(eager)), eager))
        return state, {
            "acceptance": info.accepted.astype(state.log_weight.dtype).sum() / max(len(eager), 1),
            "exp_minus_dh": jnp.exp(info.log_ratio).sum() / max(len(eager), 1),
            "lipschitz": info.lipschitz.max(initial=0),
        }

    def draw_diagnostics(self, chains: Chains, u: Field) -> dict[str, PerField]:
        return chains[1]
