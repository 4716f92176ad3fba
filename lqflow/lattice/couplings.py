"""Sums of plaquettes and rectangles: their value at each site, their staples and their gradient."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lqflow.groups.planar import Planar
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
            terms = [
                factor * couplings._sum(loop_traces(u, sites, loops), u, sites, loops).real
                for factor, loops in couplings._terms(u, _loops(u.shape[-3]))
            ]
            return -sum(terms[1:], terms[0])

        shared = self, jnp.asarray(u)
        return map_blocks(at_sites, shared, all_sites(u)).reshape(*batch_shape(u), -1)

    def staple_sums(self, u: Field, sites: Sites, directions: Sequence[int]) -> Gathered:
        """C for each direction at each site, such that S = -Re tr(U C†) + terms without U."""

        def at_sites(shared: tuple[Couplings, Field], sites: Sites) -> Gathered:
            return jnp.stack([shared[0]._staple_sum(shared[1], sites, mu) for mu in directions], 2)

        return map_blocks(at_sites, (self, u), sites)

    def _staple_sum(self, u: Field, sites: Sites, mu: int) -> Planar:
        real = imaginary = jnp.zeros((), u.real.dtype)
        for factor, lines in self._terms(u, _staples(u.shape[-3], mu)):
            loops = [line._replace(path=(*line.path, -mu - 1)) for line in lines]
            total = self._sum(line_products(u, sites, lines), u, sites, loops)
            # Scaled last and part by part, the rounding is the same whether or not XLA knows the
            # factor. That depends on the number of devices, and a heatbath would amplify it.
            real, imaginary = real + factor * total.real, imaginary + factor * total.imag
        return jax.lax.complex(real, imaginary)

    def _terms(self, u: Field, lines: list[list[Line]]) -> list[tuple[Array, list[Line]]]:
        """The lines of the plaquettes, and of any rectangles, each with their factor."""
        pairs = zip((self.plaquette, self.rectangle), lines, strict=True)
        return [
            (jnp.asarray(c / u.shape[-1], u.real.dtype), each) for c, each in pairs if c is not None
        ]

    def _sum(self, values: Array, u: Field, sites: Sites, loops: list[Line]) -> Array:
        """The sum over loops, which are the last axis but one, with their boundary weights."""
        if self.closure is None:
            return values.sum(-2)
        lattice, real = lattice_of(u), u.real.dtype
        steps = [np.sign(loop.path) * (np.abs(loop.path) == len(lattice)) for loop in loops]
        first, last = np.array([(t.min(), t.max()) for t in map(np.cumsum, steps)]).T[..., None]
        t, end, closure = sites[-1], lattice[-1] - 1, jnp.asarray(self.closure, real)
        # An open boundary cuts the loops that cross it, and halves those that lie in it.
        inside = (first == last) & ((t == 0) | (t == end))
        crossing = (t + first < 0) | (t + last > end)
        weights = jnp.where(crossing, closure, jnp.where(inside, (1 + closure) / 2, 1))
        return (values * weights).sum(-2)


def _loops(dims: int) -> list[list[Line]]:
    rectangles = [(m, m, n, -m, -m, -n) for m, n in itertools.permutations(range(1, dims + 1), 2)]
    return [
        [Line((0,) * dims, path) for path in paths] for paths in (plaquette_paths(dims), rectangles)
    ]


def _staples(dims: int, direction: int) -> list[list[Line]]:
    short = staple_lines(Link((0,) * dims, direction))
    long = [
        Line(origin, path)
        for origin, (side, m, _) in short
        for path in (
            (side, side, m, -side, -side),
            (side, m, m, -side, -m),
            (-m, side, m, m, -side),
        )
    ]
    return [short, long]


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
