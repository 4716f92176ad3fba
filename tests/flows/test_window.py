from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lqflow
from lqflow import LinkMask, Staple, Window
from tests import reference
from tests.helpers import KEY, assert_close, random_params, slow

BOARD = LinkMask(2, width=2)
LONG = Staple(LinkMask.for_even_extents(3), 0, loops=["rectangle", "chair"])


@dataclass(frozen=True)
class Mobius(lqflow.Coupling):
    """A user's layer, with parameters in both `read` and `move`."""

    def init(self, key):
        return jnp.zeros(2)

    def read(self, params, frozen):
        return frozen.lines([(2, 1, -2)])[:, 0], params[:1]

    def move(self, params, link, inputs, sign=1):
        staple, a = inputs[0], sign * 0.9 * jnp.tanh(inputs[1] + 2 * params[1])
        return (link + a * staple) / (1 + a * link * staple.conj())

    def move_back(self, params, link, inputs):
        return self.move(params, link, inputs, -1)


@dataclass(frozen=True)
class Stout(lqflow.Residual):
    def init(self, key):
        return jnp.zeros((2, 2))

    def read(self, params, frozen):
        return frozen.staples(params[:1])[:, 0]

    def step(self, params, link, staple):
        return (1 + params[1, 0]) * staple @ link.conj().T


@pytest.mark.parametrize(
    ("layer", "group", "lattice"),
    [
        (Window(Staple(BOARD, 0), 1), "su2", "8x6"),
        (Window(Mobius(BOARD), 2, sweeps=2), "u1", "8x8"),
        slow(Window(Stout(BOARD), 2, margin=0), "su3", "4x4"),
        slow(Window(lqflow.Spectral(BOARD, "su2", bins=2), 1), "su2", "6x6"),
        slow(Window(lqflow.PlaquetteResidual(BOARD), 1, margin=2), "u1", "10x10"),
        slow(Window(LONG, 1), "u1", "4x4x4"),
    ],
    ids=["staple", "own coupling", "own residual", "spectral", "residual", "long loops"],
)
def test_a_window_is_exact(layer, group, lattice):
    assert lqflow.testing.check_layer(layer, group, lattice) is None


def moved_links(layer, params, u):
    return np.abs(layer.forward(params, u)[0] - u).max((-2, -1)) > 1e-9


def test_it_moves_the_links_of_the_defects_plaquettes_and_few_others():
    u, layer = reference.random_field(0, (10, 12), 1), Window(Mobius(BOARD), 2)
    moved = moved_links(layer, random_params(layer, 0.3), u)
    assert moved[[-1, 0, 1, 2], -1, 1].all()
    assert moved[np.ix_([-1, 0, 1], [-1, 0], [0])].all()
    assert moved.sum() == 4 * 3  # each mask has as many as the fullest


@pytest.mark.parametrize("copy", [0, 3])
def test_each_link_moves_as_in_the_whole_layer_with_the_weights_of_its_place(copy):
    inner = Staple(BOARD, 0, loops=[(1, 2, 2, 2, -1, -2, -2, -2)])
    layer, u = Window(inner, 2), reference.random_field(0, (14, 12), 2, (2,))
    params, whole = random_params(layer, 0.3), lqflow.Stack(inner)
    places = []
    for place in range(3):
        own = jax.tree.map(lambda p, k=place: p[copy, k], params)
        here = jax.tree.map(lambda p, q, k=place: jnp.zeros_like(p).at[copy, k].set(q), params, own)
        everywhere = jax.tree.map(lambda q: jnp.zeros((4, *q.shape)).at[copy].set(q), own)
        moved = moved_links(layer, here, u)
        assert moved.sum((1, 2, 3)).tolist() == [1, 1]
        assert_close(layer.forward(here, u)[0][moved], whole.forward(everywhere, u)[0][moved])
        places.append(moved[0].argmax())
    assert len(set(places)) == 3


def test_the_kernels_see_arrays_of_one_size_on_any_large_lattice():
    layer = Window(Staple(BOARD, 0), 2)

    def scans(lattice):
        u = jax.ShapeDtypeStruct((*lattice, 2, 2, 2), np.complex64)
        steps = jax.make_jaxpr(layer.watch)(jax.eval_shape(layer.init, KEY), u).eqns
        return [[a.aval.shape for a in e.invars] for e in steps if e.primitive.name == "scan"]

    assert scans((8, 8)) == scans((30, 64)) != []


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: Window(lqflow.Stack(Staple(BOARD)), 2), "takes a Coupling"),
        (lambda: Window(Staple(LinkMask(2, (0, 1))), 2), "one orientation"),
        (lambda: Window(Staple(BOARD), 2, margin=-1), "margin"),
        (lambda: Window(Staple(BOARD), 0), "1 or more"),
        (lambda: Window(Staple(BOARD, 0), 2).check_lattice((2, 8)), "window spans"),
        (lambda: Window(Staple(BOARD, 0), 2).check_lattice((8, 7)), "multiples of"),
        (lambda: run(Staple(BOARD)), "cannot smear"),
        (
            lambda: run(Staple(BOARD, 0, context=NETWORK)),
            "no network",
        ),
        (lambda: Staple(BOARD, loops=["rectangle"]), "second active link"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(lqflow.InputError, match=message):
        mistake()


NETWORK = lqflow.Context(lqflow.Network(channels=[2]), ["rectangle"])


def run(layer):
    window = Window(layer, 1)
    return window.forward(window.init(KEY), reference.random_field(0, (4, 4), 1))
