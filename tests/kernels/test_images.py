"""Kernels that hold images of a field in their lanes, against the JAX implementation."""

from unittest import mock

import jax
import numpy as np
import pytest

import lqflow
from lqflow.flows.frozen import Frozen
from lqflow.kernels import dispatch, images
from lqflow.lattice.action import couplings_of
from lqflow.lattice.sites import active_sites
from lqflow.mcmc.heatbath import sweeps
from lqflow.runtime import devices
from tests import reference
from tests.helpers import KEY, slow
from tests.kernels.compare import cast, check_against_jax, native, noise, noise_like, with_pullback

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


def smeared_staples(mask, rounds):
    """Each round of smearing is a stage of one call."""

    def staples(u, sums, smearing):
        return Frozen(u, mask, active_sites(u, mask)).staples(sums, smearing)

    count = 2 * (mask.dims - 1)
    weights = noise(1, (2, 2 * count), False), noise(2, (rounds, mask.dims, count), False) / 4
    return staples, weights


@pytest.mark.parametrize(
    ("n", "batch", "lattice", "rounds", "dtype"),
    [
        (3, 4, (4, 4, 4), 1, np.complex128),
        slow(2, 1, (8, 4, 8, 8), 1, np.complex64),
        slow(4, 6, (4, 4, 8), 2, np.complex128),
    ],
)
def test_smearing_in_stages_with_its_pullback(n, batch, lattice, rounds, dtype, labels):
    staples, weights = smeared_staples(lqflow.LinkMask(len(lattice)), rounds)
    arrays = cast(dtype, fields(n, batch, lattice, dtype), *weights)
    check_against_jax(with_pullback(staples), arrays, roundings=300)


@pytest.mark.slow
@pytest.mark.parametrize("moving", [0, 1, 2])
def test_stages_under_vmap_in_a_scan_and_differentiated_twice(moving, labels):
    """The pullback reads the lanes that the sums have kept, wherever JAX has put them since."""
    staples, weights = smeared_staples(lqflow.LinkMask(3), 1)
    batch = 4 + 4 * moving  # so that no case reuses the trace of another
    u = fields(1, 2 * batch, (4, 4, 4), np.complex128).reshape(2, batch, 4, 4, 4, 3, 1, 1)

    def loss(*arrays):
        def one(total, u):
            return total + (abs(staples(u, *arrays[1:])) ** 2).sum(), None

        mapped = jax.vmap(staples, (0, None, None))(*arrays)
        return jax.lax.scan(one, (mapped.real**3).sum(), arrays[0])[0]

    def derivatives(*arrays):
        return jax.jvp(jax.grad(loss, moving), arrays, noise_like(arrays))

    check_against_jax(derivatives, [u, *weights], roundings=1000, paths=1)


def test_a_pullback_reads_kept_lanes_that_have_lost_their_alignment(labels):
    def misaligned(kept):
        """The first byte counts the bytes before the data."""
        octets = np.array(kept).view(np.uint8)
        moved = np.roll(octets, 1 - int(octets[0]))
        moved[0] = 1
        return moved.view(kept.dtype)

    def call(name, plan, inputs, outputs, real=dispatch.call):
        if name == "line_sums_pullback":
            inputs[-2] = jax.pure_callback(misaligned, inputs[-2], inputs[-2])
        return real(name, plan, inputs, outputs)

    staples = with_pullback(lambda u: couplings_of(lqflow.Wilson(1.0)).staple_sums(u)[1])
    with mock.patch.object(dispatch, "call", call):
        check_against_jax(staples, [fields(2, 8, (2, 6, 4), np.complex128)], paths=1)


@CASES
def test_sweeps(n, batch, lattice, action, dtype, labels):
    def swept(u):
        return sweeps(KEY, u, couplings_of(action), 1, int(dtype == np.complex128 and n < 5))

    check_against_jax(swept, [fields(n, batch, lattice, dtype)], roundings=20_000)


@pytest.mark.parametrize("action", [lqflow.Wilson(6.0), slow(lqflow.Iwasaki(2.5))])
def test_colours_that_take_turns_on_a_large_field_give_what_they_do_one_after_another(action):
    """Many threads leave too little work for a turn, and so they take none."""
    u = lqflow.Group("su3").haar(KEY, (16, 8, 8, 16, 4))
    results = []
    for threads in 1, 64:
        with native(), mock.patch.object(devices, "cores_per_device", return_value=threads):
            results.append(jax.jit(lambda u: sweeps(KEY, u, couplings_of(action), 1, 1))(u))
    np.testing.assert_array_equal(*results)
