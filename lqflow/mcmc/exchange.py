"""Replica exchange along a ladder of couplings from 0 to 1.

Replicas swap their rungs and keep their fields, so only numbers pass between devices. Even and odd
pairs take turns, which lets a replica keep its direction (Syed et al., arXiv:1905.02939).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from lqflow.lattice.geometry import Field
from lqflow.mcmc.kernel import Scalar
from lqflow.runtime.seats import Seats

Bridge = Callable[[Field, Scalar, Scalar], tuple[Field, Scalar, Scalar]]
"""Takes a field from one coupling to another, and gives its log-weight and Lipschitz constant.

With the couplings exchanged it must be its own inverse.
"""

_UNSEEN, _DESCENDING, _CLIMBING = 0, -1, 1
_GAIN = 4


class Tally(NamedTuple):
    """Sums of the chance of each swap in the replica's ladder, its round trips, and a bound."""

    chances: Float[Array, "seats pairs"]
    trips: Float[Array, " seats"]
    lipschitz: Float[Array, " seats"]


class Replicas(NamedTuple):
    """Those of one device. Each has a copy of its ladder, and of the state of its tuning."""

    u: Field
    rung: Int[Array, " seats"]
    heading: Int[Array, " seats"]
    ladder: Float[Array, "seats rungs"]
    aim: Float[Array, "seats rungs"]
    tunings: Int[Array, " seats"]
    tally: Tally

    @classmethod
    def at(cls, u: Field, ladder: Float[Array, " rungs"], seats: Seats) -> "Replicas":
        """All with the same field."""
        rung = seats.member
        u, ladders = (jnp.broadcast_to(a, (len(rung), *a.shape)) for a in (u, ladder))
        zeros = jnp.zeros_like(ladders)
        tally = Tally(zeros[:, 1:], zeros[:, 0], zeros[:, 0])
        return cls(
            u, rung, jnp.full_like(rung, _UNSEEN), ladders, ladders, jnp.zeros_like(rung), tally
        )

    @property
    def coupling(self) -> Float[Array, " seats"]:
        return _at(self.ladder, self.rung)

    @property
    def on_top(self) -> Bool[Array, " seats"]:
        return self.rung == self.ladder.shape[1] - 1

    def cleared(self) -> "Replicas":
        return self._replace(tally=jax.tree.map(jnp.zeros_like, self.tally))


def swap(
    keys: PRNGKeyArray, replicas: Replicas, parity: Int[Array, ""], bridge: Bridge, seats: Seats
) -> Replicas:
    """Try each pair whose lower rung has this parity. The replicas of a ladder have equal keys."""
    rung, tally, pairs = replicas.rung, replicas.tally, seats.members - 1
    other = jnp.clip(jnp.where(rung % 2 == parity, rung + 1, rung - 1), 0, pairs)

    def propose(inputs: tuple[Array, Field, Scalar, Scalar]) -> tuple[Field, Scalar, Scalar]:
        paired, u, own, target = inputs
        zero = jnp.zeros_like(own)
        return jax.lax.cond(paired, lambda: bridge(u, own, target), lambda: (u, zero, zero))

    inputs = other != rung, replicas.u, replicas.coupling, _at(replicas.ladder, other)
    moved, log_weights, lipschitz = jax.lax.map(propose, inputs)
    by_rung = jnp.take_along_axis(seats.peers(log_weights), seats.peers(rung).argsort(1), 1)
    log_ratios = by_rung[:, :-1] + by_rung[:, 1:]
    thresholds = jax.vmap(lambda key: -jax.random.exponential(key, (pairs,), by_rung.dtype))(keys)
    accepted = (other != rung) & _at(log_ratios > thresholds, jnp.minimum(rung, other))

    u = jnp.where(jnp.expand_dims(accepted, range(1, moved.ndim)), moved, replicas.u)
    rung, heading = jnp.where(accepted, other, rung), replicas.heading
    back = (rung == pairs) & (heading == _CLIMBING)
    heading = jnp.where((rung == 0) & (heading == _DESCENDING), _CLIMBING, heading)
    heading = jnp.where(rung == pairs, _DESCENDING, heading)
    chances = jnp.where(jnp.arange(pairs) % 2 == parity, jnp.exp(jnp.minimum(log_ratios, 0)), 0)
    tally = Tally(
        tally.chances + chances, tally.trips + back, jnp.maximum(tally.lipschitz, lipschitz)
    )
    return replicas._replace(u=u, rung=rung, heading=heading, tally=tally)


def tuned(
    replicas: Replicas, rates: Float[Array, "seats pairs"], stops: Float[Array, " stops"] | None
) -> Replicas:
    """A step of Robbins and Monro's method towards equal `rates`: easy steps grow."""
    gain = (_GAIN / (replicas.tunings + _GAIN)).astype(rates.dtype)
    ends = jnp.cumsum(jnp.diff(replicas.aim) * jnp.exp(gain[:, None] * rates), 1)
    aim = jnp.pad(ends[:, :-1] / ends[:, -1:], ((0, 0), (1, 1)), constant_values=(0, 1))
    ladder = aim if stops is None else _on_stops(aim, stops.astype(aim.dtype))
    return replicas._replace(ladder=ladder, aim=aim, tunings=replicas.tunings + 1)


def _on_stops(ladder: Float[Array, "seats rungs"], stops: Float[Array, " stops"]) -> Array:
    """Each rung at the nearest stop that leaves every other rung a stop of its own."""
    nearest, below = jnp.abs(ladder[..., None] - stops).argmin(-1), jnp.arange(ladder.shape[1])
    skipped = jax.lax.cummax(nearest - below, 1).clip(0, len(stops) - len(below))
    return stops[skipped + below]


def _at(rows: Array, columns: Int[Array, " seats"]) -> Array:
    return jnp.take_along_axis(rows, columns[:, None], 1, mode="clip")[:, 0]
