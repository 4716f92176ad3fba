"""Layers written on the public bases, beside the built-in ones that compute the same."""

import argparse
from collections.abc import Iterator
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import optax

import lqflow
from benchmarks.results import Table
from benchmarks.timing import Job, estimate, in_turn, ratio

KEY = jax.random.key(0)
BATCH = 4


@dataclass(frozen=True)
class OwnStaple(lqflow.Residual):
    """`lqflow.Staple(mask, smearing=0)`, with its parameters, and with no closed form."""

    def init(self, key: jax.Array) -> dict[str, jax.Array]:
        return lqflow.Staple(self.mask, smearing=0).init(key)

    def read(self, params: dict[str, jax.Array], frozen: lqflow.Frozen) -> jax.Array:
        return frozen.staples(params["sums"][:, 0] * np.float32([[0.1], [1], [0.03]]))

    def step(self, params: dict[str, jax.Array], link: jax.Array, paths: jax.Array) -> jax.Array:
        loops = paths @ link.conj().T
        (linear, a, b), q, (c, c_bar) = loops[:3], params["products"], params["traces"]
        t = jnp.trace(loops, axis1=1, axis2=2) / len(link)
        t = jnp.concatenate([3 * t[2:0:-1], 0.1 * t[3:]])
        traced = jnp.tensordot(c * t + c_bar * t.conj(), loops[1:], 1)
        return linear + q[0] * a @ b + q[1] * b @ a + traced


def _jobs(layer: lqflow.Layer, lattice: tuple[int, ...]) -> tuple[Job, Job]:
    flow = lqflow.Stack(layer)
    model = lqflow.Model(flow, flow.init(KEY), lqflow.Haar("su3"), lqflow.Wilson(1.0), lattice)
    trainer = lqflow.Trainer(model, optax.adam(0.01), batch=BATCH)
    sampler = lqflow.Sampler(model, batch=BATCH, precision="single")
    return Job(trainer.step, KEY, trainer.init(KEY)), Job(sampler.step, KEY, sampler.init(KEY))


def run(options: argparse.Namespace) -> Iterator[Table]:
    dims = 2 if options.quick else 4
    mask, lattice = lqflow.LinkMask(dims), (4,) * dims
    links = BATCH * dims * 4**dims
    built_in, own = (_jobs(layer, lattice) for layer in (lqflow.Staple(mask, 0), OwnStaple(mask)))
    ours, theirs = (jobs[0]()[1] for jobs in (built_in, own))
    np.testing.assert_allclose(ours.loss, theirs.loss, rtol=1e-3, atol=1e-3)
    np.testing.assert_allclose(ours.gradient_norm, theirs.gradient_norm, rtol=1e-2)
    rows = []
    for work, jobs in zip(
        ("a step of the path gradient", "sampling"), zip(built_in, own, strict=True), strict=True
    ):
        fast, slow = in_turn(jobs)
        times = {
            "built in, µs": estimate(1e6 * fast / links),
            "own, µs": estimate(1e6 * slow / links),
        }
        rows.append({"work": work, **times, "own / built in": ratio(slow, fast)})
    yield Table(
        f"The staple layer with no smearing, per link: SU(3), single precision, 4^{dims}", rows
    )
