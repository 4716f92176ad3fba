"""The main jobs on one core: this checkout with and without its C++, and any other commit."""

import argparse
import contextlib
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from benchmarks import worker
from benchmarks.results import Table
from benchmarks.timing import estimate, ratio

ROOT = Path(__file__).parents[1]

# name: what it is, the extent, and the updates of each link in one unit of work
WORK = {
    "sample": ("`sample su3-4d`, double", 8, 2),
    "staple": ("a training step of `su3-4d`", 4, 2 * 4),
    "spectral-path": ("a training step of `Spectral`", 4, 2 * 4),
    "spectral-total": ("the same with the total gradient", 4, 2 * 4),
    "heatbath": ("heatbath and four overrelaxations, double", 8, 5 * worker.UPDATES),
    "heatbath-su6": ("the same for SU(6)", 8, 5 * worker.UPDATES),
    "staple-su6": ("a staple layer of SU(6) with its gradient", 8, 1 / 16),
    "wilson-flow": ("Wilson flow, double", 8, worker.FLOW_STEPS),
}
LARGER = ("sample", "heatbath", "wilson-flow")
IN_JAX = {"LQFLOW_KERNELS": "jax"}


def install(commit: str, folder: Path) -> dict[str, str]:
    """Build a commit into `folder`. Returns the environment in which Python imports it."""
    archive = subprocess.run(
        ["git", "archive", commit], cwd=ROOT, stdout=subprocess.PIPE, check=True
    )
    (source := folder / "source").mkdir()
    subprocess.run(["tar", "-x"], cwd=source, input=archive.stdout, check=True)
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps"]
    subprocess.run([*pip, "--target", folder / "site", source], check=True)
    # Without site's hooks, an editable install of this checkout cannot take the commit's place.
    return {"PYTHONPATH": os.pathsep.join([str(folder / "site"), *sys.path[1:]])}


def take_turns(jobs: Sequence[tuple[str, int, Mapping[str, str]]], rounds: int) -> np.ndarray:
    """Seconds for one unit of each job in each round. A job is a name, an extent and settings."""
    with contextlib.ExitStack() as stack:
        workers = []
        for name, extent, settings in jobs:
            python = [sys.executable, "-P", *["-S"] * ("PYTHONPATH" in settings)]
            # Without kernels, a bare `jax.jit` needs this for the speed of `train` and `sample`.
            flags = {"XLA_FLAGS": "--xla_disable_hlo_passes=cse_barrier_expander"}
            process = subprocess.Popen(
                [*python, worker.__file__, name, str(extent)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                text=True,
                bufsize=1,
                env={**os.environ, **(flags if settings else {}), **settings},
            )
            workers.append(stack.enter_context(process))
        for process in workers:
            if not process.stdout.readline():
                raise RuntimeError(f"{process.args} failed")

        def turn(process: subprocess.Popen[str]) -> float:
            process.stdin.write("\n")
            return float(process.stdout.readline())

        return np.array([[turn(process) for process in workers] for _ in range(rounds + 1)][1:]).T


def run(options: argparse.Namespace) -> Iterator[Table]:
    names = options.work or (["wilson-flow"] if options.quick else list(WORK))
    rows, volumes = [], []
    with tempfile.TemporaryDirectory() as folder:
        other = [install(options.commit, Path(folder))] if options.commit else []
        for name in names:
            label, extent, updates = WORK[name]
            extent = 4 if options.quick else extent
            jobs = [(name, extent, settings) for settings in ({}, IN_JAX, *other)]
            ours, in_jax, *theirs = take_turns(jobs, 2 if options.quick else 10)
            row = {"work": f"{label}, {extent}⁴", "ms": estimate(1e3 * ours)}
            row["ns per link"] = estimate(1e9 * ours / (4 * extent**4 * updates))
            row["times JAX alone"] = ratio(in_jax, ours)
            for seconds in theirs:
                row[f"times {options.commit}"] = ratio(seconds, ours)
                row[f"JAX alone, times {options.commit}"] = ratio(seconds, in_jax)
            rows.append(row)
            if name in LARGER and not options.quick:
                small, large = take_turns([(name, extent, {}), (name, 2 * extent, {})], 6)
                volumes.append({"work": label, "16⁴ / 8⁴": ratio(large / 16, small)})
    yield Table("The main jobs on one core", rows, plot="times JAX alone")
    if volumes:
        yield Table("The time for one link, by volume", volumes)
