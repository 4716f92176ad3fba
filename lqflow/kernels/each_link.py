"""Run a function of one link's plain matrices on all links, at the speed of the planar layout.

`jax.vmap` would turn each `@` into a batched product of tiny matrices, which is slow on every
platform, and which accelerators round. So the function is traced, and then run step by step with
the links as the last axis, and with `planar.mul` for those products.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Literal
from jaxtyping import Array, PyTree

from lqflow.kernels.planar import mul


class _Value(NamedTuple):
    array: Any
    per_link: bool


def for_each_link(function: Callable[..., Any], *arguments: PyTree[Array]) -> PyTree[Array]:
    """`jax.vmap(function)(*arguments)`, where a first axis of length 1 is shared by all links."""
    leaves = jax.tree.leaves(arguments)
    count = max(map(len, leaves))
    with jax.default_matmul_precision("highest"):
        program, shapes = jax.make_jaxpr(function, return_shape=True)(
            *jax.tree.map(lambda a: a[0], arguments)
        )
    inputs = [
        _Value(jnp.moveaxis(a, 0, -1), True) if len(a) == count else _Value(a[0], False)
        for a in leaves
    ]
    outputs = [
        jnp.moveaxis(a, -1, 0) if per_link else jnp.broadcast_to(a, (count, *jnp.shape(a)))
        for a, per_link in _run(program, inputs)
    ]
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _run(program: Any, inputs: Sequence[_Value]) -> list[_Value]:
    jaxpr = program.jaxpr
    values = dict(zip(jaxpr.invars, inputs, strict=True))
    values |= {v: _Value(a, False) for v, a in zip(jaxpr.constvars, program.consts, strict=True)}

    def read(atom: Any) -> _Value:
        return _Value(atom.val, False) if isinstance(atom, Literal) else values[atom]

    for step in jaxpr.eqns:
        results = _apply(step, [read(atom) for atom in step.invars])
        values |= dict(zip(step.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _apply(step: Any, inputs: Sequence[_Value]) -> list[_Value]:
    primitive, arrays = step.primitive, [each.array for each in inputs]

    def bind(*arrays: Array) -> list[Array]:
        found = primitive.bind(*arrays, **primitive.get_bind_params(step.params))
        return list(found) if primitive.multiple_results else [found]

    if not any(each.per_link for each in inputs):
        return [_Value(a, False) for a in bind(*arrays)]
    if primitive.name == "jit":
        return _run(step.params["jaxpr"], inputs)
    if primitive is jax.lax.dot_general_p and step.outvars[0].aval.dtype.kind == "c":
        a, b = (a if per_link else jnp.asarray(a)[..., None] for a, per_link in inputs)
        return [_Value(_dot(a, b, *step.params["dimension_numbers"]), True)]
    axes = tuple(-1 if each.per_link else None for each in inputs)
    return [_Value(a, True) for a in jax.vmap(bind, axes, -1)(*arrays)]


def _dot(a: Array, b: Array, summed: Sequence[Any], paired: Sequence[Any]) -> Array:
    def arranged(m: Array, k: int) -> tuple[Array, list[int]]:
        """With the axes: free, summed, paired, links."""
        free = [axis for axis in range(m.ndim - 1) if axis not in (*summed[k], *paired[k])]
        groups = free, summed[k], paired[k], [m.ndim - 1]
        sizes = [math.prod(m.shape[axis] for axis in group) for group in groups]
        order = [axis for group in groups for axis in group]
        return m.transpose(order).reshape(sizes), [m.shape[axis] for axis in free]

    (left, rows), (right, columns) = arranged(a, 0), arranged(b, 1)
    found = jnp.moveaxis(mul(left, right.swapaxes(0, 1)), 2, 0)
    return found.reshape(*(a.shape[axis] for axis in paired[0]), *rows, *columns, -1)
