import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import lqflow
from tests.helpers import assert_trees_close

START = {"a": jnp.zeros((4, 2, 2)), "b": jnp.zeros((4,)), "none": jnp.zeros((4, 0))}


def minimise(optimizer, steps):
    """A quadratic bowl whose steep and flat directions lie across the layers and the parameters."""
    rng = np.random.default_rng(0)
    left, right = (
        np.linalg.qr(rng.normal(size=(k, k)))[0] * np.logspace(0, -1.5, k) for k in (4, 5)
    )
    target = rng.normal(size=(4, 5))

    def loss(p):
        error = jnp.column_stack([p["a"].reshape(4, 4), p["b"]]) - target
        return ((left.T @ error @ right) ** 2).sum(), (error**2).sum()

    def step(state, _):
        updates, memory = optimizer.update(jax.grad(loss, has_aux=True)(state[0])[0], state[1])
        return (optax.apply_updates(state[0], updates), memory), None

    (params, _), _ = jax.lax.scan(step, (START, optimizer.init(START)), length=steps)
    return params, loss(params)[1]


def test_until_its_first_basis_it_is_adam():
    assert_trees_close(minimise(lqflow.soap(0.1), 10), minimise(optax.adam(0.1, b2=0.95), 10), 1e-6)


def test_it_finds_flat_directions_that_adam_does_not():
    rate = optax.cosine_decay_schedule(0.1, 300)
    assert minimise(lqflow.soap(rate), 300)[1] < minimise(optax.adam(rate, b2=0.95), 300)[1] / 10


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ([jnp.zeros(2), jnp.zeros(3)], "a Stack"),
        (jnp.zeros(()), "a Stack"),
        (jnp.zeros((2, 3000)), "use adam"),
    ],
)
def test_mistakes_are_named(params, message):
    with pytest.raises(lqflow.InputError, match=message):
        lqflow.soap(0.1).init(params)
