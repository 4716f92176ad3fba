"""The gauge groups, acting on matrices in the public layout `(..., N, N)`."""

import re
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Complex, PRNGKeyArray

from lqflow.devices import stored
from lqflow.errors import InputError
from lqflow.groups import algebra
from lqflow.groups.planar import Matrices, Planar, dagger, from_planar, mul, to_planar
from lqflow.groups.series import RADIUS

_MOST_SQUARINGS = 24


@dataclass(frozen=True)
class Group:
    """A gauge group by name: `Group("u1")`, `Group("su3")`, `Group("SU(5)")`."""

    name: str

    def __post_init__(self) -> None:
        name = re.sub(r"[\s()_-]", "", str(self.name)).lower()
        if not re.fullmatch(r"u1|su([2-9]|[1-9][0-9]+)", name):
            raise InputError(f"unknown group {self.name!r}: use u1, su2, su3, or suN for any N ≥ 2")
        object.__setattr__(self, "name", name)

    def __str__(self) -> str:
        return "U(1)" if self.n == 1 else f"SU({self.n})"

    @property
    def n(self) -> int:
        """The size of the matrices: N for SU(N) and 1 for U(1)."""
        return int(self.name.lstrip("su"))

    @property
    def dimension(self) -> int:
        """The number of generators."""
        return max(self.n**2 - 1, 1)

    @property
    def generators(self) -> Complex[np.ndarray, "generators n n"]:
        """An anti-Hermitian basis of the algebra with tr(T_a† T_b) = δ_ab."""
        return algebra.generators(self.n).copy()

    def haar(
        self, key: PRNGKeyArray, shape: tuple[int, ...] = (), dtype: DTypeLike = complex
    ) -> Matrices:
        """Independent Haar-distributed elements, of shape `(*shape, N, N)`."""
        return from_planar(orthonormalise(jax.random.normal(key, (self.n, self.n, *shape), dtype)))


def orthonormalise(m: Planar) -> Planar:
    """Gram-Schmidt on the rows, then for SU(N) the phase of the last row that gives det 1."""

    def add_row(rows: Planar, k: Array) -> tuple[Planar, None]:
        row = m[k][None]
        for _ in range(2):  # a second pass removes what rounding leaves of nearly parallel rows
            row = row - mul(mul(row, dagger(rows)), rows)
        return rows.at[k].set((row * stored(1 / jnp.sqrt(mul(row, dagger(row)).real)))[0]), None

    rows, _ = jax.lax.scan(add_row, jnp.zeros_like(m), jnp.arange(len(m)))
    if len(m) == 1:
        return rows
    determinant = _determinant(rows)
    return rows.at[-1].multiply(stored(determinant.conj() / jnp.abs(determinant)))


def _determinant(m: Planar) -> Complex[Array, "*sites"]:
    """Of a unitary matrix: each reflection splits off a phase, and leaves a smaller unitary one."""
    corner = m[0, 0]
    if len(m) == 1:
        return corner
    phase = jnp.where(corner == 0, 1, jnp.sign(corner))
    return phase * _determinant(m[1:, 1:] - mul(m[1:, :1], m[:1, 1:] / (corner + phase)))


def project_to_algebra(m: Matrices) -> Matrices:
    """The anti-Hermitian part of each matrix, without its trace for SU(N)."""
    return from_planar(algebra.project(to_planar(jnp.asarray(m))))


def exp(x: Matrices) -> Matrices:
    """The exponential of algebra elements, by scaling and squaring; NaN beyond a norm of 8e7."""
    x = to_planar(jnp.asarray(x))
    norm = jnp.linalg.norm(jax.lax.stop_gradient(x), axis=(0, 1))
    squarings = jnp.ceil(jnp.log2(jnp.maximum(norm / RADIUS, 1)))

    def square(k: Array, m: Planar) -> Planar:
        wanted = k < squarings
        return jax.lax.cond(wanted.any(), lambda: jnp.where(wanted, mul(m, m), m), lambda: m)

    result = jax.lax.fori_loop(0, _MOST_SQUARINGS, square, algebra.exp(x / 2**squarings))
    return from_planar(jnp.where(squarings <= _MOST_SQUARINGS, result, jnp.nan))
