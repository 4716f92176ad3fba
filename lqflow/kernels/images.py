"""The translations whose images share the lanes of a native kernel: see native/images.hpp."""

import functools
import itertools
import math
from collections.abc import Sequence

import jax
import numpy as np
from jax.typing import DTypeLike

from lqflow.kernels import library
from lqflow.kernels.sites import Sublattice

Labels = tuple[tuple[int, int], ...]
"""Each axis's extent, and the bits that a step of half that extent flips in a site's place.

The lowest bits are the lane. An axis that is not halved has 0. The batch counts as several axes.
"""

MOST_LANES = 16

_MOST_HALVED = 8
_SPARE_NUMBERS = 8  # so that the kernel can align its vectors


def image_labels(sublattices: Sequence[Sublattice | None], dtype: DTypeLike) -> Labels | None:
    """For translations that map each sublattice to itself, or None if those are too few."""
    if None in sublattices:
        return None
    vector_bits = 8 * library.VECTOR_BYTES[library.choice().path]
    return _labels(tuple(sublattices), vector_bits // np.finfo(dtype).bits)


def plan_of_images(labels: Labels | None) -> list[int]:
    return [len(labels), *itertools.chain(*labels)] if labels else [0]


def space_in_lanes(sizes: Sequence[int], dtype: DTypeLike) -> jax.ShapeDtypeStruct:
    """The output in which a kernel keeps its copies of arrays with so many complex numbers."""
    return jax.ShapeDtypeStruct((sum(sizes) + _SPARE_NUMBERS,), dtype)


@functools.cache
def _labels(sublattices: tuple[Sublattice, ...], lanes: int) -> Labels | None:
    batch, *lattice = sublattices[0].extents
    halvings = math.gcd(batch, lanes).bit_length() - 1
    extents = (batch >> halvings, *[2] * halvings, *lattice)
    first = 1 + halvings  # the lattice's first axis
    even = [axis for axis, extent in enumerate(extents) if extent % 2 == 0][:_MOST_HALVED]

    def keeps_sites(axes: tuple[int, ...]) -> bool:
        offset = tuple(extent // 2 * (axis in axes) for axis, extent in enumerate(extents))
        return not any(any(each.phases(offset[first:])) for each in sublattices)

    def crossings(axes: tuple[int, ...]) -> float:
        """A link beyond the middle or the edge needs its lanes exchanged. Batches have no such."""
        return sum(1 / extents[axis] for axis in axes if axis >= first)

    subsets = [axes for k in range(len(even)) for axes in itertools.combinations(even, k + 1)]
    # Each translation is a set of axes. `bits` says which of the chosen ones make it up.
    bits: dict[frozenset[int], int] = {frozenset(): 0}

    def choose(axes: Sequence[int]) -> None:
        if frozenset(axes) not in bits:
            flag = len(bits)
            bits.update({each ^ frozenset(axes): own | flag for each, own in bits.items()})

    # Of equally good axes the last are halved, so that a slice of the first fits into the cache.
    for axes in sorted(filter(keeps_sites, reversed(subsets)), key=crossings):
        if len(bits) < lanes:
            choose(axes)
    if len(bits) < lanes:
        return None
    for axis in sorted(frozenset().union(*bits)):
        choose([axis])
    return tuple((extent, bits.get(frozenset([axis]), 0)) for axis, extent in enumerate(extents))
