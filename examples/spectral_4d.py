"""The paper's spectral layer, in a deep stack that trains on a laptop.

Arguments change the preset, as in `python examples/spectral_4d.py prior.beta=0.5`.
"""

import sys

import jax

import lqflow

run = lqflow.train_run("spectral-4d", "runs/spectral-4d", sys.argv[1:])
print(lqflow.sample(jax.random.key(0), run.model))
