"""Where the links near a list of sites lie in a batch of fields."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from lqflow.devices import stored
from lqflow.errors import InputError
from lqflow.kernels.planar import Field

Offset = tuple[int, ...]

Sites = Int[Array, "axes sites"]
"""The number of the field in its batch, then the d coordinates, for each site."""


class Link(NamedTuple):
    """The link in `direction` that starts at `offset` from a site."""

    offset: Offset
    direction: int


def site_extents(shape: tuple[int, ...]) -> tuple[int, ...]:
    """For fields of this shape, their number and then the extents of the lattice."""
    if math.prod(shape[:-2]) >= 2**31:
        raise InputError(f"fields of shape {shape} hold 2^31 links or more: use a smaller batch")
    batch = len(shape) - 3 - shape[-3]
    return math.prod(shape[:batch]), *shape[batch:-3]


def site_numbers(u: Field, sites: Sites, offsets: Sequence[Offset]) -> Int[Array, "offsets sites"]:
    """The places of shifted sites among all the sites of `u`.

    They are computed in the program, so that its size does not grow with the volume.
    """
    extents = np.array(site_extents(u.shape), np.int32)[:, None, None]
    strides = math.prod(u.shape[:-3]) // np.cumprod(extents, 0, dtype=np.int32)
    x = (
        sites[:, None]
        + np.array([(0, *offset) for offset in offsets], np.int32).T[..., None] % extents
    )
    # Ending in a sum makes XLA store the numbers, and not work them out again for each entry.
    return (jnp.where(x < extents, x, x - extents) * strides).sum(0, dtype=jnp.int32)


def link_numbers(u: Field, sites: Sites, links: Sequence[Link]) -> Int[Array, "links sites"]:
    """Indices into `u.reshape(-1, N, N)`."""
    offsets, directions = zip(*links, strict=True)
    column = np.array(directions, np.int32)[:, None]
    return stored(site_numbers(u, sites, offsets) * u.shape[-3] + column)


class Stencil:
    """The same for a native kernel: writes what `Stencil` in native/stencil.hpp reads."""

    def __init__(self, shape: tuple[int, ...], sites: int) -> None:
        fields, *self._lattice = site_extents(shape)
        self._sizes = [shape[-1], len(self._lattice), fields, sites, *self._lattice]
        self._links: dict[Link, int] = {}

    def number(self, link: Link) -> int:
        return self._links.setdefault(link, len(self._links))

    def plan(self, rest: Sequence[int]) -> tuple[int, ...]:
        """A kernel's plan, given the part that follows the stencil."""
        shifts: dict[tuple[int, int], int] = {}
        links = [len(self._links)]
        for offset, direction in self._links:
            own = enumerate(x % size for x, size in zip(offset, self._lattice, strict=True))
            links += [direction, *(shifts.setdefault(shift, len(shifts)) for shift in own)]
        return *self._sizes, len(shifts), *(x for pair in shifts for x in pair), *links, *rest
