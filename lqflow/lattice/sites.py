"""Lists of sites in a batch of fields, and the links that a mask selects."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Shaped

from lqflow.kernels.links import Links, put, take
from lqflow.kernels.sites import Sites, Sublattice, may_be_split
from lqflow.kernels.stencil import Link, Sublattices
from lqflow.lattice.extents import Lattice
from lqflow.lattice.geometry import Field, PerField, batch_shape, lattice_of
from lqflow.lattice.link_axes import check_link_axes
from lqflow.lattice.masks import LinkMask
from lqflow.lattice.sums import accurate_sum, merge_last_axes


def all_sites(u: Field) -> Sites:
    """Every site of a batch."""
    check_link_axes(u)
    return Sites.on(Sublattice.of(u))


def _row_cell(mask: LinkMask) -> Lattice:
    """Like the mask's `cell`, but along the last axes.

    The active sites of such cells come in the order in which memory holds them, as the caches need.
    """
    mirrored = replace(mask, shift_axes=tuple(mask.dims - 1 - axis for axis in mask.shift_axes))
    return mirrored.cell[::-1]


def active_sites(u: Field | np.ndarray, mask: LinkMask, *, in_rows: bool = True) -> Sites:
    """The sites from which the mask's links start, one in each of its cells."""
    mask.check_lattice(lattice_of(u))
    # A cell that is short in time lets more devices share a field.
    cell = _row_cell(mask) if in_rows and not may_be_split(u) else mask.cell
    return Sites.on(Sublattice.of(u, cell, mask._conditions))


def by_time_slice(values: Shaped[Array, "... sites"], u: Field) -> Shaped[Array, "... space time"]:
    """Values at `all_sites`, with axes for the batch, for all of space and for time."""
    grid = Sublattice.of(u).unflatten(values)
    return grid.reshape(*values.shape[:-1], *batch_shape(u), -1, u.shape[-4])


def merge_space_and_time(values: Shaped[Array, "... space time"]) -> Shaped[Array, "... sites"]:
    """The two last axes as one, for a sum over sites. A split along time stays intact."""
    return merge_last_axes(values.mT if may_be_split(values) else values, 2)


def sum_over_field(values: Float[Array, "*lattice d n n"]) -> Float[Array, ""]:
    """The `accurate_sum` of a number for each entry of one field."""
    if may_be_split(values):
        values = jnp.moveaxis(values, -4, 0)
    return accurate_sum(values.ravel())


def sublattices(mask: LinkMask, links: tuple[Link, ...]) -> Sublattices:
    """The given links, placed at each of the mask's `active_sites`."""
    cell = _row_cell(mask)
    patterns = tuple((condition.width, condition.shifts) for condition in mask._conditions)
    return Sublattices(links, cell, patterns)


class ActiveLinks:
    """The active links of a batch of fields as one flat list, orientation after orientation."""

    def __init__(self, u: Field, mask: LinkMask, sites: Sites | None = None) -> None:
        """With `sites`, only the links that start there. Each field must have equally many."""
        self.sites = active_sites(u, mask) if sites is None else sites
        self._batch = batch_shape(u)
        self._links = [Link((0,) * mask.dims, mu) for mu in mask.orientations]
        self.count = len(self._links) * self.sites.size

    def take(self, u: Field) -> Links:
        return take(u, self.sites, self._links)

    def put(self, u: Field, values: Links) -> Field:
        return put(u, self.sites, self._links, values)

    def sum(self, values: Float[Array, " active"]) -> PerField:
        """The sum over the active links of each field."""
        return accurate_sum(self._by_field(values)).sum(0)

    def max(self, values: Float[Array, " active"]) -> PerField:
        """The largest value among the active links of each field."""
        return self._by_field(values).max((0, -1))

    def _by_field(self, values: Float[Array, " active"]) -> Float[Array, "orientations ... sites"]:
        values = self.sites.split_links(values, len(self._links))
        sublattice = self.sites.sublattice
        if sublattice is not None and sublattice.time_first:
            values = jnp.moveaxis(sublattice.unflatten(values), -1, 2)
        return values.reshape(len(self._links), *self._batch, -1)
