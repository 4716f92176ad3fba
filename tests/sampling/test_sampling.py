from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import lqflow
from tests import reference
from tests.helpers import KEY, assert_agrees, assert_close, random_params, slow, small_model


@pytest.mark.parametrize(
    ("n", "beta", "plaquette", "log_z"),
    [
        (1, 2.0, 0.697774658, 0.823993541),
        (2, 2.2, 0.464479025, 0.553934564),
        (3, 5.0, 0.353954437, 0.847056805),
    ],
)
def test_the_character_sum_has_the_known_infinite_volume_limit(n, beta, plaquette, log_z):
    assert_close(reference.log_z_2d(n, beta, 100) / 100, log_z, 1e-8)
    assert_close(reference.plaquette_2d(n, beta, 100), plaquette, 1e-7)


@pytest.mark.parametrize(
    ("name", "beta"), [("u1", 0.8), ("su2", 1.5), ("su3", 2.5), slow("su4", 3.0)]
)
def test_log_z_and_plaquette_equal_the_exact_values_in_two_dimensions(name, beta):
    group = lqflow.Group(name)
    stout = beta / (4 * group.dimension)
    flow = lqflow.Stack(lqflow.Staple(lqflow.LinkMask(2), smearing=0, stout=stout))
    model = lqflow.Model(flow, flow.init(KEY), lqflow.Haar(group), lqflow.Wilson(beta))
    samples = lqflow.sample(KEY, model, (4, 4), 4000)
    assert_agrees(samples.log_z, reference.log_z_2d(group.n, beta, 16), 0.02)
    for estimates in samples.reweighted, samples.metropolis:
        assert_agrees(estimates["plaquette"], reference.plaquette_2d(group.n, beta, 16), 0.01)
    assert not samples.log_z_is_ratio


@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize(("name", "ess"), [("su3-4d", 0.97), slow("su3-4d-best", 0.997)])
def test_shipped_model_gives_the_strong_coupling_series_on_a_lattice_it_never_saw(name, ess):
    samples = lqflow.sample(KEY, lqflow.load(name), "4x4x4x8", 200)
    plaquette, log_z = reference.STRONG_COUPLING[1.0]
    assert_agrees(samples.log_z, log_z * 6 * 512, 0.02)
    assert_agrees(samples.reweighted["plaquette"], plaquette, 4e-4)
    assert samples.ess.value > ess
    assert samples.acceptance > 0.85


def test_an_action_of_ones_own_trains_and_gives_its_exact_partition_function():
    def doubled_charge(u):
        assert u.shape == (4, 4, 2, 1, 1), "an action sees one field at a time"
        return -0.7 * (lqflow.wilson_line(u, (1, 2, -1, -2)) ** 2).real.sum()

    untrained = small_model(action=doubled_charge)
    model, history = lqflow.train(KEY, untrained, optax.adam(0.05), (4, 4), steps=200, batch=16)
    assert (
        history["log_weight_variance"][-20:].mean() < history["log_weight_variance"][:5].mean() / 4
    )
    samples = lqflow.sample(KEY, model, n=4000, observables={"action": doubled_charge})
    assert_agrees(samples.log_z, reference.log_z_2d(1, 0.7, 16), 0.02)
    assert_agrees(samples.reweighted["action"], -0.7 * 16 * reference.plaquette_2d(1, 0.7, 16), 0.1)


def test_samples_do_not_depend_on_the_batch_and_carry_the_right_weights():
    model = small_model("su2", beta=0.5)
    batches = list(lqflow.Stream(KEY, model, n=7, batch=3))
    assert [len(batch.u) for batch in batches] == [3, 3, 1]
    u = np.concatenate([batch.u for batch in batches])
    assert u.dtype == np.complex128
    log_q = model.flow.inverse(model.params, u)[1]
    expected = [-reference.wilson_action(each, 0.5) for each in u] - np.asarray(log_q)
    samples = lqflow.sample(KEY, model, n=7)
    assert_close(samples.log_weights, expected)
    for plaquettes in samples.values["plaquette"], samples.reweighted["plaquette"].samples:
        assert_close(plaquettes, [lqflow.plaquette(each) for each in u])


def test_uneven_weights_warn():
    with pytest.warns(lqflow.StatisticsWarning, match="too uneven"):
        samples = lqflow.sample(KEY, small_model(beta=5.0), n=100, precision="single")
    assert "too uneven" in samples.warnings[0]


def test_no_results_come_from_a_broken_flow_or_action():
    model = small_model()
    with pytest.raises(lqflow.FlowError, match="Lipschitz"):
        lqflow.sample(KEY, replace(model, params=random_params(model.flow, 5.0)), n=8)
    with pytest.raises(lqflow.FlowError, match="not finite"):
        lqflow.sample(KEY, replace(model, action=lambda u: jnp.log(lqflow.plaquette(u))), n=8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": 1}, "two or more"),
        ({"n": 10**13}, "GB of memory"),
        ({"lattice": "100000x100000"}, "GB of memory"),
        ({"lattice": "3x4"}, "do not fit"),
        ({"precision": "half"}, "'single' or 'double'"),
        ({"batch": 0}, "batch"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(lqflow.InputError, match=message):
        lqflow.sample(jax.random.key(0), small_model(), **options)
