"""The throughput of all devices against that of one, with the same work for each."""

import argparse
import contextlib
import os
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import optax
import psutil

import lqflow
from benchmarks.results import Table
from benchmarks.timing import Job, estimate, in_turn, ratio
from lqflow.runtime.devices import AXIS, REPLICATED, SHARDED, on_all_devices

KEY = jax.random.key(0)


def _pin(cores: set[int]) -> None:
    for thread in psutil.Process().threads():
        with contextlib.suppress(ProcessLookupError):
            os.sched_setaffinity(thread.id, cores)


def _on_one_core(job: Job) -> Callable[[], object]:
    """One CPU device would otherwise hand its work from core to core."""
    if jax.default_backend() != "cpu" or not hasattr(os, "sched_setaffinity"):
        return job
    cores = os.sched_getaffinity(0)

    def pinned() -> None:
        _pin({min(cores)})
        job()
        _pin(cores)

    return pinned


def run(options: argparse.Namespace) -> Iterator[Table]:
    dims, group = (2, "u1") if options.quick else (4, "su3")
    flow = lqflow.Stack(lqflow.Staple(lqflow.LinkMask(dims), stout=0.03))
    model = lqflow.Model(flow, flow.init(KEY), lqflow.Haar(group), lqflow.Wilson(1.0))

    def train(key: jax.Array, count: int, axis: str | None) -> jax.Array:
        trainer = lqflow.Trainer(model, optax.adam(0.01), (4,) * dims, batch=2 * count)
        return trainer.step(key, trainer.init(key, axis), axis)[1].gradient_norm[None]

    def sample(key: jax.Array, count: int, axis: str | None) -> jax.Array:
        sampler = lqflow.Sampler(model, (8,) * dims, batch=count, precision=options.precision)
        return sampler.step(key, sampler.init(key, axis), axis)[1].log_weights

    def arithmetic(key: jax.Array, count: int, axis: str | None) -> jax.Array:
        start = jax.random.uniform(key, (1024,), jnp.float32)
        return jax.lax.fori_loop(
            0, 100 if options.quick else 50_000, lambda _, x: jnp.cos(x), start
        )

    def row(name: str, work: Callable[..., jax.Array]) -> dict[str, Any]:
        count = jax.device_count()
        everywhere = on_all_devices(lambda key: work(key, count, AXIS), (REPLICATED,), SHARDED)
        jobs = _on_one_core(Job(lambda key: work(key, 1, None), KEY)), Job(everywhere, KEY)
        one, all_of_them = in_turn(jobs, rounds=3 if options.quick else 40)
        return {
            "job": name,
            "one device, ms": estimate(1e3 * one),
            "throughput of all / one": ratio(count * one, all_of_them),
        }

    rows = [
        row(f"training on 4^{dims}", train),
        row(f"sampling on 8^{dims}", sample),
        row("a bare loop: the machine's limit", arithmetic),
    ]
    yield Table("16 staple layers on all devices", rows, plot="throughput of all / one")
