"""The part of the Dirac operator that stays at one site:

    A = 1 + 2iκμ γ₅ - κ c_sw Σ_{μ>ν} γ_μ γ_ν F_μν.

It commutes with γ₅, and so is one block for each chirality, with a row for each spin and colour.
Without the clover term each block is one number, which all sites share.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Complex, Float

from lqflow.kernels.lines import line_sums_at_all_sites
from lqflow.kernels.paths import Line
from lqflow.kernels.planar import stored_on_cpu
from lqflow.lattice.couplings import Number
from lqflow.lattice.geometry import Field, lattice_of
from lqflow.quarks.checkerboard import Checkerboard, HalfSpinor, Halves
from lqflow.quarks.gamma import chiral_blocks, total

Blocks = Complex[Array, "2 rows rows #sites"]

Hermitian = Float[Array, "2 rows rows #sites"]
"""A Hermitian matrix H for each chirality and site, in half the memory.

For i ≥ j, entry (i, j) is Re H_ij. For i > j, entry (j, i) is Im H_ij. A block with a single row
stands for that number times the unit matrix."""


class SiteTerm(NamedTuple):
    """A = `real` + i `imag`, where both are Hermitian."""

    real: Hermitian
    imag: Hermitian

    @classmethod
    def number(cls, value: Number, dtype: DTypeLike) -> "SiteTerm":
        real = jnp.full((2, 1, 1, 1), value, jnp.finfo(dtype).dtype)
        return cls(real, jnp.zeros_like(real))

    def plus(self, hermitian: Hermitian) -> "SiteTerm":
        return self._replace(real=_sum(self.real, hermitian))

    def plus_twist(self, rho: Number) -> "SiteTerm":
        """A + iργ₅."""
        twist = jnp.stack([rho, -rho]).astype(self.imag.dtype)
        return self._replace(imag=_sum(self.imag, twist.reshape(2, 1, 1, 1)))

    def adjoint(self) -> "SiteTerm":
        return self._replace(imag=-self.imag)

    def astype(self, dtype: DTypeLike) -> "SiteTerm":
        return SiteTerm(*(part.astype(jnp.finfo(dtype).dtype) for part in self))

    def times(self, psi: HalfSpinor) -> HalfSpinor:
        by_chirality = psi.reshape(2, -1, psi.shape[-1])
        product = _times(self.real, by_chirality) + 1j * _times(self.imag, by_chirality)
        return product.reshape(psi.shape)

    def inverse_and_log_det(self, twisted: bool) -> tuple["SiteTerm", Complex[Array, "2 #sites"]]:
        """Unless the term is `twisted`, it and its inverse are Hermitian."""
        blocks = _sum(_unpacked(self.real), 1j * _unpacked(self.imag))
        inverse, log_dets = _inverse_and_log_det(blocks)
        if not twisted:
            return self._replace(real=_packed(inverse)), log_dets
        adjoint = inverse.swapaxes(1, 2).conj()
        real = _packed(inverse + adjoint) / 2
        imag = _packed(1j * (adjoint - inverse)) / 2
        return SiteTerm(*stored_on_cpu((real, imag))), log_dets


def clover_blocks(u: Field) -> Halves:
    """Σ_{μ>ν} γ_μ γ_ν F_μν on the even and on the odd sites, as `Hermitian` blocks."""
    board = Checkerboard(lattice_of(u))
    dims = len(board.lattice)
    planes = [(mu, nu) for nu, mu in itertools.combinations(range(dims), 2)]
    e = chiral_blocks(dims)
    spin = np.array([[e[mu] @ e[nu].conj().T, e[mu].conj().T @ e[nu]] for mu, nu in planes])
    rows = e.shape[-1] * u.shape[-1]

    def blocks(q: Complex[Array, "planes n n sites"]) -> Hermitian:
        strengths = (q - q.swapaxes(1, 2).conj()) / 8
        pairs = zip(spin.astype(u.dtype), strengths, strict=True)
        # The axes are the chirality, then spin and colour of the row, then those of the column.
        terms = (s[:, :, None, :, None, None] * f[:, None] for s, f in pairs)
        return _packed(total(terms).reshape(2, rows, rows, board.sites))

    leaves = [_leaves(dims, mu + 1, nu + 1) for mu, nu in planes]
    even, odd = board.halves(line_sums_at_all_sites(u, leaves))
    return blocks(even), blocks(odd)


def _leaves(dims: int, m: int, n: int) -> list[Line]:
    """The four plaquettes at a site that turn from the step m to the step n."""
    quadrants = (m, n), (n, -m), (-m, -n), (-n, m)
    return [Line((0,) * dims, (a, b, -a, -b)) for a, b in quadrants]


def _below_diagonal(blocks: Array) -> np.ndarray:
    """1 below the diagonal, 0 on it and -1 above."""
    rows = np.arange(blocks.shape[1])
    return np.sign(rows[:, None] - rows)[:, :, None].astype(jnp.finfo(blocks.dtype).dtype)


def _packed(blocks: Blocks) -> Hermitian:
    return jnp.where(_below_diagonal(blocks) >= 0, blocks.real, -blocks.imag)


def _unpacked(packed: Hermitian) -> Blocks:
    side = _below_diagonal(packed)
    mirrored = packed.swapaxes(1, 2)
    real = jnp.where(side >= 0, packed, mirrored)
    imag = side * jnp.where(side >= 0, mirrored, packed)
    return jax.lax.complex(real, imag)


def _sum(a: Array, b: Array) -> Array:
    """The sum of two blocks, of which either may stand for a multiple of the unit."""
    rows = max(a.shape[1], b.shape[1])
    unit = np.eye(rows, dtype=a.dtype)[:, :, None]
    return total(each if each.shape[1] == rows else each * unit for each in (a, b))


def _times(packed: Hermitian, psi: Complex[Array, "2 rows sites"]) -> Array:
    rows = packed.shape[1]
    if rows == 1:
        return packed[:, 0] * psi
    # A CPU would otherwise unpack the blocks before a solve, and keep them until after it.
    packed, psi = stored_on_cpu((packed, psi))
    blocks = _unpacked(packed)
    return total(blocks[:, :, k] * psi[:, None, k] for k in range(rows))


@jax.custom_jvp
def _inverse_and_log_det(blocks: Blocks) -> tuple[Blocks, Complex[Array, "2 #sites"]]:
    """By Gauss-Jordan elimination at all sites at once.

    It does not pivot, which is safe while the clover term is smaller than the 1 beside it.
    """
    rows = blocks.shape[1]

    def eliminate(m: Blocks, k: Array) -> tuple[Blocks, Array]:
        is_k = (jnp.arange(rows) == k)[:, None]
        row = jax.lax.dynamic_index_in_dim(m, k, 1, keepdims=False)
        column = jax.lax.dynamic_index_in_dim(m, k, 2, keepdims=False)
        pivot = jax.lax.dynamic_index_in_dim(row, k, 1)
        # Column k has served its purpose, and from here on holds that column of the inverse.
        scaled_row = (jnp.where(is_k, 1, row) / pivot)[:, None]
        other_rows = jnp.where(is_k, 0, m) - column[:, :, None] * scaled_row
        return jnp.where(is_k[:, None], scaled_row, other_rows), jnp.log(pivot[:, 0])

    inverse, log_pivots = jax.lax.scan(eliminate, blocks, jnp.arange(rows))
    return inverse, log_pivots.sum(0)


@_inverse_and_log_det.defjvp
def _inverse_and_log_det_jvp(primals: tuple[Blocks], tangents: tuple[Blocks]) -> tuple:
    inverse, log_det = _inverse_and_log_det(*primals)
    relative = _product(inverse, tangents[0])
    trace = total(relative[:, k, k] for k in range(inverse.shape[1]))
    return (inverse, log_det), (-_product(relative, inverse), trace)


def _product(a: Blocks, b: Blocks) -> Blocks:
    return stored_on_cpu((a[:, :, :, None] * b[:, None]).sum(2))
