"""Residual layers to first order: the velocity of each link, and its divergence.

To first order the steps X of all layers add, and each is taken on the same field. The masks still
matter: X depends on no other active link, so its divergence is the trace of a link's own Jacobian.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from lqflow.errors import InputError
from lqflow.flows.chain import Chain, Composite
from lqflow.flows.layer import FIELD_MAPS, Flowed, Layer, Params, Place, at_place, refuse_overrides
from lqflow.flows.residual.base import Residual
from lqflow.flows.stack import Stack
from lqflow.kernels.links import from_coordinates
from lqflow.lattice.geometry import Field, batch_shape


class Velocity(NamedTuple):
    """The element F of the algebra at each link, and that link's term in the divergence of F."""

    field: Field
    divergence: Float[Array, "... d"]


def check_has_velocity(layer: object) -> None:
    if not isinstance(layer, Residual | Chain):
        raise InputError(
            "a flow for a source is made of Residual layers, such as Staple, or of a Chain of "
            f"them, not {type(layer).__name__}"
        )
    refuse_overrides(layer, FIELD_MAPS, "a flow for a source uses only the step of each link")
    if isinstance(layer, Chain):
        for child in layer.layers:
            check_has_velocity(child)


def velocity(stack: Stack, params: Params, u: Field) -> Velocity:
    """The sum of the steps of all the stack's layers at `u`."""
    # The sums travel through the frames beside the field, as a score does. So the divergence takes
    # the shape of a field too, with matrices of size 1.
    sums: Any = jnp.zeros_like(u), jnp.zeros_like(u[..., :1, :1])
    _, (field, divergence) = stack._walk(_advance, params, u, sums, False)
    return Velocity(field, divergence[..., 0, 0].real)


def _advance(layer: Layer, place: Place, params: Params, u: Field, sums: Any) -> tuple[Flowed, Any]:
    """Add a layer's steps to the sums, and leave the field as it is."""
    if isinstance(layer, Composite):
        return layer._walk(_advance, params, u, sums, False)
    assert isinstance(layer, Residual)
    params, u, active = layer._prepare(params, u)

    @jax.checkpoint  # a gradient then stores only the field
    def terms(place: Place, params: Params, u: Field) -> tuple[Array, Array]:
        placed = at_place(layer, place)
        inputs = placed._read(params, u, active)
        x, derivative = placed.step_all(params, active.take(u), inputs, True)
        trace = jnp.trace(derivative, axis1=1, axis2=2)
        return from_coordinates(x), trace[:, None, None].astype(u.dtype)

    def added(total: Field, term: Array) -> Field:
        return active.put(total, active.take(total) + term)

    zeros = jnp.zeros(batch_shape(u), u.real.dtype)
    return Flowed(u, zeros, zeros), jax.tree.map(added, sums, terms(place, params, u))
