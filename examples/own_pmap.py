"""Train and sample under your own `jax.pmap`, with the pure functions of Trainer and Sampler."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import optax

import lqflow


def everywhere(key: jax.Array) -> jax.Array:
    """All devices get the same key. Each sample's own comes from its number."""
    return jnp.stack([key] * jax.local_device_count())


pmap = functools.partial(jax.pmap, axis_name="devices")
init_key, train_key, sample_key = jax.random.split(jax.random.key(0), 3)
flow = lqflow.Stack(lqflow.Staple(lqflow.LinkMask(2, width=2), smearing=0, stout=0.1))
model = lqflow.Model(flow, flow.init(init_key), lqflow.Haar("u1"), lqflow.Wilson(0.5), (4, 4))

trainer = lqflow.Trainer(model, optax.adam(0.03), batch=16)
state = pmap(lambda key: trainer.init(key, "devices"))(everywhere(init_key))
step = pmap(lambda key, state: trainer.step(key, state, "devices"))
for key in jax.random.split(train_key, 100):
    state, metrics = step(everywhere(key), state)

model = dataclasses.replace(
    model, params=jax.tree.map(lambda p: p[0], jax.device_get(state.params))
)
sampler = lqflow.Sampler(model, batch=1024, precision="single")
draw = pmap(lambda key: sampler.step(key, sampler.init(key, "devices"), "devices")[1])
batch = draw(everywhere(sample_key))
assert batch.lipschitz.max() < 1, "a pure step cannot raise, so check that the flow is invertible"
weights = lqflow.Weights(batch.log_weights.ravel()[: sampler.batch])
print("ESS", weights.ess, "  ln Z", weights.log_z)
