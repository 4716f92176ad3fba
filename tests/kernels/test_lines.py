import jax.numpy as jnp
import numpy as np
import pytest

from lqflow import Frame, LinkMask
from lqflow.kernels.carried import as_carried, as_field
from lqflow.kernels.frames import Move, reframe
from lqflow.kernels.layouts import Layout
from lqflow.kernels.lines import line_sums, put_links, take_links
from lqflow.kernels.paths import Line, Patch
from lqflow.kernels.sites import Sites
from lqflow.kernels.stencil import Link
from lqflow.lattice.sites import active_sites, all_sites, sublattices
from tests import reference
from tests.helpers import assert_close, slow
from tests.kernels.compare import (
    PRECISIONS,
    assert_same,
    cast,
    check_against_jax,
    noise,
    with_pullback,
)

# 45 sites fill no vector, and paths wind round the shortest axis.
LATTICE = (3, 1, 5)
PLAQUETTE = Line((0, 0, 0), (1, 3, -1, -3))
CHAIR = Line((-4, 1, 2), (-1, 2, 3, -2, 1, -3), True)
OPEN = [Line((1, 0, -1), (-3,)), Line((0, 0, 0), (3, 3), True), Line((0, 0, 0), (2, 1, -2))]
SIZES = pytest.mark.parametrize("n", [1, 2, 3, 4, slow(5), slow(7)])


def fields(n, seed=0):
    return noise(seed, (3, *LATTICE, 3, n, n)) / np.sqrt(2 * n)


def hard_cases(n):
    spoiled = fields(n)
    spoiled[1, 2, 0, 3, 0] = np.nan
    return fields(n), np.stack(3 * [reference.unit_field(LATTICE, n)]), spoiled


@PRECISIONS
@SIZES
def test_sums_and_their_pullbacks_equal_jax(n, dtype):
    sites = all_sites(fields(n))
    sums = [[PLAQUETTE, *OPEN], [], [OPEN[2], CHAIR], [CHAIR], [OPEN[0]], [Line((0, 0, 1), (1, 1))]]

    def all_kinds(u, each, shared):
        return (
            line_sums(u, sites, sums, each),
            line_sums(u, sites, sums, shared, Layout.ROWS),
            line_sums(u, sites, [[PLAQUETTE, CHAIR], [CHAIR]], each[:3], Layout.TRACES),
            line_sums(
                u, Sites(sites.coordinates[:, 3:16]), [[PLAQUETTE, CHAIR]], None, Layout.COORDINATES
            ),
        )

    rest = noise(2, (5, 45), False), noise(3, (7, 1), False)
    cases = [cast(dtype, u, *rest) for u in hard_cases(n)]
    check_against_jax(with_pullback(all_kinds), *cases, roundings=60)


@PRECISIONS
@pytest.mark.parametrize(("n", "width"), [(2, 4), (3, 2), slow(4, 4)])
def test_lines_through_a_patch_equal_those_in_a_changed_field(n, width, dtype):
    mask = LinkMask(3, width=width)
    links = (Link((0, 0, 1), 2), Link((0, -1, 0), 0))
    u = noise(0, (3, 4, 8, 4, 3, n, n)) / np.sqrt(2 * n)
    sites = active_sites(u, mask)
    where = sublattices(mask, links)
    lines = [PLAQUETTE._replace(start=(0, 0, k), patched=True) for k in range(width)]
    inputs = cast(dtype, u, noise(1, (n, n, 2, sites.size)) / n)

    def patched(u, values):
        return line_sums(u, sites, [[*lines, CHAIR], [PLAQUETTE]], patch=Patch(where, values))

    check_against_jax(with_pullback(patched), inputs, roundings=60)
    fields = put_links(inputs[0], sites, links, inputs[1]), inputs[0]
    expected = map(line_sums, fields, 2 * [sites], ([[*lines, CHAIR]], [[PLAQUETTE]]))
    assert_same(patched(*inputs), np.concatenate(list(expected), 2), 60)


def test_a_long_line_is_formed_in_pieces():
    sites = all_sites(fields(2))
    sums = [[Line((0, 0, 0), 13 * (1, -3, 2)), PLAQUETTE], [PLAQUETTE]]
    u = np.stack([reference.random_field(seed, LATTICE, 2) for seed in range(3)])
    check_against_jax(with_pullback(lambda u: line_sums(u, sites, sums)), [u], roundings=200)


def test_sums_equal_plain_products():
    u = fields(3)[0]
    weights = noise(0, (2, *LATTICE), False)
    sums = [[PLAQUETTE, OPEN[2], OPEN[0]]]
    found = line_sums(u, all_sites(u), sums, weights.reshape(2, -1), Layout.ROWS)
    first, second, third = (reference.line(u, line.path) for line in sums[0])
    expected = (np.stack([first, second]) * weights[..., None, None]).sum(0)
    assert_close(found.reshape(expected.shape), expected + np.roll(third, (-1, 1), (0, 2)), 1e-14)


@PRECISIONS
@SIZES
def test_taking_and_putting_links_equal_jax(n, dtype):
    sites = Sites(all_sites(fields(n)).coordinates[:, 2:39])
    links = [Link((0, 0, -1), 2), Link((1, 0, 0), 0)]

    def all_kinds(u, values):
        return take_links(u, sites, links), put_links(u, sites, links, values)

    cases = [cast(dtype, u, noise(1, (n, n, 2, 37))) for u in hard_cases(n)]
    check_against_jax(with_pullback(all_kinds), *cases, roundings=4)


@PRECISIONS
def test_reframing_equals_jax_and_the_view_of_a_frame(dtype):
    (u,) = cast(dtype, noise(0, (2, 2, 3, 5, 3, 2, 2)))
    frames = [Frame(0, (0, 0, 0)), Frame(1, (-1, 7, 1)), Frame(2, (3, 1, 2))]
    moves = [Move((2, 3, 5), frame.rotation, frame.origin) for frame in frames]

    def moved(u, which):
        return with_pullback(lambda flat: reframe(flat, moves, which))(as_carried(u, False))

    check_against_jax(moved, *([u, np.int32(k)] for k in range(3)), roundings=0)
    for k, frame in enumerate(frames):
        expected = frame.view(jnp.asarray(u))
        for time_first in False, True:
            found = reframe(as_carried(jnp.asarray(u), time_first), moves, k, time_first)
            assert (as_field(found, expected.shape[:-3], time_first) == expected).all()
