"""The first orders of the hopping expansion of the determinant, without clover term and twist.

There M = 1 - K², and ln det M = -tr K² - tr K⁴/2 - tr K⁶/3 - .... With P = K² + K⁴/2,

    ln det M = -tr P + ln det(M exp P).

tr P is a sum of short loops, and M exp P differs from 1 only at the order κ⁶. A noisy estimate of
its determinant is therefore far more precise (Hasenbusch, hep-lat/9807031).
"""

import collections
import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lqflow.kernels.layouts import Layout
from lqflow.kernels.lines import line_sums
from lqflow.kernels.paths import Line, Path, reverse
from lqflow.lattice.extents import Lattice
from lqflow.lattice.geometry import Field, lattice_of
from lqflow.lattice.sites import all_sites
from lqflow.quarks.checkerboard import HalfSpinor
from lqflow.quarks.conjugate_gradients import Operator, Vector, dot
from lqflow.quarks.even_odd import Parameters, Schur, with_boundary
from lqflow.quarks.gamma import gamma_matrices
from lqflow.quarks.solver import with_fastest_operator

_MOST_TERMS = 200


def has_expansion(parameters: Parameters) -> bool:
    return parameters.csw is None and parameters.twist is None


def leading_log_det(parameters: Parameters, u: Field) -> Float[Array, " sites"]:
    """The share of each site in -tr P."""
    loops = _closed_paths(lattice_of(u))
    lines = [[Line((0,) * u.shape[-3], path)] for path in loops]
    traces = line_sums(with_boundary(parameters, u), all_sites(u), lines, layout=Layout.TRACES)
    kappa = jnp.asarray(parameters.kappa, u.real.dtype)
    # The even sites hold half of the trace of Kⁿ over all sites, and P has that with 2/n.
    factors = [-weight / len(path) * kappa ** len(path) for path, weight in loops.items()]
    return (jnp.stack(factors)[:, None] * traces.real).sum(0)


def times_exp_p(m: Schur, psi: HalfSpinor, sign: int) -> HalfSpinor:
    """exp(±P) ψ, from its series to the rounding error. It is NaN if that was not reached."""

    def series(operator: Operator, first: Vector) -> Vector:
        least = float(jnp.finfo(first.dtype).eps) ** 2 * dot(first, first)

        def goes_on(state: tuple[Array, Vector, Vector]) -> Array:
            order, term, _ = state
            return (dot(term, term) > least) & (order < _MOST_TERMS)

        def add_term(state: tuple[Array, Vector, Vector]) -> tuple[Array, Vector, Vector]:
            order, term, total = state
            twice = _two_hops(operator, term)
            term = sign / order * (twice + _two_hops(operator, twice) / 2)
            return order + 1, term, total + term

        order, _, total = jax.lax.while_loop(
            goes_on, add_term, (jnp.ones_like(least), first, first)
        )
        return jnp.where(order < _MOST_TERMS, total, jnp.nan)

    return with_fastest_operator(m, psi, series)


def times_four_hops(m: Schur, psi: HalfSpinor) -> HalfSpinor:
    """K⁴ ψ, with a derivative by the links."""
    twice = psi - m.apply(psi)
    return twice - m.apply(twice)


def _two_hops(minus_m: Operator, psi: Vector) -> Vector:
    return psi + minus_m.apply(psi)


@functools.cache
def _closed_paths(lattice: Lattice) -> dict[Path, float]:
    """The loops of two and four hops, with the traces of their products of 1 ∓ γ.

    Loops that differ in their start or their sense are joined. On an extent of 2 or 4, some go
    round the lattice.
    """
    dims = len(lattice)
    gammas = gamma_matrices(dims)
    steps = [sign * (axis + 1) for axis in range(dims) for sign in (1, -1)]
    spin = {step: np.eye(len(gammas[0])) - np.sign(step) * gammas[abs(step) - 1] for step in steps}
    weights = collections.defaultdict[Path, float](float)
    for length in 2, 4:
        for path in itertools.product(steps, repeat=length):
            ends = [path.count(axis + 1) - path.count(-axis - 1) for axis in range(dims)]
            if not np.mod(ends, lattice).any():
                senses = path, reverse(path)
                name = max(each[k:] + each[:k] for each in senses for k in range(length))
                weights[name] += float(np.linalg.multi_dot([spin[s] for s in path]).trace().real)
    return {path: weight for path, weight in weights.items() if weight}
