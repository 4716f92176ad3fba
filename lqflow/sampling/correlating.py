"""Measure on each field the terms of a connected correlator, with any flow for its source."""

import functools
import math
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from lqflow.analysis.columns import (
    CONTACT,
    OBSERVABLE,
    REMAINDER,
    SECOND_CONTACT,
    SECOND_REMAINDER,
    SOURCE,
)
from lqflow.analysis.correlators import has_time_axis
from lqflow.errors import InputError
from lqflow.kernels.layouts import Layout
from lqflow.kernels.matrices import product
from lqflow.lattice.derivatives import FieldFunction, observe
from lqflow.lattice.geometry import Field
from lqflow.lattice.noisy import is_noisy
from lqflow.models.model import Model, fitting_lattice, protocol_of, without_flow
from lqflow.models.priors import Prior
from lqflow.models.source_flow import (
    Remainders,
    SourceProtocol,
    check_alike_slices,
    slice_volume,
)
from lqflow.quarks.action import most_sources
from lqflow.runtime import splitting
from lqflow.sampling.samples import MeasuringStream, Options

# Priors draw with the same keys, and fold them with other numbers.
_OF_SOURCES = 2**31 + 4


def source_protocol(flow: Model) -> SourceProtocol:
    protocol = protocol_of(flow) if isinstance(flow, Model) else None
    if not isinstance(protocol, SourceProtocol):
        raise InputError(
            "a correlator takes a model whose flow is a SourceFlow, such as "
            'lqflow.load("su3-4d-slice"). A config makes one with the table [flow.source]'
        )
    return protocol


class CorrelatingStream(MeasuringStream):
    """The prior's own fields. With an `observable` of None, it is the `source` itself.

    The `model` is the flow with this prior and its action, or else the prior alone.
    """

    def __init__(
        self,
        key: PRNGKeyArray,
        prior: Prior,
        flow: Model | None,
        observable: FieldFunction | None,
        source: FieldFunction,
        options: Options,
    ) -> None:
        plain = without_flow(prior)
        self.model = plain
        self._protocol = None
        if flow is not None:
            splitting.refuse("a flow for a source, which moves among the time slices,")
            self.model = replace(flow, prior=prior, action=plain.action, lattice=None)
            self._protocol = source_protocol(self.model)
            fitting_lattice(self.model, options.lattice)
        self._observable = observable
        measured = {SOURCE: source} | ({} if observable is None else {OBSERVABLE: observable})
        super().__init__(key, plain, replace(options, observables=measured))
        check_alike_slices(self.target)

    def _by_products(self, keys: PRNGKeyArray, start: Field, u: Field) -> dict[str, Array]:
        found = super()._by_products(keys, start, u)
        protocol = self._protocol
        if protocol is None:
            return found
        source = protocol.flow.source
        if self._observable is None:
            remainders, signs, gradient = protocol.with_gradient(keys, self.model.params, u)
            terms = protocol.along(remainders.velocities, gradient) / slice_volume(u)
            if source.per_slice:
                found[SECOND_CONTACT] = _by_distance(signs[:, :, None] * terms[:, None, :])
            else:
                found[SECOND_CONTACT] = terms.mean(1) / u.shape[-4]
        else:
            remainders = protocol.remainders(keys, self.model.params, u)
        found[CONTACT] = self._contact(protocol, remainders.velocities, u)
        for name, values in _estimates_of(protocol, keys, remainders, u).items():
            found[name] = values if source.per_slice else values.mean(1)
        return found

    def _contact(self, protocol: SourceProtocol, velocities: Array, u: Field) -> Array:
        """F·∇O, from one derivative of the observable for each slice of the source."""
        source = protocol.flow.source
        observable = source if self._observable is None else self._observable
        times = u.shape[-4]

        def change(strengths: Float[Array, " time"]) -> Array:
            field = protocol.velocity_for(velocities, jnp.broadcast_to(strengths, (len(u), times)))
            return derivative(product(field, u, Layout.ROWS))

        try:
            values, derivative = jax.linearize(functools.partial(observe, observable), u)
        except (NotImplementedError, TypeError, ValueError) as error:
            if isinstance(error, InputError):
                raise
            raise InputError(f"a flow needs the derivative of the observable: {error}") from None
        if not jnp.issubdtype(values.dtype, jnp.inexact):
            raise InputError("a flow needs an observable that is smooth, and no whole number")
        if not (source.per_slice and has_time_axis(values, self.lattice)):
            return change(jnp.ones(times, u.real.dtype)) / math.prod(self.lattice)
        changes = jax.lax.map(change, jnp.eye(times, dtype=u.real.dtype))
        return _by_distance(jnp.moveaxis(changes, 0, -2)) / slice_volume(u)


def _estimates_of(
    protocol: SourceProtocol, keys: PRNGKeyArray, found: Remainders, u: Field
) -> dict[str, Array]:
    """R itself, or two independent estimates of it, since the square of one would be biased."""
    action = protocol.whole.after
    if not is_noisy(u, action):
        return {REMAINDER: found.values}

    def own_keys(key: PRNGKeyArray) -> PRNGKeyArray:
        return jax.random.split(jax.random.fold_in(key, _OF_SOURCES), most_sources(action))

    def estimate(keys: PRNGKeyArray) -> Array:
        return protocol.with_new_noise(keys, found, u).values

    estimates = jax.lax.map(estimate, jax.vmap(own_keys, out_axes=1)(keys))
    return {REMAINDER: estimates[::2].mean(0), SECOND_REMAINDER: estimates[1::2].mean(0)}


def _by_distance(terms: Float[Array, "... source time"]) -> Float[Array, "... distance"]:
    """The mean over the slices of the source, at each distance from it."""
    slices = np.arange(terms.shape[-1])[:, None]
    return terms[..., slices, (slices + slices.T) % len(slices)].mean(-2)
