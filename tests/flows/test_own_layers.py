"""Layers written link by link, on the public bases."""

import runpy
from dataclasses import dataclass, replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import lqflow
from lqflow import LinkMask
from lqflow.lattice.sites import ActiveLinks, active_sites
from lqflow.testing import check_layer
from tests import reference
from tests.helpers import KEY, assert_agrees, assert_close, assert_trees_close, random_params, slow

EXAMPLE = Path(__file__).parents[2] / "examples" / "own_layer.py"
TwoLoops = runpy.run_path(str(EXAMPLE))["TwoLoops"]
CHECKERBOARD = LinkMask(2, width=2)


@dataclass(frozen=True)
class Cayley(lqflow.Coupling):
    """The Möbius map (W + a) / (1 + a W) of a plaquette, with a from a context. U(1) and SU(2)."""

    context: lqflow.Context = lqflow.Context()

    def init(self, key):
        return self.context.init(key, self.mask, 1)

    def read(self, params, frozen):
        a = 0.8 * jnp.tanh(frozen.coefficients(self.context, params)[:, 0])
        return {"staple": frozen.lines([(2, 1, -2)])[:, 0], "a": a}

    def move(self, params, link, inputs):
        staple, a, one = inputs["staple"], inputs["a"], jnp.eye(len(link))
        w = link @ staple.conj().T
        below = one + a * w
        return (w + a * one) @ below.conj().T @ staple / (below @ below.conj().T)[0, 0]

    def move_back(self, params, link, inputs):
        return self.move(params, link, inputs | {"a": -inputs["a"]})


@dataclass(frozen=True)
class Reader(lqflow.Residual):
    """Reads in every way, and gives each link weights of its own."""

    context = lqflow.Context(lqflow.Network(channels=[2]), ["plaquette", "rectangle"])

    def init(self, key):
        own = {"smear": jnp.zeros((1, 2, 2)), "q": jnp.zeros(2)}
        return own | {"context": self.context.init(key, self.mask, 4)}

    def read(self, params, frozen):
        weights = frozen.coefficients(self.context, params["context"])[:, None]
        loop = frozen.lines([(2, 1, -2, -1)], starts=[(0, 1)])
        return frozen.staples(weights, params["smear"])[:, 0], jnp.trace(loop[:, 0], 0, 1, 2)

    def step(self, params, link, inputs):
        loop = jnp.einsum("ij,kj->ik", inputs[0], link.conj())
        return (params["q"][0] + 1j * params["q"][1] * inputs[1].real) * loop


NETWORK = lqflow.Context(lqflow.Network(channels=[2]), ["rectangle"])
CASES = {
    "residual-su3-4d": (TwoLoops(LinkMask(4, width=2)), "su3", "2x2x2x2"),
    "coupling-su2": (lqflow.Stack(Cayley(CHECKERBOARD)), "su2", "2x4"),
    "coupling-u1-network": (Cayley(CHECKERBOARD, NETWORK), "u1", "16x16"),
    "every-reading": (Reader(LinkMask(2, (1,))), "su2", "4x4"),
    "locations": (TwoLoops(LinkMask(3, (0, 1, 2), shifts=(2, 1, 2))), "u1", "2x4x2"),
}


@pytest.mark.parametrize("case", [*list(CASES)[:2], *map(slow, list(CASES)[2:])])
def test_a_layer_of_ones_own_is_exact(case):
    assert check_layer(*CASES[case]) is None


def test_the_example_layer_takes_at_most_25_lines():
    text = EXAMPLE.read_text("utf-8")
    assert text[text.index("@dataclass") : text.index("if __name__")].strip().count("\n") < 25


@pytest.mark.parametrize(
    "layer", [TwoLoops(CHECKERBOARD), slow(Cayley(CHECKERBOARD))], ids=["residual", "coupling"]
)
def test_it_trains_with_the_path_gradient(layer):
    flow = lqflow.Stack(layer, sweeps=2)
    model = lqflow.Model(flow, flow.init(KEY), lqflow.Haar("su2"), lqflow.Wilson(1.0), (4, 4))
    optimizer = optax.adam(optax.cosine_decay_schedule(0.02, 150), b2=0.95)
    samples = lqflow.sample(KEY, lqflow.train(KEY, model, optimizer, steps=150)[0], n=1000)
    assert samples.log_weight_variance.value < 0.3  # with no flow it is 4
    assert_agrees(samples.log_z, reference.log_z_2d(2, 1.0, 16), 0.02)


@pytest.mark.parametrize("n", [1, 2, 3, slow(4)])
@pytest.mark.parametrize("kind", [lqflow.Staple, lqflow.PlaquetteResidual])
def test_a_closed_form_equals_the_derivative_of_the_plain_step(kind, n):
    layer, u = kind(LinkMask(3)), reference.random_field(0, (4, 4, 4), n)
    params = random_params(layer, 0.5)

    @jax.jit
    def both(u):
        active = ActiveLinks(u, layer.mask)
        arguments = params, active.take(u), layer._read(params, u, active), True
        return layer.step_all(*arguments), lqflow.Residual.step_all(layer, *arguments)

    assert_trees_close(*both(u), 1e-12)


def test_a_subclass_with_a_step_of_its_own_loses_the_closed_form():
    class Still(lqflow.Staple):
        def step(self, params, link, inputs):
            return 0 * link

    layer, u = Still(CHECKERBOARD, 0, stout=0.1), reference.random_field(0, (2, 2), 2)
    assert_close(layer.forward(layer.init(KEY), u)[0], u, 1e-15)


@pytest.mark.parametrize(
    "layer",
    [TwoLoops(CHECKERBOARD), slow(lqflow.Spectral(CHECKERBOARD, "su2"))],
    ids=["residual", "spectral"],
)
def test_the_move_of_one_link_is_that_of_the_field(layer):
    u, params = jnp.asarray(reference.random_field(0, (2, 2), 2)), random_params(layer, 0.1)
    inputs = layer._read(params, u, ActiveLinks(u, layer.mask))
    first, link = jax.tree.map(lambda a: a[0], inputs), u[0, 0, 0]
    moved = jax.jit(layer.move)(params, link, first)
    assert_close(moved, layer.forward(params, u)[0][0, 0, 0])
    assert_close(jax.jit(layer.move_back)(params, moved, first), link)


def reading(read):
    class Reading(TwoLoops):
        def read(self, params, frozen):
            return read(frozen)

    return Reading(CHECKERBOARD)


def test_nothing_that_can_be_read_depends_on_an_active_link():
    mask, u = LinkMask(3, (0, 2), shifts=(1, 1, 0)), reference.random_field(0, (4, 4, 2), 2)
    context = lqflow.Context(lqflow.Network(channels=[1]))

    @jax.jit
    def everything(u):
        frozen = lqflow.Frozen(u, mask, active_sites(u, mask))
        staples = frozen.staples(jnp.ones((1, 8)), jnp.ones((2, 3, 4)))
        return staples, frozen.coefficients(context, context.init(KEY, mask, 1))

    poisoned = np.where(mask.links((4, 4, 2))[..., None, None], np.nan, u)
    assert_trees_close(everything(poisoned), everything(u), 0)


class Scalar(TwoLoops):
    def step(self, params, link, sums):
        return jnp.trace(link)


@pytest.mark.parametrize(
    ("layer", "message"),
    [
        (reading(lambda frozen: frozen.lines([(1, 2, -1, -2)])), "runs along an active link"),
        (reading(lambda frozen: frozen.lines([(2, 2, 1, -2, -2)])), "runs along an active link"),
        (reading(lambda frozen: frozen.lines([(1,)], [(1, 1)])), "runs along an active link"),
        (reading(lambda frozen: frozen.lines((2, 1, -2))), "a list of paths"),
        (reading(lambda frozen: frozen.lines([(3,)])), "steps out of"),
        (reading(lambda frozen: frozen.staples(jnp.ones(2))), r"shape \(sums, 2\)"),
        (reading(lambda frozen: frozen.staples(jnp.ones((1, 2), complex))), "weights are real"),
        (reading(lambda f: f.staples(jnp.ones((1, 4)), jnp.ones((1, 2)))), "smearing needs"),
        (reading(lambda frozen: jnp.ones(3)), "first axis runs over the 2 active links"),
        (Scalar(CHECKERBOARD), r"Scalar.step must return one matrix of shape \(2, 2\)"),
    ],
)
def test_mistakes_are_named(layer, message):
    with pytest.raises(lqflow.InputError, match=message):
        layer.forward(layer.init(KEY), reference.random_field(0, (2, 2), 2))


class NoInverse(Cayley):
    def move_back(self, params, link, inputs):
        return link


class Stretching(Cayley):
    def move(self, params, link, inputs):
        return link * jnp.exp(inputs["a"])


class Phase(Cayley):
    def move(self, params, link, inputs):
        return link * jnp.exp(1j * inputs["a"])


@pytest.mark.parametrize("kind", [NoInverse, Stretching, Phase])
def test_a_coupling_that_is_no_bijection_of_the_group_never_passes_silently(kind):
    layer, u = kind(CHECKERBOARD), reference.random_field(0, (2, 2), 2)
    with pytest.raises(lqflow.FlowError, match="leaves the group, or where move_back"):
        layer.forward({"bias": np.full((1, 1), 0.3)}, u)


def test_the_watch_and_the_inverse_guard_a_residual_layer_of_ones_own():
    layer, u = TwoLoops(CHECKERBOARD), reference.unit_field((2, 2), 1)
    stout = np.array([[1.0, 1.0], [0, 0], [0, 0]])
    assert_close(layer.watch(0.3 * stout, u).lipschitz, 0.6)
    with pytest.raises(lqflow.FlowError, match=r"Lipschitz constant reaches 1\.2"):
        layer.forward(0.6 * stout, u)
    with pytest.raises(lqflow.FlowError, match="did not converge"):
        replace(layer, max_iterations=2).inverse(0.3 * stout, reference.random_field(0, (2, 2), 1))
