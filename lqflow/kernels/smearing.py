"""One round of smearing on some sublattices of a field."""

from collections.abc import Sequence
from typing import Any

from jaxtyping import Array, Float

from lqflow.kernels import dispatch
from lqflow.kernels.layouts import call_planar
from lqflow.kernels.paths import Gathered
from lqflow.kernels.planar import dagger, mul, trace

TERMS = 6
"""The number of weights in a step of smearing."""


@dispatch.traced_once
def smearing_step(
    sums: Gathered, links: Gathered, weights: Float[Array, "links terms"]
) -> Gathered:
    """(1 + c₅ tr a) Σ + (1 + c₀ + c₁ tr a + c₂ tr a†) V + c₃ a† V + c₄ a Σ, with a = Σ V†.

    Σ are the `sums` of staples, V the `links`, and c the `weights` of each sublattice.
    """
    plan = [len(sums), *sums.shape[2:]]

    def in_jax(sums: Gathered, links: Gathered, weights: Array) -> list[Gathered]:
        return [_step(weights.T[..., None], sums, links)]

    def native(*inputs: Array) -> Sequence[Array]:
        return call_planar("smearing_step", plan, inputs, inputs[:1])

    def pullback(inputs: Sequence[Array], cotangents: Sequence[Array], _: Any) -> Sequence[Array]:
        return call_planar("smearing_step_pullback", plan, [*inputs, *cotangents], inputs)

    return dispatch.run([sums, links, weights], in_jax, native, pullback)[0]


def _step(c: Float[Array, "terms links 1"], sums: Gathered, v: Gathered) -> Gathered:
    a = mul(sums, dagger(v))
    t = trace(a)
    on_link = c[0] + c[1] * t + c[2] * t.conj()
    linear = (1 + c[5] * t) * sums + (1 + on_link) * v
    return linear + mul(c[3] * dagger(a), v) + mul(c[4] * a, sums)
