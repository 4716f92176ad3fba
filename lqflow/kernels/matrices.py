"""Work on the matrices of each link: products, the exponential, and the return to the group."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from lqflow.kernels import algebra, dispatch
from lqflow.kernels.layouts import Layout, call_planar
from lqflow.kernels.planar import Matrices, Planar, dagger, from_planar, mul, to_planar
from lqflow.kernels.series import RADIUS
from lqflow.kernels.sites import flat_planar, from_flat_planar, may_be_split

_LARGEST_N = 1024  # as in the C++ sources
_MOST_SQUARINGS = 24
_FORMS = {"plain": lambda m: m, "dagger": dagger, "transposed": lambda m: m.swapaxes(0, 1)}


def in_planar_layout(function: Callable[..., Any], *arrays: Matrices) -> Any:
    """`function` of the arrays in the planar layout, with its results back in theirs.

    The arrays broadcast against each other. Those with the axes of a field get flat sites, in the
    order that the other kernels use.
    """
    arrays = tuple(jnp.broadcast_arrays(*arrays))
    shape = arrays[0].shape
    if len(shape) < 5:
        return jax.tree.map(from_planar, function(*map(to_planar, arrays)))
    time_first = any(map(may_be_split, arrays))
    results = function(*(flat_planar(m, time_first) for m in arrays))
    return jax.tree.map(lambda m: from_flat_planar(m, shape[:-3], time_first), results)


def _layout_of(m: Array, layout: Layout) -> Layout:
    """The layout of one operand. In a planar operation, a real array holds coordinates."""
    return Layout.COORDINATES if layout == Layout.PLANAR and not jnp.iscomplexobj(m) else layout


def _plan(layout: Layout, *operands: Array) -> list[int] | None:
    """The size, the number and the layouts of the matrices, or None if no native kernel fits."""
    layouts = [_layout_of(m, layout) for m in operands]
    n, shape = layouts[0].sizes(operands[0])
    for m, own_layout in zip(operands, layouts, strict=True):
        expected = own_layout.array(n, shape, operands[0])
        if (m.shape, m.dtype) != (expected.shape, expected.dtype):
            return None
    count = math.prod(shape)
    fits = n <= _LARGEST_N and isinstance(count, int) and count < 2**31  # it may be symbolic
    return [n, count, *layouts] if fits else None


def _result(m: Array, layout: Layout) -> jax.ShapeDtypeStruct:
    return layout.array(*_layout_of(m, layout).sizes(m), m)


def _call(layout: Layout) -> Callable[..., Sequence[Array]]:
    return call_planar if layout == Layout.PLANAR else dispatch.call


@dispatch.traced_once
def product(
    a: Array,
    b: Array,
    layout: Layout,
    second: Literal["plain", "dagger", "transposed"] = "plain",
    *,
    projected: bool = False,
    taken_from: Array | None = None,
) -> Array:
    """a b, a b† or a bᵀ at each link, as `second` says.

    If `projected`, only the product's part in the algebra is kept. With `taken_from`, the result is
    that array minus the product.
    """
    operands = [a, b] if taken_from is None else [a, b, taken_from]
    plan = _plan(layout, *operands)

    def of_planar(a: Planar, b: Planar, *start: Planar) -> tuple[Planar]:
        c = mul(a, _FORMS[second](b))
        if projected:
            c = algebra.project(c)
        return (start[0] - c if start else c,)

    def in_jax(*operands: Array) -> tuple[Array]:
        if layout == Layout.ROWS:
            return in_planar_layout(of_planar, *operands)
        return of_planar(*(_layout_of(m, layout).to_planar(m) for m in operands))

    def native(*operands: Array) -> Sequence[Array]:
        full_plan = [
            len(operands) == 3,
            *(plan or ()),
            layout,
            list(_FORMS).index(second),
            projected,
        ]
        return _call(layout)("matrix_product", full_plan, operands, [_result(operands[0], layout)])

    return dispatch.run(operands, in_jax, native, fits=plan is not None)[0]


def _exponential(in_jax: dispatch.Function, layout: Layout, *operands: Array) -> Array:
    """exp x, or exp(x) u."""
    plan = _plan(layout, *operands)
    forward_plan = [len(operands) == 2, *(plan or ()), layout]

    def native(*operands: Array) -> Sequence[Array]:
        result = _result(operands[0], layout)
        return _call(layout)("exponential", forward_plan, operands, [result])

    def pullback(operands: Sequence[Array], cotangents: Sequence[Array], _: Any) -> Sequence[Array]:
        full_plan = [*forward_plan, *(_layout_of(m, layout) for m in operands)]
        inputs = [*operands, *cotangents]
        return _call(layout)("exponential_pullback", full_plan, inputs, operands)

    return dispatch.run(operands, in_jax, native, pullback, fits=plan is not None)[0]


@dispatch.traced_once
def small_exp(x: algebra.Coordinates, *links: Planar) -> Planar:
    """exp X, or exp(X) U if links are given. X's eigenvalues must lie within `series.RADIUS`."""

    def in_jax(x: Array, *links: Array) -> tuple[Array]:
        exponential = algebra.exp_of_coordinates(x)
        return (mul(exponential, *links) if links else exponential,)

    return _exponential(in_jax, Layout.PLANAR, x, *links)


@dispatch.traced_once
def exp(x: Matrices) -> Matrices:
    """exp X, by scaling and squaring. The result is NaN if the norm of X exceeds 8e7."""
    return _exponential(lambda x: (in_planar_layout(planar_exp, x),), Layout.ROWS, x)


@dispatch.traced_once
def move_links(x: Matrices, u: Matrices) -> Matrices:
    """exp(X) U on every link, for an X of any size."""

    def in_jax(x: Array, u: Array) -> tuple[Array]:
        return (in_planar_layout(lambda x, u: mul(planar_exp(x), u), x, u),)

    return _exponential(in_jax, Layout.ROWS, x, u)


def _scaled_exp(x: Planar) -> tuple[Planar, Float[Array, "*sites"]]:
    """exp(X / 2^k), and the number k of squarings that brings X within reach of the series."""
    constant = jax.lax.stop_gradient(x)
    norm = jnp.sqrt((constant.real**2 + constant.imag**2).sum((0, 1)))
    squarings = jnp.ceil(jnp.log2(jnp.maximum(norm / RADIUS, 1)))
    too_large = ~(squarings <= _MOST_SQUARINGS)
    scale = jnp.where(too_large, jnp.nan, 0.5**squarings)
    return algebra.exp(x * scale), jnp.where(too_large, 0, squarings)


@jax.custom_batching.custom_vmap
def _largest(counts: Int[Array, "*sites"]) -> Int[Array, ""]:
    return counts.max(initial=0)


@_largest.def_vmap
def _largest_of_batch(_: int, __: list[bool], counts: Array) -> tuple[Array, bool]:
    """One bound serves a whole batch.

    JAX can neither end a loop at a sharded bound, nor reverse a branch that it has mapped.
    """
    return _largest(counts), False


@jax.custom_jvp
def planar_exp(x: Planar) -> Planar:
    result, squarings = _scaled_exp(x)

    def square(k: Array, m: Planar) -> Planar:
        return jnp.where(k < squarings, mul(m, m), m)

    return jax.lax.fori_loop(0, _largest(squarings.astype(np.int32)), square, result)


@planar_exp.defjvp
def _exp_jvp(primals: tuple[Planar], tangents: tuple[Planar]) -> tuple[Planar, Planar]:
    """JAX can reverse only a loop of fixed length."""

    def with_fixed_loop(x: Planar) -> Planar:
        result, squarings = _scaled_exp(x)
        most = _largest(squarings.astype(np.int32))

        def square(k: Array, m: Planar) -> Planar:
            return jax.lax.cond(k < most, lambda: jnp.where(k < squarings, mul(m, m), m), lambda: m)

        return jax.lax.fori_loop(0, _MOST_SQUARINGS, square, result)

    return jax.jvp(with_fixed_loop, primals, tangents)


@dispatch.traced_once
def unitarise(m: Matrices) -> Matrices:
    """Return matrices to the group. This is `orthonormalise` with the matrix axes last."""
    plan = _plan(Layout.ROWS, m)

    def in_jax(m: Matrices) -> tuple[Matrices]:
        return (in_planar_layout(orthonormalise, m),)

    def native(m: Matrices) -> Sequence[Matrices]:
        return dispatch.call("unitarise", [*(plan or ()), Layout.ROWS], [m], [m])

    return dispatch.run([m], in_jax, native, fits=plan is not None)[0]


def orthonormalise(m: Planar) -> Planar:
    """Gram-Schmidt on the rows, then for SU(N) the phase of the last row that gives det 1."""
    if len(m) > max(dispatch.TUNED):
        return _orthonormalise_in_loop(m)
    # A CPU would compute each entry again for every later one that uses it.
    return jax.lax.platform_dependent(
        m,
        cpu=_orthonormalise_in_loop,
        default=lambda m: stack_entries(orthonormal_entries([list(row) for row in m])),
    )


def _orthonormalise_in_loop(m: Planar) -> Planar:
    def add_row(rows: Planar, k: Array) -> tuple[Planar, None]:
        row = m[k][None]
        for _ in range(2):  # a second pass removes what rounding leaves of nearly parallel rows
            row = row - mul(mul(row, dagger(rows)), rows)
        inverse_norm = 1 / jnp.sqrt(mul(row, dagger(row)).real)
        return jax.lax.dynamic_update_index_in_dim(rows, row * inverse_norm, k, 0), None

    unitary, _ = jax.lax.scan(add_row, jnp.zeros_like(m), jnp.arange(len(m)))
    if len(m) == 1:
        return unitary
    determinant = _determinant(unitary)
    last = unitary[-1:] * (determinant.conj() / jnp.abs(determinant))
    return jnp.concatenate([unitary[:-1], last])


def orthonormal_entries(m: Sequence[Sequence[Array]]) -> list[list[Array]]:
    """`orthonormalise` up to size 3, with an array for each entry. That is one loop for XLA."""
    rows: list[list[Array]] = []
    for row in m:
        for earlier in rows * 2:
            overlap = _total(a * b.conj() for a, b in zip(row, earlier, strict=True))
            row = [a - overlap * b for a, b in zip(row, earlier, strict=True)]
        inverse_norm = 1 / jnp.sqrt(_total(a.real**2 + a.imag**2 for a in row))
        rows.append([a * inverse_norm for a in row])
    if len(m) > 1:
        determinant = _small_determinant(rows)
        phase = determinant.conj() * (1 / jnp.abs(determinant))
        rows[-1] = [a * phase for a in rows[-1]]
    return rows


def stack_entries(m: Sequence[Sequence[Array]]) -> Planar:
    entries = jnp.stack([entry for row in m for entry in row])
    return entries.reshape(len(m), len(m), *entries.shape[1:])


def _total(terms: Iterable[Array]) -> Array:
    return functools.reduce(jnp.add, terms)


def _small_determinant(m: Sequence[Sequence[Array]]) -> Complex[Array, "*sites"]:
    if len(m) == 2:
        return m[0][0] * m[1][1] - m[0][1] * m[1][0]
    minors = (m[1][k - 2] * m[2][k - 1] - m[1][k - 1] * m[2][k - 2] for k in range(3))
    return _total(a * minor for a, minor in zip(m[0], minors, strict=True))


def _determinant(m: Planar) -> Complex[Array, "*sites"]:
    """det m for a unitary m. Each reflection splits off a phase, and leaves a smaller matrix."""
    corner = m[0, 0]
    if len(m) == 1:
        return corner
    phase = jnp.where(corner == 0, 1, jnp.sign(corner))
    return phase * _determinant(m[1:, 1:] - mul(m[1:, :1], m[:1, 1:] / (corner + phase)))
