"""A flow together with the two distributions that it joins."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
from jaxtyping import Array

from lqflow.errors import InputError
from lqflow.flows.chain import require_layer
from lqflow.flows.layer import Flowed, Layer, Params, shrunk
from lqflow.lattice.actions import action_difference, couplings_of
from lqflow.lattice.defects import check_defect
from lqflow.lattice.derivatives import FieldFunction
from lqflow.lattice.extents import Lattice, parse_lattice
from lqflow.lattice.geometry import Field, PerField
from lqflow.models.priors import Prior, check_prior
from lqflow.models.stochastic import StochasticFlow, check_levels
from lqflow.runtime.precision import Precision, complex_dtype


@dataclass(frozen=True, eq=False)
class Model:
    """A flow and its parameters, from `prior` towards the density exp(-`action`).

    `action` is `Wilson(beta)` or any JAX function from one field to a real number. `lattice` is
    the default for sampling, and `train` sets it; the model works on any lattice its masks fit.
    It is a pytree with the leaves of `params`, so it passes through `jit`, `grad` and `pmap`.
    """

    flow: Layer | StochasticFlow
    params: Params
    prior: Prior
    action: FieldFunction
    lattice: Lattice | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.flow, StochasticFlow):
            require_layer(self.flow)
        check_prior(self.prior)
        if not callable(self.action):
            raise InputError(f"an action is a function such as Wilson(1.0), not {self.action!r}")
        if self.lattice is not None:
            object.__setattr__(self, "lattice", fitting_lattice(self, self.lattice))

    def log_weights(self, start: Field, flowed: Flowed) -> PerField:
        """log w = -S(U) - log q(U), for fields `start` from the prior and their flowed images."""
        return (
            action_difference(self.prior.as_action(), start, self.action, flowed.u) + flowed.log_det
        )


@dataclass(frozen=True, eq=False)
class _Structure:
    """All of a model but its parameters. A part that cannot be hashed counts by its identity."""

    parts: dict[str, Any]

    @property
    def _key(self) -> tuple:
        def key(part: Any) -> Any:
            try:
                return hash(part), part
            except TypeError:
                return id(part)

        return tuple(map(key, self.parts.values()))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Structure) and self._key == other._key


def _flatten(model: Model) -> tuple[list[tuple[Any, Params]], _Structure]:
    parts = {name: getattr(model, name) for name in ("flow", "prior", "action", "lattice")}
    return [(jax.tree_util.GetAttrKey("params"), model.params)], _Structure(parts)


def _unflatten(structure: _Structure, children: Iterable[Params]) -> Model:
    (params,), model = children, object.__new__(Model)  # its parts have been checked already
    vars(model).update(structure.parts, params=params)
    return model


jax.tree_util.register_pytree_with_keys(Model, _flatten, _unflatten)


def layer_of(model: Model) -> Layer:
    if isinstance(model.flow, StochasticFlow):
        raise InputError("this needs an invertible flow, and the model's is stochastic")
    return model.flow


def without_layers(model: Model) -> Model:
    if not isinstance(model.flow, StochasticFlow):
        raise InputError("only a stochastic flow can leave out its layers, and this one is not")
    return replace(model, flow=replace(model.flow, layer=None), params=())


def shrunk_params(model: Model, params: Params, factor: Array) -> Params:
    """Parameters for which the flow's Lipschitz constants are smaller by about `factor`."""
    layer = model.flow.layer if isinstance(model.flow, StochasticFlow) else model.flow
    return params if layer is None else shrunk(layer, params, factor)


def fitting_lattice(model: Model, lattice: str | Sequence[int] | None) -> Lattice:
    """The given lattice, or else the model's own, checked against the flow."""
    if lattice is None:
        lattice = model.lattice
    if lattice is None:
        raise InputError("this model has no default lattice: give one, such as '8x8x8x8'")
    lattice = parse_lattice(lattice)
    _check_flow_fits(model, lattice)
    model.prior.check_lattice(lattice)
    for action in model.action, model.prior.as_action():
        if couplings := couplings_of(action):
            check_defect(couplings.defect, lattice)
    if isinstance(model.flow, StochasticFlow):
        check_levels(model.flow, model.prior, model.action, lattice)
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
