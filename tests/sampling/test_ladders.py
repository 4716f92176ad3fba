import numpy as np
import pytest
import scipy.signal

import lqflow
from lqflow.sampling.measurements import means


def shuffled(rng, n, tau, replicas=12):
    """Each replica has a slow charge of its own, and each sample is that of any one of them."""
    keep = np.exp(-1 / tau)
    noise = rng.normal(size=(n, replicas)) * np.sqrt(1 - keep**2)
    noise[0] = rng.normal(size=replicas)
    charges, which = scipy.signal.lfilter([1], [1, -keep], noise, 0), rng.integers(replicas, size=n)
    ladder = {"swap_acceptance": np.full((n, 1), 0.3), "ladder": np.tile([0.0, 1], (n, 1))}
    ladder |= {"round_trip_rate": np.ones(n), "replica": which}
    return {"Q": charges[np.arange(n), which], **ladder}


@pytest.mark.parametrize("tau", [2, 200])
def test_errors_cover_the_truth_when_swaps_are_far_quicker_than_the_charge(tau):
    rng = np.random.default_rng(0)
    runs = [shuffled(rng, 2000, tau) for _ in range(150)]
    ours = np.mean([abs(q.value) < q.error for q in (means(run, None, 1)["Q"] for run in runs)])
    assert 0.58 < ours < 0.8
    naive = (lqflow.estimate(run["Q"], 1, warn=False) for run in runs)
    assert (np.mean([abs(q.value) < q.error for q in naive]) < 0.55) == (tau == 200)


def test_replicas_that_are_each_frozen_are_not_taken_for_a_charge_that_moves():
    run = shuffled(np.random.default_rng(0), 2000, 1e7)
    assert means(run, None, 1)["Q"].warnings
    assert not lqflow.estimate(run["Q"], 1, warn=False).warnings
