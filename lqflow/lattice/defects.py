"""Cuts in the boundary of the time direction: a small defect, or the whole of an open boundary."""

import functools
import itertools
import math
import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from lqflow.errors import InputError
from lqflow.kernels.sites import Offset, Sites
from lqflow.kernels.stencil import Link
from lqflow.lattice.extents import Lattice, format_lattice
from lqflow.lattice.geometry import Field, batch_shape, lattice_of
from lqflow.lattice.paths import staple_lines


@dataclass(frozen=True)
class Region:
    """The links that start in a box of sites, which may wrap round the lattice.

    `origin` is the box's lowest corner, and may have negative coordinates.
    """

    origin: tuple[int, ...]
    extents: tuple[int, ...]

    def __post_init__(self) -> None:
        try:
            for name in "origin", "extents":
                object.__setattr__(self, name, tuple(map(operator.index, getattr(self, name))))
        except TypeError:
            raise InputError(f"a region takes two lists of whole numbers, not {self}") from None
        if len(self.origin) != len(self.extents) or min(self.extents, default=0) < 1:
            raise InputError(f"a region needs a positive extent for each coordinate, not {self}")


@dataclass(frozen=True)
class Defect:
    """A cube of `size`^(d-1) links at the spatial origin, among those that close the last axis.

    Each loop of an action is weighted with `coupling` for each of these links that it holds. At 0
    the boundary is open there, and topological charge can enter. At 1 there is no defect.
    """

    size: int
    coupling: float = 0.0

    def __post_init__(self) -> None:
        if not isinstance(self.size, int | np.integer) or self.size < 1:
            raise InputError(f"a defect's size is a whole number, 1 or more, not {self.size!r}")
        if not 0 <= self.coupling <= 1:
            raise InputError(f"a defect's coupling lies between 0 and 1, not {self.coupling}")

    def __str__(self) -> str:
        return f"a defect of size {self.size} at c = {self.coupling:g}"

    def surroundings(self, dims: int, margin: int = 2) -> Region:
        """The sites at both ends of the defect's links, and `margin` more on every side."""
        if not isinstance(dims, int | np.integer):
            raise InputError(f"dims is the number of dimensions, such as 4, not {dims!r}")
        if margin < 0:
            raise InputError(f"a margin is a number of sites, 0 or more, not {margin}")
        corner = (0,) * (dims - 1) + (-1,)
        extents = (self.size,) * (dims - 1) + (2,)
        return Region(tuple(x - margin for x in corner), tuple(x + 2 * margin for x in extents))


def check_region(region: object) -> Region:
    if not isinstance(region, Region):
        raise InputError(f"a region is an lqflow.Region, not {region!r}")
    return region


def check_defect(size: int | None, lattice: Lattice) -> None:
    if size is not None and size > min(lattice[:-1]):
        raise InputError(
            f"a defect of size {size} does not fit the lattice {format_lattice(lattice)}: "
            f"the largest that does has size {min(lattice[:-1])}"
        )


def cut_weights(
    loops: Sequence[Sequence[Link]],
    sites: Sites,
    lattice: Lattice,
    size: int | None,
    coupling: Float[Array, ""],
) -> Float[Array, "loops sites"]:
    """The weight of each loop at each site, for a defect of `size`, or for None an open boundary.

    A defect gives a loop the factor `coupling` for each cut link that the loop holds. An open
    boundary is a defect that fills the slice, with two rules of its own: a loop gets the factor
    once however often it crosses, and a spatial loop on the boundary gets (1 + `coupling`) / 2.
    """
    check_defect(size, lattice)
    cuts = _cut_links(loops, sites, lattice, size)
    if size is not None:
        return functools.reduce(operator.mul, (jnp.where(cut, coupling, 1) for cut in cuts))
    return _at_open_boundary(loops, cuts, sites, lattice, coupling, (1 + coupling) / 2, 1)


def cut_weight_changes(
    loops: Sequence[Sequence[Link]],
    sites: Sites,
    lattice: Lattice,
    size: int | None,
    coupling: Float[Array, ""],
    step: Float[Array, ""],
) -> Float[Array, "loops sites"]:
    """`cut_weights` at `coupling + step` minus those at `coupling`, with the digits of `step`."""
    check_defect(size, lattice)
    cuts = _cut_links(loops, sites, lattice, size)
    if size is None:
        return _at_open_boundary(loops, cuts, sites, lattice, step, step / 2, 0)
    weight = jnp.ones(cuts[0].shape, coupling.dtype)
    so_far = jnp.zeros_like(weight)
    for cut in cuts:
        # A further cut link turns w into w c, and w + δ into (w + δ)(c + step).
        so_far = jnp.where(cut, so_far * (coupling + step) + weight * step, so_far)
        weight = jnp.where(cut, weight * coupling, weight)
    return so_far


def sites_behind_defect(size: int, reach: int, u: Field) -> Sites:
    """In each field, those from which `reach` steps forward along each axis meet the defect."""
    *space, time = lattice_of(u)
    axes = [np.unique(np.arange(-reach, size) % extent) for extent in space]
    axes = [np.arange(math.prod(batch_shape(u))), *axes, np.unique(np.arange(-reach, 0) % time)]
    return Sites(jnp.array(np.meshgrid(*axes, indexing="ij"), np.int32).reshape(len(axes), -1))


def _at_open_boundary(
    loops: Sequence[Sequence[Link]],
    cuts: list[Bool[Array, "loops sites"]],
    sites: Sites,
    lattice: Lattice,
    if_cut: Float[Array, ""],
    if_on_boundary: Float[Array, ""],
    otherwise: int,
) -> Float[Array, "loops sites"]:
    """Only a spatial loop can lie on the boundary."""
    is_spatial = np.array([[not _temporal_offsets(loop, lattice)] for loop in loops])
    uncut = jnp.where(is_spatial & on_boundary(sites, lattice), if_on_boundary, otherwise)
    return jnp.where(functools.reduce(operator.or_, cuts), if_cut, uncut)


def on_boundary(sites: Sites, lattice: Lattice) -> Bool[Array, " sites"]:
    """Whether each site lies on the first or the last time slice."""
    time = sites.coordinates[-1]
    return (time == 0) | (time == lattice[-1] - 1)


def _temporal_offsets(loop: Sequence[Link], lattice: Lattice) -> list[Offset]:
    return [link.offset for link in loop if link.direction == len(lattice) - 1]


def _cut_links(
    loops: Sequence[Sequence[Link]], sites: Sites, lattice: Lattice, size: int | None
) -> list[Bool[Array, "loops sites"]]:
    """For the first temporal link of each loop, then the second and so on: where it is cut."""

    def are_cut(offsets: Sequence[Offset | None]) -> Bool[Array, "loops sites"]:
        steps = np.array([offset or (0,) * len(lattice) for offset in offsets], np.int32) % lattice
        found = jnp.array([[offset is not None] for offset in offsets])
        for axis, extent in enumerate(lattice):
            x = sites.coordinates[1 + axis] + steps[:, axis, None].astype(np.int32)
            x = jnp.where(x < extent, x, x - extent)
            if axis == len(lattice) - 1:
                found &= x == extent - 1
            elif size is not None:
                found &= x < size
        return found

    in_turn = itertools.zip_longest(*(_temporal_offsets(loop, lattice) for loop in loops))
    return [are_cut(offsets) for offsets in list(in_turn) or [(None,) * len(loops)]]


def links_around(size: int, dims: int) -> Iterator[list[Link]]:
    """A defect's links, then those that share a plaquette with one of them, and so on.

    Within each of these shells, the links nearest to the centre of the defect come first.
    """
    twice_the_centre = np.array([size - 1] * (dims - 1) + [-1])

    def order(link: Link) -> tuple[int, Link]:
        twice_the_middle = 2 * np.array(link.offset) + np.eye(dims, dtype=int)[link.direction]
        return int(((twice_the_middle - twice_the_centre) ** 2).sum()), link

    shell = {Link((*x, -1), dims - 1) for x in np.ndindex(*[size] * (dims - 1))}
    seen = set(shell)
    while True:
        yield sorted(shell, key=order)
        staples = [line for link in shell for line in staple_lines(link)]
        shell = {link for line in staples for link in line.links} - seen
        seen |= shell
