"""Functions of a field, and their derivatives along the group."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from lqflow.errors import InputError
from lqflow.groups import algebra
from lqflow.groups.group import exp
from lqflow.groups.planar import Planar, from_planar, mul, to_planar
from lqflow.lattice.blocks import map_blocks
from lqflow.lattice.geometry import Field, PerField, batch_shape

FieldFunction = Callable[[Field], PerField]
"""An action or an observable: any JAX function from one field to one real number."""


def for_each_field(function: FieldFunction, u: Field) -> PerField:
    """Evaluate on a batch a function that need not know about batches."""
    batch = batch_shape(u)
    values = jax.vmap(function)(u.reshape(-1, *u.shape[len(batch) :]))
    if values.ndim != 1 or jnp.iscomplexobj(values):
        raise InputError(
            f"{getattr(function, '__name__', function)} must return one real number for a field, "
            f"not {values.dtype} of shape {values.shape[1:]}"
        )
    return values.reshape(batch)


def to_gradient(u: Field, cotangent: Field) -> Field:
    return from_planar(algebra.to_gradient(to_planar(u), to_planar(cotangent)))


def to_cotangent(u: Field, gradient: Field) -> Field:
    return from_planar(algebra.to_cotangent(to_planar(u), to_planar(gradient)))


def field_gradient(function: FieldFunction, u: Field) -> Field:
    """The algebra-valued F with δf = Σ Re tr(F† ω) when each link moves as U -> exp(ω) U."""
    u = jnp.asarray(u)
    return to_gradient(u, jax.grad(lambda u: for_each_field(function, u).sum())(u))


def move_links(x: Field, u: Field) -> Field:
    """exp(X) U on every link, for an algebra-valued field of any size."""

    def move(_: None, block: tuple[Planar, Planar]) -> Planar:
        return mul(to_planar(exp(from_planar(block[0]))), block[1])

    flat = jax.tree.map(lambda a: to_planar(a.reshape(-1, *u.shape[-2:])), (x, u))
    return from_planar(map_blocks(move, None, flat)).reshape(u.shape)
