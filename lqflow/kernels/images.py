"""The translations whose images share the lanes of a native kernel: see native/images.hpp."""

import functools
import itertools
from collections.abc import Sequence

import jax
import numpy as np
from jax.typing import DTypeLike

from lqflow.kernels import library
from lqflow.kernels.sites import Sublattice

Labels = tuple[int, ...]
"""For the batch and each axis, the bits that a step of half its extent flips in a site's place.

The lowest bits are the lane. An axis that is not halved has 0.
"""

MOST_LANES = 16

_MOST_HALVED = 6
_SPARE_NUMBERS = 8  # so that the kernel can align its vectors


def image_labels(sublattices: Sequence[Sublattice | None], dtype: DTypeLike) -> Labels | None:
    """For translations that map each sublattice to itself, or None if those are too few."""
    if None in sublattices:
        return None
    vector_bits = 8 * library.VECTOR_BYTES[library.choice().path]
    return _labels(tuple(sublattices), vector_bits // np.finfo(dtype).bits)


def plan_of_images(labels: Labels | None) -> list[int]:
    return [0] if labels is None else [1, *labels]


def space_in_lanes(sizes: Sequence[int], dtype: DTypeLike) -> jax.ShapeDtypeStruct:
    """The output in which a kernel keeps its copies of arrays with so many complex numbers."""
    return jax.ShapeDtypeStruct((sum(sizes) + _SPARE_NUMBERS,), dtype)


@functools.cache
def _labels(sublattices: tuple[Sublattice, ...], lanes: int) -> Labels | None:
    extents = sublattices[0].extents
    even = [axis for axis, extent in enumerate(extents) if extent % 2 == 0][:_MOST_HALVED]

    def keeps_sites(axes: tuple[int, ...]) -> bool:
        offset = tuple(extent // 2 * (axis in axes) for axis, extent in enumerate(extents))
        return not any(any(each.phases(offset[1:])) for each in sublattices)

    def crossings(axes: tuple[int, ...]) -> float:
        """A link beyond the middle or the edge needs its lanes exchanged. Batches have no such."""
        return sum(1 / extents[axis] for axis in axes if axis > 0)

    subsets = [axes for k in range(len(even)) for axes in itertools.combinations(even, k + 1)]
    # Each translation is a set of axes. `bits` says which of the chosen ones make it up.
    bits: dict[frozenset[int], int] = {frozenset(): 0}

    def choose(axes: Sequence[int]) -> None:
        if frozenset(axes) not in bits:
            flag = len(bits)
            bits.update({each ^ frozenset(axes): own | flag for each, own in bits.items()})

    for axes in sorted(filter(keeps_sites, subsets), key=crossings):
        if len(bits) < lanes:
            choose(axes)
    if len(bits) < lanes:
        return None
    for axis in sorted(frozenset().union(*bits)):
        choose([axis])
    return tuple(bits.get(frozenset([axis]), 0) for axis in range(len(extents)))
