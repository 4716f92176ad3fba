"""The Jacobian of U -> exp(X(U)) U on one link, from X and its derivative D.

Under U -> exp(ω) U the new link moves by Ad(exp X) J ω, with J = 1 + Ψ D and
Ψ = (1 - exp(-ad X)) / ad X. Ad has determinant 1, so det J is all that counts. Since ‖Ψ‖ ≤ 1,
the Lipschitz bound ‖D‖ < 1 keeps J regular and lets elimination do without pivoting.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from lqflow.flows.coupling import PerLink
from lqflow.groups import algebra
from lqflow.groups.planar import from_planar, to_planar
from lqflow.groups.series import RADIUS, exponential_series

Vectors = Float[Array, "generators links"]
Operators = Float[Array, "links generators generators"]

# Not `stored`: a barrier beside a batched dot can abort JAX 0.10's compiler.
_matmul = functools.partial(jnp.matmul, precision=algebra.HIGHEST)


def _inner(a: Operators, b: Operators) -> PerLink:
    # XLA's CPU reductions over a few real numbers are several times slower than this product.
    entries = (a * b).reshape(len(a), -1)
    return _matmul(entries, jnp.ones(entries.shape[1], a.dtype))


class LinkJacobian(NamedTuple):
    log_det: PerLink
    psi: Operators
    inverse: Operators


def _psi(minus_ad: Operators) -> Operators:
    one = jnp.eye(minus_ad.shape[-1], dtype=minus_ad.dtype)
    return exponential_series(minus_ad, _matmul, one, skip=1)


@jax.custom_jvp
def link_jacobian(x: Vectors, d: Operators) -> LinkJacobian:
    psi = _psi(algebra.adjoint(-x))
    log_det, inverse = log_det_and_inverse(jnp.eye(len(x), dtype=x.dtype) + _matmul(psi, d))
    return LinkJacobian(log_det, psi, inverse)


@link_jacobian.defjvp
def _link_jacobian_jvp(
    primals: tuple[Vectors, Operators], tangents: tuple[Vectors, Operators]
) -> tuple[LinkJacobian, LinkJacobian]:
    """Transposed products are slow, so the gradient of log det J is computed forwards.

    For any series, tr(M dΨ[E]) = tr(E dΨ[M]).
    """
    (x, d), (dx, dd) = primals, tangents
    jacobian, tangent = jax.jvp(link_jacobian.fun, primals, tangents)
    _, by_ad = jax.jvp(_psi, (algebra.adjoint(-x),), (_matmul(d, jacobian.inverse),))
    by_d = _matmul(jacobian.inverse, jacobian.psi)
    d_log_det = _inner(by_ad.mT, algebra.adjoint(-dx)) + _inner(by_d.mT, dd)
    return jacobian, tangent._replace(log_det=d_log_det)


def lipschitz_bound(x: Vectors, d: Operators) -> PerLink:
    """An upper bound on ‖D‖₂, within 14% for SU(3); infinite where X is beyond the series."""
    x, d = jax.lax.stop_gradient((x, d))
    power = _matmul(d.mT, d)
    for _ in range(2):
        power = _matmul(power, power)
    bound = _inner(power, power) ** (1 / 16)
    if len(x) == 1:
        return bound
    # No eigenvalue of X or of ad X exceeds √2 |x|.
    return jnp.where(2 * (x * x).sum(0) > RADIUS**2, jnp.inf, bound)


@jax.custom_jvp
def log_det_and_inverse(m: Operators) -> tuple[PerLink, Operators]:
    """Gauss-Jordan elimination without pivoting, vectorised over the links."""
    size = m.shape[-1]

    def eliminate(m: Array, i: Array) -> tuple[Array, PerLink]:
        here = (jnp.arange(size) == i)[:, None]
        pivot = m[i, i]
        row, column = jnp.where(here, 1, m[i]) / pivot, m[:, i] - here
        return jnp.where(here[None], here[:, None], m) - column[:, None] * row[None], pivot

    inverse, pivots = jax.lax.scan(eliminate, to_planar(m), jnp.arange(size))
    return jnp.log(pivots).sum(0), from_planar(inverse)


@log_det_and_inverse.defjvp
def _log_det_and_inverse_jvp(
    primals: tuple[Operators], tangents: tuple[Operators]
) -> tuple[tuple[PerLink, Operators], tuple[PerLink, Operators]]:
    log_det, inverse = log_det_and_inverse(*primals)
    (dm,) = tangents
    d_inverse = -_matmul(_matmul(inverse, dm), inverse)
    return (log_det, inverse), (_inner(inverse.mT, dm), d_inverse)


def transpose_times(m: Operators, v: Vectors) -> Vectors:
    return (to_planar(m) * v[:, None]).sum(0)
