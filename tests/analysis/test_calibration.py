"""A quick version of `python -m benchmarks calibration`, and the same on synthetic numbers."""

import numpy as np
import pytest
import scipy.signal

import lqflow
from tests import reference
from tests.helpers import slow


@pytest.fixture
def calibration(monkeypatch):
    monkeypatch.setattr("lqflow.cli.machine.start_jax", lambda: None)
    monkeypatch.setenv("JAX_ENABLE_COMPILATION_CACHE", "true")  # which the import changes
    from benchmarks import calibration

    return calibration


def assert_calibrated(pulls):
    assert 0.6 < np.mean(pulls < 1) < 0.8
    assert np.mean(pulls > 3) < 0.02


def test_the_exact_values_agree_with_the_bessel_sums(calibration):
    assert calibration.log_z(2.0, 16) == pytest.approx(reference.log_z_2d(1, 2.0, 16))
    assert calibration.exact(0.0, 24)["charge²"] == pytest.approx(24 / 12, rel=1e-5)


@pytest.mark.parametrize("sampler", ["heatbath", slow("flow"), slow("reweighted ensemble")])
def test_samplers_cover_the_exact_answers_or_warn(sampler, calibration, optimised):
    easy, middle, *_, hopeless = (each for each in calibration.cases() if each.sampler == sampler)
    runs = (easy, 200), (middle, 40), (hopeless, 10)
    pulls, warned = zip(*(calibration.pulls(*each) for each in runs), strict=True)
    assert_calibrated(np.concatenate(pulls))
    assert warned[0] < 0.05
    assert warned[2] == 1


def chains_of(rng, tau, length, chains):
    a = (2 * tau - 1) / (2 * tau + 1)
    noise = rng.normal(size=(length + int(10 * tau), chains))
    return scipy.signal.lfilter([1], [1, -a], noise, axis=0)[-length:].ravel()


@pytest.mark.parametrize(("length", "chains"), [(400, 1), (25, 4), (64, 16), (4, 64)])
def test_chains_from_white_to_frozen_cover_their_mean_or_warn(length, chains):
    rng, pulls, warned = np.random.default_rng(0), [], {}
    for tau in 0.5, 1, 2, 4, 10, 30, 300:
        series = (chains_of(rng, tau, length, chains) for _ in range(200))
        found = [lqflow.estimate(each, chains, warn=False) for each in series]
        pulls += [abs(each.value) / each.error for each in found if not each.warnings]
        warned[tau] = np.mean([bool(each.warnings) for each in found])
    assert_calibrated(np.array(pulls))
    assert warned[0.5] < 0.05 < 0.95 < warned[300]


@pytest.mark.parametrize("n", [128, 1024])
def test_log_normal_weights_cover_their_exact_figures_or_warn(n):
    rng, pulls, warned = np.random.default_rng(0), [], {}
    for variance in 0.1, 0.3, 0.6, 1, 1.5, 2, 3, 6:
        runs = rng.normal(size=(200, n))
        weights = [lqflow.Weights(variance**0.5 * x, warn=False) for x in runs]
        warned[variance] = np.mean([w.uneven for w in weights])
        for w, x in zip(weights, runs, strict=True):
            found = w.log_z, w.ess, w.log_variance, w.mean(x)
            truths = variance / 2, np.exp(-variance), variance, variance**0.5
            if not w.uneven:
                pulls.append(
                    [abs(e.value - t) / e.error for e, t in zip(found, truths, strict=True)]
                )
    for each in np.transpose(pulls):
        assert_calibrated(each)
    assert warned[0.3] < 0.05 < 0.95 < warned[6]
