"""The remainder of a flow for a source against brute force, and its training."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import lqflow
from lqflow import LinkMask, LoopSum, SourceFlow, Staple
from lqflow.models.model import protocol_of
from tests import reference
from tests.helpers import KEY, assert_close, assert_trees_close, random_params, slow

ALL = LoopSum(planes="all")
MASK = LinkMask(2, width=2)


@dataclass(frozen=True)
class Cubic(lqflow.Residual):
    """A user's own layer."""

    def init(self, key):
        return jnp.zeros(2)

    def read(self, params, frozen):
        return frozen.staples().sum(1)

    def step(self, params, link, inputs):
        loop = inputs @ link.conj().T
        return params[0] * loop + params[1] * loop @ loop @ loop


def model_of(flow, group="su2", beta=2.0, spread=0.2, **options):
    prior = lqflow.Heatbath(group, beta, thermalisation=20)
    parts = {"prior": prior, "action": lqflow.Wilson(beta)} | options
    return lqflow.Model(flow, random_params(flow, spread), **parts)


def test_a_sum_of_loops_is_the_plain_mean_on_each_slice():
    u = reference.random_field(0, (2, 3, 4), 3)

    def mean(path):
        return np.einsum("...ii", reference.line(u, path)).real.mean((0, 1)) / 3

    bent = (1, 3, 2, -1, -3, -2)
    found = LoopSum(["plaquette", bent], [2, -0.5], planes="temporal")(u)
    assert_close(found, mean((1, 3, -1, -3)) + mean((2, 3, -2, -3)) - 0.5 * mean(bent))
    assert_close(LoopSum()(u), mean((1, 2, -1, -2)))
    assert_close(LoopSum(per_slice=False)(u), mean((1, 2, -1, -2)).mean())


@pytest.mark.parametrize(
    ("layer", "n", "lattice"),
    [
        (Staple(MASK, smearing=1, nonlinear=True), 2, (2, 4)),
        slow(lqflow.Chain([Cubic(MASK), Staple(MASK, 0)]), 3, (2, 4)),
        slow(Staple(LinkMask.for_even_extents(3), 1), 1, (2, 2, 4)),
    ],
)
def test_the_remainder_has_the_brute_force_divergence(layer, n, lattice):
    model = model_of(SourceFlow(layer, ALL), f"su{n}" if n > 1 else "u1")
    protocol = protocol_of(model)
    u = reference.random_field(0, lattice, n)
    strengths = np.array([[0.0, 1.0, 0.0, -0.7]])

    @jax.jit
    def field_and_remainder(u):
        found = protocol.remainders(KEY[None], model.params, u[None])
        return protocol.velocity_for(found.velocities, strengths)[0], found.values[0]

    field, remainder = field_and_remainder(u)
    h = 1e-5
    divergence = 0.0
    for link in np.ndindex(u.shape[:-2]):
        for generator in reference.algebra_basis(n):
            change = np.zeros_like(u)
            change[link] = h * generator @ u[link]
            step = field_and_remainder(u + change)[0] - field_and_remainder(u - change)[0]
            divergence += (generator.conj() * step[link]).real.sum() / (2 * h)
    change = h * np.asarray(field) @ u
    ahead, behind = (reference.wilson_action(u + k * change, 2.0) for k in (1, -1))
    expected = divergence - (ahead - behind) / (2 * h)
    assert abs(divergence) > 0.01
    assert_close(np.prod(lattice[:-1]) * strengths[0] @ (remainder - ALL(u)), expected, 1e-6)
    assert not np.any(
        protocol.velocity_for(jnp.ones((3, 1, *u.shape)), np.eye(4)[:1])[0, ..., 2, :, :, :]
    )


@pytest.mark.slow
@pytest.mark.parametrize("per_slice", [True, False])
def test_the_path_gradient_is_that_of_the_variance(per_slice, optimised):
    source = LoopSum(planes="all", per_slice=per_slice)
    model = model_of(SourceFlow(Cubic(MASK), source), "u1", 1.0, 0.05)
    protocol = protocol_of(model)
    (batch,) = lqflow.Stream(
        KEY, lqflow.Model(None, (), model.prior, model.action), "4x4", 20000, batch=20000
    )
    keys = jax.random.split(KEY, 20000)

    def variance(params):
        values = protocol.remainders(keys, params, batch.u).values
        return 4 * values.var() if per_slice else 16 * values.mean(1).var()

    plain = jax.jit(jax.grad(variance))(model.params)
    shares = np.full(20000, 1 / 20000)
    found, _, change = jax.jit(protocol.path_gradient)(keys, model.params, batch.u, shares)
    assert_trees_close(found, plain, 0.04 * abs(plain).max())
    untrained = variance(0 * model.params)
    assert_close(change.mean(), variance(model.params) - untrained, 0.03 * untrained)


def test_training_a_users_layer_cuts_the_variance_and_the_file_keeps_the_flow(tmp_path):
    flow = SourceFlow(Cubic(MASK), ALL)
    untrained = model_of(flow, "u1", 1.0, spread=0)
    model, history = lqflow.train(KEY, untrained, optax.adam(0.02), "4x4", steps=120)
    variance = history["log_weight_variance"]
    assert variance[-30:].mean() < variance[0] / 3
    lqflow.save(tmp_path / "flow", model)
    again = lqflow.load(tmp_path / "flow", modules=__name__)
    assert again.flow == flow
    assert_close(again.params, model.params)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: SourceFlow(lqflow.Stack(Cubic(MASK)), ALL), "made of Residual layers"),
        (lambda: SourceFlow(Cubic(MASK)), "no spatial plaquette"),
        (lambda: SourceFlow(Cubic(MASK), lqflow.plaquette), "a source is a sum of loops"),
        (lambda: SourceFlow(Cubic(MASK), ALL, reach=-1), "the reach is 0 to"),
        (lambda: LoopSum(["plaquette"], [1, 2]), "each with a finite weight"),
        (lambda: lqflow.sample(KEY, model_of(SourceFlow(Cubic(MASK), ALL)), "4x4"), "correlate"),
        (
            lambda: model_of(SourceFlow(Cubic(MASK), ALL), action=lqflow.Wilson(3), lattice="4x4"),
            "fields of its own action",
        ),
    ],
)
def test_bad_sources_and_uses_are_refused(make, message):
    with pytest.raises(lqflow.InputError, match=message):
        make()
