"""A native kernel and its JAX implementation as one operation, under every transformation of JAX.

While a program is traced, `run` records both, provided that the libraries are usable and the kernel
supports the arrays. The program gets the native kernel only if it is then lowered for a CPU, and
not exported.

A kernel with a pullback has a native gradient too. Other gradients, forward mode and higher
derivatives differentiate the JAX implementation.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, ParamSpec, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lqflow.kernels import library
from lqflow.kernels.operations import varying_alike
from lqflow.kernels.sites import may_be_split
from lqflow.runtime import devices, jax_internals
from lqflow.runtime.jax_internals import ArrayType, Program

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

TUNED = (2, 3)
"""The sizes of matrices for which every kernel is native."""

OPERATOR_SIZES = range(2, 13)
"""Those for which a residual layer's derivative and Jacobian are. Larger ones suit BLAS better."""

Function: TypeAlias = Callable[..., Sequence[Array]]
"""A function from arrays to arrays. It must not use a traced array that is not an argument."""

Pullback: TypeAlias = Callable[[Sequence[Any], Sequence[Any], Sequence[bool]], Sequence[Any]]
"""`pullback(inputs, cotangents, wanted)` takes the outputs' cotangents, and returns one for each
input. `wanted` says which inputs need one. None stands for a cotangent that is zero or unwanted."""


def is_native(*arrays: Any) -> bool:
    """Whether native kernels are in use, and can take these arrays."""
    for array in arrays:
        symbolic = not isinstance(array.size, int)
        # A native kernel cannot run on the parts of an array that JAX divides among devices.
        if symbolic or may_be_split(array) or (array.size == 0 and jnp.iscomplexobj(array)):
            return False
    precisions = {jnp.finfo(a.dtype).bits for a in arrays if jnp.issubdtype(a.dtype, jnp.inexact)}
    return precisions in ({32}, {64}, set()) and library.choice().path != library.JAX_PATH


def run(
    arrays: Sequence[Any],
    in_jax: Function,
    native: Function,
    pullback: Pullback | None = None,
    *,
    fits: bool = True,
    keeps: jax.ShapeDtypeStruct | None = None,
) -> Sequence[Array]:
    """`in_jax(*arrays)`, computed by `native` if that `fits` the arrays and is in use.

    With `keeps`, `native` returns one more array of that type. Only the pullback sees it, as one
    more input. So it can hold work in a layout that means nothing to the JAX implementation.
    """
    if keeps is None:
        return _Kernel(in_jax, native, pullback).apply(arrays, fits)

    def with_placeholder(*arrays: Array) -> list[Array]:
        return [*in_jax(*arrays), zeros_for_none(None, keeps)]

    return _Kernel(with_placeholder, native, pullback, keeps=True).apply(arrays, fits)[:-1]


def call(
    name: str,
    plan: Sequence[int] | np.ndarray,
    inputs: Sequence[Array],
    outputs: Sequence[Any],
    in_place: dict[int, int] | None = None,
) -> Sequence[Array]:
    """Call the C++ function `name`. `outputs` have the shapes and types of its results.

    The `plan` is the list of integers that the function reads first: sizes, layouts and options.
    `in_place` maps the numbers of inputs to those of the results that may take their buffers.
    """
    inputs = varying_alike(inputs)
    results = [jax_internals.type_varying_as(inputs[0], output) for output in outputs]
    real_bytes = jnp.finfo(results[0].dtype).bits // 8
    function = jax.ffi.ffi_call(
        library.target(library.choice().path, real_bytes),
        results,
        vmap_method="sequential",
        input_output_aliases=in_place,
    )
    threads = np.int32(devices.cores_per_device())
    return function(*inputs, kernel=name, plan=np.array(plan, np.int32), threads=threads)


def traced_once(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Decorate a kernel, so that later calls with arguments of the same kind reuse its trace.

    This is an inlined `jax.jit` that traces the arrays and floats among the arguments, and is
    static in all else. It is no place for users' functions, which may change between calls.
    """

    def of_arrays(structure: Any, static: tuple[Any, ...], _: Any, *arrays: Array) -> Result:
        traced = [leaf is None for leaf in static]
        positional, named = jax.tree.unflatten(structure, _spread(traced, arrays, static))
        return function(*positional, **named)

    of_arrays.__name__ = function.__name__  # for JAX's messages and profiles
    jitted = jax.jit(of_arrays, static_argnums=(0, 1, 2), inline=True)

    @functools.wraps(function)
    def reusing(*positional: Arguments.args, **named: Arguments.kwargs) -> Result:
        leaves, structure = jax.tree.flatten((positional, named))
        traced = [isinstance(leaf, _TRACED_TYPES) for leaf in leaves]
        static = tuple(None if flag else leaf for flag, leaf in zip(traced, leaves, strict=True))
        # A kernel's trace depends on these too, and JAX does not know that.
        machine = library.choice(), devices.cores_per_device()
        return jitted(structure, static, machine, *_pick(traced, leaves))

    return reusing


_TRACED_TYPES = (np.ndarray, np.inexact, float, complex, jax.Array)


class Replayed:
    """A function whose Python runs once for each list of types. Later calls replay that trace."""

    def __init__(self, function: Function) -> None:
        self._function = function
        self._programs: dict[tuple[ArrayType, ...], Program] = {}

    def program(self, *types: ArrayType) -> Program:
        if types not in self._programs:
            self._programs[types] = Program(self._function, *types)
        return self._programs[types]

    def __call__(self, *arrays: Array) -> Sequence[Array]:
        return self.program(*map(jax.typeof, arrays)).run(*arrays)


def zeros_for_none(cotangent: Array | None, like: Any) -> Array:
    return jnp.zeros(like.shape, like.dtype) if cotangent is None else cotangent


def pullback_of(function: Function) -> Pullback:
    """The pullback that JAX derives for `function`."""

    def pullback(inputs: Sequence[Any], cotangents: Sequence[Any], wanted: Sequence[bool]) -> Any:
        given = _given(cotangents)
        of_wanted = _only(wanted, function, inputs)
        _, pull = jax.vjp(lambda *arrays: _pick(given, of_wanted(*arrays)), *_pick(wanted, inputs))
        return _spread(wanted, pull(_pick(given, cotangents)))

    return pullback


def _given(items: Sequence[Any]) -> tuple[bool, ...]:
    return tuple(item is not None for item in items)


def _pick(chosen: Sequence[bool], items: Sequence[Any]) -> list[Any]:
    return [item for keep, item in zip(chosen, items, strict=True) if keep]


def _spread(chosen: Sequence[bool], items: Sequence[Any], others: Sequence[Any] = ()) -> list[Any]:
    """The inverse of `_pick`. The remaining places get their entries of `others`, or None."""
    remaining = iter(items)
    others = others or [None] * len(chosen)
    return [next(remaining) if keep else other for keep, other in zip(chosen, others, strict=True)]


def _only(chosen: Sequence[bool], function: Function, inputs: Sequence[Any]) -> Function:
    """`function` of the chosen inputs alone, with the others fixed."""
    return lambda *arrays: list(function(*_spread(chosen, arrays, inputs)))


def _jvp_of(function: Function, inputs: Sequence[Any], tangents: Sequence[Any]) -> Any:
    moving = _given(tangents)
    return jax.jvp(_only(moving, function, inputs), _pick(moving, inputs), _pick(moving, tangents))


class _Kernel:
    """The parameter of both primitives. It keeps the kernels derived from it, with their traces."""

    def __init__(
        self, in_jax: Function, native: Function, pullback: Pullback | None, keeps: bool = False
    ) -> None:
        self.in_jax = in_jax
        self.native = native if isinstance(native, Replayed) else Replayed(native)
        self.pullback = pullback
        self.keeps = keeps
        self._name = getattr(native, "__qualname__", "native").partition(".")[0]
        self.mapped = functools.cache(self._mapped)
        self.transposed = functools.cache(self._transposed)

    def __repr__(self) -> str:
        return self._name

    def apply(self, arrays: Sequence[Any], fits: bool = True) -> Sequence[Array]:
        arrays = [jnp.asarray(array) for array in arrays]
        if not (fits and is_native(*arrays)):
            return self.in_jax(*arrays)
        return _primitives().value(*varying_alike(arrays), kernel=self)

    @functools.cached_property
    def taking_kept(self) -> "_Kernel":
        """The same map, with the array that it keeps as its last input and not its last output."""

        def moved(function: Function) -> Function:
            return lambda *arrays: function(*arrays[:-1])[:-1]

        return _Kernel(moved(self.in_jax), moved(self.native), self.pullback)

    def _mapped(self, axes: tuple[int | None, ...]) -> "_Kernel":
        """This kernel under `jax.vmap` along these axes of its inputs."""
        pulled_axes = [*axes, 0] if self.keeps else list(axes)

        def pullback(inputs: Sequence[Any], cotangents: Sequence[Any], wanted: Any) -> list[Any]:
            def of_one(inputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Array]:
                assert self.pullback is not None
                return _pick(wanted, self.pullback(inputs, cotangents, wanted))

            stacks = jax.vmap(of_one, (pulled_axes, 0))(list(inputs), cotangents)
            results = [
                stack.sum(0) if axis is None else jnp.moveaxis(stack, 0, axis)
                for stack, axis in zip(stacks, _pick(wanted, pulled_axes), strict=True)
            ]
            return _spread(wanted, results)

        in_jax = jax.vmap(self.in_jax, axes)
        native = jax.vmap(self.native, axes)
        return _Kernel(in_jax, native, None if self.pullback is None else pullback, self.keeps)

    def _transposed(self, wanted: tuple[bool, ...], given: tuple[bool, ...]) -> "_Kernel":
        """The pullback as a kernel, from the inputs and `given` cotangents to those `wanted`."""

        def as_function(pullback: Pullback) -> Function:
            def function(*arrays: Array) -> list[Array]:
                inputs = arrays[: len(wanted)]
                cotangents = _spread(given, arrays[len(wanted) :])
                return _pick(wanted, pullback(inputs, cotangents, wanted))

            return function

        assert self.pullback is not None
        return _Kernel(as_function(pullback_of(self.in_jax)), as_function(self.pullback), None)


def _value_jvp(inputs: Sequence[Any], tangents: Sequence[Any], *, kernel: _Kernel) -> Any:
    if kernel.pullback is None:
        return _jvp_of(kernel.in_jax, inputs, tangents)
    outputs = _primitives().value(*inputs, kernel=kernel)
    kept = list(outputs[-1:]) if kernel.keeps else []
    moving = _given(tangents)
    changes = _primitives().tangent(
        *inputs,
        *kept,
        *_pick(moving, tangents),
        kernel=kernel.taking_kept if kept else kernel,
        moving=moving + (False,) * len(kept),
    )
    return outputs, [*changes, *[None] * len(kept)]


def _value_vmap(inputs: Sequence[Any], axes: tuple[int | None, ...], *, kernel: _Kernel) -> Any:
    return kernel.mapped(axes).apply(inputs)


def _tangent(*arrays: Array, kernel: _Kernel, moving: Sequence[bool]) -> Sequence[Array]:
    """The tangents of the outputs, from all inputs and then the tangents of the `moving` ones."""
    inputs = arrays[: len(moving)]
    tangents = _spread(moving, arrays[len(moving) :])
    return _jvp_of(kernel.in_jax, inputs, tangents)[1]


def _tangent_types(*types: ArrayType, kernel: _Kernel, moving: Sequence[bool]) -> list[ArrayType]:
    return kernel.native.program(*types[: len(moving)]).output_types


def _tangent_jvp(arrays: Sequence[Any], tangents: Sequence[Any], **params: Any) -> Any:
    return _jvp_of(functools.partial(_tangent, **params), arrays, tangents)


def _tangent_vmap(arrays: Sequence[Any], axes: tuple[int | None, ...], **params: Any) -> Any:
    return jax.vmap(functools.partial(_tangent, **params), axes)(*arrays)


def _tangent_transpose(
    cotangents: Sequence[Any], arrays: Sequence[Any], *, kernel: _Kernel, moving: Sequence[bool]
) -> list[Array | None]:
    given = _given(cotangents)
    if not any(given):
        return [None] * len(arrays)
    inputs = arrays[: len(moving)]
    linear = [tangent is None for tangent in arrays[len(moving) :]]
    wanted = tuple(bool(each) for each in _spread(moving, linear))
    results = kernel.transposed(wanted, given).apply([*inputs, *_pick(given, cotangents)])
    return [None] * len(inputs) + _spread(linear, results)


class _Primitives(NamedTuple):
    value: Function
    tangent: Function


@functools.cache
def _primitives() -> _Primitives:
    """They are defined at their first use, by which time `library` has checked JAX's internals."""
    value = jax_internals.define_primitive(
        "lqflow_kernel",
        on_cpu=lambda *inputs, kernel: kernel.native(*inputs),
        elsewhere=lambda *inputs, kernel: list(kernel.in_jax(*inputs)),
        types=lambda *types, kernel: kernel.native.program(*types).output_types,
        jvp=_value_jvp,
        vmap=_value_vmap,
    )
    # A kernel's derivative stays one linear operation, so that its transpose can be the pullback.
    tangent = jax_internals.define_primitive(
        "lqflow_kernel_tangent",
        on_cpu=_tangent,
        elsewhere=_tangent,
        types=_tangent_types,
        jvp=_tangent_jvp,
        vmap=_tangent_vmap,
        transpose=_tangent_transpose,
    )
    return _Primitives(value, tangent)
