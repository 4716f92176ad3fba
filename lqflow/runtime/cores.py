"""The CPU cores that this process may use, and their role as JAX's devices.

The command line needs these before JAX starts, so importing this module does not import JAX.
"""

import functools
import math
import os

from lqflow.runtime import cgroups

_HOUR = 3600
_WEEK = 7 * 24 * _HOUR

# XLA's defaults are 20 seconds to a warning, 40 to an abort, and 30 minutes between processes.
_COLLECTIVE_SECONDS = {
    "xla_cpu_collective_call_warn_stuck_timeout_seconds": _HOUR,
    "xla_cpu_collective_call_terminate_timeout_seconds": _WEEK,
    "xla_cpu_collective_timeout_seconds": _WEEK,
}


def usable_cores() -> int:
    """The cores that this process may run on, or fewer if a container rations its CPU time."""
    if hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    else:
        cores = os.cpu_count() or 1
    return min([cores, *_rationed_cores()])


@functools.cache
def _rationed_cores() -> list[int]:
    return [math.ceil(quota) for quota in cgroups.cpu_quotas()]


def default_cpu_devices(fields: int | None = None) -> int | None:
    """One device for each core, up to the number of `fields`. None if the environment decides.

    Sharding gains more than threads do. But a device with no field of its own would work on
    padding, while the kernels can share one field out among the cores that are left.
    """
    if "JAX_NUM_CPU_DEVICES" in os.environ or "device_count" in os.getenv("XLA_FLAGS", ""):
        return None
    return min(usable_cores(), fields) if fields and fields > 0 else usable_cores()


def wait_for_slow_cores() -> None:
    """Let CPU devices wait for one another in a collective. This has no effect once JAX runs.

    One step on a large lattice takes minutes, so a core that is a little slower or busier than
    the others falls far behind them. A dead process is still found, by its missing heartbeat.
    """
    from lqflow.runtime import jax_internals

    jax_internals.set_default_xla_flags(_COLLECTIVE_SECONDS)
