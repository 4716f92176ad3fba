"""Steps of all links along their staples, as in stout smearing and the Wilson flow."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from lqflow.kernels import algebra, dispatch
from lqflow.kernels.carried import flat
from lqflow.kernels.images import MOST_LANES, image_labels, plan_of_images, space_in_lanes
from lqflow.kernels.line_stages import lines_plan
from lqflow.kernels.lines import line_sums_at_all_sites
from lqflow.kernels.matrices import in_planar_layout, planar_exp
from lqflow.kernels.paths import Line, Weights
from lqflow.kernels.planar import Field, Planar, dagger, mul
from lqflow.kernels.sites import Sites, Sublattice
from lqflow.kernels.stencil import Link


@dispatch.traced_once
def gradient_flow(
    u: Field,
    staples: Sequence[Sequence[Line]],
    weights: Weights,
    stages: Float[Array, "stages 2"],
    steps: int = 1,
) -> Field:
    """The field after so many `steps` of a Runge-Kutta scheme, each of which starts from X = 0.

    A stage with the numbers a and b is X <- a X + b Z and then U <- exp(X) U. Z is the part of
    C U† in the algebra, and C is the sum of the `staples` of the link's direction.
    """
    sums = tuple(map(tuple, staples))
    dims, n, _ = u.shape[-3:]

    def in_jax(u: Field, weights: Weights, stages: Array) -> tuple[Field]:
        def stage(state: tuple[Field, Field], numbers: Array) -> tuple[tuple[Field, Field], None]:
            def of_planar(x: Planar, c: Planar, u: Planar) -> tuple[Planar, Planar]:
                x = numbers[0] * x + numbers[1] * algebra.project(mul(c, dagger(u)))
                return x, mul(planar_exp(x), u)

            x, u = state
            return in_planar_layout(of_planar, x, line_sums_at_all_sites(u, sums, weights), u), None

        def step(_: Array | int, u: Field) -> Field:
            start = jnp.zeros_like(u), u
            if len(stages) == 1:
                return stage(start, stages[0])[0][1]
            return jax.lax.scan(stage, start, stages)[0][1]

        return (step(0, u) if steps == 1 else jax.lax.fori_loop(0, steps, step, u),)

    def native(u: Field, weights: Weights, stages: Array) -> tuple[Field]:
        whole = Sublattice.of(u)
        own = tuple(Link((0,) * dims, direction) for direction in range(dims))
        labels = image_labels([whole], u.dtype)
        plan = lines_plan(u.shape, whole.count, sums, len(weights), also=own)
        links = flat(u)
        control = jnp.array([steps], jnp.int32)
        inputs = [Sites.on(whole).coordinates, weights, links, stages, control]
        # X takes whole blocks of sites.
        sizes = [(whole.count + MOST_LANES) * dims * n * n, u.size if labels else 0]
        outputs = [links, space_in_lanes(sizes, u.dtype)]
        full_plan = [*plan, *plan_of_images(labels), len(stages)]
        links, _ = dispatch.call("gradient_flow", full_plan, inputs, outputs, in_place={2: 0})
        return (links.reshape(u.shape),)

    return dispatch.run([u, weights, stages], in_jax, native)[0]
