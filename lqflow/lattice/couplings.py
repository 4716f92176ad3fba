"""Sums of plaquettes and rectangles: their value at each site, their staples and their gradient."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lqflow.lattice.blocks import map_blocks
from lqflow.lattice.geometry import Field, PerField, batch_shape, lattice_of
from lqflow.lattice.paths import Line, line_products, loop_traces, plaquette_paths, staple_lines
from lqflow.lattice.sites import Gathered, Link, Sites, all_sites

Number = float | Float[Array, ""]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Couplings:
    """The factors on Re tr / N of each loop in -S. They may be traced.

    `closure` runs from 0, for open boundaries in time, to 1 for periodic ones. None stands for no
    rectangles and for periodic boundaries, and saves their work.
    """

    plaquette: Number
    rectangle: Number | None
    closure: Number | None

    def __call__(self, u: Field) -> PerField:
        return _action(jax.lax.stop_gradient(self), jnp.asarray(u))

    def towards(self, other: "Couplings", fraction: Number) -> "Couplings":
        def mix(a: Number | None, b: Number | None, absent: float) -> Number | None:
            if a is None and b is None:
                return None
            a, b = (absent if each is None else each for each in (a, b))
            return (1 - fraction) * a + fraction * b

        return Couplings(
            (1 - fraction) * self.plaquette + fraction * other.plaquette,
            mix(self.rectangle, other.rectangle, 0.0),
            mix(self.closure, other.closure, 1.0),
        )

    def density(self, u: Field) -> Float[Array, "... sites"]:
        """The action of the loops that start at each site."""

        def at_sites(shared: tuple[Couplings, Field], sites: Sites) -> Float[Array, " sites"]:
            couplings, u = shared
            loops = _loops(u.shape[-3], couplings.rectangle is not None)
            return -(couplings._weights(u, sites, loops) * loop_traces(u, sites, loops)).sum(0).real

        shared = self, jnp.asarray(u)
        return map_blocks(at_sites, shared, all_sites(u)).reshape(*batch_shape(u), -1)

    def staple_sums(self, u: Field, sites: Sites, directions: Sequence[int]) -> Gathered:
        """C for each direction at each site, such that S = -Re tr(U C†) + terms without U."""

        def at_sites(shared: tuple[Couplings, Field], sites: Sites) -> Gathered:
            couplings, u = shared
            sums = []
            for mu in directions:
                lines = _staples(u.shape[-3], mu, couplings.rectangle is not None)
                loops = [line._replace(path=(*line.path, -mu - 1)) for line in lines]
                weights = couplings._weights(u, sites, loops)
                sums.append((line_products(u, sites, lines) * weights).sum(2))
            return jnp.stack(sums, 2)

        return map_blocks(at_sites, (self, u), sites)

    def _weights(self, u: Field, sites: Sites, loops: list[Line]) -> Float[Array, "loops #sites"]:
        lattice, real = lattice_of(u), u.real.dtype
        factors = [self.plaquette if len(loop.path) == 4 else self.rectangle for loop in loops]
        weights = jnp.array(factors, real)[:, None] / u.shape[-1]
        if self.closure is None:
            return weights
        steps = [np.sign(loop.path) * (np.abs(loop.path) == len(lattice)) for loop in loops]
        first, last = np.array([(t.min(), t.max()) for t in map(np.cumsum, steps)]).T[..., None]
        t, end, closure = sites[-1], lattice[-1] - 1, jnp.asarray(self.closure, real)
        # An open boundary cuts the loops that cross it, and halves those that lie in it.
        weights = jnp.where((t + first < 0) | (t + last > end), closure * weights, weights)
        inside = (first == last) & ((t == 0) | (t == end))
        return jnp.where(inside, (1 + closure) / 2 * weights, weights)


def _loops(dims: int, rectangles: bool) -> list[Line]:
    paths = plaquette_paths(dims)
    if rectangles:
        paths += [(m, m, n, -m, -m, -n) for m, n in itertools.permutations(range(1, dims + 1), 2)]
    return [Line((0,) * dims, path) for path in paths]


def _staples(dims: int, direction: int, rectangles: bool) -> list[Line]:
    lines = staple_lines(Link((0,) * dims, direction))
    for origin, (side, m, _) in lines[:] if rectangles else ():
        paths = (side, side, m, -side, -side), (side, m, m, -side, -m), (-m, side, m, m, -side)
        lines += [Line(origin, path) for path in paths]
    return lines


@jax.custom_jvp
def _action(couplings: Couplings, u: Field) -> PerField:
    return couplings.density(u).sum(-1)


@_action.defjvp
def _action_jvp(
    primals: tuple[Couplings, Field], tangents: tuple[Couplings, Field]
) -> tuple[PerField, PerField]:
    """Gathering each link's staples is quicker than scattering from each loop, and far smaller."""
    couplings, u = primals
    sums = couplings.staple_sums(u, all_sites(u), range(u.shape[-3]))
    change = (sums.transpose(3, 2, 0, 1).reshape(u.shape).conj() * tangents[1]).real
    return _action(couplings, u), -change.reshape(*batch_shape(u), -1).sum(-1)
