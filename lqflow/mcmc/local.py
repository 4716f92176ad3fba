"""The sub-lattice that matters while only a defect's coupling changes."""

import math

from lqflow.flows.layer import Layer, regions_used
from lqflow.lattice.couplings import Couplings
from lqflow.lattice.defects import Defect, Region
from lqflow.lattice.interpolation import Interpolation
from lqflow.lattice.masks import common_periods
from lqflow.lattice.sub_lattices import as_cube, enclosing
from lqflow.mcmc.heatbath import sweep_periods, swept_region


def couplings_at_defect(actions: Interpolation) -> Couplings | None:
    """The couplings at the start, if the actions are loops that differ only at a defect."""
    if actions.couplings is None:
        return None
    first, last = actions.couplings
    start = first.towards(last, 0)
    return start if first.periodic == last.periodic and start.defect else None


def sub_lattice(
    couplings: Couplings | None, region: Region | None, layer: Layer, n: int
) -> Region | None:
    """A box that holds the updates in `region`, the layer, and the change of the action.

    None stands for the whole lattice. An action with no couplings may read any link, and needs it.
    """
    if couplings is None or region is None:
        return None
    assert couplings.defect
    dims = len(region.extents)
    halo = 1 if couplings.rectangle is None else 2
    layer_boxes = regions_used(layer, n, halo)
    if layer_boxes is None:
        return None
    changed = [swept_region(region, couplings), Defect(couplings.defect).surroundings(dims, 0)]
    periods = sweep_periods(couplings, dims)
    if layer_boxes:
        periods = tuple(map(math.lcm, periods, common_periods(layer.masks)))
    return as_cube(enclosing([enclosing(changed, halo), *layer_boxes]), periods)
