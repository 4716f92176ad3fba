"""The benchmark suite. Run `python -m benchmarks --help` from the root of the project."""

import os

from lqflow.cli.machine import start_jax

# A cache would hide the time that compiling takes, here and in the commands that we start.
os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
start_jax()  # before any section makes an array
