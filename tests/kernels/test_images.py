"""Kernels that hold images of a field in their lanes, against the JAX implementation."""

from unittest import mock

import numpy as np
import pytest

import lqflow
from lqflow.kernels import images
from lqflow.lattice.action import couplings_of
from lqflow.mcmc.heatbath import sweeps
from tests import reference
from tests.helpers import KEY, slow
from tests.kernels.compare import check_against_jax, with_pullback

CASES = pytest.mark.parametrize(
    ("n", "batch", "lattice", "action", "dtype"),
    [
        (3, 2, (4, 4, 4), lqflow.Wilson(5.0), np.complex128),
        slow(2, 2, (4, 2, 6, 4), lqflow.Wilson(2.0, defect=lqflow.Defect(2, 0.3)), np.complex64),
        slow(5, 2, (8, 8), lqflow.Symanzik(9.0, open_time=True), np.complex128),
        slow(1, 2, (8, 8, 8), lqflow.Iwasaki(1.0), np.complex64),
    ],
)


@pytest.fixture
def labels():
    """What each kernel that asked for images was given."""
    found = []
    real = images._labels

    def record(*arguments):
        found.append(real(*arguments))
        return found[-1]

    with mock.patch.object(images, "_labels", record):
        yield found
    assert any(found)


def fields(n, batch, lattice, dtype):
    return np.stack([reference.random_field(k, lattice, n) for k in range(batch)]).astype(dtype)


@CASES
def test_staples_with_their_pullback_and_the_flow(n, batch, lattice, action, dtype, labels):
    def moved(u):
        flowed = lqflow.wilson_flow(u, 0.06, 0.03, c1=action.c1, open_time=action.open_time)
        return flowed.u, with_pullback(lambda u: couplings_of(action).staple_sums(u)[1])(u)

    check_against_jax(moved, [fields(n, batch, lattice, dtype)], roundings=100)


@CASES
def test_sweeps(n, batch, lattice, action, dtype, labels):
    def swept(u):
        return sweeps(KEY, u, couplings_of(action), 1, int(dtype == np.complex128 and n < 5))

    check_against_jax(swept, [fields(n, batch, lattice, dtype)], roundings=20_000)
