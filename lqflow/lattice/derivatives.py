"""Functions of a field, and their derivatives along the group."""

import functools
import numbers
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lqflow.errors import InputError
from lqflow.kernels.layouts import Layout
from lqflow.kernels.matrices import product
from lqflow.lattice.geometry import Field, PerField, batch_shape
from lqflow.lattice.link_axes import check_link_axes, with_checked_axes
from lqflow.runtime.explicit_axes import on_any_mesh

FieldFunction = Callable[[Field], PerField]
"""An action or an observable: any JAX function from one field to one real number."""


def observe(function: FieldFunction, u: Field) -> Array:
    """Evaluate on a batch an observable of one field, which may be an array or complex."""
    batch = batch_shape(u)
    values = _on_each_field(function, u)
    values = checked_observable(getattr(function, "__name__", function), values)
    return values.reshape(*batch, *values.shape[1:])


def _on_each_field(function: FieldFunction, u: Field) -> Array:
    check_link_axes(u)
    fields = u.reshape(-1, *u.shape[len(batch_shape(u)) :])
    try:
        return jax.vmap(with_checked_axes(function))(fields)
    except jax.errors.TracerArrayConversionError as error:
        error.add_note(f"{function_text(function)} gets a JAX array: use jax.numpy, and not numpy")
        raise


def checked_observable(name: object, values: object) -> Array:
    if not isinstance(values, jax.Array | np.ndarray | numbers.Number) or np.size(values) == 0:  # type: ignore[arg-type]
        raise InputError(f"{name} must return a number or one array for a field")
    return jnp.asarray(values)


def for_each_field(function: FieldFunction, u: Field) -> PerField:
    """Evaluate on a batch a function that need not know about batches."""
    batch = batch_shape(u)
    values = _on_each_field(function, u)
    if values.ndim != 1 or jnp.iscomplexobj(values):
        raise InputError(
            f"{function_text(function)} must return one real number for a field, "
            f"not {values.dtype} of shape {values.shape[1:]}"
        )
    return values.reshape(batch)


def function_text(function: FieldFunction) -> str:
    """How a message names a user's function."""
    if isinstance(function, functools.partial):
        given = ", ".join(f"{name}={value!r}" for name, value in function.keywords.items())
        return f"{function_text(function.func)}({given})"
    return getattr(function, "__name__", None) or str(function)


def to_gradient(u: Array, cotangent: Array) -> Array:
    """Turn JAX's cotangent of `u` into F, with δf = Re tr(F† ω) under u -> exp(ω) u."""
    return -product(u, cotangent, Layout.ROWS, "transposed", projected=True)


def add_gradient(gradient: Field, u: Field, cotangent: Field) -> Field:
    """`gradient + to_gradient(u, cotangent)`, in one pass over the field."""
    return product(u, cotangent, Layout.ROWS, "transposed", projected=True, taken_from=gradient)


def to_cotangent(u: Array, gradient: Array) -> Array:
    """The inverse of `to_gradient`."""
    return product(gradient, u, Layout.ROWS).conj()


@on_any_mesh
def field_gradient(function: FieldFunction, u: Field) -> Field:
    """The algebra-valued F with δf = Σ Re tr(F† ω) when each link moves as U -> exp(ω) U."""
    u = jnp.asarray(u)
    return to_gradient(u, jax.grad(lambda u: for_each_field(function, u).sum())(u))
