"""Every type of layer forwards, backwards and in a training step, against plain JAX."""

import argparse
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
import optax

import lqflow
from benchmarks import plain
from benchmarks.results import Table
from benchmarks.timing import Job, estimate, in_turn, ratio

KEY = jax.random.key(0)
BATCH = 2


def _step(flow: lqflow.Layer, params: object, lattice: tuple[int, ...], plain: bool = False) -> Job:
    model = lqflow.Model(flow, params, lqflow.Haar("su3"), lqflow.Wilson(1.0), lattice)
    trainer = lqflow.Trainer(model, optax.adam(0.01), batch=BATCH, estimator="total")
    return Job(trainer.step, KEY, trainer.init(KEY), plain=plain)


def run(options: argparse.Namespace) -> Iterator[Table]:
    dims = 2 if options.quick else 4
    lattice, checkerboard = (4,) * dims, lqflow.LinkMask(dims, width=2)
    residual = lqflow.PlaquetteResidual(checkerboard)
    layers = {
        "Staple": (lqflow.Staple(lqflow.LinkMask(dims)), plain.staple),
        "Spectral": (lqflow.Spectral(lqflow.LinkMask(dims), "su3"), plain.spectral),
        "PlaquetteResidual": (residual, plain.residual),
        "GradientResidual": (lqflow.GradientResidual(checkerboard, residual.potential), None),
    }
    u = jax.jit(lambda: lqflow.Group("su3").haar(KEY, (BATCH, *lattice, dims), jnp.complex64))()
    links, rng, rows = u.size // 9, np.random.default_rng(0), []
    for name, (layer, update) in layers.items():
        flow = lqflow.Stack(layer)
        shapes = jax.eval_shape(flow.init, KEY)
        params = jax.tree.map(lambda p: rng.normal(0, 0.02, p.shape).astype(p.dtype), shapes)
        jobs = [
            Job(flow.forward, params, u),
            Job(flow.inverse, params, u),
            _step(flow, params, lattice),
        ]
        if update and jax.default_backend() != "tpu":
            jobs.append(
                _step(lqflow.Stack(plain.Plain(layer, update)), params, lattice, plain=True)
            )
            ours, theirs = (job()[1] for job in jobs[2:])
            np.testing.assert_allclose(ours.loss, theirs.loss, rtol=1e-3, atol=1e-3)
            np.testing.assert_allclose(ours.gradient_norm, theirs.gradient_norm, rtol=1e-2)
        forward, inverse, step, *baseline = in_turn(jobs, rounds=5)
        rows.append(
            {
                "layer": name,
                "forward, µs": estimate(1e6 * forward / links),
                "inverse, µs": estimate(1e6 * inverse / links),
                "step, µs": estimate(1e6 * step / links),
                "step, times plain JAX": ratio(baseline[0], step) if baseline else "",
                "step, MB": jobs[2].peak_bytes / 1e6,
                "compiling it, s": jobs[2].compile_seconds,
            }
        )
    title = f"One sweep of layers, per link: SU(3), single precision, 4^{dims}, total gradient"
    yield Table(title, rows, plot="step, µs")
