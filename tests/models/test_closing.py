"""Stochastic flows from an open defect to the periodic theory, and their schedules."""

import dataclasses
import warnings

import jax
import numpy as np
import pytest
from scipy import integrate, special

import lqflow
from lqflow import Defect
from lqflow.models.model import protocol_of, without_layers
from tests import reference
from tests.helpers import KEY, U1_DEFECT, assert_agrees, assert_close, random_params, slow


@pytest.mark.parametrize(
    ("c1", "layers", "every"),
    [(0, True, 2), (-0.1, False, None), slow(0, True, None), slow(-0.1, True, 1)],
)
def test_levels_on_a_sub_lattice_are_those_on_the_whole_lattice(c1, layers, every):
    defect, u = Defect(2), reference.random_field(0, (16, 20), 2)
    layer = lqflow.Window(lqflow.Staple(lqflow.LinkMask(2, width=2), 0), 2) if layers else None
    updates = {"region": defect.surroundings(2, 0), "all_links_every": every}
    flow = lqflow.StochasticFlow(layer, 4, schedule=[0, 0.1, 1], **updates)
    prior = lqflow.Heatbath("su2", 2.0, c1=c1, defect=defect)
    model = lqflow.Model(flow, random_params(flow, 0.1), prior, lqflow.GaugeAction(2.0, c1))
    quick = jax.jit(lambda u: protocol_of(model).run(KEY[None], model.params, u[None]))(u)
    plain = lqflow.Annealing(model)
    state, step = plain.init(u), jax.jit(plain.step)
    for _ in range(4):
        state, _ = step(KEY, state)
    assert_close(quick.u[0], state.u)
    assert_close(quick.log_weights[0], state.log_weight)
    assert np.allclose(state.u[8, 8], u[8, 8]) == (every is None)


@pytest.mark.usefixtures("optimised")
def test_updates_of_all_links_remove_the_variance_of_frozen_surroundings_and_stay_exact():
    beta, defect = 4.0, Defect(1)
    prior = lqflow.Heatbath("u1", beta, 4, defect=defect)

    def closed(every):
        flow = lqflow.StochasticFlow(
            None, 32, region=defect.surroundings(2, 0), all_links_every=every
        )
        model = lqflow.Model(flow, (), prior, lqflow.Wilson(beta))
        return lqflow.sample(KEY, model, "6x6", 800, observables=lqflow.topology(0))

    with warnings.catch_warnings(action="ignore", category=lqflow.StatisticsWarning):
        frozen = closed(None)
    found = closed(4)
    assert found.log_weight_variance.value < frozen.log_weight_variance.value / 1.5
    exact = reference.charge_squared_2d(beta, 36)
    assert_agrees(found.reweighted["flowed_charge_squared"], exact, 0.05)
    # Without two of its plaquettes, the torus has 34 independent ones.
    assert_agrees(found.log_z, reference.log_z_2d(1, beta, 36) - 34 * np.log(np.i0(beta)), 0.05)


def test_a_schedule_sets_the_couplings_of_the_levels():
    """With no updates the weights of all levels add up to one difference, so look at the first."""
    flow = lqflow.StochasticFlow(None, 4, 0, schedule=[0, 0.2, 1])
    kernel = lqflow.Annealing(lqflow.Model(flow, (), lqflow.Haar("u1"), lqflow.Wilson(1.0)))
    u = reference.random_field(0, (4, 4), 1)
    state, reached = kernel.init(u), []
    for _ in range(4):
        state, _ = jax.jit(kernel.step)(KEY, state)
        reached.append(-state.log_weight / reference.wilson_action(u, 1.0))
    assert_close(reached, [0.1, 0.2, 0.6, 1])


@pytest.mark.parametrize("cut", [True, slow(False)])
@pytest.mark.usefixtures("optimised")
def test_the_schedule_has_equal_steps_in_the_exact_thermodynamic_length(cut):
    """In two dimensions, each plaquette that changes has the variance of a von Mises cosine."""
    beta, grid = 4.0, np.linspace(0, 1, 2001)
    i0, i1, i2 = (special.ive(k, beta * grid) for k in range(3))
    sigma = beta * np.sqrt((2 if cut else 64) * ((i0 + i2) / (2 * i0) - (i1 / i0) ** 2))
    exact = integrate.cumulative_trapezoid(sigma, grid, initial=0)
    prior = lqflow.Heatbath("u1", beta, defect=Defect(1)) if cut else lqflow.Haar("u1")
    schedule, length = lqflow.thermodynamic_schedule(KEY, prior, lqflow.Wilson(beta), "8x8", 1000)
    assert length == pytest.approx(exact[-1], rel=0.04)
    assert_close(np.interp(schedule, grid, exact / exact[-1]), np.linspace(0, 1, 33), 0.02)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_trained_layers_cut_the_variance_and_keep_the_exact_topology_on_a_larger_lattice(tmp_path):
    few = [*U1_DEFECT, "train.steps=5"]
    begun = lqflow.train_run("su3-4d-defect", tmp_path, few).model
    model = lqflow.train_run("su3-4d-defect", tmp_path, U1_DEFECT).model
    assert model.flow.schedule == begun.flow.schedule == lqflow.load(tmp_path).flow.schedule
    model = dataclasses.replace(model, prior=dataclasses.replace(model.prior, updates=12))
    with warnings.catch_warnings(action="error", category=lqflow.StatisticsWarning):
        ours, plain = (
            lqflow.sample(KEY, each, "12x12", 1200, observables=lqflow.topology(0))
            for each in (model, without_layers(model))
        )
    assert ours.log_weight_variance.value < plain.log_weight_variance.value / 1.5
    for found in ours, plain:
        exact = reference.charge_squared_2d(11.0, 144)
        assert_agrees(found.reweighted["flowed_charge_squared"], exact, 0.05)
        assert_agrees(found.log_z, reference.log_z_2d(1, 11.0, 144) - 141 * np.log(np.i0(11)), 0.08)


def with_all_links_every(every):
    return lqflow.StochasticFlow(None, 4, region=Defect(1).surroundings(2), all_links_every=every)


def on_4x4(prior, target, samples=200):
    return lqflow.thermodynamic_schedule(KEY, prior, target, "4x4", samples)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: lqflow.StochasticFlow(None, 2, schedule=[0, 0.5]), "rises from 0 to 1"),
        (lambda: lqflow.StochasticFlow(None, 2, schedule=[0, np.nan, 1]), "rises from 0 to 1"),
        (lambda: lqflow.StochasticFlow(None, 2, schedule="thermodynamic"), "list of numbers"),
        (lambda: on_4x4(lqflow.Heatbath("u1", 1.0), lqflow.Wilson(1.0), 8), "the same action"),
        (lambda: on_4x4(lqflow.Haar("u1"), lqflow.Wilson(1.0), 1), "8 or more"),
        (lambda: lqflow.StochasticFlow(None, 2, hmc_steps=0), "hmc_steps is 1 or more"),
        (lambda: lqflow.StochasticFlow(None, 4, all_links_every=2), "a region confines"),
        (lambda: with_all_links_every(3), "must divide the 4 levels"),
        (lambda: with_all_links_every(0), "must divide the 4 levels"),
        (lambda: Defect(1).surroundings("4x4"), "the number of dimensions"),
        (lambda: with_all_links_every(True), "must divide the 4 levels"),
        (lambda: with_all_links_every(2.0), "must divide the 4 levels"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(lqflow.InputError, match=message):
        mistake()
