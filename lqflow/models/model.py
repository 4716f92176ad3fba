"""A flow together with the two distributions that it joins."""

import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax

from lqflow.errors import InputError
from lqflow.flows.chain import require_layer
from lqflow.flows.layer import Flowed, Identity, Layer, Params
from lqflow.flows.stack import Stack
from lqflow.lattice.action import Action, check_action_fits
from lqflow.lattice.derivatives import FieldFunction
from lqflow.lattice.extents import Lattice, parse_lattice
from lqflow.lattice.geometry import Field, PerField
from lqflow.lattice.interpolation import Interpolation
from lqflow.models.priors import Prior, check_prior
from lqflow.models.protocols import Level, Protocol, StochasticProtocol, log_weights
from lqflow.models.source_flow import SourceFlow, SourceProtocol
from lqflow.models.stochastic import StochasticFlow
from lqflow.runtime.identity import snapshot
from lqflow.runtime.precision import Precision, complex_dtype


@dataclass(frozen=True, eq=False)
class Model:
    """A flow and its parameters, from `prior` towards the density exp(-`action`).

    `action` is an `Action` or any JAX function from one field to a real number. With None as the
    flow and `()` as its parameters, the model is plain reweighting. `lattice` is the default for
    sampling, and `train` sets it; the model works on any lattice that its masks fit.
    It is a pytree with the leaves of `params`, so it passes through `jit`, `grad` and `pmap`.
    """

    flow: Layer | StochasticFlow | SourceFlow
    params: Params
    prior: Prior
    action: FieldFunction
    lattice: Lattice | None = None

    def __post_init__(self) -> None:
        if self.flow is None:
            object.__setattr__(self, "flow", Identity())
        check_prior(self.prior)
        require_layer(protocol_of(self).whole.layer)
        if self.lattice is not None:
            object.__setattr__(self, "lattice", fitting_lattice(self, self.lattice))

    def log_weights(self, start: Field, flowed: Flowed) -> PerField:
        """log w = -S(U) - log q(U), for fields `start` from the prior and their flowed images."""
        return log_weights(Action.of(self.prior.as_action()), start, Action.of(self.action), flowed)


@dataclass(frozen=True)
class _Structure:
    """All of a model but its parameters. Two are equal if they compute the same."""

    parts: dict[str, Any] = field(compare=False)
    key: Hashable


def _flatten(model: Model) -> tuple[list[tuple[Any, Params]], _Structure]:
    parts = {name: getattr(model, name) for name in ("flow", "prior", "action", "lattice")}
    structure = _Structure(parts, snapshot(tuple(parts.values())))
    return [(jax.tree_util.GetAttrKey("params"), model.params)], structure


def _unflatten(structure: _Structure, children: Iterable[Params]) -> Model:
    (params,) = children
    model = object.__new__(Model)  # its parts have been checked already
    vars(model).update(structure.parts, params=params)
    return model


jax.tree_util.register_pytree_with_keys(Model, _flatten, _unflatten)


def protocol_of(model: Model) -> Protocol:
    first = Action.of(model.prior.as_action())
    last = Action.of(model.action)
    if isinstance(model.flow, SourceFlow):
        whole = Level(Stack(model.flow.layer), first, last, model.log_weights)
        return SourceProtocol(whole, model.flow)
    if not isinstance(model.flow, StochasticFlow):
        return Protocol(Level(model.flow, first, last, model.log_weights))
    whole = Level(model.flow.layer or Identity(), first, last, model.log_weights)
    return StochasticProtocol(whole, model.flow, Interpolation(first, last))


def layer_of(model: Model) -> Layer:
    protocol = protocol_of(model)
    protocol.check_moves_fields()
    if not protocol.invertible:
        raise InputError("this needs an invertible flow, and the model's is stochastic")
    return protocol.whole.layer


def without_flow(prior: Prior) -> Model:
    """The model whose samples are the prior's own."""
    check_prior(prior)
    return Model(Identity(), (), prior, prior.as_action())


def without_layers(model: Model) -> Model:
    flow = protocol_of(model).stochastic("leaving out the layers").flow
    return replace(model, flow=replace(flow, layer=None), params=())


def fitting_lattice(model: Model, lattice: str | Sequence[int] | None) -> Lattice:
    """The given lattice, or else the model's own, after checking that all parts fit it."""
    if lattice is None:
        lattice = model.lattice
    if lattice is None:
        raise InputError("this model has no default lattice: give one, such as '8x8x8x8'")
    lattice = parse_lattice(lattice)
    _check_flow_fits(model, lattice)
    model.prior.check_lattice(lattice)
    check_action_fits(model.action, lattice)
    check_action_fits(model.prior.as_action(), lattice)
    protocol_of(model).check_lattice(lattice)
    return lattice


def _check_flow_fits(model: Model, lattice: Lattice) -> None:
    try:
        model.flow.check_lattice(lattice)
    except InputError as error:
        if "multiples of" not in str(error) or any(extent % 2 for extent in lattice):
            raise
        raise InputError(
            f"{error}. For any even extents, use a flow with mask.even_extents = true, as "
            "su3-4d-shift-best is"
        ) from None


def field_bytes(model: Model, lattice: Lattice, precision: Precision) -> int:
    entries = math.prod(lattice) * len(lattice) * model.prior.group.n**2
    return entries * complex_dtype(precision).itemsize
