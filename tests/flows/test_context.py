import flax.linen as nn
import jax
import numpy as np
import pytest

import lqflow
from lqflow import Context, LinkMask, Network
from lqflow.lattice.loops import SHAPES, all_orientations
from tests import reference
from tests.helpers import KEY, assert_close, random_params

EVERY_LOOP = [*SHAPES, (1, 2, 2, 2, -1, -2, -2, -2)]


@pytest.mark.parametrize(
    "mask",
    [
        LinkMask(4, shifts=(2, 1, 2, 2)),
        LinkMask(3, (0, 1, 2), phase=3, shifts=(2, 1, 2)),
        LinkMask(3, (1,), width=2),
    ],
    ids=["direction", "location", "checkerboard"],
)
def test_no_feature_depends_on_an_active_link_and_every_frozen_link_is_seen(mask):
    lattice = (4,) * mask.dims
    u, active = reference.random_field(0, lattice, 2), mask.links(lattice)
    features = jax.jit(lambda u: lqflow.frozen_traces(u, mask, EVERY_LOOP))
    poisoned = features(np.where(active[..., None, None], np.nan, u))
    assert_close(poisoned, features(u), 0)
    for site in mask.phase_sites.values():
        for mu in np.flatnonzero(~active[site]):
            changed = u.copy()
            changed[site][mu] *= -1
            assert np.abs(features(changed) - poisoned).max() > 1e-3


def test_features_are_the_traces_of_the_field_without_its_active_links():
    mask, u = LinkMask(3, (2,), phase=1), reference.random_field(0, (4, 8, 4), 3, batch=(2,))
    frozen = np.where(mask.links((4, 8, 4))[..., None, None], 0, u[1])
    paths = [*all_orientations("plaquette", 3), (1, 2, 3, -1, -2, -3)]
    traces = np.stack([np.einsum("...ii", reference.line(frozen, path)) for path in paths], -1)
    found = lqflow.frozen_traces(u, mask, ["plaquette", paths[-1]])[1]
    assert_close(found, np.concatenate([traces.real, traces.imag], -1))


def test_a_network_that_mixes_no_sites_gives_the_same_from_the_active_ones_alone():
    class Everywhere(Network):
        pass

    mask, u = LinkMask(2, (1,), phase=1), reference.random_field(0, (4, 8), 2, batch=(2,))
    loops = ["plaquette", "rectangle", "square"]
    short, long = (
        lqflow.PlaquetteResidual(mask, Context(kind(channels=[], after=[3]), loops))
        for kind in (Network, Everywhere)
    )
    params = random_params(short, 0.15)
    assert_close(short.forward(params, u)[0], long.forward(params, u)[0], 1e-13)


def test_layers_start_near_the_identity_and_a_network_may_run_in_lower_precision():
    mask, u = LinkMask(2), reference.random_field(0, (4, 4), 1)
    layers = [
        lqflow.Spectral(mask, "u1", Context(Network(channels=[4]), dtype=dtype))
        for dtype in (None, "float32", "bfloat16")
    ]
    assert 0 < np.abs(layers[0].forward(layers[0].init(KEY), u)[0] - u).max() < 0.03
    params = random_params(layers[0], 0.3)
    exact, single, half = (layer.forward(params, u)[0] for layer in layers)
    assert single.dtype == half.dtype == np.complex128
    assert 0 < np.abs(single - exact).max() < 1e-5 < np.abs(half - exact).max() < 0.1
    assert_close(layers[2].inverse(params, half)[0], u)


@pytest.mark.parametrize(
    ("context", "message"),
    [
        (lambda: Context(Network(), ["chair"]), "needs 3 dimensions"),
        (lambda: Context(Network(), ["clover"]), "unknown loop"),
        (lambda: Context(Network(), ["plaquette"]), "is ever frozen"),
        (lambda: Context(Network(), "plaquette"), "is a list"),
        (lambda: Context(nn.Conv(4, (3, 3), padding="VALID"), ["rectangle"]), "keep the lattice"),
        (lambda: Context(Network(kernel=2), ["rectangle"]), "odd"),
        (lambda: Context(Network("attention", heads=5), ["rectangle"]), "5 heads"),
        (lambda: Context(np.tanh), "Flax Linen module"),
        (lambda: Context(bias=False), "a network or a bias"),
    ],
)
def test_mistakes_are_named(context, message):
    with pytest.raises(lqflow.InputError, match=message):
        lqflow.PlaquetteResidual(LinkMask(2, width=2), context()).init(KEY)
