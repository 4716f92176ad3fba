"""A stochastic flow from β = 1 to 1.5, and the same protocol without its layers.

Arguments change the preset, as in `python examples/su3_4d_snf.py flow.stochastic.levels=8`.
"""

import dataclasses
import sys

import jax

import lqflow

model = lqflow.train_run("su3-4d-snf", "runs/su3-4d-snf", sys.argv[1:]).model
print(lqflow.sample(jax.random.key(0), model, n=256))
no_layers = lqflow.StochasticFlow(None, levels=32, overrelaxation=0)
print(
    lqflow.sample(jax.random.key(0), dataclasses.replace(model, flow=no_layers, params=()), n=256)
)
