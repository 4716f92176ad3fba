"""What a flow for a source gains: in variance, at equal time, and beside plain smearing."""

import argparse
import functools
import time
import warnings
from collections.abc import Callable, Iterator

import jax
import numpy as np

import lqflow
from benchmarks.results import Table
from benchmarks.timing import estimate
from lqflow import Estimate

THIN = lqflow.LoopSum()
APE_STEPS = 12


def smeared(u: jax.Array) -> jax.Array:
    return THIN(lqflow.ape_smear(u, (0.5, 0.5, 0.5, 0), APE_STEPS))


def thin_at_one_end(u: jax.Array) -> jax.Array:
    return THIN(u)


def _seconds_per_field(job: Callable[..., object]) -> Estimate:
    """From the times at which a job reports its progress. The first field has compiled it."""
    marks = []
    job(progress=lambda done: marks.append((time.perf_counter(), done)))
    seconds, fields = np.diff(marks, axis=0).T
    return estimate(seconds / fields)


def _far_variance(found: Estimate) -> Estimate:
    """The variance of one field's estimate with its autocorrelation, at distances from 2 on."""
    far = slice(2, len(found.value) // 2 + 1)
    scaled = (found.samples - found.value)[:, far] ** 2 * 2 * found.tau_int[far]
    return lqflow.estimate(scaled.mean(1), 1, warn=False)


def run(options: argparse.Namespace) -> Iterator[Table]:
    """The runs resume in the output folder, and only the short timings are repeated."""
    warnings.simplefilter("ignore", lqflow.StatisticsWarning)
    lattice, n = ("4^4", 4) if options.quick else ("8^4", options.n)
    flow, files = lqflow.load("su3-4d-slice"), options.out / f"correlators-{lattice}"
    heatbath = lqflow.Heatbath("su3", 6.0, updates=4, overrelaxation=3, thermalisation=200)
    lqflow.ensemble_run(heatbath, files, lattice, n, seed=0, batch=1, precision="single")
    paths = sorted(files.glob("*.nersc"))[:n]
    key, few = jax.random.key(0), min(n, 6)
    making = _seconds_per_field(
        functools.partial(
            lqflow.sample_prior, key, heatbath, lattice, few, batch=1, precision="single"
        )
    )

    methods = {
        "thin, no flow": {},
        "thin, flow at one end": {"flow": flow, "observable": thin_at_one_end},
        "thin, flow at both ends": {"flow": flow},
        "smeared, no flow": {"observable": smeared},
    }
    rows = []
    for k, (name, settings) in enumerate(list(methods.items())[: 2 if options.quick else None]):
        job = functools.partial(lqflow.correlate, precision="single", **settings)
        found = job(paths, out=options.out / f"correlators-{lattice}-{k}")
        seconds = _seconds_per_field(functools.partial(job, paths[:few]))
        gain = _far_variance(found.without_flow) / _far_variance(found.correlator)
        if not found.has_flow:
            plain_seconds = seconds
        equal_time = gain * (making + plain_seconds) / (making + seconds)
        signal = found.correlator[2]
        in_an_hour = (3600 / n / (making.value + seconds.value)) ** 0.5
        rows.append(
            {
                "operators": name,
                "s per field": seconds,
                "gain": gain,
                "at equal time": equal_time,
                "C(2)": signal,
                "its error in an hour": signal.error / in_an_hour,
                "ln C(1)/C(2)": found.effective_mass[1],
            }
        )
    yield Table(f"SU(3) at β = 6 on {lattice}, {n} fields that take {making} s each", rows)
