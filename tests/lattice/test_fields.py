import jax
import numpy as np
import pytest
import scipy.linalg

import lqflow
from lqflow.lattice.derivatives import for_each_field
from lqflow.lattice.extents import parse_lattice
from tests import reference
from tests.helpers import assert_close

# The largest are cut into blocks, and an extent of 1 makes a site its own neighbour.
every_theory = pytest.mark.parametrize(
    ("n", "lattice"), [(1, (3, 5)), (2, (2, 1, 3)), (3, (4, 3, 4, 5)), (4, (2, 3, 2, 2, 2))]
)


@every_theory
def test_lines_and_staples_equal_rolled_products(n, lattice):
    u = reference.random_field(0, lattice, n, batch=(2,))
    path = (-2, 1, 1, 1, 1, len(lattice), -1, 2)
    lines, staples = jax.jit(lambda u: (lqflow.wilson_line(u, path), lqflow.staples(u, 1)))(u)
    assert_close(lines[1], reference.line(u[1], path), 1e-13)
    assert_close(np.moveaxis(staples[1], -3, 0), reference.staples(u[1], 1), 1e-13)


@every_theory
def test_wilson_action_and_gauge_transformations(n, lattice):
    u, omega = reference.random_field(0, lattice, n), reference.random_links(1, lattice, n)
    transformed = jax.jit(lqflow.gauge_transform)(u, omega)
    assert_close(transformed, reference.gauge_transform(u, omega))
    fields = np.stack([u, transformed, reference.unit_field(lattice, n)])
    actions, plaquettes = jax.jit(lambda u: (lqflow.Wilson(2.5)(u), lqflow.plaquette(u)))(fields)
    assert_close(actions[:2], 2 * [reference.wilson_action(u, 2.5)])
    assert_close(plaquettes[2], 1)


@pytest.mark.parametrize("n", [1, 3])
def test_field_gradient_is_the_derivative_along_the_algebra(n):
    u = reference.random_field(0, (3, 2, 2), n)
    omega = reference.to_algebra(reference.random_field(1, (3, 2, 2), n))
    up, down = (reference.wilson_action(scipy.linalg.expm(t * omega) @ u, 2) for t in (1e-5, -1e-5))
    force = jax.jit(lambda u: lqflow.field_gradient(lqflow.Wilson(2.0), u))(u)
    assert_close(np.vdot(force, omega).real, (up - down) / 2e-5, 1e-7)
    assert_close(reference.to_algebra(np.asarray(force)), force)


@pytest.mark.parametrize(
    "text", ["8x8x8x16", "8X8X8X16", " 8 × 8 × 8 × 16 ", "8^3x16", "[8, 8, 8, 16]", [8, 8, 8, 16]]
)
def test_lattice_spellings(text):
    assert parse_lattice(text) == (8, 8, 8, 16)


@pytest.mark.parametrize("text", ["8", "8x", "8x0", "8x-4", "8.5x8", "", [8.0, 8], [True, 8], 8])
def test_bad_lattices_are_refused(text):
    with pytest.raises(lqflow.InputError, match="lattice"):
        parse_lattice(text)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda u: lqflow.wilson_line(u, (0, 1)), "axis 0 is ±1"),
        (lambda u: lqflow.wilson_line(u, (3,)), "a path is"),
        (lambda u: lqflow.staples(u, 2), "from 0 to 1"),
        (lambda u: lqflow.gauge_transform(u, u), "omega has shape"),
        (lambda u: lqflow.Wilson(float("nan")), "finite"),
        (lambda u: for_each_field(lambda u: u.sum(), u), "one real number"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(lqflow.InputError, match=message):
        mistake(reference.unit_field((4, 4), 2))
