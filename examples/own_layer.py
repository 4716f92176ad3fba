"""A residual layer of your own, for any group and dimension: checked, trained and sampled.

It also serves as a module for the command line:

    lqflow train examples/own_layer.toml --module examples/own_layer.py --out runs/own
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import optax

import lqflow


@dataclass(frozen=True)
class TwoLoops(lqflow.Residual):
    """X = Σ U† + ab + tr(b) a, for learned sums Σ, A and B of staples, a = A U† and b = B U†."""

    def init(self, key: jax.Array) -> jax.Array:
        return 0.01 * jax.random.normal(key, (3, 2 * (self.mask.dims - 1)))

    def read(self, params: jax.Array, frozen: lqflow.Frozen) -> jax.Array:
        return frozen.staples(sums=params)[:, :3]

    def step(self, params: jax.Array, link: jax.Array, sums: jax.Array) -> jax.Array:
        linear, a, b = sums @ link.conj().T
        return linear + a @ b + jnp.trace(b) * a


if __name__ == "__main__":
    lqflow.testing.check_layer(TwoLoops(lqflow.LinkMask(4, width=2)), "su3", "2x2x2x2")

    init_key, train_key, sample_key = jax.random.split(jax.random.key(0), 3)
    flow = lqflow.Stack(TwoLoops(lqflow.LinkMask(4)))
    model = lqflow.Model(flow, flow.init(init_key), lqflow.Haar("su3"), lqflow.Wilson(0.5))
    optimizer = optax.adam(optax.cosine_decay_schedule(0.005, 100), b2=0.95)
    model, _ = lqflow.train(train_key, model, optimizer, "4x4x4x4", steps=100, batch=2)
    print(lqflow.sample(sample_key, model, n=128))
