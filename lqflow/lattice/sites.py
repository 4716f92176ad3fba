"""Read and write the links near chosen sites, across a whole batch of fields at once."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from lqflow.devices import stored
from lqflow.errors import InputError
from lqflow.groups.planar import from_planar, to_planar
from lqflow.lattice.geometry import Field, PerField, batch_shape, lattice_of
from lqflow.lattice.masks import LinkMask, Offset

Sites = Int[Array, "axes sites"]
"""The number of the field in its batch, then the d coordinates, for each site."""

Gathered = Complex[Array, "n n links sites"]


class Link(NamedTuple):
    """The link in `direction` that starts at `offset` from a site."""

    offset: Offset
    direction: int


def all_sites(u: Field) -> Sites:
    shape = (math.prod(batch_shape(u)), *lattice_of(u))
    return jnp.indices(shape, jnp.int32).reshape(len(shape), -1)


def active_sites(u: Field, mask: LinkMask) -> Sites:
    """The sites from which the mask's links start, one in each of its cells."""
    lattice = lattice_of(u)
    mask.check_lattice(lattice)
    cells = (math.prod(batch_shape(u)), *np.floor_divide(lattice, mask.cell).tolist())
    corners = jnp.indices(cells, jnp.int32).reshape(len(cells), -1) * _column((1, *mask.cell))
    phases = sum(shift * x for shift, x in zip(mask.axis_shifts, corners[1:], strict=True))
    within = np.zeros((len(cells), mask.width), np.int32)
    for phase, site in mask.phase_sites.items():
        within[1:, phase] = site
    return corners + jnp.asarray(within)[:, (mask.phase - phases) % mask.width]


def _column(values: Sequence[int]) -> Int[np.ndarray, "values 1"]:
    return np.array(values, np.int32)[:, None]


def site_numbers(u: Field, sites: Sites, offsets: Sequence[Offset]) -> Int[Array, "offsets sites"]:
    """The places of shifted sites among all the sites of `u`.

    They are computed in the program, so that its size does not grow with the volume.
    """
    if math.prod(u.shape[:-2]) >= 2**31:
        raise InputError(f"fields of shape {u.shape} hold 2^31 links or more: use a smaller batch")
    extents = np.array([math.prod(batch_shape(u)), *lattice_of(u)], np.int32)[:, None, None]
    strides = math.prod(u.shape[:-3]) // np.cumprod(extents, 0, dtype=np.int32)
    x = (
        sites[:, None]
        + np.array([(0, *offset) for offset in offsets], np.int32).T[..., None] % extents
    )
    # Ending in a sum makes XLA store the numbers, and not work them out again for each entry.
    return (jnp.where(x < extents, x, x - extents) * strides).sum(0, dtype=jnp.int32)


def _rows(u: Field, sites: Sites, links: Sequence[Link]) -> Int[Array, "links sites"]:
    """Indices into `u.reshape(-1, N, N)`."""
    offsets, directions = zip(*links, strict=True)
    return stored(site_numbers(u, sites, offsets) * u.shape[-3] + _column(directions))


def take_links(u: Field, sites: Sites, links: Sequence[Link]) -> Gathered:
    rows = u.reshape(-1, *u.shape[-2:]).at[_rows(u, sites, links)]
    return to_planar(rows.get(mode="promise_in_bounds", wrap_negative_indices=False))


def put_links(
    u: Field, sites: Sites, links: Sequence[Link], values: Gathered, *, add: bool = False
) -> Field:
    """`u` with distinct links replaced by `values`, or with `values` added to them."""
    rows = u.reshape(-1, *u.shape[-2:]).at[_rows(u, sites, links)]
    return (rows.add if add else rows.set)(
        from_planar(values),
        mode="promise_in_bounds",
        unique_indices=True,
        wrap_negative_indices=False,
    ).reshape(u.shape)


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
