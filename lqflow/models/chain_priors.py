"""Priors that are sampled by Markov chains."""

import abc
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import PRNGKeyArray

from lqflow.analysis.columns import ACCEPTANCE, EXP_MINUS_DH
from lqflow.errors import InputError
from lqflow.groups.group import Group
from lqflow.kernels.together import map_together
from lqflow.lattice.action import gauge_action_of
from lqflow.lattice.actions import GaugeAction, shape_of
from lqflow.lattice.defects import Defect, Region, check_region
from lqflow.lattice.derivatives import FieldFunction
from lqflow.lattice.extents import Lattice
from lqflow.lattice.geometry import Field, PerField, unit_field
from lqflow.mcmc.heatbath import Sweeps
from lqflow.mcmc.hmc import HMC
from lqflow.mcmc.kernel import Kernel, KernelInfo, KernelState, run
from lqflow.models.priors import Prior
from lqflow.models.sources import Chains, ChainSource, Source


class ChainPrior(Prior):
    """The driver of all Markov chains. A subclass says how one thermalises and how it advances."""

    def start(self, keys: PRNGKeyArray, lattice: Lattice, dtype: DTypeLike) -> Chains:
        return self._for_each_chain(lambda key: self._from_cold(key, lattice, dtype), keys)

    def draw(
        self, keys: PRNGKeyArray, chains: Chains, lattice: Lattice, dtype: DTypeLike
    ) -> tuple[Chains, Field]:
        chains = self._for_each_chain(self._advanced, keys, chains)
        return chains, self._fields_of(chains)

    def _start_at(self, keys: PRNGKeyArray, u: Field) -> Chains:
        return self._for_each_chain(lambda key: self._thermalised(key, u), keys)

    def _source(self, lattice: Lattice) -> Source:
        return ChainSource(self, lattice)

    def _for_each_chain(
        self, move: Callable[..., Chains], keys: PRNGKeyArray, *chains: Chains
    ) -> Chains:
        return map_together(lambda each: move(*each), (keys, *chains))

    def _from_cold(self, key: PRNGKeyArray, lattice: Lattice, dtype: DTypeLike) -> Chains:
        return self._thermalised(key, unit_field(lattice, self.group.n, dtype))

    @abc.abstractmethod
    def _thermalised(self, key: PRNGKeyArray, u: Field) -> Chains: ...

    @abc.abstractmethod
    def _advanced(self, key: PRNGKeyArray, chain: Chains) -> Chains: ...

    @abc.abstractmethod
    def _fields_of(self, chains: Chains) -> Field: ...


@dataclass(frozen=True)
class Heatbath(ChainPrior, Kernel):
    """The theory of a `GaugeAction` with the same arguments, sampled by the heatbath.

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
    anisotropy: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "action", GaugeAction(self.beta, **shape_of(self)))
        if self.updates < 1 or min(self.overrelaxation, self.thermalisation) < 0:
            raise InputError("a heatbath needs updates ≥ 1, and other counts that are not negative")

    def as_action(self) -> FieldFunction:
        return self.action

    def check_lattice(self, lattice: Lattice) -> None:
        self._sweeps(self.updates).check_lattice(lattice)

    def step(self, key: PRNGKeyArray, state: KernelState) -> tuple[KernelState, KernelInfo]:
        return self._sweeps(self.updates).step(key, state)

    def within(self, region: Region) -> Kernel:
        """The kernel that updates only the links of `region`, at a cost that is that of its size.

        It leaves the density alone, but samples it only in turn with one that moves all links. The
        extents are rounded up to even ones, or with rectangles to multiples of 4.
        """
        return self._sweeps(self.updates, check_region(region))

    def _sweeps(self, updates: int, region: Region | None = None) -> Kernel:
        return Sweeps(self.action, updates, self.overrelaxation, region, self.group)

    def _thermalised(self, key: PRNGKeyArray, u: Field) -> Chains:
        return self._sweeps(self.thermalisation).step(key, self.init(u))[0].u

    def _advanced(self, key: PRNGKeyArray, chain: Chains) -> Chains:
        return self.step(key, self.init(chain))[0].u

    def _fields_of(self, chains: Chains) -> Field:
        return chains


@dataclass(frozen=True)
class MarkovChains(ChainPrior):
    """The density of a `Kernel` as a prior, with one chain for each sample of a batch.

    A chain takes `thermalisation` steps before its first draw, and `updates` between draws. HMC
    accepts every trajectory in the first half of the thermalisation, or it could stay cold for
    ever. Beside the observables, each draw reports `acceptance`, `exp_minus_dh`, which is the mean
    of exp(`log_ratio`), and the kernel's own `state_diagnostics`.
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

    def draw_diagnostics(self, chains: Chains, u: Field) -> dict[str, PerField]:
        states, means = chains
        return jax.vmap(self.kernel.state_diagnostics)(states) | means

    def _from_cold(self, key: PRNGKeyArray, lattice: Lattice, dtype: DTypeLike) -> Chains:
        start_key, step_key = jax.random.split(key)
        state = self.kernel.first_state(start_key, self.group, lattice, dtype)
        steps = self.thermalisation
        return _chain(
            *run(self.kernel, step_key, state, steps, inexact_steps=steps // 2, tune=True)
        )

    def _thermalised(self, key: PRNGKeyArray, u: Field) -> Chains:
        # Steps that accept everything would spoil a field that is thermalised already.
        return _chain(*run(self.kernel, key, self.kernel.init(u), self.thermalisation, tune=True))

    def _advanced(self, key: PRNGKeyArray, chain: Chains) -> Chains:
        return _chain(*run(self.kernel, key, chain[0], self.updates))

    def _fields_of(self, chains: Chains) -> Field:
        return chains[0].u


def _chain(state: KernelState, info: KernelInfo) -> Chains:
    """A kernel's state, with a summary of the steps that led to it."""
    steps = max(len(info.accepted), 1)
    return state, {
        ACCEPTANCE: info.accepted.astype(state.log_weight.dtype).sum() / steps,
        EXP_MINUS_DH: jnp.exp(info.log_ratio).sum() / steps,
        "lipschitz": info.lipschitz.max(initial=0),
    }


def chains_for(
    group: Group,
    action: FieldFunction,
    updates: int,
    overrelaxation: int,
    thermalisation: int,
    hmc_steps: int | None = None,
) -> Prior:
    """The heatbath for a `GaugeAction`, and HMC for any other action."""
    gauge = gauge_action_of(action)
    if gauge is None:
        return MarkovChains(group, HMC(action, hmc_steps), updates, thermalisation)
    counts = updates, overrelaxation, thermalisation
    return Heatbath(group, gauge.beta, *counts, **shape_of(gauge))
