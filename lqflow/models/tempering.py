"""Parallel tempering in the coupling of a defect (Hasenbusch, arXiv:1706.04443)."""

import copy
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from lqflow.errors import InputError
from lqflow.flows.layer import Identity, Layer
from lqflow.lattice.actions import GaugeAction, couplings_of
from lqflow.lattice.couplings import Couplings
from lqflow.lattice.cutouts import cut_out, paste
from lqflow.lattice.defects import Defect, Region
from lqflow.lattice.derivatives import FieldFunction
from lqflow.lattice.extents import Lattice
from lqflow.lattice.geometry import Field, PerField, lattice_of, unit_field
from lqflow.mcmc.exchange import Replicas, swap, tuned
from lqflow.mcmc.heatbath import check_sweeps, sweeps
from lqflow.mcmc.kernel import Kernel, KernelInfo, KernelState
from lqflow.mcmc.local import workspace
from lqflow.models.bridges import bridge, closing_flow, with_coupling
from lqflow.models.model import Model
from lqflow.models.priors import Chains, Prior
from lqflow.models.stochastic import fractions, rising
from lqflow.runtime.seats import Seats

SWAPS, TRIPS, LADDER, REPLICA = "swap_acceptance", "round_trip_rate", "ladder", "replica"


@dataclass(frozen=True, eq=False)
class Tempering(Prior, Kernel):
    """A periodic `GaugeAction`, sampled beside `replicas - 1` copies with a defect of `size`.

    Their couplings form a ladder from 0 to 1. Charge enters at the open end, and swaps of
    neighbours carry it to the periodic replica, which alone is measured. With a `model` that closes
    this defect, both fields go through its layers before a swap is judged.

    In an update, each replica has a heatbath sweep and `overrelaxation` more sweeps, and the
    periodic one is translated at random. Then come so many `rounds`, which try each swap once, and
    update the links within `margin` sites of the defect twice. A step or a draw is `updates`
    updates. In the first third of the `thermalisation` every defect is open. The next half tunes
    the ladder to equal rates of swaps, unless a `ladder` is given. With a `model`, it puts the
    rungs at the ends of levels.

    As a prior, its replicas spread over all devices, and each draw reports `swap_acceptance`,
    `ladder`, `round_trip_rate` and the `replica` that it comes from. Errors treat each replica as a
    chain. As a kernel, it has the periodic field in `state.u`, and only an eager
    `thermalising_step` tunes.
    """

    action: GaugeAction
    size: int
    replicas: int
    model: Model | None = None
    _: KW_ONLY
    updates: int = 2
    overrelaxation: int = 1
    thermalisation: int = 100
    rounds: int = 4
    margin: int = 1
    ladder: Sequence[float] = ()
    _seats: Seats | None = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.action, GaugeAction) or couplings_of(self.action) is None:
            raise InputError(f"tempering needs an action such as Wilson(6.0), not {self.action!r}")
        if self.action.open_time or self.action.defect:
            raise InputError(
                "tempering samples the periodic theory, and makes its own defect: give it an "
                "action with no open boundary and no defect"
            )
        Defect(self.size).surroundings(2, self.margin)  # which checks both
        if self.replicas < 2:
            raise InputError(f"tempering needs 2 or more replicas, not {self.replicas}")
        if min(self.updates, self.rounds) < 1 or min(self.overrelaxation, self.thermalisation) < 0:
            raise InputError("tempering needs updates and rounds ≥ 1, and no negative count")
        object.__setattr__(self, "ladder", rising(self.ladder, "a ladder"))
        if len(self.ladder) not in (0, self.replicas):
            raise InputError(f"{self.replicas} replicas need as many rungs, not {len(self.ladder)}")
        if self.model is not None:
            closing_flow(self.model, self.group, self.size)

    @property
    def _couplings(self) -> Couplings:
        return Couplings.of(self.action.beta, self.action.c1, defect=Defect(self.size))

    @property
    def _layer(self) -> Layer:
        return closing_flow(self.model, self.group, self.size)[1] if self.model else Identity()

    @property
    def _stops(self) -> Float[np.ndarray, " stops"] | None:
        """The couplings that the model's layers lead from and to, if there is one for each rung."""
        flow = self.model and closing_flow(self.model, self.group, self.size)[0]
        return fractions(flow) if flow and flow.levels + 1 >= self.replicas else None

    def check_lattice(self, lattice: Lattice) -> None:
        check_sweeps(self._couplings, lattice)
        self._layer.check_lattice(lattice)

    def as_action(self) -> FieldFunction:
        return self.action

    def log_density(self, u: Field) -> PerField:
        return -self.action(u)

    def start(self, keys: PRNGKeyArray, lattice: Lattice, dtype: DTypeLike) -> Chains:
        return self._start_at(keys, unit_field(lattice, self.group.n, dtype))

    def _start_at(self, keys: PRNGKeyArray, u: Field) -> Chains:
        seats, third = self._seats or Seats(len(keys), self.replicas), self.thermalisation // 3
        alike, keys = self._all_at(u, seats), seats.keys(keys)

        def opened(inputs: tuple[PRNGKeyArray, Field]) -> Field:
            return sweeps(*inputs, self._couplings, third, self.overrelaxation)

        # Replicas that start in different sectors need less time, and show it if they are frozen.
        own = jax.vmap(jax.random.fold_in)(_folded(keys, 0), seats.member)
        warm = alike._replace(u=jax.lax.map(opened, (own, alike.u)))
        eager = jnp.arange(self.thermalisation - third) < self.thermalisation // 2
        return self._advance(_folded(keys, 1), warm, eager, seats)

    def draw(
        self, keys: PRNGKeyArray, chains: Chains, lattice: Lattice, dtype: DTypeLike
    ) -> tuple[Chains, Field]:
        seats = self._seats or Seats(len(keys), self.replicas)
        replicas = self._advance(seats.keys(keys), chains, jnp.zeros(self.updates, bool), seats)
        return replicas, seats.total(replicas.u, replicas.on_top)

    def draw_diagnostics(self, chains: Chains, u: Field) -> dict[str, PerField]:
        seats, tally, top = self._seats or Seats(len(u), self.replicas), chains.tally, chains.on_top
        return {
            SWAPS: seats.total(tally.chances, top) / (self.updates * self.rounds),
            REPLICA: seats.total(seats.member, top),
            LADDER: seats.total(chains.ladder, top),
            TRIPS: seats.total(seats.peers(tally.trips).sum(1), top),
            "lipschitz": seats.total(seats.peers(tally.lipschitz).max(1), top),
        }

    def init(self, u: Field) -> KernelState:
        """Every replica starts at `u`. To put in a field later, use `state._replace(u=...)`."""
        state = Kernel.init(self, u)
        return state._replace(memory=self._all_at(state.u, Seats(1, self.replicas)))

    def step(self, key: PRNGKeyArray, state: KernelState) -> tuple[KernelState, KernelInfo]:
        return self.thermalising_step(key, state, jnp.bool(False))

    def thermalising_step(
        self, key: PRNGKeyArray, state: KernelState, eager: Bool[Array, ""]
    ) -> tuple[KernelState, KernelInfo]:
        seats, replicas = Seats(1, self.replicas), state.memory
        replicas = replicas._replace(u=replicas.u.at[replicas.rung.argmax()].set(state.u))
        eager = jnp.full(self.updates, eager)
        replicas = self._advance(seats.keys(key[None]), replicas, eager, seats)
        # Zero, unless a swap met a NaN.
        log_ratio = jnp.where(jnp.isnan(replicas.tally.chances).any(), jnp.nan, 0)
        bound = replicas.tally.lipschitz.max()
        state = state._replace(u=replicas.u[replicas.rung.argmax()], memory=replicas)
        return state, KernelInfo(jnp.bool(True), log_ratio.astype(bound.dtype), bound)

    @property
    def _fields_per_chain(self) -> int:
        return self.replicas

    def _on_devices(self, batch: int, axis_name: str | None) -> Prior:
        spread = copy.copy(self)
        object.__setattr__(spread, "_seats", Seats(batch, self.replicas, axis_name))
        return spread

    def _all_at(self, u: Field, seats: Seats) -> Replicas:
        if u.shape[-1] != self.group.n:
            raise InputError(f"tempering for {self.group} got links of size {u.shape[-1]}")
        self.check_lattice(lattice_of(u))
        ladder = self.ladder or np.linspace(0, 1, self.replicas)
        return Replicas.at(u, jnp.asarray(ladder, u.real.dtype), seats)

    def _advance(
        self, keys: PRNGKeyArray, replicas: Replicas, eager: Bool[Array, " updates"], seats: Seats
    ) -> Replicas:
        def update(before: Replicas, inputs: tuple[Array, Array]) -> tuple[Replicas, None]:
            after = self._update(_folded(keys, inputs[0]), before, seats)
            rates = (after.tally.chances - before.tally.chances) / self.rounds
            wanted = inputs[1] & (not self.ladder)
            return jax.lax.cond(wanted, lambda: tuned(after, rates, stops), lambda: after), None

        stops = None if self._stops is None else jnp.asarray(self._stops)
        return jax.lax.scan(update, replicas.cleared(), (jnp.arange(len(eager)), eager))[0]

    def _update(self, keys: PRNGKeyArray, replicas: Replicas, seats: Seats) -> Replicas:
        couplings, lattice = self._couplings, lattice_of(replicas.u)
        region = Defect(self.size).surroundings(len(lattice), self.margin)
        box = workspace(couplings, region, self._layer, self.group.n)

        def swept(keys: PRNGKeyArray, replicas: Replicas, region: Region | None) -> Replicas:
            def one(inputs: tuple[PRNGKeyArray, Field, Array, Array]) -> Field:
                (key, shift_key), u, c, periodic = jax.random.split(inputs[0]), *inputs[1:]
                if region:
                    return sweeps(key, u, with_coupling(couplings, c), 1, 1, region)
                u = sweeps(key, u, with_coupling(couplings, c), 1, self.overrelaxation)
                return jax.lax.cond(periodic, _translated, lambda _, u: u, shift_key, u)

            own = jax.vmap(jax.random.fold_in)(keys, seats.member)
            u = jax.lax.map(one, (own, replicas.u, replicas.coupling, replicas.on_top))
            return replicas._replace(u=u)

        def half_round(k: Array, near: Replicas) -> Replicas:
            near = swap(_folded(keys, 2 * k + 1), near, k % 2, bridge(couplings, self.model), seats)
            return swept(_folded(keys, 2 * k + 2), near, region)

        whole = swept(_folded(keys, 0), replicas, None)
        near = whole._replace(u=cut_out(whole.u, box))
        near = jax.lax.fori_loop(0, 2 * self.rounds, half_round, near)
        return near._replace(u=paste(whole.u, box, near.u))


def _folded(keys: PRNGKeyArray, number: Array | int) -> PRNGKeyArray:
    return jax.vmap(jax.random.fold_in, (0, None))(keys, number)


def _translated(key: PRNGKeyArray, u: Field) -> Field:
    """The periodic action has no special place, so the defect may as well open anywhere."""
    lattice = lattice_of(u)
    shifts = jax.random.randint(key, (len(lattice),), 0, np.array(lattice), jnp.int32)
    places = jnp.indices(lattice, jnp.int32) + jnp.expand_dims(shifts, range(1, len(lattice) + 1))
    return u[tuple(x % extent for x, extent in zip(places, lattice, strict=True))]
