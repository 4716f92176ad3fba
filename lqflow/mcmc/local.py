"""The part of a lattice that matters while only a defect's coupling changes."""

import math

from lqflow.flows.layer import Layer, footprint
from lqflow.lattice.couplings import Couplings
from lqflow.lattice.cutouts import as_cube, enclosing
from lqflow.lattice.defects import Defect, Region
from lqflow.lattice.masks import common_periods
from lqflow.mcmc.heatbath import sweep_periods, swept_region


def differ_at_defect(first: Couplings, last: Couplings) -> bool:
    """Whether the actions agree everywhere else."""
    same = (first.plaquette, first.rectangle) == (last.plaquette, last.rectangle)
    return bool(same and first.towards(last, 0).defect)


def workspace(couplings: Couplings, region: Region, layer: Layer, n: int) -> Region | None:
    """A box to cut out for the updates in `region`, the layer, and the change of the action.

    It is None if the layer needs the whole lattice.
    """
    halo, dims = 1 if couplings.rectangle is None else 2, len(region.extents)
    if (boxes := footprint(layer, n, halo)) is None:
        return None
    assert couplings.defect
    own = [swept_region(region, couplings), Defect(couplings.defect).surroundings(dims, 0)]
    periods = [sweep_periods(couplings, dims), *([common_periods(layer.masks)] if boxes else [])]
    return as_cube(enclosing([enclosing(own, halo), *boxes]), tuple(map(math.lcm, *periods)))
