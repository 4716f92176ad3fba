"""The command line's speed with 16 staple layers, and how soon it starts."""

import argparse
import collections
import os
import tempfile
from collections.abc import Iterator
from typing import Any
from unittest import mock

import numpy as np

from benchmarks.results import Table
from benchmarks.timing import command, estimate, python, ratio

BATCH = 4


def _measure(options: argparse.Namespace, sweeps: int, steps: int, n: int) -> dict[str, Any]:
    settings = [f"flow.sweeps={sweeps}", f"train.steps={steps}", f"train.batch={BATCH}"]
    small, large = ("4x4", "8x8") if options.quick else ("4^4", "8^4")
    settings += [f"train.lattice={small}", *["target.group=u1"] * options.quick]
    with tempfile.TemporaryDirectory() as folder:
        training = command("train", "su3-4d", "--out", folder, settings=settings)
        sample = "sample", folder, "--lattice", large, "--precision", options.precision
        sampling = command(*sample, "-n", n)
    return {
        "training on 4⁴, samples/s": BATCH / training["seconds_per_step"],
        "sampling on 8⁴, samples/s": 1 / sampling["seconds_per_sample"],
        "sampling on 8⁴, peak GB": sampling["peak_gb"],
        "compiling both, s": training["compile_seconds"] + sampling["compile_seconds"],
    }


def start(options: argparse.Namespace) -> Iterator[Table]:
    """Whole commands that do next to no work, with an empty cache and again with a full one."""
    commands = {"heatbath": ["--lattice", "8^4", "--beta", 6, "-n", 2, "--thermalisation", 0]}
    if not options.quick:
        commands["sample"] = ["su3-4d", "--lattice", "8^4", "-n", 2]
        commands["train"] = ["su3-4d", "--set", "train.steps=1", "--out"]
    rows = []
    for name, arguments in commands.items():
        with tempfile.TemporaryDirectory() as folder:
            settings = {"JAX_ENABLE_COMPILATION_CACHE": "true", "XDG_CACHE_HOME": folder}
            with mock.patch.dict(os.environ, settings):
                first, *later = (
                    command(name, *arguments, *[f"{folder}/{k}"] * (name == "train"))[
                        "wall_seconds"
                    ]
                    for k in range(3 if options.quick else 5)
                )
        rows.append({"command": name, "first, s": first, "repeated, s": estimate(later)})
    yield Table("From starting a command to its end", rows)


def cores(options: argparse.Namespace) -> Iterator[Table]:
    """A command inherits this process's cores, and gives them all to its one field."""
    if not hasattr(os, "sched_setaffinity"):
        return
    settings = ["train.batch=1", "train.steps=16", "train.lattice=8^4"]
    settings += ["train.lattice=8x8", "target.group=u1"] * options.quick
    available = os.sched_getaffinity(0)

    def seconds_on(chosen: set[int]) -> float:
        os.sched_setaffinity(0, chosen)
        with tempfile.TemporaryDirectory() as folder:
            found = command("train", "su3-4d", "--out", folder, settings=settings)
        os.sched_setaffinity(0, available)
        return found["seconds_per_step"]

    turns = range(2 if options.quick else 4)
    one, every = np.array([[seconds_on({min(available)}), seconds_on(available)] for _ in turns]).T
    row = {"one core, s": estimate(one), "times as fast on all": ratio(one, every)}
    yield Table("A training step of `su3-4d` on one field of 8⁴", [row])


def run(options: argparse.Namespace) -> Iterator[Table]:
    figures = collections.defaultdict(list)
    for _ in range(2 if options.quick else 3):
        row = _measure(options, sweeps=1, steps=50, n=32)
        training, sampling, _, compiling = row.values()
        if options.yardstick:
            other = python(options.yardstick, "--steps", 20, "--n", 12)
            row["training / yardstick"] = training * other["train_seconds_per_sample"]
            row["sampling / yardstick"] = sampling * other["seconds_per_sample"]
        if not options.quick:
            deep = _measure(options, sweeps=8, steps=1, n=2)
            row["compiling 128 layers / 16"] = deep["compiling both, s"] / compiling
        for name, value in row.items():
            figures[name].append(value)
    rows = [{"figure": name, "mean": estimate(values)} for name, values in figures.items()]
    yield Table("16 staple layers from the command line", rows)
