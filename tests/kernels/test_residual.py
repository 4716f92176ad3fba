import numpy as np
import pytest

from lqflow.kernels.jacobian import link_jacobian
from lqflow.kernels.loop_polynomial import LoopPolynomial, trace_polynomial
from lqflow.kernels.planar import to_planar
from lqflow.kernels.smearing import smearing_step
from tests import reference
from tests.helpers import slow
from tests.kernels.compare import (
    PRECISIONS,
    cast,
    check_against_jax,
    check_nan_stays_at_its_link,
    noise,
    with_pullback,
)

COUNT = 141  # more than one chunk of a kernel, and no whole number of vectors
POLYNOMIAL = LoopPolynomial(products=((1, 2), (2, 0), (3, 3)), traces=((1, 2), (1, 4), (4, 4)))
SIZES = pytest.mark.parametrize("n", [2, 3, slow(4), slow(6)])


def differential(n):
    size = n * n - 1
    x = noise(0, (size, COUNT), False)
    d = noise(1, (COUNT, size, size), False)
    x *= np.linspace(0, 3.5, COUNT) / np.linalg.norm(x, axis=0)
    return x, 0.8 * d / np.linalg.norm(d, 2, axis=(1, 2), keepdims=True)


def loops(n):
    return to_planar(reference.random_links(0, (COUNT,), n)), noise(1, (n, n, 5, COUNT))


@PRECISIONS
@SIZES
def test_jacobian_and_its_pullback_equal_jax(n, dtype):
    def all_kinds(x, d):
        log_det = with_pullback(lambda x, d: link_jacobian(x, d).log_det)
        return log_det(x, d), link_jacobian(x, d, operators=True)

    x, d = differential(n)
    check_against_jax(all_kinds, cast(dtype, x, d), cast(dtype, 0 * x, 0 * d), roundings=100)


@pytest.mark.parametrize("n", [2, 3, 4])
def test_jacobian_flags_what_jax_flags(n):
    x, d = differential(n)
    folded = -1.5 * np.eye(len(x)) + 0 * d
    check_against_jax(lambda *both: link_jacobian(*both).lipschitz, [2 * x, d])
    check_against_jax(lambda *both: link_jacobian(*both)[:2], [0 * x, folded])
    check_nan_stays_at_its_link(lambda *both: link_jacobian(*both).log_det, [x, d], [1, 0, 0])


def test_the_operators_of_the_jacobian_have_derivatives_too():
    def everything(x, d):
        found = link_jacobian(x, d, operators=True)
        return found.log_det, found.psi, found.inverse

    check_against_jax(with_pullback(everything), differential(2), roundings=100)


@PRECISIONS
@SIZES
def test_polynomial_and_its_pullbacks_equal_jax(n, dtype):
    def all_kinds(links, paths, each, shared):
        return (
            POLYNOMIAL.step(links, paths, each, True),
            POLYNOMIAL.step(links, paths, shared, True)[1],
            POLYNOMIAL.step(links, paths, shared, False),
        )

    links, paths = loops(n)
    weights = noise(2, (9, COUNT), False), noise(3, (9, 1), False)
    cold = (np.eye(n)[..., None] + 0 * links, np.eye(n)[..., None, None] + 0 * paths)
    cases = [cast(dtype, *each, *weights) for each in ((links, paths), cold)]
    check_against_jax(with_pullback(all_kinds), *cases)


def test_nan_in_the_polynomial_stays_at_its_link():
    arrays = [*loops(3), noise(2, (9, COUNT), False)]
    check_nan_stays_at_its_link(lambda *a: POLYNOMIAL.step(*a, True), arrays, [2, 3, 1, 1, 0])


@PRECISIONS
@SIZES
def test_trace_polynomial_and_its_pullbacks_equal_jax(n, dtype):
    def all_kinds(links, paths, each, shared):
        return (
            trace_polynomial(links, paths, each, True),
            trace_polynomial(links, paths, shared, False),
            trace_polynomial(links, paths, shared[:6], True),
        )

    links, paths = loops(n)
    weights = noise(2, (42, COUNT), False), noise(3, (42, 1), False)
    check_against_jax(with_pullback(all_kinds), cast(dtype, links, paths[:, :, :3], *weights))


@PRECISIONS
@pytest.mark.parametrize("n", [1, 2, 3, 4])
def test_smearing_step_and_its_pullback_equal_jax(n, dtype):
    arrays = noise(0, (n, n, 3, COUNT)), noise(1, (n, n, 3, COUNT)), noise(2, (3, 6), False)
    check_against_jax(with_pullback(smearing_step), cast(dtype, *arrays))
