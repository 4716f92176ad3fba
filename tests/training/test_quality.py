"""Each kind of layer trains, in seconds, to a figure that a wrong map or gradient would miss."""

import jax
import optax
import pytest

import lqflow
from tests import reference
from tests.helpers import KEY, assert_agrees, slow

CHECKERBOARD = lqflow.LinkMask(2, width=2)
IN_TURN = {"choices": lqflow.active_loop_choices(CHECKERBOARD), "bins": 3}
NETWORK = lqflow.Context(lqflow.Network(channels=[4]), ["rectangle"])
LINEAR = lqflow.Potential([(1, 2, -1, -2), (1, -2, -1, 2)], lambda c, t: c @ t.real, size=2)

# name: layer, learning rate, the largest var(log w). With no flow that is 2.
CASES = {
    "staple": (lqflow.Staple(lqflow.LinkMask(2), stout=0.01, nonlinear=True), 0.02, 0.002),
    "spectral": (lqflow.Spectral(CHECKERBOARD, "su3", **IN_TURN), 0.01, 0.015),
    "learned": (lqflow.Spectral(CHECKERBOARD, "su3", learned=True, **IN_TURN), 0.01, 0.01),
    "residual": (lqflow.PlaquetteResidual(CHECKERBOARD), 0.03, 0.01),
    "gradient": (lqflow.GradientResidual(CHECKERBOARD, LINEAR), 0.03, 0.02),
    "network": (lqflow.PlaquetteResidual(CHECKERBOARD, NETWORK), 0.01, 0.01),
}


@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize("case", [case if case == "learned" else slow(case) for case in CASES])
def test_a_brief_training_reaches_its_figure(case):
    layer, rate, largest = CASES[case]
    flow = lqflow.Stack(layer, sweeps=4)
    params = jax.jit(flow.init)(KEY)
    model = lqflow.Model(flow, params, lqflow.Haar("su3"), lqflow.Wilson(1.5), (4, 4))
    optimizer = optax.adam(optax.cosine_decay_schedule(rate, 300), b2=0.95)
    samples = lqflow.sample(KEY, lqflow.train(KEY, model, optimizer, steps=300)[0], n=1000)
    assert samples.log_weight_variance.value < largest
    assert_agrees(samples.log_z, reference.log_z_2d(3, 1.5, 16), 0.02)
