"""Each shipped model is what its preset describes, and keeps its quality on a small lattice."""

import dataclasses
import math
import warnings

import numpy as np
import pytest

import lqflow
from lqflow.config.catalogue import shipped_models
from lqflow.config.reading import read_config
from lqflow.io.description import describe
from lqflow.lattice.extents import parse_lattice
from lqflow.models.model import without_layers
from tests import reference
from tests.helpers import KEY, assert_agrees, slow

pytestmark = pytest.mark.usefixtures("optimised")

# name: the lattice, and the ESS to beat on one that is so many times larger
GOALS = {
    "spectral-4d-best": ("4^4", 0.75, 16),
    "residual-4d-best": ("4^4", 0.30, 16),
    "spectral-4d": ("4^4", math.exp(-0.15), 1),
    "su3-4d-beta2": ("4^4", 0.60, 16),
    "su2-2d-beta2.2": ("8x8", 0.87, 4),
    "su2-2d-beta2.7": ("8x8", 0.68, 4),
    "su3-2d-beta4": ("8x8", 0.98, 4),
    "su3-2d-beta5": ("8x8", 0.88, 4),
    "su3-2d-beta6": ("8x8", 0.90, 4),
    "su3-2d-beta8": ("8x8", 0.23, 4),
}
QUICK = {"spectral-4d-best", "residual-4d-best"}


@pytest.mark.slow
def test_shipped_models_are_those_of_their_presets_and_are_small():
    for name in shipped_models():
        model, config = lqflow.load(name), read_config(name)
        flow = config.build_flow()
        if config.flow.stochastic:
            flow = config.flow.stochastic.build(flow, 4, config.prior.defect.size)
            flow = dataclasses.replace(flow, schedule=model.flow.schedule)
        if config.flow.source:
            flow = config.flow.source.build(flow.layer, 4)
        parts = flow, config.prior.build(config.target, ()), config.target.build(())
        assert describe((model.flow, model.prior, model.action)) == describe(parts), name
    assert sum(path.stat().st_size for path in shipped_models().values()) < 10e6


@pytest.mark.parametrize("name", [name if name in QUICK else slow(name) for name in GOALS])
def test_a_model_has_the_variance_that_its_goal_needs_and_gives_the_exact_log_z(name):
    (lattice, ess, times), model = GOALS[name], lqflow.load(name)
    volume, beta = math.prod(parse_lattice(lattice)), model.action.beta
    count = 128 if name in QUICK else 400
    samples = lqflow.sample(KEY, model, lattice, count, precision="single")
    assert samples.log_weight_variance.value < -math.log(ess) / times
    if "2d" in name:
        assert_agrees(samples.log_z, reference.log_z_2d(model.prior.group.n, beta, volume), 0.03)
    else:
        assert_agrees(samples.log_z, reference.STRONG_COUPLING[beta][1] * 6 * volume, 0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "count", "ess"), [("schwinger-8", 10_000, 0.6), ("schwinger-16", 20_000, 0.15)]
)
def test_the_schwinger_flows_reach_their_goals(name, count, ess):
    observables = {"χ": lambda u: lqflow.topological_charge(u) ** 2 / 256}
    model = lqflow.load(name)
    found = lqflow.sample(
        KEY, model, n=count, batch=100, observables=observables, precision="single"
    )
    assert found.ess.value > ess
    assert found.ess.warnings == ()
    if name == "schwinger-16":  # Albergo et al., arXiv:2202.11712
        assert_agrees(found.reweighted["χ"], 0.003875, 0.00012)


@pytest.mark.slow
def test_the_qcd_flow_has_the_same_weights_with_random_sources_as_with_the_determinant():
    model = lqflow.load("qcd-4d")
    gauge, quarks = model.action.terms
    exactly = dataclasses.replace(model, action=gauge + lqflow.Quarks(quarks.dirac))
    noisy, exact = (lqflow.sample(KEY, each, n=48, precision="single") for each in (model, exactly))
    assert noisy.ess.value > 0.95
    errors = noisy.log_weights - exact.log_weights
    assert_agrees(lqflow.estimate(np.exp(errors)), 1, 0.01)
    assert errors.var() == pytest.approx(noisy.log_weight_noise.value, 0.6)


@pytest.mark.slow
def test_the_u1_flow_moves_the_charge_where_chains_freeze():
    charge = lqflow.topological_charge
    observables = {"Q": charge, "Q²": lambda u: charge(u) ** 2}
    samples = lqflow.sample(KEY, lqflow.load("u1-2d-beta7"), n=8000, observables=observables)
    assert samples.metropolis["Q"].tau_int < 10
    assert_agrees(samples.reweighted["Q²"], reference.charge_squared_2d(7.0, 256), 0.06)
    assert_agrees(samples.log_z, reference.log_z_2d(1, 7.0, 256), 0.03)


@pytest.mark.slow
def test_the_best_shift_flow_takes_an_ensemble_whose_extents_are_no_multiples_of_4(tmp_path):
    model, files = lqflow.load("su3-4d-shift-best"), tmp_path / "files"
    prior = dataclasses.replace(model.prior, updates=2, thermalisation=60)
    lqflow.ensemble_run(prior, files, "6^3x10", 64, seed=0, batch=2, precision="single")
    with pytest.raises(lqflow.InputError, match="su3-4d-shift-best"):
        lqflow.apply_run(lqflow.load("su3-4d-shift"), files, tmp_path / "refused")
    found = lqflow.apply_run(model, files, tmp_path / "out", format="none", precision="single")
    assert found.log_weight_variance.value < found.log_weight_variance_without_flow.value / 3
    assert_agrees(found.log_z_without_flow, found.log_z.value, 0.1)


@pytest.mark.slow
def test_the_slice_flow_cuts_the_variance_on_a_lattice_that_it_never_saw():
    model = lqflow.load("su3-4d-slice")
    prior = dataclasses.replace(model.prior, updates=2, thermalisation=60)
    options = {"lattice": "6^3x8", "n": 60, "chains": 2, "precision": "single"}
    with warnings.catch_warnings(action="ignore", category=lqflow.StatisticsWarning):
        found = lqflow.correlate(prior, model, **options)
    assert found.gain[2:5].mean() > 20
    for distance in 0, 1:
        assert_agrees((found.correlator - found.without_flow)[distance], 0, 2e-5)


@pytest.mark.slow
def test_the_layers_at_the_defect_cut_the_variance_on_a_lattice_that_they_never_saw():
    model = lqflow.load("su3-4d-defect")
    prior = dataclasses.replace(model.prior, updates=1, thermalisation=40)
    model = dataclasses.replace(model, prior=prior, lattice=(6, 6, 6, 10))
    with warnings.catch_warnings(action="ignore", category=lqflow.StatisticsWarning):
        ours, plain = (
            lqflow.sample(KEY, each, n=64, batch=2, precision="single")
            for each in (model, without_layers(model))
        )
    assert ours.log_weight_variance.value < plain.log_weight_variance.value / 3
    # For weights that are log-normal, ⟨log w⟩ + var / 2 is ln Z.
    expected = plain.log_weights.mean() + plain.log_weight_variance.value / 2
    assert ours.log_z.value == pytest.approx(expected, abs=1.5)
