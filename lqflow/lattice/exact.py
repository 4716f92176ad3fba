"""ln Z and the plaquette of the Wilson action, where the character expansion gives them."""

import itertools
import math
from typing import NamedTuple

import numpy as np
import scipy.special

from lqflow.lattice.extents import Lattice

_LARGEST_N = 4
_STRONG = 0.15  # the largest coefficient at which the next surface, of ten plaquettes, is nothing
_STEP = 1e-4


class Exact(NamedTuple):
    log_z: float
    plaquette: float
    source: str


def exact_values(n: int, beta: float, lattice: Lattice) -> Exact | None:
    """The sum over characters in two dimensions, and the series up to cubes at strong coupling."""
    dims, volume = len(lattice), math.prod(lattice)
    if n > _LARGEST_N or abs(beta) > 8 * n * n:
        return None
    if dims > 2 and (min(lattice) < 4 or np.sort(np.abs(_characters(n, beta)[1]))[-2] > _STRONG):
        return None

    def log_z(beta: float) -> float:
        log_trivial, ratios, dimensions = _characters(n, beta)
        if dims == 2:
            return volume * log_trivial + math.log((ratios**volume).sum())
        cubes = (dimensions**2 * ratios**6).sum() - 1
        return volume * (math.comb(dims, 2) * log_trivial + math.comb(dims, 3) * cubes)

    slope = (log_z(beta + _STEP) - log_z(beta - _STEP)) / (2 * _STEP)
    source = "sum over characters" if dims == 2 else "strong-coupling series"
    return Exact(log_z(beta), slope / volume / math.comb(dims, 2), source)


def _characters(n: int, beta: float) -> tuple[float, np.ndarray, np.ndarray]:
    """ln c₀, and c_r / (d_r c₀) and d_r of each representation, from Bessel determinants."""
    windings = np.arange(-40, 41)
    if n == 1:
        coefficients, dimensions = scipy.special.iv(windings, beta), np.ones(len(windings))
    else:
        rows = np.array(
            [(*top, 0) for top in itertools.combinations_with_replacement(range(10, -1, -1), n - 1)]
        )
        shifted = rows - np.arange(n)
        orders = shifted[:, None, :] + np.arange(n)[:, None] + windings[:, None, None, None]
        coefficients = np.linalg.det(scipy.special.iv(orders, beta / n)).sum(0)
        pairs = itertools.combinations(range(n), 2)
        dimensions = np.prod([(shifted[:, i] - shifted[:, j]) / (j - i) for i, j in pairs], 0)
    trivial = coefficients[len(windings) // 2 if n == 1 else -1]
    return math.log(trivial), coefficients / dimensions / trivial, dimensions
