from dataclasses import replace

import distrax
import jax
import numpy as np
import pytest

import lqflow
from tests import reference
from tests.helpers import KEY, assert_agrees, assert_close, small_model

MODEL = small_model(spread=0.5)


def test_bijector_composes_with_distrax():
    bijector = lqflow.FlowBijector(MODEL.flow, MODEL.params, dims=2)
    u = reference.random_field(0, (2, 4), 1, batch=(3,))
    once, first = MODEL.flow.forward(MODEL.params, u)
    twice, second = MODEL.flow.forward(MODEL.params, once)
    chain = distrax.Chain([bijector, bijector])
    moved, log_det = jax.jit(lambda chain, u: chain.forward_and_log_det(u))(chain, u)
    assert_close(moved, twice)
    assert_close(log_det, first + second)
    assert_close(distrax.Inverse(bijector).forward(once), u)


def test_distribution_is_normalised_and_knows_the_density_of_its_samples():
    q = lqflow.ModelDistribution(MODEL, precision="double")
    u, log_q = q.sample_and_log_prob(seed=KEY, sample_shape=(2, 2000))
    assert (u.shape, q.event_shape, q.batch_shape) == ((2, 2000, 2, 4, 2, 1, 1), u.shape[2:], ())
    assert_close(q.log_prob(u), log_q)
    assert log_q.std() > 0.2
    assert_agrees(lqflow.estimate(np.exp(-log_q).ravel()), 1, 0.02)


def test_a_prior_of_unknown_normalisation_is_refused():
    with pytest.raises(lqflow.InputError, match="normalised prior"):
        lqflow.ModelDistribution(replace(MODEL, prior=lqflow.Heatbath("u1", 0.5)))
