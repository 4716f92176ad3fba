from dataclasses import dataclass, replace

import jax
import numpy as np

import lqflow
from tests import reference
from tests.helpers import Mobius, assert_close, assert_trees_close, random_params, small_model

FIELDS = reference.random_field(0, (2, 4), 1, batch=(2,))


def log_weight(model, u):
    return model.log_weights(u, model.flow.watch(model.params, u))


def test_a_model_passes_through_jit_grad_and_pmap():
    model = small_model()
    expected = jax.jit(lambda u: log_weight(model, u))(FIELDS)
    assert_close(jax.jit(log_weight)(model, FIELDS), expected)
    assert_close(jax.pmap(log_weight, in_axes=(None, 0))(model, FIELDS), expected)

    gradient = jax.jit(jax.grad(log_weight))(model, FIELDS[0])
    by_params = jax.jit(jax.grad(lambda p: log_weight(replace(model, params=p), FIELDS[0])))
    assert (gradient.flow, gradient.lattice) == (model.flow, model.lattice)
    assert_trees_close(gradient.params, by_params(model.params))


def test_equal_models_share_a_program_and_others_do_not():
    traced = []
    beta = jax.jit(lambda model: traced.append(model) or model.action.beta)
    assert [beta(small_model(beta=each)) for each in (1.0, 1.0, 2.0)] == [1, 1, 2]
    assert len(traced) == 2


def test_parts_that_hold_arrays_count_by_identity():
    @dataclass(frozen=True)
    class Holder(Mobius):
        signs: np.ndarray

    def model(sign):
        flow = Holder(lqflow.LinkMask(2), np.full(2, sign))
        return lqflow.Model(flow, random_params(flow, 1), lqflow.Haar("u1"), lqflow.Wilson(1.0))

    sign = jax.jit(lambda model: model.flow.signs[0])
    assert [sign(model(1.0)), sign(model(-1.0))] == [1, -1]
