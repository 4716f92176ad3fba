"""Everything that lqflow takes from JAX's private or unstable interfaces.

A new release of JAX may change any of them. So nothing here is looked up before it is used, and
each group of functions has a check that runs once and returns what has changed, or None:

| Group | Check | If it fails |
|---|---|---|
| primitives, types under `shard_map` | `kernels_problem` | the kernels' JAX implementation runs |
| reading a traced program | `programs_problem` | the same, and users' layers run under `vmap` |
| the hook for compiled programs | `cache_problem` | each command compiles its programs |
"""

import concurrent.futures
import contextlib
import functools
import importlib
import inspect
import mmap
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec
from jaxtyping import Array

Function: TypeAlias = Callable[..., Sequence[Array]]
"""A function from arrays to a sequence of arrays."""

ArrayType: TypeAlias = Any
"""What `jax.typeof` returns: a shape, a dtype, and how the array lies on the devices."""


def _module(name: str) -> Any:
    return importlib.import_module(name)


def is_traced(value: Any) -> bool:
    """Whether `value` stands for an array inside a transformation, and so has no numbers yet."""
    tracer = getattr(getattr(jax, "core", None), "Tracer", None)
    if tracer is not None:
        return isinstance(value, tracer)
    # This public way is far slower, since JAX composes a long message for the error.
    try:
        if isinstance(value, jax.Array):
            value.devices()
    except jax.errors.ConcretizationTypeError:
        return True
    return False


def multihost_utils() -> Any:
    """JAX's collectives between processes. A job of one process never needs them."""
    return _module("jax.experimental.multihost_utils")


def described_devices(name: str, platform: str, **description: str) -> list[Any]:
    """Devices that exist only as a description, and can be compiled for. Only plans need them."""
    topologies = _module("jax.experimental.topologies")
    return list(topologies.get_topology_desc(name, platform, **description).devices)


# XLA's flags


def set_default_xla_flags(flags: dict[str, int]) -> None:
    """Give jaxlib those of these flags that it knows, unless `XLA_FLAGS` sets them.

    jaxlib reads that variable once, when it first makes options for its compiler. The variable is
    then restored, since libtpu and the CUDA plugin read it too, and may know other flags.
    """
    before = os.getenv("XLA_FLAGS", "")
    if before.strip() and not before.lstrip().startswith("-"):
        return  # it names a file of flags
    added = [f"--{name}={value}" for name, value in flags.items() if _is_xla_flag(name)]
    os.environ["XLA_FLAGS"] = " ".join([*added, before])  # the last value of a flag counts
    try:
        with contextlib.suppress(AttributeError, ImportError, TypeError):
            _module("jax.extend.backend").get_compile_options(1, 1)
    finally:
        os.environ["XLA_FLAGS"] = before
        if not before:
            del os.environ["XLA_FLAGS"]


@functools.cache
def _is_xla_flag(name: str) -> bool:
    """XLA aborts on an unknown flag, and lists none. So look for the name in its library."""
    for library in Path(_module("jaxlib").__file__).parent.glob("*jax_common.*"):
        with (
            library.open("rb") as file,
            mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data,
        ):
            if data.find(name.encode() + b"\0") >= 0:
                return True
    return False


# Types under shard_map


def varying_as(array: Array, *types: ArrayType) -> Array:
    """`array`, marked under `shard_map` as varying over all the mesh axes that these types do."""
    axes = frozenset().union(*map(_varying_axes, types))
    missing = tuple(axes - _varying_axes(jax.typeof(array)))
    return jax.lax.pcast(array, missing, to="varying") if missing else array


def type_varying_as(array: Array, result: Any) -> ArrayType:
    """A type with the shape and dtype of `result`, which varies over the same axes as `array`."""
    own = jax.typeof(array)
    replicated = own.sharding.update(spec=PartitionSpec())
    return own.update(shape=result.shape, dtype=result.dtype, sharding=replicated, weak_type=False)


def reshaped_type(types: Sequence[ArrayType], shape: tuple[int, ...]) -> ArrayType:
    """A type of this shape that is otherwise like the first, on the mesh that any of them has."""
    own = min(types, key=lambda each: each.sharding.mesh.empty)
    replicated = own.sharding.update(spec=PartitionSpec())
    return own.update(shape=shape, dtype=types[0].dtype, sharding=replicated, weak_type=False)


def _varying_axes(array_type: ArrayType) -> frozenset[Any]:
    return array_type.manual_axis_type.varying


# Traced programs


class Step(NamedTuple):
    """One operation of a traced program. `run` applies it to arrays, as JAX would."""

    name: str
    params: dict[str, Any]
    input_types: list[ArrayType]
    output_types: list[ArrayType]
    run: Function


class Program:
    """A function from arrays to a pytree of arrays, traced for arguments of given types."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self._closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        self.output_structure = jax.tree.structure(shapes)
        self.output_types: list[ArrayType] = list(self._closed.out_avals)
        self.closes_over_tracers = any(map(is_traced, self._closed.consts))

    def run(self, *arrays: Array) -> list[Array]:
        """The leaves of the function's result, without running its Python again."""
        return _module("jax.extend.core").jaxpr_as_fun(self._closed)(*arrays)

    def interpret(
        self,
        inputs: Sequence[Any],
        apply: Callable[[Step, list[Any]], Sequence[Any]],
        constant: Callable[[Any], Any],
    ) -> list[Any]:
        """Run the program on values of any kind, and return those of its outputs.

        `apply(step, operands)` gives a step's results, and `constant(array)` the value that stands
        for a constant. The steps inside a `jax.jit` count as steps of the program.
        """
        return _interpret(self._closed, inputs, apply, constant)


def _interpret(
    closed: Any, inputs: Sequence[Any], apply: Callable[..., Any], constant: Callable[..., Any]
) -> list[Any]:
    jaxpr = closed.jaxpr
    literal = _module("jax.extend.core").Literal
    values = dict(zip(jaxpr.invars, inputs, strict=True))
    values.update(zip(jaxpr.constvars, map(constant, closed.consts), strict=True))

    def read(atom: Any) -> Any:
        return constant(atom.val) if isinstance(atom, literal) else values[atom]

    for equation in jaxpr.eqns:
        operands = [read(atom) for atom in equation.invars]
        if equation.primitive.name == "jit":
            results = _interpret(equation.params["jaxpr"], operands, apply, constant)
        else:
            results = apply(_step(equation), operands)
        values.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _step(equation: Any) -> Step:
    primitive = equation.primitive

    def run(*arrays: Array) -> list[Array]:
        results = primitive.bind(*arrays, **primitive.get_bind_params(equation.params))
        return list(results) if primitive.multiple_results else [results]

    input_types = [atom.aval for atom in equation.invars]
    output_types = [atom.aval for atom in equation.outvars]
    return Step(primitive.name, equation.params, input_types, output_types, run)


# Primitives


def define_primitive(
    name: str,
    *,
    on_cpu: Function,
    elsewhere: Function,
    types: Callable[..., Sequence[ArrayType]],
    jvp: Callable[..., Any],
    vmap: Callable[..., Any],
    transpose: Callable[..., Any] | None = None,
    on_tpu: Function | None = None,
) -> Function:
    """A new operation of JAX with several results. Returns the function that applies it.

    That function takes arrays, and hashable keywords which it passes on to all the rules:

    - `on_cpu(*arrays)` computes the results on a CPU. `elsewhere(*arrays)` computes them on other
      platforms, and in an exported program, which must run where lqflow is not installed.
      `on_tpu(*arrays)`, if it is given, takes its place on a TPU.
    - `types(*types)` gives the types of the results.
    - `jvp(arrays, tangents)` gives the results and their tangents. A zero tangent is None.
    - `vmap(arrays, axes)` gives the results, with the mapped axis first.
    - `transpose(cotangents, arrays)` gives a cotangent, or None, for each input. A zero cotangent
      comes as None, and so do the arrays in which the operation is linear.
    """
    ad = _module("jax.interpreters.ad")
    batching = _module("jax.interpreters.batching")
    mlir = _module("jax.interpreters.mlir")

    def without_zeros(tangents: Sequence[Any]) -> list[Array | None]:
        return [None if type(each) is ad.Zero else each for each in tangents]

    def lower_on_cpu(context: Any, *operands: Any, **params: Any) -> Any:
        exporting = context.module_context.lowering_parameters.for_export
        return mlir.lower_fun(elsewhere if exporting else on_cpu)(context, *operands, **params)

    def jvp_rule(arrays: Sequence[Any], tangents: Sequence[Any], **params: Any) -> Any:
        results, changes = jvp(arrays, without_zeros(tangents), **params)
        return results, [
            ad.Zero(jax.typeof(result).to_tangent_aval()) if change is None else change
            for result, change in zip(results, changes, strict=True)
        ]

    def vmap_rule(arrays: Sequence[Any], axes: Sequence[int | None], **params: Any) -> Any:
        results = vmap(arrays, tuple(axes), **params)
        return results, [0] * len(results)

    def transpose_rule(cotangents: Sequence[Any], *arrays: Any, **params: Any) -> Any:
        assert transpose is not None
        known = [None if ad.is_undefined_primal(each) else each for each in arrays]
        return transpose(without_zeros(cotangents), known, **params)

    def run_at_once(*arrays: Any, **params: Any) -> Sequence[Array]:
        placed = [array for array in arrays if isinstance(array, jax.Array)]
        platforms = {device.platform for array in placed for device in array.devices()}
        if "tpu" in platforms and on_tpu is not None:
            return on_tpu(*arrays, **params)
        return (on_cpu if platforms <= {"cpu"} else elsewhere)(*arrays, **params)

    primitive = _module("jax.extend.core").Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(run_at_once)
    primitive.def_abstract_eval(types)
    mlir.register_lowering(primitive, mlir.lower_fun(elsewhere))
    mlir.register_lowering(primitive, lower_on_cpu, platform="cpu")
    if on_tpu is not None:
        mlir.register_lowering(primitive, mlir.lower_fun(on_tpu), platform="tpu")
    ad.primitive_jvps[primitive] = jvp_rule
    batching.primitive_batchers[primitive] = vmap_rule
    if transpose is not None:
        ad.primitive_transposes[primitive] = transpose_rule
    return primitive.bind


# The hook for compiled programs


def use_program_store(store: Any) -> None:
    """Make JAX keep its compiled programs in `store`. JAX has no public way to be given one."""
    _module("jax._src.compilation_cache").get_file_cache = lambda path: (store, path)


# Checks


@functools.cache
def cache_problem() -> str | None:
    return _problem(_check_cache_hook, "the hook for compiled programs")


@functools.cache
def programs_problem() -> str | None:
    return _problem(_check_programs, "the form of traced programs")


@functools.cache
def kernels_problem() -> str | None:
    return (
        programs_problem()
        or _problem(_check_varying_types, "the types of arrays under shard_map")
        or _problem(_check_primitives, "the interface for new primitives")
    )


def _problem(check: Callable[[], None], what: str) -> str | None:
    # The first call may come from inside any transformation. A new thread is inside none.
    with concurrent.futures.ThreadPoolExecutor(1) as thread:
        error = thread.submit(check).exception()
    if error is None:
        return None
    first_line = str(error).partition("\n")[0]
    return f"JAX {jax.__version__} has changed {what} ({type(error).__name__}: {first_line})"


def _expect(found: Any, expected: Any) -> None:
    if found != expected:
        raise ValueError(f"expected {expected}, and found {found}")


# The checks only trace and lower tiny functions. They compile nothing.
_VECTOR = jax.ShapeDtypeStruct((2,), np.float32)


def _check_cache_hook() -> None:
    hook = _module("jax._src.compilation_cache").get_file_cache
    _expect(len(inspect.signature(hook).parameters), 1)


def _check_programs() -> None:
    def function(x: Array) -> Array:
        return jax.jit(lambda y: jnp.dot(y, np.ones(2, np.float32)))(x) + 1

    seen = {}

    def apply(step: Step, operands: list[Any]) -> Sequence[Array]:
        seen[step.name] = step.params
        return step.run(*operands)

    program = Program(function, _VECTOR)
    jax.eval_shape(program.run, _VECTOR)
    jax.eval_shape(lambda x: program.interpret([x], apply, lambda array: array), _VECTOR)
    _expect(seen["dot_general"]["dimension_numbers"], (((0,), (0,)), ((), ())))


def _check_varying_types() -> None:
    def on_each_device(shared: Array, own: Array) -> Array:
        marked = varying_as(shared, jax.typeof(own))
        types = jax.typeof(shared), jax.typeof(marked), type_varying_as(own, _VECTOR)
        _expect([set(_varying_axes(each)) for each in types], [set(), {"axis"}, {"axis"}])
        return marked

    mesh = jax.sharding.AbstractMesh((2,), ("axis",), (jax.sharding.AxisType.Auto,))
    split = PartitionSpec("axis")
    mapped = jax.shard_map(
        on_each_device, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split
    )
    jax.eval_shape(mapped, _VECTOR, _VECTOR)


def _check_primitives() -> None:
    """Define (x, y) -> (-x, y), and see that JAX calls each of its rules as described above."""
    seen: dict[str, Any] = {}

    def on_cpu(x: Array, y: Array) -> list[Array]:
        seen["on_cpu"] = True
        return [jax.lax.neg(x), y]

    def jvp(arrays: Sequence[Array], tangents: Sequence[Any]) -> Any:
        seen["jvp"] = [each is None for each in tangents]
        return operation(*arrays), operation(tangents[0], arrays[1])

    def vmap(arrays: Sequence[Array], axes: Sequence[int | None]) -> Sequence[Array]:
        seen["vmap"] = axes
        return operation(*arrays)

    def transpose(cotangents: Sequence[Any], arrays: Sequence[Any]) -> list[Array | None]:
        seen["transpose"] = [each is None for each in (*cotangents, *arrays)]
        return [jax.lax.neg(cotangents[0]), None]

    operation = define_primitive(
        "lqflow_check",
        on_cpu=on_cpu,
        elsewhere=lambda x, y: [jax.lax.neg(x), y],
        types=lambda x, y: [x, y],
        jvp=jvp,
        vmap=vmap,
        transpose=transpose,
    )
    value_and_slope = jax.value_and_grad(lambda x, y: operation(x, y)[0])
    jax.jit(jax.vmap(value_and_slope)).trace(_VECTOR, _VECTOR).lower(lowering_platforms=("cpu",))
    _expect(seen.get("on_cpu"), True)
    _expect(seen.get("jvp"), [False, True])
    _expect(seen.get("vmap"), (0, 0))
    _expect(seen.get("transpose"), [False, True, True, False])
