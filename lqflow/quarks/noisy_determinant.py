"""Unbiased estimates of a ratio of determinants, and of the force of one, from solves alone.

For a Gaussian spinor η and any operator B, exp(|η|² - |Bη|²) has the mean 1/|det B|². With
B = M'⁻¹M that is |det M'|²/|det M|², and the noise is small if the two operators are close. So the
way from M to M' is cut into steps, each with a source η of its own. The variance of the logarithm
falls as one over their number (Hasenfratz, Hoffmann and Schaefer, arXiv:0805.2369).
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from lqflow.lattice.derivatives import to_gradient
from lqflow.lattice.determinant_term import Noisy
from lqflow.lattice.geometry import Field
from lqflow.lattice.sums import accurate_sum
from lqflow.quarks.even_odd import Parameters, Schur
from lqflow.quarks.hopping_expansion import (
    has_expansion,
    leading_log_det,
    times_exp_p,
    times_four_hops,
)
from lqflow.quarks.solver import Solver, solve_normal, solve_schur

Scalar = Float[Array, ""]


def log_ratio_of_pair(
    key: PRNGKeyArray,
    first: Parameters,
    u: Field,
    last: Parameters,
    v: Field,
    solver: Solver,
    sources: int,
) -> Noisy:
    """An estimate of ln(|det D_last(v)|² / |det D_first(u)|²) whose exponential is unbiased."""
    is_expanded = has_expansion(first) and has_expansion(last)

    def operator(fraction: Scalar) -> Schur:
        # Noise comes from the lowest power of κ that is left, so that takes equal steps.
        parameters = first.towards(last, fraction, kappa_power=6 if is_expanded else 2)
        return Schur.of(parameters, u + fraction * (v - u))

    def step(k: Array) -> Scalar:
        before = operator(k.astype(u.real.dtype) / sources)
        after = operator((k + 1).astype(u.real.dtype) / sources)
        eta = jax.random.normal(jax.random.fold_in(key, k), before.shape, before.dtype)
        psi = times_exp_p(before, eta, 1) if is_expanded else eta
        # The solver's tolerance then applies to the small change of ψ alone.
        psi = psi + solve_normal(after, before.apply(psi) - after.apply(psi), solver)[1].spinor
        image = times_exp_p(after, psi, -1) if is_expanded else psi
        return accurate_sum(((eta - image) * (eta + image).conj()).real.sum((0, 1)))

    terms = jax.lax.map(step, jnp.arange(sources))
    known = _known_log_det(last, v, is_expanded) - _known_log_det(first, u, is_expanded)
    # Neighbouring steps have nearly the same mean, so their differences show the noise.
    variance = sources * (jnp.diff(terms) ** 2).mean() / 2
    return Noisy(terms.sum() + 2 * accurate_sum(known), variance)


def gradient_of_log_det(
    key: PRNGKeyArray, parameters: Parameters, u: Field, solver: Solver
) -> Field:
    """An unbiased estimate of the `field_gradient` of ln |det D|, from one solve.

    δ ln det M is tr δM M⁻¹, which is the mean of η† δM M⁻¹ η. In the hopping expansion,
    M⁻¹ = 1 + K² + K⁴M⁻¹, and only the last term needs the noise. The derivative of the estimate is
    unbiased too.
    """
    is_expanded = has_expansion(parameters)
    fixed = Schur.of(parameters, u)
    eta = jax.random.normal(key, fixed.shape, fixed.dtype)
    source = times_four_hops(fixed, eta) if is_expanded else eta
    psi = solve_schur(fixed, source, solver, for_force=True).spinor

    def with_same_gradient(u: Field) -> Scalar:
        noisy = (eta.conj() * Schur.of(parameters, u).apply(psi)).real.sum()
        return noisy + _known_log_det(parameters, u, is_expanded).sum()

    return to_gradient(u, jax.grad(with_same_gradient)(u))


def _known_log_det(parameters: Parameters, u: Field, is_expanded: bool) -> Float[Array, " sites"]:
    """The part of ln |det D| that needs no noise. In the hopping expansion A_o is 1."""
    if is_expanded:
        return leading_log_det(parameters, u)
    return Schur.of(parameters, u).log_det_odd.real
