"""The ways in which an array holds one matrix for each link."""

import enum
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

from lqflow.kernels import algebra
from lqflow.kernels.planar import Planar, from_planar, to_planar


class Layout(enum.IntEnum):
    """The numbers are those of `Layout` in native/operands.hpp."""

    ROWS = 0  # (..., n, n), as in a field
    PLANAR = 1  # (n, n, ...)
    COORDINATES = 2  # (generators, ...), of the part in the algebra
    TRACES = 3  # (...)

    def planar(self, m: Array) -> Planar:
        if self == Layout.COORDINATES:
            return algebra.from_coordinates(m)
        return to_planar(m) if self == Layout.ROWS else m

    def of_planar(self, m: Planar) -> Array:
        if self == Layout.COORDINATES:
            return algebra.coordinates(m)
        return from_planar(m) if self == Layout.ROWS else m

    def sizes(self, m: Array) -> tuple[int, tuple[int, ...]]:
        """The size of the matrices in `m`, and the shape of their list."""
        if self == Layout.COORDINATES:
            return math.isqrt(len(m) + 1), m.shape[1:]
        return (m.shape[-1], m.shape[:-2]) if self == Layout.ROWS else (len(m), m.shape[2:])

    def array(self, n: int, shape: tuple[int, ...], like: Array) -> jax.ShapeDtypeStruct:
        """The type of an array of such matrices, in the precision of `like`."""
        if self == Layout.COORDINATES:
            return jax.ShapeDtypeStruct((max(n * n - 1, 1), *shape), jnp.finfo(like.dtype).dtype)
        shape = {Layout.ROWS: (*shape, n, n), Layout.PLANAR: (n, n, *shape)}.get(self, shape)
        return jax.ShapeDtypeStruct(shape, jnp.result_type(like.dtype, jnp.complex64))
