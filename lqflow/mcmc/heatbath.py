"""Heatbath sweeps with overrelaxation, for plaquette and rectangle actions."""

from jaxtyping import PRNGKeyArray

from lqflow.kernels.heatbath import Colour, sweep
from lqflow.kernels.stencil import Link
from lqflow.lattice.couplings import Couplings
from lqflow.lattice.extents import Lattice
from lqflow.lattice.geometry import Field, lattice_of
from lqflow.lattice.masks import LinkMask, check_periods, common_periods
from lqflow.lattice.sites import active_sites


def _masks(couplings: Couplings, dims: int) -> tuple[LinkMask, ...]:
    """Sets of links that share no loop, and can be updated together."""
    if couplings.rectangle is None:
        return LinkMask(dims, width=2).alternation()
    return LinkMask(dims, shifts=(2, *[1] * (dims - 1))).alternation()


def check_sweeps(couplings: Couplings, lattice: Lattice) -> None:
    check_periods(lattice, common_periods(_masks(couplings, len(lattice))))


def sweeps(
    key: PRNGKeyArray, u: Field, couplings: Couplings, updates: int, overrelaxation: int
) -> Field:
    check_sweeps(couplings, lattice_of(u))
    colours, dims = [], u.shape[-3]
    for mask in _masks(couplings, dims):
        # The order of the sites decides which random numbers each gets, so stored jobs fix it.
        sites, (direction,) = active_sites(u, mask, in_rows=False), mask.orientations
        factor, staples, weights = couplings.staples(u, sites, direction)
        colours.append(Colour(Link((0,) * dims, direction), staples, sites, weights))
    return sweep(key, u, colours, factor, updates * (1 + overrelaxation), 1 + overrelaxation)
