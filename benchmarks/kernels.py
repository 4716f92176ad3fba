"""Each kernel and its gradient, against the machine's limits, plain JAX and bijx."""

import argparse
import importlib.util
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import lqflow
from benchmarks import plain
from benchmarks.results import Table
from benchmarks.timing import Job, in_turn, ratio
from lqflow import estimate
from lqflow.kernels import algebra
from lqflow.kernels.blocks import map_blocks
from lqflow.kernels.planar import mul, to_planar
from lqflow.kernels.spectral.transform import _diagonalise, spectral_turn
from lqflow.nets.blocks import convolve

KEY = jax.random.key(0)
SU3 = lqflow.Group("su3")
PRODUCT = 198  # real operations in a product of two complex 3x3 matrices


class Kernel(NamedTuple):
    """`flops` is a nominal count for one item. A gradient is counted as three times as many."""

    name: str
    items: int
    flops: int
    ours: tuple[Callable[..., Any], ...]
    baseline: tuple[Callable[..., Any], ...]


def _in_blocks(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *inputs: map_blocks(lambda _, inputs: function(*inputs), None, inputs)


def _kernels(extent: int) -> Iterator[Kernel]:
    haar = jax.jit(SU3.haar, static_argnums=(1, 2))
    u = haar(KEY, (*(extent,) * 4, 4), jnp.complex64)
    a, b = u.reshape(-1, 3, 3), u.reshape(-1, 3, 3)[::-1]
    x, count = lqflow.project_to_algebra(a), len(a)
    yield Kernel("product", count, PRODUCT, (mul, to_planar(a), to_planar(b)), (jnp.matmul, a, b))
    yield Kernel(
        "exp",
        count,
        3 * PRODUCT,
        (_in_blocks(algebra.exp), to_planar(x)),
        (jax.scipy.linalg.expm, x),
    )
    yield Kernel(
        "eigenvalues",
        count,
        3 * PRODUCT,
        (_in_blocks(lambda w: _diagonalise(w)[0]), to_planar(a)),
        (lambda w: jnp.angle(jnp.linalg.eigvals(w)), a),
    )
    knots = 0.3 * jax.random.normal(KEY, (4, 19, count), jnp.float32)
    yield Kernel(
        "spectral transform",
        count,
        10 * PRODUCT,
        (_in_blocks(lambda w, knots: spectral_turn(w, knots, "polar", False)), to_planar(a), knots),
        (plain.spectral_turn, a, knots),
    )
    yield Kernel(
        "six staples",
        extent**4,
        12 * PRODUCT,
        (lambda u: lqflow.staples(u, 0), u),
        (lambda u: plain.staples(u, 0), u),
    )
    features = jax.random.normal(KEY, (1, *(extent,) * 4, 32), jnp.float32)
    weights = jax.random.normal(KEY, (3, 3, 3, 3, 32, 32), jnp.float32)
    yield Kernel(
        "3⁴ convolution, 32 channels",
        extent**4,
        2 * weights.size,
        (lambda x, w: convolve(x, w, (1, 2, 3, 4)), features, weights),
        (plain.convolve, features, weights),
    )


def _with_gradient(function: Callable[..., Any]) -> Callable[..., Any]:
    def both(*inputs: Any) -> Any:
        value, pull = jax.vjp(function, *inputs)
        return pull(value)

    return both


def _limits(size: int) -> tuple[np.ndarray, np.ndarray]:
    matrix, vector = jnp.ones((size, size), jnp.float32), jnp.ones(32 * size**2, jnp.float32)
    gemm = Job(lambda a: jnp.matmul(a, a, precision="highest"), matrix, plain=True)
    # In a loop the buffer is reused, so that no time goes to fresh pages.
    sweep = Job(lambda v: jax.lax.fori_loop(0, 32, lambda k, v: v + k, v), vector, plain=True)
    seconds = in_turn([gemm, sweep])
    return 2 * size**3 / seconds[0], 32 * 2 * vector.nbytes / seconds[1]


def run(options: argparse.Namespace) -> Iterator[Table]:
    extent = 2 if options.quick else 8
    rate, bandwidth = _limits(64 if options.quick else 1024)
    limits = {"sgemm, GFLOP/s": estimate(rate / 1e9), "memory, GB/s": estimate(bandwidth / 1e9)}
    yield Table("The machine's limits", [limits])

    rows = []
    for name, items, flops, ours, baseline in _kernels(extent):
        for label, factor, wrap in (name, 1, lambda f: f), (f"{name}, gradient", 3, _with_gradient):
            jobs = [Job(wrap(ours[0]), *ours[1:])]
            try:
                jobs.append(Job(wrap(baseline[0]), *baseline[1:], plain=True))
            except (NotImplementedError, jax.errors.JaxRuntimeError) as error:
                print(f"plain JAX has no {label} here: {error}")
            seconds, *theirs = in_turn(jobs, rounds=5)
            least = max(
                factor * flops * items / rate.mean(), jobs[0].bytes_in_and_out / bandwidth.mean()
            )
            row = {"kernel": label, "ns per item": estimate(1e9 * seconds / items)}
            row["% of the limit"] = estimate(100 * least / seconds)
            if theirs:
                row["times plain JAX"] = ratio(theirs[0], seconds)
            rows.append(row | {"compiling, s": jobs[0].compile_seconds})
    yield Table(f"Kernels: SU(3), single precision, {extent}⁴", rows, plot="% of the limit")
    if importlib.util.find_spec("bijx"):
        yield _against_bijx(extent, options.precision)
    else:
        print("bijx is not installed, and is left out: pip install '.[benchmarks]'")


def _against_bijx(extent: int, precision: str) -> Table:
    from bijx.lattice.gauge import wilson_action
    from bijx.lie import sample_haar

    shape = (*(extent,) * 4, 4)
    u = jax.jit(SU3.haar, static_argnums=1)(KEY, shape)
    actions = lqflow.Wilson(6.0), lambda u: wilson_action(u, 6.0)
    pairs = {
        "Wilson action": [Job(action, u, plain=True) for action in actions],
        "its gradient": [Job(jax.grad(action), u, plain=True) for action in actions],
    }
    for ours, theirs in pairs.values():
        np.testing.assert_allclose(ours(), theirs(), rtol=1e-4, atol=1e-4)
    draws = lambda key: SU3.haar(key, shape), lambda key: sample_haar(key, 3, shape)
    pairs["Haar sampling"] = [Job(draw, KEY, plain=True) for draw in draws]
    rows = [
        {
            "job": name,
            "ms": estimate(1e3 * ours),
            "bijx, ms": estimate(1e3 * theirs),
            "times bijx": ratio(theirs, ours),
        }
        for name, (ours, theirs) in ((name, in_turn(jobs)) for name, jobs in pairs.items())
    ]
    return Table(f"Against bijx: SU(3), {precision} precision, {extent}⁴, public layout", rows)
