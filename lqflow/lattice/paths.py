"""Products of links along paths.

A path is a sequence of steps: `μ + 1` goes forward along axis μ and `-(μ + 1)` goes back. The
plaquette in the plane of the first two axes is `(1, 2, -1, -2)`.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from lqflow.devices import stored
from lqflow.errors import InputError
from lqflow.groups.planar import dagger, from_planar, mul
from lqflow.lattice.blocks import map_blocks
from lqflow.lattice.geometry import Field, lattice_of
from lqflow.lattice.masks import LinkMask, Offset
from lqflow.lattice.sites import Gathered, Link, Sites, all_sites, take_links

Path = tuple[int, ...]


class Line(NamedTuple):
    """A path that starts at `start` from a site."""

    start: Offset
    path: Path

    @property
    def links(self) -> list[Link]:
        """The links that the path runs along, in either sense."""
        site, links = list(self.start), []
        for step in self.path:
            axis = abs(step) - 1
            site[axis] -= step < 0
            links.append(Link(tuple(site), axis))
            site[axis] += step > 0
        return links


def check_path(path: Sequence[int], dims: int) -> Path:
    steps = [step for axis in range(1, dims + 1) for step in (axis, -axis)]
    if len(path) == 0 or not all(step in steps for step in path):
        raise InputError(
            f"a path is one or more steps out of {steps} (axis 0 is ±1), not {list(path)}"
        )
    return tuple(map(int, path))


def reverse(path: Path) -> Path:
    return tuple(-step for step in reversed(path))


def plaquette_paths(dims: int) -> list[Path]:
    return [(m, n, -m, -n) for m, n in itertools.combinations(range(1, dims + 1), 2)]


def staple_lines(link: Link) -> list[Line]:
    """The 2(d - 1) staples of a link: up then down, for each later axis in cyclic order."""
    dims = len(link.offset)
    sideways = [(link.direction + k) % dims + 1 for k in range(1, dims)]
    return [
        Line(link.offset, (step, link.direction + 1, -step))
        for side in sideways
        for step in (side, -side)
    ]


def is_frozen(mask: LinkMask, line: Line) -> bool:
    """Whether a line, placed at an active site, avoids every active link."""
    return not any(mask.is_active(*link) for link in line.links)


def line_products(u: Field, sites: Sites, lines: Sequence[Line]) -> Gathered:
    """The product of links along each line at each site. Neighbours of one length go together."""
    groups = itertools.groupby(lines, lambda line: len(line.path))
    return jnp.concatenate([_equal_line_products(u, sites, list(group)) for _, group in groups], 2)


def loop_traces(u: Field, sites: Sites, loops: Sequence[Line]) -> Complex[Array, "loops sites"]:
    """The trace of each closed line, as tr(A B†) of its two halves, which saves a product."""
    out = [Line(start, path[: len(path) // 2]) for start, path in loops]
    back = [Line(start, reverse(path[len(path) // 2 :])) for start, path in loops]
    return (line_products(u, sites, out) * line_products(u, sites, back).conj()).sum((0, 1))


def _equal_line_products(u: Field, sites: Sites, lines: Sequence[Line]) -> Gathered:
    """The lines are the slowest axis meanwhile, so that each one's links stay in the cache."""
    factors = []
    for k, links in enumerate(zip(*(line.links for line in lines), strict=True)):
        factor = stored(jnp.moveaxis(take_links(u, sites, links), 2, 0))
        backward = np.array([line.path[k] < 0 for line in lines])
        if backward.any():
            factor = jnp.where(backward[:, None, None, None], jax.vmap(dagger)(factor), factor)
        factors.append(factor)
    return jnp.moveaxis(functools.reduce(jax.vmap(mul), factors), 0, 2)


def _at_every_site(u: Field, lines: Sequence[Line]) -> Complex[Array, "... lines n n"]:
    u = jnp.asarray(u)
    products = map_blocks(functools.partial(line_products, lines=lines), u, all_sites(u))
    return from_planar(products.swapaxes(2, 3)).reshape(*u.shape[:-3], len(lines), *u.shape[-2:])


def wilson_line(u: Field, path: Sequence[int]) -> Complex[Array, "... n n"]:
    """The product of links along `path` from each site, of shape `(..., *lattice, N, N)`.

    Step `μ + 1` goes forward along axis μ and `-(μ + 1)` back: a plaquette is `(1, 2, -1, -2)`.
    """
    dims = len(lattice_of(u))
    return _at_every_site(u, [Line((0,) * dims, check_path(path, dims))])[..., 0, :, :]


def staples(u: Field, direction: int) -> Complex[Array, "... staples n n"]:
    """The 2(d - 1) three-link paths from x to x + μ, of shape `(..., *lattice, 2d - 2, N, N)`.

    They go up then down each other axis, in the cyclic order μ + 1, μ + 2, ...
    """
    dims = len(lattice_of(u))
    if direction not in range(dims):
        raise InputError(f"a direction is an axis from 0 to {dims - 1}, not {direction}")
    return _at_every_site(u, staple_lines(Link((0,) * dims, direction)))
