"""Write the fixtures of a new format: python -m tests.stored.make tests/stored/format-N

Never run it over the fixtures of a format that has been released.
"""

import shutil
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np

import lqflow
from tests import reference
from tests.helpers import TINY_RUN, random_params

RUN = [*TINY_RUN, "train.precision=double", "train.steps=4", "optimizer.kind=soap"]
SAMPLES = {"n": 4, "batch": 2, "seed": 0}


def field(model):
    return reference.random_field(0, model.lattice, model.prior.group.n)


def every_layer():
    mask = lqflow.LinkMask(2)
    network = lqflow.Network("conv", [2], before=[2], after=[2])
    flow = lqflow.Chain(
        [
            lqflow.Stack(lqflow.Staple(mask, nonlinear=True, scale=0.5)),
            lqflow.Inverse(lqflow.Spectral(mask, "su3", lqflow.Context(network), bins=2)),
            lqflow.PlaquetteResidual(
                mask, lqflow.Context(lqflow.Network("attention", [2], heads=1))
            ),
            lqflow.Staple(mask, 0, context=lqflow.Context(lqflow.Network("separable", [2]))),
        ]
    )
    prior = lqflow.GaugeFiles("su3", lqflow.Symanzik(1.0, open_time=True), "ensemble")
    return lqflow.Model(flow, random_params(flow, 0.1), prior, lqflow.Iwasaki(2.0), (4, 4))


def log_weight(model):
    u = field(model)
    flowed = lqflow.Flowed(*model.flow.forward(model.params, u), 0)
    return np.array([*np.ravel(flowed.u).view(float), model.log_weights(u, flowed)])


def go_on(folder):
    """Extend the stored run and the stored samples, in a copy of their folder."""
    samples = lqflow.sample_run(lqflow.load(folder / "run"), folder / "samples", n=8)
    run = lqflow.train_run(folder / "run" / "config.toml", folder / "run", ["train.steps=7"])
    assert run.resumed_from == 4
    params = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(run.model.params)])
    return {"samples": samples.log_weights, "parameters": params}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    (folder := Path(sys.argv[1])).mkdir()
    lqflow.sample_run(
        lqflow.train_run("su3-4d", folder / "run", RUN).model, folder / "samples", **SAMPLES
    )
    lqflow.save(folder / "every-layer.safetensors", every_layer())
    for lock in folder.glob("*/.lock"):
        lock.unlink()
    for note in folder.rglob("commit_success.txt"):
        note.write_text("")  # Orbax names the absolute path there
    with tempfile.TemporaryDirectory() as scratch:
        outputs = go_on(shutil.copytree(folder, Path(scratch, "copy")))
    np.savez(folder / "outputs.npz", every_layer=log_weight(every_layer()), **outputs)
