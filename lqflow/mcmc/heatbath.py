"""Heatbath sweeps with overrelaxation, for plaquette and rectangle actions."""

import numpy as np
from jaxtyping import PRNGKeyArray

from lqflow.errors import InputError
from lqflow.kernels.heatbath import Colour, sweep
from lqflow.kernels.stencil import Link, Sites
from lqflow.lattice.couplings import Couplings
from lqflow.lattice.defects import Region, check_defect
from lqflow.lattice.extents import Lattice
from lqflow.lattice.geometry import Field, batch_shape, lattice_of
from lqflow.lattice.masks import LinkMask, check_periods, common_periods
from lqflow.lattice.sites import active_sites


def _masks(couplings: Couplings, dims: int) -> tuple[LinkMask, ...]:
    """Sets of links that share no loop, and can be updated together."""
    if couplings.rectangle is None:
        return LinkMask(dims, width=2).alternation()
    return LinkMask(dims, shifts=(2, *[1] * (dims - 1))).alternation()


def sweep_periods(couplings: Couplings, dims: int) -> Lattice:
    return common_periods(_masks(couplings, dims))


def swept_region(region: Region, couplings: Couplings) -> Region:
    """With its extents rounded up to whole periods of the sweep."""
    periods = sweep_periods(couplings, len(region.extents))
    return Region(region.origin, -(-np.array(region.extents) // periods) * periods)


def check_sweeps(couplings: Couplings, lattice: Lattice, region: Region | None = None) -> None:
    check_periods(lattice, sweep_periods(couplings, len(lattice)), "the heatbath cannot sweep")
    check_defect(couplings.defect, lattice)
    if region and len(region.extents) != len(lattice):
        raise InputError(f"{region} is no region of a lattice of {len(lattice)} dimensions")


def _sites(u: Field, mask: LinkMask, region: Region | None) -> Sites:
    # The order of the sites decides which random numbers each gets, so stored jobs fix it.
    if region is None:
        return active_sites(u, mask, in_rows=False)
    lattice = np.array(lattice_of(u), np.int32)
    extents = np.minimum(region.extents, lattice)
    box = np.broadcast_to(np.complex64(0), (*batch_shape(u), *extents, *u.shape[-3:]))
    sites, origin = active_sites(box, mask), (np.array(region.origin) % lattice).astype(np.int32)
    return sites.at[1:].set((sites[1:] + origin[:, None]) % lattice[:, None])


def sweeps(
    key: PRNGKeyArray,
    u: Field,
    couplings: Couplings,
    updates: int,
    overrelaxation: int,
    region: Region | None = None,
) -> Field:
    """Of all links, or of those in a `region` whose extents are rounded up to fit the masks."""
    check_sweeps(couplings, lattice_of(u), region)
    colours, dims = [], u.shape[-3]
    region = region and swept_region(region, couplings)
    for mask in _masks(couplings, dims):
        sites, (direction,) = _sites(u, mask, region), mask.orientations
        factor, staples, weights = couplings.staples(u, sites, direction)
        colours.append(Colour(Link((0,) * dims, direction), staples, sites, weights))
    return sweep(key, u, colours, factor, updates * (1 + overrelaxation), 1 + overrelaxation)
