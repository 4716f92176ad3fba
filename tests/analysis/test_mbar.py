"""MBAR against exact values, and its errors by coverage."""

import numpy as np
import pytest
import scipy.signal

import lqflow
from tests import reference
from tests.helpers import KEY, assert_agrees, assert_close, slow

OFFSET = 1e7  # an action of a large lattice


def gaussians(seed, centres, n=400, rho=0.0, chains=2):
    """S = (x - μ)²/2 - μ²/2 - μ OFFSET, so ln Z is μ²/2 + μ OFFSET."""
    rng = np.random.default_rng(seed)
    found = {}
    for k, centre in enumerate(centres):
        noise = rng.normal(size=(200 + (n + 20 * (k // 2)) // chains, chains))
        x = scipy.signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], noise, axis=0)[200:].ravel()
        found[centre] = {"x": lqflow.estimate(centre + x, chains, warn=False)}
    return found


def action(centre, samples):
    return samples["x"] ** 2 / 2 - centre * (samples["x"] + OFFSET)


@pytest.mark.parametrize(("rho", "n"), [(0.0, 400), slow(0.8, 2000)])
def test_errors_cover_the_exact_values(rho, n):
    pulls = []
    warned = 0
    for seed in range(120):
        mbar = lqflow.MBAR(gaussians(seed, [0.0, 1.5, 3.0], n, rho), action, warn=False)
        first, second = mbar.mean("x", 2.2), mbar.mean(lambda s: s["x"] ** 2, 2.2)
        found = [mbar.log_z(2.2) - 2.2 * OFFSET, first, second - first**2]
        exact = [2.2**2 / 2, 2.2, 1]
        pulls.append([(a.value - b) / a.error for a, b in zip(found, exact, strict=True)])
        warned += any(each.warnings for each in found)
    assert warned < 12
    assert_close(np.std(pulls, 0), 1, 0.17)
    assert np.mean(np.abs(pulls) < 2) > 0.92


def test_one_ensemble_is_plain_reweighting_and_a_list_gives_an_array():
    ensembles = gaussians(0, [0.0], 2000)
    x = ensembles[0.0]["x"].samples
    found = lqflow.MBAR(ensembles, action).mean("x", np.array([0.1, 0.3]))
    plain = lqflow.Weights(0.3 * x, 2).mean(x)
    assert_close([found.value[1], found.error[1]], [plain.value, plain.error], 1e-6)


@pytest.mark.slow
def test_heatbath_ensembles_give_the_exact_free_energy():
    def means(beta):
        return lqflow.sample_prior(KEY, lqflow.Heatbath("su2", beta), "4x4", 2000)

    ensembles = {beta: means(beta) for beta in (1.0, 1.8, 2.6)}
    mbar = lqflow.MBAR(ensembles, lambda beta, samples: -16 * beta * samples["plaquette"])
    exact = reference.log_z_2d(2, 2.2, 16) - reference.log_z_2d(2, 1.0, 16)
    assert_agrees(mbar.log_z(2.2), exact, 0.05)
    assert_agrees(mbar.mean("plaquette", 2.2), reference.plaquette_2d(2, 2.2, 16), 0.003)


def test_a_far_coupling_and_a_gap_are_warned_of():
    with pytest.warns(lqflow.StatisticsWarning, match="too few independent samples near 4.0"):
        far = lqflow.MBAR(gaussians(0, [0.0, 1.0]), action).mean("x", [0.5, 4.0])
    assert "unreliable" in str(far)
    with pytest.warns(lqflow.StatisticsWarning, match="overlap too little"):
        lqflow.MBAR(gaussians(0, [0.0, 6.0]), action).log_z(6.0)


def test_bad_ensembles_are_refused():
    x = np.random.default_rng(0).normal(size=400)
    for ensembles, function, message in [
        (gaussians(0, [0.0, 60.0]), action, "overlap"),
        ({0.0: {"x": lqflow.Weights(0.1 * x).mean(x)}}, action, "have weights"),
        ({0.0: {"y": lqflow.estimate(x)}}, action, r"have \['y'\], not 'x'"),
        ({0.0: {"x": x}}, action, "a dict of estimates"),
        (gaussians(0, [0.0]), lambda _, samples: samples["x"][:5], "5 values for 400 samples"),
    ]:
        with pytest.raises(lqflow.InputError, match=message):
            lqflow.MBAR(ensembles, function)


@pytest.mark.parametrize("factor", [0.1, 2, -1])
def test_an_action_with_a_wrong_factor_is_warned_of(factor):
    ensembles = gaussians(0, [0.0, 1.0, 2.0])
    mbar = lqflow.MBAR(ensembles, lambda centre, samples: -factor * centre * samples["x"])
    with pytest.warns(lqflow.StatisticsWarning) as caught:
        mbar.mean("x", 0.5)
    assert any("does not follow this action" in str(each.message) for each in caught)
