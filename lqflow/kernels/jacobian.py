"""The Jacobian of U -> exp(X(U)) U on one link, from X and its derivative D.

Under U -> exp(ω) U the new link moves by Ad(exp X) J ω, with J = 1 + Ψ D and
Ψ = (1 - exp(-ad X)) / ad X. Ad has determinant 1, so det J is all that counts. Since ‖Ψ‖ ≤ 1,
the Lipschitz bound ‖D‖ < 1 keeps J regular and lets elimination do without pivoting.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lqflow.kernels import algebra, dispatch, series
from lqflow.kernels.planar import PerLink, from_planar, identity_like, mul, to_planar, trace

Vectors = Float[Array, "generators links"]
Operators = Float[Array, "links generators generators"]
_Planar = Float[Array, "generators generators links"]

_MOST_WRITTEN_STEPS = 8  # of an elimination; more of them form a loop

_ADJOINT_OF_SU3: series.Identity = ((5, 1.0, 1, 0), (3, -0.25, 2, 0), (1, 1.0, 0, 1))
"""z⁷ = p z⁵ - p² z³ / 4 + q z for z = ad X, with p = tr z² / 2. The eigenvalues of z are 0 and
three pairs ±λ, and q is the product of the three λ²."""


def _inner(a: _Planar, b: _Planar) -> PerLink:
    """Σ a_ij b_ij at each link."""
    # XLA's sums over a few real numbers are slow on a CPU.
    return jax.lax.platform_dependent(
        (a * b).reshape(len(a) ** 2, -1),
        cpu=lambda terms: jnp.ones(len(terms), terms.dtype) @ terms,
        default=lambda terms: terms.sum(0),
    )


def _transposed(m: _Planar) -> _Planar:
    return m.swapaxes(0, 1)


class LinkJacobian(NamedTuple):
    """The Jacobian at each link.

    `lipschitz` is an upper bound on ‖D‖₂, at most 14% too large for SU(3). It is infinite where X
    is too large for the series of Ψ and exp X.
    """

    log_det: PerLink
    lipschitz: PerLink
    psi: Operators | None = None
    inverse: Operators | None = None


@dispatch.traced_once
def link_jacobian(x: Vectors, d: Operators, *, operators: bool = False) -> LinkJacobian:
    """log det J and the Lipschitz bound, and with `operators` also Ψ and J⁻¹."""
    plan = [math.isqrt(len(x) + 1), x.shape[1]]

    def in_jax(x: Vectors, d: Operators) -> list[Array]:
        log_det, *matrices = _determinant(x, to_planar(d), operators)
        bound = _lipschitz_bound(x, to_planar(d))
        return [log_det, bound, *map(from_planar, matrices if operators else ())]

    def native(x: Vectors, d: Operators) -> Sequence[Array]:
        per_link = jax.ShapeDtypeStruct(x.shape[1:], x.dtype)
        outputs = [per_link, per_link, d, d] if operators else [per_link, per_link]
        return dispatch.call("link_jacobian", [*plan, operators], [x, d], outputs)

    def pullback(inputs: Sequence[Array], cotangents: Sequence[Any], wanted: Any) -> Sequence[Any]:
        # The native pullback serves log det J alone.
        if cotangents[0] is None or any(each is not None for each in cotangents[2:]):
            return dispatch.pullback_of(in_jax)(inputs, cotangents, wanted)
        return dispatch.call("link_jacobian_pullback", plan, [*inputs, cotangents[0]], inputs)

    fits = plan[0] in dispatch.OPERATOR_SIZES and x.size > 0
    log_det, lipschitz, *matrices = dispatch.run([x, d], in_jax, native, pullback, fits=fits)
    return LinkJacobian(log_det, jax.lax.stop_gradient(lipschitz), *matrices)


class _Determinant(NamedTuple):
    log_det: PerLink
    psi: _Planar
    inverse: _Planar  # or None, if it was not asked for


def _of_many_products(function: Callable[..., Array], m: _Planar) -> _Planar:
    """`function(m, product, one)`. A CPU keeps large matrices on the last axes, for its BLAS."""

    def planar(m: _Planar) -> _Planar:
        return function(m, mul, identity_like(m))

    def in_rows(m: _Planar) -> _Planar:
        product = functools.partial(jnp.matmul, precision=algebra.HIGHEST)
        return to_planar(function(from_planar(m), product, jnp.eye(len(m), dtype=m.dtype)))

    if len(m) <= _MOST_WRITTEN_STEPS:
        return planar(m)
    return jax.lax.platform_dependent(m, cpu=in_rows, default=planar)


def _psi(minus_ad: _Planar) -> _Planar:
    return _of_many_products(functools.partial(series.exponential_series, skip=1), minus_ad)


def _reduced_psi(z: _Planar) -> _Planar:
    """`_psi` for SU(2) or SU(3), where an identity leaves one product or three."""
    powers = [identity_like(z), z, mul(z, z)]
    p = trace(powers[2]) / 2
    if len(z) == 3:
        table = series.reduced_series(series.CUBIC, 3, z.dtype, skip=1)[..., :1]
        q = jnp.zeros_like(p)
    else:
        table = series.reduced_series(_ADJOINT_OF_SU3, 7, z.dtype, skip=1)
        cube = mul(powers[2], z)
        powers.append(cube)
        q = -_inner(cube, cube) / 6 - p**3 / 12  # by Newton's identities, since z is antisymmetric
    coefficients = jnp.unstack(series.polynomials(table, p, q))
    return series.matrix_polynomial(coefficients, powers, mul)


def _fourth_power(m: Array, product: Callable[[Array, Array], Array], _: Array) -> Array:
    square = product(m, m)
    return product(square, square)


def _determinant(x: Vectors, d: _Planar, with_inverse: bool) -> _Determinant:
    if len(x) in (3, 8):
        return _determinant_from(_reduced_psi(algebra.adjoint(-x)), d, with_inverse)
    return _determinant_by_series(x, d)


def _determinant_from(psi: _Planar, d: _Planar, with_inverse: bool) -> _Determinant:
    log_det, inverse = _eliminate(with_inverse, identity_like(d) + mul(psi, d))
    return _Determinant(log_det, psi, inverse)


@jax.custom_jvp
def _determinant_by_series(x: Vectors, d: _Planar) -> _Determinant:
    return _determinant_from(_psi(algebra.adjoint(-x)), d, with_inverse=True)


@_determinant_by_series.defjvp
def _determinant_jvp(
    primals: tuple[Vectors, _Planar], tangents: tuple[Vectors, _Planar]
) -> tuple[_Determinant, _Determinant]:
    """Transposed products are slow, so the gradient of log det J is computed forwards.

    For any series, tr(M dΨ[E]) = tr(E dΨ[M]).
    """
    x, d = primals
    dx, dd = tangents
    jacobian, tangent = jax.jvp(_determinant_by_series.fun, primals, tangents)
    _, by_ad = jax.jvp(_psi, (algebra.adjoint(-x),), (mul(d, jacobian.inverse),))
    by_d = mul(jacobian.inverse, jacobian.psi)
    d_log_det = _inner(_transposed(by_ad), algebra.adjoint(-dx)) + _inner(_transposed(by_d), dd)
    return jacobian, tangent._replace(log_det=d_log_det)


def _lipschitz_bound(x: Vectors, d: _Planar) -> PerLink:
    """(Σ σ¹⁶)^(1/16) over the singular values σ of D, which is at least the largest of them."""
    x, d = jax.lax.stop_gradient((x, d))
    power = _of_many_products(_fourth_power, mul(_transposed(d), d))
    bound = _inner(power, power) ** (1 / 16)
    if len(x) == 1:
        return bound
    # No eigenvalue of X or of ad X exceeds √2 |x|.
    return jnp.where(2 * (x * x).sum(0) > series.RADIUS**2, jnp.inf, bound)


def log_det_and_inverse(m: Operators) -> tuple[PerLink, Operators]:
    """log det m and m⁻¹ at each link, for matrices that need no pivoting."""
    log_det, inverse = _eliminate(True, to_planar(m))
    return log_det, from_planar(inverse)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _eliminate(with_inverse: bool, m: _Planar) -> tuple[PerLink, Any]:
    """log det m, and m⁻¹ or None, by Gauss-Jordan elimination."""
    size = len(m)

    def step(m: _Planar, i: Array) -> tuple[_Planar, PerLink]:
        here = (jnp.arange(size) == i)[:, None]
        pivot = m[i, i]
        row = jnp.where(here, 1, m[i]) / pivot
        column = m[:, i] - here
        return jnp.where(here[None], here[:, None], m) - column[:, None] * row[None], pivot

    def as_loop(m: _Planar) -> tuple[PerLink, Any]:
        inverse, pivots = jax.lax.scan(step, m, jnp.arange(size))
        return jnp.log(pivots).sum(0), inverse if with_inverse else None

    if size > _MOST_WRITTEN_STEPS:
        return as_loop(m)
    in_pairs = functools.partial(_eliminate_in_pairs, with_inverse)
    return jax.lax.platform_dependent(m, cpu=as_loop, default=in_pairs)


def _eliminate_in_pairs(with_inverse: bool, m: _Planar) -> tuple[PerLink, Any]:
    """`_eliminate`, written out with two rows in each step, which halves a GPU's launches."""
    size = len(m)
    if size % 2:  # a further row and column of the unit matrix change nothing
        corner = np.diag([0] * size + [1]).astype(m.dtype)[..., None]
        m = jnp.pad(m, ((0, 1), (0, 1), (0, 0))) + corner

    def solve(block: Array, rows: Array) -> tuple[PerLink, Array]:
        """The determinant of a 2 × 2 block, and its inverse times two rows."""
        (a, b), (c, d) = block
        determinant = a * d - b * c
        is_upper = np.array([True, False])[:, None, None]
        solved = jnp.where(is_upper, d * rows[0] - b * rows[1], a * rows[1] - c * rows[0])
        return determinant, solved / determinant

    def minus_product(m: Array, columns: Array, rows: Array) -> Array:
        return m - columns[:, 0, None] * rows[0] - columns[:, 1, None] * rows[1]

    log_det = jnp.zeros_like(m[0, 0])
    unit = np.eye(len(m), dtype=m.dtype)[..., None]
    for i in range(0, len(m), 2):
        if with_inverse:
            pair = slice(i, i + 2)
            in_pair = (np.arange(len(m)) // 2 == i // 2)[:, None]
            cleared = jnp.where(in_pair, unit, m)
            determinant, rows = solve(m[pair, pair], cleared[pair])
            m = minus_product(cleared, m[:, pair] - unit[:, pair], rows)
        else:  # the pivots alone come from ever smaller matrices
            determinant, rows = solve(m[:2, :2], m[:2, 2:])
            m = minus_product(m[2:, 2:], m[2:, :2], rows)
        log_det += jnp.log(determinant)
    return log_det, m[:size, :size] if with_inverse else None


@_eliminate.defjvp
def _eliminate_jvp(
    with_inverse: bool, primals: tuple[_Planar], tangents: tuple[_Planar]
) -> tuple[tuple[PerLink, Any], tuple[PerLink, Any]]:
    log_det, inverse = _eliminate(True, *primals)
    (dm,) = tangents
    d_log_det = _inner(_transposed(inverse), dm)
    if not with_inverse:
        return (log_det, None), (d_log_det, None)
    return (log_det, inverse), (d_log_det, -mul(mul(inverse, dm), inverse))


def transpose_times(m: Operators, v: Vectors) -> Vectors:
    """mᵀ v at each link."""

    def planar(v: Array, m: Operators) -> Array:
        return mul(v[None], to_planar(m))[0]

    def row_by_row(v: Array, m: Operators) -> Array:
        return functools.reduce(jnp.add, (m[:, a] * v[a, :, None] for a in range(len(v)))).T

    if len(v) > _MOST_WRITTEN_STEPS:
        return planar(v, m)
    # XLA's sums over a few real numbers are slow on a CPU.
    return jax.lax.platform_dependent(v, m, cpu=row_by_row, default=planar)


def times_transpose(m: Operators) -> Operators:
    """m mᵀ at each link."""
    return from_planar(mul(to_planar(m), to_planar(m.mT)))
