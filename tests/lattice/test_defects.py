"""Actions with a defect, and the samplers that open and close one."""

import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lqflow
from lqflow import Defect, Region
from lqflow.config.reading import read_config
from lqflow.lattice.action import action_difference
from tests import reference
from tests.helpers import KEY, assert_agrees, assert_close, slow


def plain_action(u, beta, c1, defect):
    """Scaling a link scales each loop by as many factors as it holds of it."""
    scaled = u.copy()
    scaled[(*[slice(defect.size)] * (u.shape[-3] - 1), -1, -1)] *= defect.coupling
    return reference.gauge_action(scaled, beta, c1, False)


@pytest.mark.parametrize(
    ("lattice", "n", "c1", "defect"),
    [
        ((5, 3), 1, -0.331, Defect(3, 0.4)),
        ((3, 2, 3, 2), 2, 0, Defect(2)),
        slow((3, 4, 3), 3, 0.2, Defect(3, 0.7)),
    ],
)
def test_action_and_force_are_those_of_a_field_with_scaled_links(lattice, n, c1, defect):
    action, u = lqflow.GaugeAction(2.0, c1, defect=defect), reference.random_field(0, lattice, n)
    value, force = jax.jit(lambda u: (action(u), lqflow.field_gradient(action, u)))(u)
    assert_close(value, plain_action(u, 2.0, c1, defect))
    omega = 1e-5 * reference.to_algebra(reference.random_field(1, lattice, n))
    up, down = (plain_action(u + sign * omega @ u, 2.0, c1, defect) for sign in (1, -1))
    assert_close((force.conj() * omega).real.sum(), (up - down) / 2, 1e-11)


DEFECT = Defect(2, 0.3)
KERNELS = {
    "heatbath": lqflow.Heatbath("su2", 1.5, 1, c1=-0.1, defect=DEFECT),
    "HMC": lqflow.HMC(lqflow.Wilson(1.5, defect=DEFECT), steps=4),
}


@pytest.mark.parametrize("name", ["heatbath", slow("HMC")])
def test_kernels_sample_an_action_with_a_defect(name):
    assert lqflow.testing.check_kernel(KERNELS[name], "su2", "4x4", steps=4000) is None


@pytest.mark.parametrize("c1", [0, slow(0.1)])
def test_updates_in_a_region_move_all_of_its_links_and_no_others(c1):
    u = reference.random_field(0, (8, 4, 8), 2)
    kernel = lqflow.Heatbath("su2", 1.0, c1=c1).within(Region((-1, 1, 7), (3, 9, 4)))
    moved = jax.jit(kernel.step)(KEY, kernel.init(u))[0].u
    expected = np.zeros((8, 4, 8, 3), bool)
    for x, t in itertools.product((7, 0, 1, 2), repeat=2):
        expected[x, :, t] = True
    np.testing.assert_array_equal((np.asarray(moved) != u).any((-2, -1)), expected)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_closing_a_defect_gives_the_exact_topology_where_the_heatbath_is_frozen():
    beta, defect = 11.0, Defect(2)
    charge = {"Q²": lambda u: lqflow.topological_charge(u) ** 2}
    with pytest.warns(lqflow.StatisticsWarning, match="topological charge"):
        lqflow.sample_prior(KEY, lqflow.Heatbath("u1", beta), "12x12", 500, observables=charge)

    closing = lqflow.StochasticFlow(None, 64, region=defect.surroundings(2, margin=3))
    prior = lqflow.Heatbath("u1", beta, updates=20, overrelaxation=2, defect=defect)
    model = lqflow.Model(closing, (), prior, lqflow.Wilson(beta))
    with warnings.catch_warnings(action="error", category=lqflow.StatisticsWarning):
        found = lqflow.sample(KEY, model, "12x12", 3000, observables=charge)
    assert_agrees(found.reweighted["Q²"], reference.charge_squared_2d(beta, 144), 0.04)
    # Three plaquettes are cut, and the others are then independent.
    log_z_open = 141 * np.log(np.i0(beta))
    assert_agrees(found.log_z, reference.log_z_2d(1, beta, 144) - log_z_open, 0.06)


def test_a_model_with_a_defect_comes_from_a_config_and_survives_saving(tmp_path):
    overrides = ["prior={beta=1.5, defect={size=2}}", "target.defect={size=2, coupling=0.5}"]
    config = read_config("su3-4d-snf", overrides)
    flow = lqflow.StochasticFlow(None, 2, region=Defect(2).surroundings(4, 1))
    model = lqflow.Model(flow, (), config.prior.build(config.target, ()), config.target.build(()))
    lqflow.save(tmp_path / "model", model)
    again = lqflow.load(tmp_path / "model")
    assert again.prior == lqflow.Heatbath("su3", 1.5, defect=Defect(2))
    assert again.action == lqflow.Wilson(1.5, defect=Defect(2, 0.5))
    assert again.flow.region == Region((-1, -1, -1, -2), (4, 4, 4, 4))


def test_apply_says_if_the_files_and_the_prior_differ_in_a_defect(tmp_path):
    cut, whole = lqflow.Heatbath("u1", 1.0, defect=Defect(1)), lqflow.Heatbath("u1", 1.0)
    lqflow.ensemble_run(cut, tmp_path / "cut", "4x4", 8, seed=0)
    model = lqflow.Model(lqflow.StochasticFlow(None, 1), (), whole, lqflow.Wilson(1.0))
    with pytest.warns(lqflow.StatisticsWarning, match="records .* a defect of size 1"):
        lqflow.apply_run(model, tmp_path / "cut", tmp_path / "a", format="none")
    (tmp_path / "cut" / "job.json").unlink()
    (tmp_path / "cut" / "weights.csv").unlink()
    model = lqflow.Model(model.flow, (), cut, model.action)
    with pytest.warns(lqflow.StatisticsWarning, match="no folder records"):
        lqflow.apply_run(model, tmp_path / "cut", tmp_path / "b", format="none")


def closing(prior, target, lattice="4x4", **options):
    return lqflow.Model(lqflow.StochasticFlow(None, 2, **options), (), prior, target, lattice)


CUT = lqflow.Heatbath("u1", 1.0, defect=Defect(2))
CONFINED = CUT.within(Region((0, 0), (2, 2)))


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: Defect(0), "1 or more"),
        (lambda: Defect(1.5), "whole number"),
        (lambda: Defect(1, float("nan")), "between 0 and 1"),
        (lambda: lqflow.Wilson(1.0, defect=2), "such as Defect"),
        (lambda: lqflow.Wilson(1.0, open_time=True, defect=DEFECT), "one of the two"),
        (
            lambda: closing(CUT, lqflow.Wilson(1.0, defect=Defect(5))),
            "largest that does has size 4",
        ),
        (lambda: closing(CUT, CUT.action, region=DEFECT.surroundings(3)), "2 dimensions"),
        (lambda: closing(CUT, CUT.action, region=2), "is an lqflow.Region"),
        (lambda: Region((0, 0), (2, 0)), "positive extent"),
        (lambda: Region(0, 2), "two lists"),
        (
            lambda: lqflow.sample_prior(KEY, lqflow.MarkovChains("u1", CONFINED), "4x4"),
            "region alone",
        ),
        (lambda: read_config("su3-4d", ["prior.defect.size=2"]), "needs prior.beta"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(lqflow.InputError, match=message):
        mistake()


@pytest.mark.parametrize(("lattice", "size"), [((4, 6, 4), 2), ((4, 4), 3), slow((2, 2, 2), 2)])
@pytest.mark.parametrize("c1", [0.0, -0.3])
def test_a_change_of_the_defect_alone_is_the_difference_of_the_actions(lattice, size, c1):
    u = jnp.stack([reference.random_field(seed, lattice, 2) for seed in range(2)])
    periodic = lqflow.GaugeAction(2.0, c1)
    weak, strong = (periodic.with_defect(size, coupling) for coupling in (0.2, 0.7))
    for first, second in (weak, strong), (periodic, weak):
        assert_close(action_difference(first, u, second, u), first(u) - second(u), 1e-10)
