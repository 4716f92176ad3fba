import functools

import distrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import lqflow
from lqflow.kernels.planar import from_planar, to_planar
from lqflow.kernels.spectral.cell import spline_count
from lqflow.kernels.spectral.eigen import eigenvectors
from lqflow.kernels.spectral.transform import spectral_move
from tests import reference
from tests.helpers import assert_close, assert_trees_close, random_params, slow
from tests.reference import dagger

every_map = pytest.mark.parametrize(
    ("n", "coordinates"), [(2, "polar"), (3, "polar"), slow(3, "cartesian"), slow(4, "polar")]
)
COUNT = 48


def knots(n, coordinates):
    return np.random.default_rng(0).normal(0, 0.6, (spline_count(n, coordinates), 13))


def move_loops(w, *options):
    return spectral_move(
        to_planar(w), to_planar(np.tile(np.eye(w.shape[-1]) + 0j, (len(w), 1, 1))), *options
    )


@functools.cache
def compiled(n, coordinates, inverse=False):
    """W', log_det, and their derivatives along W -> exp(t ω) W, for matrices in a row."""
    coefficients = jnp.tile(knots(n, coordinates)[..., None], COUNT)

    def transform(w):
        moved, log_det = move_loops(w, coefficients.astype(w.real.dtype), coordinates, inverse)
        return from_planar(moved), log_det

    function = jax.jit(lambda w, omega: jax.jvp(transform, (w,), (omega @ w,)))
    return lambda w, omega=None: jax.device_get(function(w, 0 * w if omega is None else omega))


def with_gaps(gaps, seed=0):
    """Elements of SU(N) with random eigenvectors, whose eigenphases have the given gaps."""
    gaps = np.resize(gaps, (COUNT, np.shape(gaps)[-1])) + 0.0
    phases = -2 * np.pi * np.cumsum(gaps / gaps.sum(1, keepdims=True), 1)
    v = reference.random_links(seed, (COUNT,), gaps.shape[1])
    return v * np.exp(1j * (phases - phases.mean(1, keepdims=True)))[:, None] @ dagger(v)


def walls(n, distance):
    """Spectra at a distance from each wall of the cell in turn."""
    gaps = np.random.default_rng(1).uniform(0.3, 1, (COUNT, n))
    gaps[np.arange(COUNT), np.arange(COUNT) % n] = distance
    return with_gaps(gaps)


def random_directions(n):
    return reference.to_algebra(reference.random_links(5, (COUNT,), n))


def plain_su3_map(w, coordinates):
    """The map as the paper draws it, in the (θ_1, θ_2) plane, from `eig` and distrax."""
    values, v = np.linalg.eig(w)
    theta = np.angle(values)
    windings = round(theta.sum() / (2 * np.pi))
    theta[theta.argmax() if windings > 0 else theta.argmin()] -= 2 * np.pi * windings
    order = np.argsort(theta)[[2, 0, 1]]
    sets = knots(3, coordinates)

    def spline(knots, x):
        return float(distrax.RationalQuadraticSpline(knots, 0.0, 1.0).forward(x))

    def polar(x, y):
        low, high = np.arctan2(-2, 1), np.arctan2(-1, 2)
        before = np.arctan2(y, x)
        angle = spline(sets[0], (before - low) / (high - low))
        after, centred = low + angle * (high - low), 3 * np.tan((angle - 0.5) * (high - low))
        r_max = 2 * np.pi / (np.cos([before, after]) - np.sin([before, after]))
        radial = sets[1] + centred * sets[2] + centred**2 * sets[3]
        r = r_max[1] * (1 - spline(radial, 1 - np.hypot(x, y) / r_max[0]))
        return r * np.cos(after), r * np.sin(after)

    def cartesian(x, y):
        sign, outer = np.sign(x - 2 * np.pi / 3), abs(x / (2 * np.pi / 3) - 1)
        half = sets[0] if sign < 0 else np.where(np.arange(13) == 8, sets[0], sets[1])
        centred = sign * spline(half, outer)
        new_x = 2 * np.pi / 3 * (1 + centred)
        low, new_low = (max(-2 * each, each - 2 * np.pi) for each in (x, new_x))
        vertical = sets[2] + centred * sets[3] + centred**2 * sets[4]
        return new_x, new_low + (-new_x / 2 - new_low) * spline(
            vertical, (y - low) / (-x / 2 - low)
        )

    x, y = {"polar": polar, "cartesian": cartesian}[coordinates](*theta[order[:2]])
    theta[order] = x, y, -x - y
    return v * np.exp(1j * theta) @ np.linalg.inv(v)


@pytest.mark.parametrize("coordinates", ["polar", slow("cartesian")])
def test_su3_map_equals_the_plain_one(coordinates):
    w = reference.random_links(0, (COUNT,), 3)
    (moved, _), _ = compiled(3, coordinates)(w)
    assert_close(moved[:12], [plain_su3_map(each, coordinates) for each in w[:12]], 1e-12)


@pytest.mark.parametrize("n", [2, 3, 5])
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.complex128, 2e-14), (np.complex64, 5e-6)])
def test_eigenvectors_diagonalise_any_spectrum(n, dtype, tolerance):
    rng = np.random.default_rng(0)
    clustered = [with_gaps(10 ** rng.uniform(-17, 0, (COUNT, n)), seed) for seed in range(30)]
    exact = [np.eye(n), -np.eye(n), np.roll(np.eye(n), 1, 0), np.diag([1j] + [1] * (n - 1))]
    w = np.concatenate([*clustered, with_gaps(np.ones(n)), with_gaps(np.eye(n)), exact])
    v = np.asarray(from_planar(jax.jit(eigenvectors)(to_planar(w.astype(dtype)))))
    assert_close(v @ dagger(v) - np.eye(n), 0, tolerance)
    assert_close(dagger(v) @ w @ v * (1 - np.eye(n)), 0, tolerance)


@every_map
@pytest.mark.parametrize("distance", [0, 1e-16, 1e-12, 1e-8, 1e-4])
def test_derivative_and_log_det_are_right_at_and_near_walls(n, coordinates, distance):
    transform, w, omega = compiled(n, coordinates), walls(n, distance), random_directions(n)
    (moved, log_det), (d_moved, d_log_det) = transform(w, omega)
    # The map has a crease on the wall, so differences may straddle it evenly or not at all.
    if distance in (0, 1e-4):
        up, down = (transform(scipy.linalg.expm(t * omega) @ w)[0] for t in (1e-7, -1e-7))
        expected = [(a - b) / 2e-7 for a, b in zip(up, down, strict=True)]
    else:
        expected = transform(walls(n, 1e-7 if distance > 1e-14 else 0), omega)[1]
    assert_close(d_moved, expected[0], 1e-4 if distance != 1e-12 else 1e-2)
    assert_close(d_log_det, expected[1], 1e-3 if distance != 1e-12 else 1e-1)

    basis = reference.algebra_basis(n)
    columns = [transform(w, t + 0 * w)[1][0] @ dagger(moved) for t in basis]
    jacobian = np.einsum("aij,bsij->sab", basis.conj(), columns).real
    assert_close(log_det, np.linalg.slogdet(jacobian)[1], 1e-9)

    (back, inverse_log_det), _ = compiled(n, coordinates, inverse=True)(moved)
    assert_close(back, w, 1e-12)
    assert_close(inverse_log_det, -log_det)


@every_map
def test_centre_elements_stay_put_with_the_log_det_of_a_path_towards_them(n, coordinates):
    transform, centre = compiled(n, coordinates), with_gaps(np.eye(n))
    (moved, log_det), tangents = transform(centre, random_directions(n))
    assert_close(moved, centre, 1e-14)
    assert all(np.abs(tangent).max() < 1e3 for tangent in tangents)
    assert_close(compiled(n, coordinates, inverse=True)(centre)[0][1], -log_det)
    # The map is a cone at a corner of the cell, so the limit depends on the edge taken.
    nearby = np.eye(n) + 1e-11 * np.eye(n)[[1] + [0] * (n - 1)]
    assert_close(transform(with_gaps(nearby))[0][1], log_det, 1e-6)


@pytest.mark.parametrize(("name", "dtype"), [("u1", "c16"), ("su2", "c16"), ("su3", "c8")])
@pytest.mark.slow
def test_zero_parameters_are_the_identity_with_the_right_gradient_on_a_unit_field(name, dtype):
    layer = lqflow.Spectral(lqflow.LinkMask(2), name)
    u = reference.unit_field((4, 4), layer.group.n).astype(dtype)
    score = reference.to_algebra(reference.random_field(0, (4, 4), layer.group.n)).astype(dtype)
    push = jax.jit(layer.push_score)
    flowed, pushed = push(random_params(layer, 0.0), u, score)
    assert_close(flowed.u, u, 1e-6)
    assert_close(flowed.log_det, 0, 2e-5)
    assert_close(pushed, score, 2e-5)
    assert all(
        np.isfinite(a).all() for a in jax.tree.leaves(push(random_params(layer, 1), u, score))
    )


@pytest.mark.parametrize("learned", [False, slow(True)])
def test_a_stack_takes_the_next_active_loop_in_each_sweep(learned):
    mask, u = lqflow.LinkMask(2, width=2), reference.random_field(0, (2, 4), 2)
    choices, options = lqflow.active_loop_choices(mask), {"bins": 2, "learned": learned}
    stack = lqflow.Stack(lqflow.Spectral(mask, "su2", choices=choices, **options), sweeps=3)
    params = random_params(stack, 0.3)
    each = [
        jax.jit(lqflow.Stack(lqflow.Spectral(mask, "su2", loops=loops, **options)).forward)
        for loops in choices
    ]
    v, log_det = u, 0
    for sweep, forward in enumerate([*each, each[0]]):
        v, more = forward(jax.tree.map(lambda p, k=sweep: p[4 * k : 4 * k + 4], params), v)
        log_det += more
    assert_trees_close(stack.forward(params, u), (v, log_det))


@pytest.mark.slow
def test_second_derivatives_are_right():
    w, omega = reference.random_links(0, (4,), 2), random_directions(2)[:4]
    coefficients = knots(2, "polar")[..., None] * np.ones(4)

    def value(t):
        turned = w + t * omega @ w + t * t / 2 * omega @ omega @ w
        moved, log_det = move_loops(turned, coefficients, "polar", False)
        return jnp.vdot(to_planar(omega), moved).real + log_det.sum()

    slope = jax.jit(jax.value_and_grad(jax.grad(value)))
    assert_close(slope(0.0)[1], (slope(1e-6)[0] - slope(-1e-6)[0]) / 2e-6, 1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loops": [(2, 1, -2, -1)]}, "must begin with the active links"),
        ({"loops": [(1, 2, -1)]}, "does not end where it starts"),
        ({"loops": (1, 2, -1, -2)}, "list of paths"),
        ({"mask": lqflow.LinkMask(2, width=2), "loops": [(1, 2, 2, -1, -2, -2)]}, "more than one"),
        ({"mask": lqflow.LinkMask(2, shifts=(1, 0))}, "use a sparser mask"),
        ({"coordinates": "cartesian"}, "for SU"),
        ({"bins": 0}, "bins"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(lqflow.InputError, match=message):
        lqflow.Spectral(**{"mask": lqflow.LinkMask(2), "group": "su2"} | options)
