"""Each kernel and its gradient, against the machine's limits, plain JAX and bijx."""

import argparse
import functools
import importlib.util
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import lqflow
from benchmarks import plain
from benchmarks.results import Table
from benchmarks.timing import Job, estimate, in_turn, ratio
from lqflow.flows.residual.staple import staple_polynomial
from lqflow.kernels import matrices
from lqflow.kernels.carried import as_carried
from lqflow.kernels.frames import Move, reframe
from lqflow.kernels.jacobian import link_jacobian
from lqflow.kernels.layouts import Layout
from lqflow.kernels.lines import line_sums
from lqflow.kernels.planar import from_planar, to_planar
from lqflow.kernels.spectral.transform import spectral_move
from lqflow.kernels.stencil import Link
from lqflow.lattice.action import couplings_of
from lqflow.lattice.paths import staple_lines
from lqflow.lattice.sites import all_sites
from lqflow.mcmc.heatbath import sweeps
from lqflow.nets.blocks import convolve
from lqflow.runtime.precision import complex_dtype

KEY = jax.random.key(0)
SU3 = lqflow.Group("su3")
PRODUCT = 198  # real operations in a product of two complex 3x3 matrices


class Kernel(NamedTuple):
    """`flops` is a nominal count for one item. With its gradient, it is three times as many."""

    name: str
    items: int
    flops: int
    function: Callable[..., Any]
    inputs: tuple[Any, ...]
    baseline: Callable[..., Any] | None = None
    has_gradient: bool = True


def _on_links(a: jax.Array) -> Iterator[Kernel]:
    """All matrices go in and out in the public layout."""
    b, count, real, rng = a[::-1], len(a), a.real.dtype, np.random.default_rng(0)
    x, polynomial = lqflow.project_to_algebra(a), staple_polynomial(4)

    def noise(*shape: int) -> np.ndarray:
        return rng.normal(0, 0.1, shape).astype(real)

    def spectral(w: jax.Array, rest: jax.Array, knots: jax.Array) -> Any:
        moved, log_det = spectral_move(to_planar(w), to_planar(rest), knots, "polar", False)
        return from_planar(moved), log_det

    def plain_spectral(w: jax.Array, rest: jax.Array, knots: jax.Array) -> Any:
        turn, log_det = plain.spectral_turn(w @ rest, knots)
        return turn @ w, log_det

    def linearised(links: jax.Array, paths: jax.Array, weights: jax.Array) -> Any:
        return polynomial.step(to_planar(links), to_planar(paths), weights, True)

    product = functools.partial(matrices.product, layout=Layout.ROWS)
    yield Kernel("product", count, PRODUCT, product, (a, b), jnp.matmul, False)
    yield Kernel("exp", count, 4 * PRODUCT, matrices.exp, (x,), jax.scipy.linalg.expm)
    yield Kernel("unitarising", count, PRODUCT, matrices.unitarise, (a,), None, False)
    inputs = a, b, noise(4, 19, count)
    yield Kernel("spectral transform", count, 12 * PRODUCT, spectral, inputs, plain_spectral)
    active = count // 16
    inputs = a[:active], a[: 9 * active].reshape(9, active, 3, 3), noise(18, 1)
    yield Kernel("staple layer's X and D", active, 34 * PRODUCT, linearised, inputs)
    inputs = noise(8, active), noise(active, 8, 8)
    yield Kernel("Jacobian", active, 30 * PRODUCT, lambda *a: link_jacobian(*a).log_det, inputs)


def _on_fields(u: jax.Array) -> Iterator[Kernel]:
    lattice, count, couplings = u.shape[:4], u.size // 9, couplings_of(lqflow.Wilson(6.0))
    lines, move = staple_lines(Link((0,) * 4, 0)), Move(lattice, 1, (1,) * 4)

    def staples(u: jax.Array) -> jax.Array:
        return line_sums(u, all_sites(u), [lines], layout=Layout.ROWS)

    def plain_staples(u: jax.Array) -> jax.Array:
        return plain.staples(u, 0).sum(-3)

    yield Kernel("six staples", count // 4, 12 * PRODUCT, staples, (u,), plain_staples)
    forwards = {
        "heatbath and four overrelaxations": (
            5 * count,
            16,
            lambda u: sweeps(KEY, u, couplings, 1, 4),
        ),
        "Haar measure": (count, 9, lambda u: SU3.haar(KEY, u.shape[:-2], u.dtype)),
        "rotating a field": (count, 0, lambda u: reframe(as_carried(u, False), [move], 0)),
    }
    for name, (items, products, function) in forwards.items():
        yield Kernel(name, items, products * PRODUCT, function, (u,), None, False)


def _convolution(extent: int) -> Kernel:
    features = jax.random.normal(KEY, (1, *(extent,) * 4, 32), jnp.float32)
    weights = jax.random.normal(KEY, (3, 3, 3, 3, 32, 32), jnp.float32)
    ours = functools.partial(convolve, axes=(1, 2, 3, 4))
    name, inputs = "3⁴ convolution, 32 channels", (features, weights)
    return Kernel(name, extent**4, 2 * weights.size, ours, inputs, plain.convolve)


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

    for precision in dict.fromkeys(["single", options.precision]):
        single = precision == "single"
        u = SU3.haar(KEY, (*(extent,) * 4, 4), complex_dtype(precision))
        kernels = [
            *_on_fields(u),
            *_on_links(u.reshape(-1, 3, 3)),
            *[_convolution(extent)] * single,
        ]
        peaks = rate.mean() / (1 if single else 2), bandwidth.mean()
        rows = [row for kernel in kernels for row in _rows(kernel, *peaks, compare=single)]
        yield Table(f"Kernels: SU(3), {precision} precision, {extent}⁴", rows, "% of the limit")
    yield _bare_jit(max(extent, 4))
    if importlib.util.find_spec("bijx"):
        yield _against_bijx(extent, options.precision)
    else:
        print("bijx is not installed, and is left out: pip install '.[benchmarks]'")


def _rows(kernel: Kernel, rate: float, bandwidth: float, compare: bool) -> Iterator[dict[str, Any]]:
    variants = [(kernel.name, 1, lambda f: f), (f"{kernel.name}, gradient", 3, _with_gradient)]
    for label, factor, wrap in variants[: 1 + kernel.has_gradient]:
        jobs = [Job(wrap(kernel.function), *kernel.inputs)]
        if compare and kernel.baseline:
            try:
                jobs.append(Job(wrap(kernel.baseline), *kernel.inputs, plain=True))
            except (NotImplementedError, jax.errors.JaxRuntimeError) as error:
                print(f"plain JAX has no {label} here: {error}")
        seconds, *theirs = in_turn(jobs, rounds=5)
        least = max(
            factor * kernel.flops * kernel.items / rate, jobs[0].bytes_in_and_out / bandwidth
        )
        row = {"kernel": label, "ns per item": estimate(1e9 * seconds / kernel.items)}
        row["% of the limit"] = estimate(100 * least / seconds)
        yield row | ({"times plain JAX": ratio(theirs[0], seconds)} if theirs else {})


def _bare_jit(extent: int) -> Table:
    model, u = lqflow.load("su3-4d"), SU3.haar(KEY, (*(extent,) * 4, 4), jnp.complex64)

    def forward(params: Any) -> jax.Array:
        return model.flow.forward(params, u)[1]

    rows = []
    for name, function in {"su3-4d": forward, "its gradient": jax.grad(forward)}.items():
        bare, ours = in_turn([Job(function, model.params, plain=each) for each in (True, False)])
        rows.append({"job": name, "time, relative to train and sample": ratio(bare, ours)})
    return Table("Under a bare jax.jit", rows)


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
