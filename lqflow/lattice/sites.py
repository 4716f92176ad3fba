"""Lists of sites in a batch of fields, and the links that a mask selects."""

import math
from collections.abc import Sequence
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from lqflow.extents import Lattice
from lqflow.kernels.lines import put_links, take_links
from lqflow.kernels.stencil import Link, Offset, Sites
from lqflow.lattice.geometry import Field, PerField, batch_shape, lattice_of
from lqflow.lattice.masks import LinkMask


def all_sites(u: Field) -> Sites:
    shape = (math.prod(batch_shape(u)), *lattice_of(u))
    return jnp.indices(shape, jnp.int32).reshape(len(shape), -1)


def row_cells(mask: LinkMask) -> tuple[Lattice, dict[int, Offset]]:
    """The mask's `cell` and `phase_sites`, for a cell that lies along the last axes instead.

    Its active sites then come in the order of the memory, which the caches need.
    """
    mirrored = replace(mask, shift_axes=tuple(mask.dims - 1 - axis for axis in mask.shift_axes))
    return mirrored.cell[::-1], {phase: x[::-1] for phase, x in mirrored.phase_sites.items()}


def active_sites(u: Field, mask: LinkMask, *, in_rows: bool = True) -> Sites:
    """The sites from which the mask's links start, one in each of its cells."""
    lattice = lattice_of(u)
    mask.check_lattice(lattice)
    cell, phase_sites = row_cells(mask) if in_rows else (mask.cell, mask.phase_sites)
    cells = (math.prod(batch_shape(u)), *np.floor_divide(lattice, cell).tolist())
    corners = jnp.indices(cells, jnp.int32).reshape(len(cells), -1) * _column((1, *cell))
    phases = sum(shift * x for shift, x in zip(mask.axis_shifts, corners[1:], strict=True))
    within = np.zeros((len(cells), mask.width), np.int32)
    for phase, site in phase_sites.items():
        within[1:, phase] = site
    return corners + jnp.asarray(within)[:, (mask.phase - phases) % mask.width]


def _column(values: Sequence[int]) -> Int[np.ndarray, "values 1"]:
    return np.array(values, np.int32)[:, None]


class ActiveLinks:
    """The active links of a batch of fields as one flat list, orientation after orientation."""

    def __init__(self, u: Field, mask: LinkMask) -> None:
        self.sites = active_sites(u, mask)
        self._batch = batch_shape(u)
        self._links = [Link((0,) * mask.dims, mu) for mu in mask.orientations]

    def take(self, u: Field) -> Complex[Array, "n n active"]:
        return take_links(u, self.sites, self._links).reshape(*u.shape[-2:], -1)

    def put(self, u: Field, values: Complex[Array, "n n active"]) -> Field:
        return put_links(
            u, self.sites, self._links, values.reshape(*u.shape[-2:], len(self._links), -1)
        )

    def sum(self, values: Float[Array, " active"]) -> PerField:
        return values.reshape(len(self._links), *self._batch, -1).sum((0, -1))

    def max(self, values: Float[Array, " active"]) -> PerField:
        return values.reshape(len(self._links), *self._batch, -1).max((0, -1))
