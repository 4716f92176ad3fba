"""Quadratic polynomials in the loops through one link, as a step in the algebra."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from lqflow.kernels import algebra, dispatch
from lqflow.kernels.layouts import Layout, call_planar
from lqflow.kernels.planar import (
    Links,
    dagger,
    from_planar,
    identity_like,
    mul,
    stored_on_cpu,
    to_planar,
    trace,
)

Paths = Complex[Array, "n n paths links"]
Weights = Float[Array, "terms #links"]
Pairs = tuple[tuple[int, int], ...]

# A term of `trace_polynomial` holds the real part of a trace (0), the imaginary part (1), or none.
_CONSTANT = 2


class LoopPolynomial(NamedTuple):
    """W = L_0 + Σ c L_i L_j + Σ c L_i tr L_j + Σ c L_i tr L_j†, for the loops L_i = S_i U†.

    The first sum runs over the pairs (i, j) of `products`, and the other two over `traces`. The
    weights c come in that order.
    """

    products: Pairs
    traces: Pairs

    @dispatch.traced_once
    def step(
        self, links: Links, paths: Paths, weights: Weights, derivative: bool
    ) -> Sequence[Array]:
        """W's coordinates x in the algebra, and if wanted D_ab = ∂x_a/∂ω_b under U -> exp(ω) U."""
        kinds = enumerate([self.products, self.traces, self.traces])
        terms = [(kind, *pair) for kind, pairs in kinds for pair in pairs]
        return _run(self._in_jax, terms, [], [links, paths, weights], derivative)

    def _in_jax(self, loops: Paths, weights: Weights, derivative: bool) -> list[Array]:
        """Every loop L ends in U†, so δL = -L ω, and δW = -W ω - Σ c L_i ω L_j + δ(traces)."""
        # The terms with the same L_i are added first: W = L_0 + Σ L_i R_i + Σ L_i tr M_i.
        q, c, c_bar = _as_matrices([self.products, self.traces, self.traces], weights)
        in_products = _run_of(self.products)
        in_traces = _run_of(self.traces)
        left = loops[:, :, in_products]
        right = _combined(q[in_products, in_products], left)
        untraced = loops[:, :, in_traces]
        c = c[in_traces, in_traces]
        c_bar = c_bar[in_traces, in_traces]
        traces = trace(untraced)
        factors = (c * traces).sum(1) + (c_bar * traces).sum(1).conj()
        w = loops[:, :, 0] + mul(left, right).sum(2) + (untraced * factors).sum(2)
        if not derivative:
            return [algebra.coordinates(w)]

        # D_ab is Re Σ outer_kjil (T_b†)_jk (T_a†)_li, and `outer` holds products of two entries.
        outer = (left.swapaxes(0, 1)[None, :, :, None] * right[:, None, None]).sum(4)
        outer += w.swapaxes(0, 1)[None, :, :, None] * identity_like(w)[:, None, None]
        slopes = _combined(c, untraced) - dagger(_combined(c_bar, untraced))
        outer += (slopes[:, :, None, None] * untraced).sum(4)
        d = algebra.coordinates(jnp.moveaxis(algebra.overlaps(outer), 0, 2))
        return [algebra.coordinates(w), from_planar(d)]


def _as_matrices(kinds: Sequence[Pairs], weights: Weights) -> Float[Array, "kinds i j #links"]:
    """For each kind of term, the weights of its pairs (i, j) as a matrix."""
    terms = [(kind, *pair) for kind, pairs in enumerate(kinds) for pair in pairs]
    count = max(_run_of(pairs).stop for pairs in kinds)
    places = np.zeros((len(kinds), count, count, len(terms)), weights.dtype)
    for number, term in enumerate(terms):
        places[(*term, number)] = 1
    return jnp.tensordot(places, weights, 1, precision=algebra.HIGHEST)


def _run_of(pairs: Pairs) -> slice:
    """The loops from the first to the last that the pairs use."""
    return slice(min(map(min, pairs)), max(map(max, pairs)) + 1)


def _combined(matrix: Float[Array, "i j #links"], loops: Paths) -> Paths:
    """Σ_j m_ij L_j for each i."""
    return stored_on_cpu((matrix * loops[:, :, None]).sum(3))


@dispatch.traced_once
def trace_polynomial(
    links: Links, paths: Paths, weights: Weights, derivative: bool
) -> Sequence[Array]:
    """`LoopPolynomial.step` for W = Σ f_i L_i, with factors that are linear in the loops' traces.

    Write f and tr L as real vectors, with all real parts before the imaginary ones. Then
    f = c + Q tr L. The weights are c, followed by the rows of Q unless Q is zero.
    """
    count = paths.shape[2]
    variables = [divmod(k, count) for k in range(2 * count)]
    parts = [(to, _CONSTANT, i, i) for to, i in variables]
    parts += [(to, part, i, j) for to, i in variables for part, j in variables]
    return _run(
        _trace_polynomial_in_jax, [], parts[: len(weights)], [links, paths, weights], derivative
    )


def _trace_polynomial_in_jax(loops: Paths, weights: Weights, derivative: bool) -> list[Array]:
    """D = Gᵀ Q G with G = ∂ tr L/∂ω, up to conjugation, plus δW = -W ω at fixed factors."""

    def parts(z: Array) -> Array:
        return jnp.concatenate([z.real, z.imag])

    size = 2 * loops.shape[2]
    factors = weights[:size]
    q = weights[size:].reshape(-1, size, weights.shape[-1])
    if len(q):
        factors = factors + (q * parts(trace(loops))).sum(1)
    w = (loops * jax.lax.complex(*jnp.split(factors, 2))).sum(2)
    if not derivative:
        return [algebra.coordinates(w)]
    omega = to_planar(jnp.asarray(algebra.generators(len(w)), w.dtype))[..., None]
    d = -from_planar(algebra.coordinates(mul(w[:, :, None], omega)))
    if len(q):
        overlaps = algebra.overlaps(loops).swapaxes(0, 1)
        left = from_planar(parts(overlaps.conj()))
        right = from_planar(parts(overlaps))
        d += jnp.einsum("lia,ijl,ljb->lab", left, q, right, precision=algebra.HIGHEST)
    return [algebra.coordinates(w), d]


def _run(
    of_loops: Callable[[Paths, Weights, bool], list[Array]],
    terms: Sequence[tuple[int, ...]],
    parts: Sequence[tuple[int, ...]],
    inputs: Sequence[Array],
    derivative: bool,
) -> Sequence[Array]:
    """Run either polynomial. The native kernel reads it from `terms` or from `parts`."""
    n, _, loops, count = inputs[1].shape
    plan = [n, count, loops, len(terms), *itertools.chain(*terms)]
    plan += [len(parts), *itertools.chain(*parts)]
    x = Layout.COORDINATES.array(n, (count,), inputs[0])
    d = jax.ShapeDtypeStruct((count, x.shape[0], x.shape[0]), x.dtype)

    def in_jax(links: Links, paths: Paths, weights: Weights) -> list[Array]:
        return of_loops(mul(paths, dagger(links)[:, :, None]), weights, derivative)

    def native(*inputs: Array) -> list[Array]:
        outputs = [x, d] if derivative else [x]
        return call_planar("loop_polynomial", [*plan, derivative], inputs, outputs)

    def pullback(inputs: Sequence[Array], cotangents: Sequence[Any], _: Any) -> Sequence[Array]:
        given = [dispatch.zeros_for_none(cotangents[0], x)]
        given += [each for each in cotangents[1:] if each is not None]
        full_plan = [*plan, len(given) == 2]
        return call_planar("loop_polynomial_pullback", full_plan, [*inputs, *given], inputs)

    return dispatch.run(inputs, in_jax, native, pullback, fits=n in dispatch.OPERATOR_SIZES)
