"""A quadratic polynomial in the loops through one link, as a step in the algebra."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from lqflow.kernels import algebra, dispatch
from lqflow.kernels.jacobian import Operators, Vectors
from lqflow.kernels.layouts import Layout, call_planar
from lqflow.kernels.planar import (
    Links,
    dagger,
    from_planar,
    identity_like,
    mul,
    pick,
    trace,
)

Paths = Complex[Array, "n n paths links"]
Weights = Float[Array, "terms #links"]
Pairs = tuple[tuple[int, int], ...]


class LoopPolynomial(NamedTuple):
    """W = L_0 + Σ c L_i L_j + Σ c L_i tr L_j + Σ c L_i tr L_j†, for the loops L_i = S_i U†.

    The first sum runs over the pairs (i, j) of `products`, and the other two over `traces`. The
    weights c come in that order.
    """

    products: Pairs
    traces: Pairs

    def step(self, links: Links, paths: Paths, weights: Weights) -> Vectors:
        """The coordinates x of the part of W in the algebra."""
        return self._run(links, paths, weights, derivative=False)[0]

    def linearised(self, links: Links, paths: Paths, weights: Weights) -> tuple[Vectors, Operators]:
        """x, and D_ab = ∂x_a/∂ω_b under U -> exp(ω) U."""
        x, d = self._run(links, paths, weights, derivative=True)
        return x, d

    def _run(
        self, links: Links, paths: Paths, weights: Weights, derivative: bool
    ) -> Sequence[Array]:
        n, _, loops, count = paths.shape
        kinds = enumerate([self.products, self.traces, self.traces])
        terms = [(kind, *pair) for kind, pairs in kinds for pair in pairs]
        plan = [n, count, loops, len(terms), *(k for term in terms for k in term), derivative]
        x = Layout.COORDINATES.array(n, (count,), links)
        outputs = [x] + [
            jax.ShapeDtypeStruct((count, x.shape[0], x.shape[0]), x.dtype)
        ] * derivative

        def twin(links: Links, paths: Paths, weights: Weights) -> list[Array]:
            return self._twin(mul(paths, dagger(links)[:, :, None]), weights, derivative)

        def native(*inputs: Array) -> list[Array]:
            return call_planar("loop_polynomial", plan, inputs, outputs)

        def pullback(inputs: Sequence[Array], cotangents: Sequence[Any], _: Any) -> Sequence[Array]:
            given = [dispatch.filled(cotangents[0], x)]
            given += [each for each in cotangents[1:] if each is not None]
            whole = [*plan[:-1], len(given) == 2]
            return call_planar("loop_polynomial_pullback", whole, [*inputs, *given], inputs)

        inputs = [links, paths, weights]
        return dispatch.run(inputs, twin, native, pullback, fits=n in dispatch.TUNED)

    def _twin(self, loops: Paths, weights: Weights, derivative: bool) -> list[Array]:
        """Every loop L ends in U†, so δL = -L ω, and δW = -W ω - Σ c L_i ω L_j + δ(traces)."""
        (lefts, rights), (owners, partners) = (zip(*pairs, strict=True) for pairs in self)
        left, right = pick(loops, lefts, 2) * weights[: len(lefts)], pick(loops, rights, 2)
        by_trace = weights[len(lefts) :].reshape(2, len(owners), -1)
        factors = _mixed(by_trace, pick(trace(loops), partners, 0))
        w = loops[:, :, 0] + mul(left, right).sum(2) + (pick(loops, owners, 2) * factors).sum(2)
        if not derivative:
            return [algebra.coordinates(w)]

        left = jnp.concatenate([w[:, :, None], left], 2)
        right = jnp.concatenate([jnp.broadcast_to(identity_like(w), w.shape)[:, :, None], right], 2)
        # -Σ_jk left_ij T_jk right_kl is tr(T† outer) for each i and l. Axes: k, j, i, l.
        outer = (left.swapaxes(0, 1)[None, :, :, None] * right[:, None, None]).sum(4)
        turned = jnp.moveaxis(algebra.overlaps(outer), 0, 2)

        first = min(*owners, *partners)
        overlaps = algebra.overlaps(loops[:, :, first:])
        own, other = (pick(overlaps, [k - first for k in each], 1) for each in (owners, partners))
        slopes = _mixed(by_trace[:, :, None], other.swapaxes(0, 1))
        d = mul(own, slopes).real + algebra.coordinates(turned)
        return [algebra.coordinates(w), from_planar(d)]


def _mixed(weights: Float[Array, "2 terms ..."], z: Complex[Array, "terms ..."]) -> Array:
    # Ending in a sum makes XLA store the factors, and not work them out again for each entry.
    return (weights * jnp.stack([z, z.conj()])).sum(0)
