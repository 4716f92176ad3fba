"""How a field passes from one coupling of a defect to another, in a swap of replicas."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array

from lqflow.errors import InputError
from lqflow.flows.chain import Inverse
from lqflow.flows.layer import Flowed, Identity, Layer
from lqflow.groups.group import Group
from lqflow.lattice.actions import action_difference
from lqflow.lattice.couplings import Couplings
from lqflow.lattice.geometry import Field
from lqflow.mcmc.exchange import Bridge
from lqflow.mcmc.kernel import Scalar
from lqflow.models.model import Model
from lqflow.models.stochastic import StochasticFlow, end_couplings, fractions


def closing_flow(model: Model, group: Group, size: int) -> tuple[StochasticFlow, Layer]:
    """The model's flow and its layer, if they close this defect. Its β may be another."""
    flow = getattr(model, "flow", None)
    if not isinstance(flow, StochasticFlow) or flow.layer is None:
        raise InputError("swaps need a stochastic flow with layers, such as su3-4d-defect")
    first, last = end_couplings(model.prior, model.action)
    if first.defect is None or (first.closure, last.closure) not in ((0, None), (0, 1)):
        raise InputError("swaps need a flow from an open defect to the periodic theory")
    if (model.prior.group, first.defect) != (group, size):
        raise InputError(
            f"the flow is for {model.prior.group} with a defect of size {first.defect}, and not "
            f"for {group} with one of size {size}"
        )
    return flow, flow.layer


def with_coupling(couplings: Couplings, coupling: Scalar) -> Couplings:
    return dataclasses.replace(couplings, closure=coupling)


def bridge(couplings: Couplings, model: Model | None) -> Bridge:
    """With a model, the field goes through the layers of the levels in between, or back."""

    def carry(u: Field, start: Scalar, end: Scalar) -> tuple[Field, Scalar, Scalar]:
        flowed = Flowed(u, jnp.zeros_like(start), jnp.zeros_like(start))
        if model is not None:
            flowed = _through_levels(model, flowed, start, end)
        before, after = (with_coupling(couplings, c) for c in (start, end))
        change = action_difference(before, u, after, flowed.u)
        return flowed.u, change + flowed.log_det, flowed.lipschitz

    return carry


def _through_levels(model: Model, flowed: Flowed, start: Scalar, end: Scalar) -> Flowed:
    flow = model.flow
    assert isinstance(flow, StochasticFlow)
    reached = jnp.asarray(fractions(flow), start.dtype)
    first, last = (jnp.abs(reached - c).argmin() for c in (start, end))

    def visit(layer: Layer, level: Array, so_far: Flowed) -> Flowed:
        params = jax.tree.map(lambda p: jnp.asarray(p)[level], model.params)
        u, log_det, lipschitz = layer.watch(params, so_far.u)
        return Flowed(u, so_far.log_det + log_det, jnp.maximum(so_far.lipschitz, lipschitz))

    # One of the two loops is empty.
    up = flow.layer or Identity()
    down = Inverse(up)
    flowed = jax.lax.fori_loop(first, last, lambda k, done: visit(up, k, done), flowed)
    return jax.lax.fori_loop(-first, -last, lambda k, done: visit(down, -k - 1, done), flowed)
