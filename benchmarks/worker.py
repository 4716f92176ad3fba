"""One of the main jobs on one core, run in turns: python worker.py WORK EXTENT

It uses only the public interface, so it can time any commit. For each line on its input it works
for a moment, and prints the seconds that one unit of the work took.
"""

import os
import sys
import time

_SECONDS_PER_TURN = 0.3
UPDATES, FLOW_STEPS = 4, 5


class Turns:
    """Called after each unit of work. The first, which compiles, is not timed."""

    def __init__(self) -> None:
        self._start, self._units = 0.0, -1

    def __call__(self, *_: object) -> None:
        self._units += 1
        elapsed = time.perf_counter() - self._start
        if elapsed > _SECONDS_PER_TURN:
            print(elapsed / self._units if self._units else "ready", flush=True)
            if not sys.stdin.readline():
                os._exit(0)
            self._start, self._units = time.perf_counter(), 0


def work(name: str, lattice: tuple[int, ...]) -> None:
    import jax
    import optax

    import lqflow

    key, tick, many, dims = jax.random.key(0), Turns(), 10**6, len(lattice)
    mask, haar, action = lqflow.LinkMask(dims), lqflow.Haar("su3"), lqflow.Wilson(1.0)
    if name == "sample":
        lqflow.sample(key, lqflow.load("su3-4d"), lattice, many, batch=1, progress=tick)
    elif name == "staple":
        model = lqflow.load("su3-4d")
        lqflow.train(key, model, optax.adam(1e-4), lattice, steps=many, batch=4, progress=tick)
    elif name.startswith("spectral"):
        flow = lqflow.Stack(lqflow.Spectral(mask, "su3"), sweeps=2)
        model = lqflow.Model(flow, flow.init(key), haar, action, lattice)
        options = {"batch": 4, "estimator": name.removeprefix("spectral-"), "progress": tick}
        lqflow.train(key, model, optax.adam(1e-4), steps=many, **options)
    elif name.startswith("heatbath"):
        theory = ("su6", 24.95) if name.endswith("su6") else ("su3", 6.0)
        prior = lqflow.Heatbath(*theory, UPDATES, overrelaxation=4, thermalisation=2)
        lqflow.sample_prior(key, prior, lattice, many, batch=1, progress=tick)
    elif name == "staple-su6":
        layer = lqflow.Staple(mask, stout=0.02)
        u = lqflow.Group("su6").haar(key, (*lattice, dims))

        @jax.jit
        @jax.value_and_grad
        def loss(params: object, u: jax.Array) -> jax.Array:
            flowed, log_det, lipschitz = layer.watch(params, u)
            return lqflow.link_trace(flowed) - log_det + lipschitz

        params = layer.init(key)
        while True:
            jax.block_until_ready(loss(params, u))
            tick()
    elif name == "wilson-flow":
        jax.config.update("jax_enable_x64", True)
        u = haar.group.haar(key, (*lattice, dims))
        while True:
            jax.block_until_ready(lqflow.wilson_flow(u, 0.02 * FLOW_STEPS))
            tick()


if __name__ == "__main__":
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    work(sys.argv[1], (int(sys.argv[2]),) * 4)
