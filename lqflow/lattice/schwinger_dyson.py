"""Integration by parts gives ⟨∇²f⟩ = ⟨∇f·∇S⟩ for any function f of the field."""

import jax.numpy as jnp

from lqflow.kernels.layouts import Layout
from lqflow.kernels.matrices import product
from lqflow.lattice.action import Action, gauge_action_of
from lqflow.lattice.actions import couplings_at
from lqflow.lattice.couplings import Couplings
from lqflow.lattice.derivatives import field_gradient
from lqflow.lattice.geometry import Field, PerField, batch_shape, lattice_of


def schwinger_dyson_terms(
    action: Action, u: Field, known_force: Field | None = None
) -> tuple[PerField, PerField] | None:
    """-∇²f and a sum of products of gradients, for each link. None where a loop would meet itself.

    For a `GaugeAction`, f is the action at β = 1 and the product is |∇f|², so the ratio of the two
    means is β. For any other action, f is Wilson's and the product is ∇f·∇S, so the ratio is 1.
    f is linear in each link, and so is an eigenfunction of its Laplacian.

    If the fields have further terms in their action, `known_force` is the gradient of those, or an
    unbiased estimate of it. Its product with ∇f is taken off the first result.
    """
    gauge = gauge_action_of(action)
    loops = Couplings.of(1.0) if gauge is None else couplings_at(gauge, 1.0)
    if min(lattice_of(u)) < (2 if loops.rectangle is None else 3):
        return None
    n = u.shape[-1]
    factor, staples = loops.staple_sums(u)
    force = factor * product(staples, u, Layout.ROWS, "dagger", projected=True)
    other_force = force
    if gauge is None:
        try:
            other_force = jnp.nan_to_num(-field_gradient(action, u), posinf=0, neginf=0)
        except (NotImplementedError, TypeError, ValueError):  # JAX cannot differentiate it
            return None
    casimir = n - 1 / n if n > 1 else 1

    def per_link(a: Field, b: Field) -> PerField:
        return (a * b.conj()).real.mean(tuple(range(len(batch_shape(u)), u.ndim))) * n * n

    curvature = casimir * factor * per_link(u, staples)
    if known_force is not None:
        curvature += per_link(force, known_force)  # `force` is -∇f
    return curvature, per_link(force, other_force)
