"""Time compiled functions and whole commands."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from lqflow import Estimate

_SECONDS_PER_TURN = 0.05


class Job:
    """A function compiled for its arguments, so that compiling is timed apart."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self._arguments, start = jax.device_put(arguments), time.perf_counter()
        self.lowered = jax.jit(function).lower(*self._arguments)
        self.compiled = self.lowered.compile()
        self.compile_seconds = time.perf_counter() - start

    def __call__(self) -> Any:
        return jax.block_until_ready(self.compiled(*self._arguments))

    @property
    def bytes_in_and_out(self) -> int:
        memory = self.compiled.memory_analysis()
        return memory.argument_size_in_bytes + memory.output_size_in_bytes

    @property
    def peak_bytes(self) -> int:
        return self.bytes_in_and_out + self.compiled.memory_analysis().temp_size_in_bytes


def in_turn(jobs: Sequence[Job], rounds: int = 7) -> np.ndarray:
    """Seconds of each job in each round. Taking turns lets a busy moment slow them all alike."""

    def seconds(job: Job) -> float:
        start, calls = time.perf_counter(), 0
        while (elapsed := time.perf_counter() - start) < _SECONDS_PER_TURN or not calls:
            job()
            calls += 1
        return elapsed / calls

    return np.array([[seconds(job) for job in jobs] for _ in range(rounds + 1)][1:]).T


def python(*arguments: object, cores: Sequence[int] = ()) -> dict[str, Any]:
    """The JSON that Python prints for these arguments, with the wall time and the peak memory."""
    start, command = time.perf_counter(), [sys.executable, *map(str, arguments)]
    pinned = ["taskset", "-c", ",".join(map(str, cores))] if cores else []
    with subprocess.Popen([*pinned, *command], stdout=subprocess.PIPE, text=True) as process:
        lines = process.stdout.readlines()
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    figures = {key: value for line in lines for key, value in json.loads(line).items()}
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return figures | {"wall_seconds": time.perf_counter() - start, "peak_gb": peak / 1e9}


def command(
    *arguments: object, settings: Sequence[str] = (), cores: Sequence[int] = ()
) -> dict[str, Any]:
    overrides = [word for setting in settings for word in ("--set", setting)]
    return python("-m", "lqflow", *arguments, *overrides, "--json", cores=cores)


def with_error(figures: dict[str, Any], name: str) -> Estimate:
    return Estimate(figures[name], figures[name + "_error"])
