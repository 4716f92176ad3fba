"""Heatbath sweeps with overrelaxation, for plaquette and rectangle actions."""

from dataclasses import KW_ONLY, dataclass

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import PRNGKeyArray

from lqflow.errors import InputError
from lqflow.extents import Lattice
from lqflow.kernels.heatbath import Colour, sweep
from lqflow.kernels.stencil import Link
from lqflow.lattice.actions import GaugeAction
from lqflow.lattice.couplings import Couplings
from lqflow.lattice.derivatives import FieldFunction
from lqflow.lattice.geometry import Field, PerField, lattice_of, unit_field
from lqflow.lattice.masks import LinkMask, check_periods, common_periods
from lqflow.lattice.sites import active_sites
from lqflow.sampling.kernel import Kernel, KernelInfo, KernelState
from lqflow.sampling.priors import Chains, Prior


@dataclass(frozen=True)
class Heatbath(Prior, Kernel):
    """The theory `GaugeAction(beta, c1, open_time=...)`, sampled by the heatbath.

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

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(
            self, "action", GaugeAction(self.beta, self.c1, open_time=self.open_time)
        )
        if self.updates < 1 or min(self.overrelaxation, self.thermalisation) < 0:
            raise InputError("a heatbath needs updates ≥ 1, and other counts that are not negative")

    @property
    def _couplings(self) -> Couplings:
        return GaugeAction(self.beta, self.c1, open_time=self.open_time)._couplings

    @property
    def _action(self) -> FieldFunction:
        return self.action if type(self).log_density is Heatbath.log_density else super()._action

    def check_lattice(self, lattice: Lattice) -> None:
        check_sweeps(self._couplings, lattice)

    def log_density(self, u: Field) -> PerField:
        return -self.action(u)

    def start(self, keys: PRNGKeyArray, lattice: Lattice, dtype: DTypeLike) -> Chains:
        cold = unit_field(lattice, self.group.n, dtype)
        return jax.lax.map(lambda key: self._evolve(key, cold, self.thermalisation), keys)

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
        zero = jnp.zeros_like(state.log_weight)
        u = self._evolve(key, state.u, self.updates)
        return state._replace(u=u), KernelInfo(jnp.bool(True), zero, zero)

    def _evolve(self, key: PRNGKeyArray, u: Field, updates: int) -> Field:
        if u.shape[-1] != self.group.n:
            raise InputError(f"a heatbath for {self.group} got links of size {u.shape[-1]}")
        return sweeps(key, u, self._couplings, updates, self.overrelaxation)


def _masks(couplings: Couplings, dims: int) -> tuple[LinkMask, ...]:
    """Sets of links that share no loop, and can be updated together."""
    if couplings.rectangle is None:
        return LinkMask(dims, width=2).alternation()
    return LinkMask(dims, shifts=(2, *[1] * (dims - 1))).alternation()


def check_sweeps(couplings: Couplings, lattice: Lattice) -> None:
    check_periods(lattice, common_periods(_masks(couplings, len(lattice))))


def sweeps(
    key: PRNGKeyArray, u: Field, couplings: Couplings, updates: int, overrelaxation: int
) -> Field:
    check_sweeps(couplings, lattice_of(u))
    colours, dims = [], u.shape[-3]
    for mask in _masks(couplings, dims):
        # The order of the sites decides which random numbers each gets, so stored jobs fix it.
        sites, (direction,) = active_sites(u, mask, in_rows=False), mask.orientations
        factor, staples, weights = couplings.staples(u, sites, direction)
        colours.append(Colour(Link((0,) * dims, direction), staples, sites, weights))
    return sweep(key, u, colours, factor, updates * (1 + overrelaxation), 1 + overrelaxation)
