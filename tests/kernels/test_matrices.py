import jax
import numpy as np
import pytest
import scipy.linalg

import lqflow
from lqflow.kernels.haar import haar
from lqflow.kernels.layouts import Layout
from lqflow.kernels.matrices import (
    exp,
    move_links,
    product,
    small_exp,
    unitarise,
)
from lqflow.kernels.planar import to_planar
from lqflow.lattice import smoothing
from tests import reference
from tests.helpers import assert_close, slow
from tests.kernels.compare import (
    PRECISIONS,
    cast,
    check_against_jax,
    check_nan_stays_at_its_link,
    noise,
    with_pullback,
)

COUNT = 37
SIZES = pytest.mark.parametrize("n", [1, 2, 3, 4, slow(6)])


def coordinates(n):
    x = noise(1, (max(n * n - 1, 1), COUNT), False)
    return x * np.linspace(0, 3, COUNT) / np.linalg.norm(x, axis=0)


@PRECISIONS
@SIZES
def test_products_equal_jax(n, dtype):
    def all_kinds(a, b, x):
        return (
            product(a, b, Layout.ROWS),
            product(a, b, Layout.ROWS, "dagger", projected=True),
            product(to_planar(a), to_planar(b), Layout.PLANAR, "transposed", projected=True),
            product(a, b, Layout.ROWS, projected=True, taken_from=b),
            product(to_planar(a), x, Layout.PLANAR),
        )

    check_against_jax(all_kinds, cast(dtype, *noise(0, (2, COUNT, n, n)), coordinates(n)))


@PRECISIONS
@SIZES
def test_exponentials_and_their_pullbacks_equal_jax(n, dtype):
    def all_kinds(x, u, small):
        return exp(x), move_links(x, u), small_exp(small), small_exp(small, to_planar(u))

    m, u = noise(0, (2, COUNT, n, n)) / n
    sizes = np.linspace(0, 12, COUNT)[:, None, None]
    steps = [sizes * reference.to_algebra(m), m, 0 * m]
    cases = [cast(dtype, x, u, coordinates(n)) for x in steps]
    check_against_jax(with_pullback(all_kinds), *cases, roundings=200)


@pytest.mark.parametrize("n", [2, 3, 5])
def test_exponential_equals_scipys_at_every_size_and_gives_nan_beyond_its_reach(n):
    x = reference.to_algebra(noise(0, (13, n, n)))
    norms = 10.0 ** np.arange(-4, 9)[:, None, None]
    x *= norms / np.linalg.norm(x, axis=(1, 2), keepdims=True)
    found = np.asarray(lqflow.exp(x))
    assert_close(((found - scipy.linalg.expm(x)) / np.maximum(norms, 1))[:-1], 0, 1e-14)
    assert np.isnan(found[-1]).all()


@PRECISIONS
@SIZES
def test_unitarising_equals_jax(n, dtype):
    swaps = np.resize([np.eye(n), np.roll(np.eye(n), 1, 0)], (COUNT, n, n)) + 0j
    cases = [cast(dtype, m) for m in (noise(0, (COUNT, n, n)), swaps)]
    check_against_jax(unitarise, *cases, roundings=100)


@pytest.mark.parametrize(
    ("n", "lattice", "open_time", "dtype"),
    [
        (1, (4, 2, 4), False, np.complex64),
        (2, (3, 5), True, np.complex128),
        (3, (2, 2, 2, 4), True, np.complex128),
        (3, (3, 3), False, np.complex64),
        (5, (4, 2), False, np.complex128),
    ],
)
def test_smearing_and_the_wilson_flow_equal_jax(n, lattice, open_time, dtype):
    """Odd extents have no images, so their links are gathered."""

    def smoothed(u):
        flowed = smoothing._flow.__wrapped__(u, 0.1, 1, 0.0, open_time).u
        return smoothing.stout_smear(flowed, 0.4, 2, open_time=open_time)

    starts = reference.random_field(0, lattice, n), reference.unit_field(lattice, n)
    check_against_jax(smoothed, *([u.astype(dtype)] for u in starts), roundings=1000)


@PRECISIONS
@SIZES
def test_haar_links_are_those_of_jax(n, dtype):
    """There are enough to reach the tails of the normal distribution, where erfinv is steep."""
    keys = [[jax.random.key(seed)] for seed in range(3)]
    check_against_jax(lambda key: haar(key, n, (3, 167), dtype), *keys, roundings=2000)


@pytest.mark.parametrize("n", [1, 3, 4])
def test_nan_stays_at_its_link(n):
    a, b = noise(0, (2, COUNT, n, n))

    def all_kinds(a, b):
        c = product(a, b, Layout.ROWS, projected=True)
        return c, move_links(a, b), unitarise(c)

    check_nan_stays_at_its_link(all_kinds, [a, b], [0] * 5)
