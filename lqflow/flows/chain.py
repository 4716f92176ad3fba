"""Layers one after another, and a layer run backwards."""

import abc
import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from lqflow.errors import InputError
from lqflow.flows.layer import Flowed, GuardedLayer, Layer, Params
from lqflow.lattice.defects import Region
from lqflow.lattice.extents import Lattice
from lqflow.lattice.geometry import Field, PerField
from lqflow.lattice.masks import LinkMask

Advance = Callable[[Layer, Params, Field, Any], tuple[Flowed, Any]]
"""Takes a field, and whatever travels with it, through one layer."""


def require_layer(layer: object) -> None:
    if not isinstance(layer, Layer):
        raise InputError(f"a layer is an instance of a subclass of lqflow.Layer, not {layer!r}")


class Composite(GuardedLayer):
    """A layer made of others. Each subclass says once, in `_walk`, how to visit them."""

    @abc.abstractmethod
    def _walk(
        self, advance: Advance, params: Params, u: Field, score: Field | None, reverse: bool
    ) -> tuple[Flowed, Any]: ...

    @property
    def _lean(self) -> bool:
        return True

    def _visit(
        self, advance: Advance, params: Params, u: Field, score: Field | None, reverse: bool = False
    ) -> tuple[Flowed, Any]:
        """`_walk`, such that a gradient stores only the field between layers."""

        def recomputed(layer: Layer, *arguments: Any) -> tuple[Flowed, Any]:
            step = functools.partial(advance, layer)
            return (step if layer._lean else jax.checkpoint(step))(*arguments)

        return self._walk(recomputed, params, u, score, reverse)

    def watch(self, params: Params, u: Field) -> Flowed:
        return self._visit(lambda layer, p, u, _: (layer.watch(p, u), None), params, u, None)[0]

    def push_score(self, params: Params, u: Field, score: Field) -> tuple[Flowed, Field]:
        return self._visit(lambda layer, *args: layer.push_score(*args), params, u, score)

    def _score_path(self, params: Params, u: Field, score: Field) -> tuple[Flowed, Field]:
        return self._visit(lambda layer, *args: layer._score_path(*args), params, u, score)

    def _undo(self, params: Params, u: Field) -> Flowed:
        def undo(layer: Layer, params: Params, u: Field, _: None) -> tuple[Flowed, None]:
            return Inverse(layer).watch(params, u), None

        return self._visit(undo, params, u, None, reverse=True)[0]


@dataclass(frozen=True)
class Chain(Composite):
    """Layers applied in order. Each is compiled on its own: for a deep flow use `Stack`."""

    layers: Sequence[Layer]

    def __post_init__(self) -> None:
        layers = tuple(self.layers) if isinstance(self.layers, Iterable) else ()
        if not layers:
            raise InputError("a chain takes a list of one or more layers")
        for layer in layers:
            require_layer(layer)
        object.__setattr__(self, "layers", layers)
        if len(dims := {mask.dims for mask in self.masks}) > 1:
            raise InputError(f"the layers of a chain differ in dimension: {sorted(dims)}")

    @property
    def masks(self) -> tuple[LinkMask, ...]:
        return tuple(mask for layer in self.layers for mask in layer.masks)

    def check_lattice(self, lattice: Lattice) -> None:
        super().check_lattice(lattice)
        for layer in self.layers:
            layer.check_lattice(lattice)

    def init(self, key: PRNGKeyArray) -> Params:
        keys = jax.random.split(key, len(self.layers))
        return [layer.init(key) for layer, key in zip(self.layers, keys, strict=True)]

    def _shrunk(self, params: Params, factor: Array) -> Params:
        leaves = jax.tree.leaves([layer._shrunk(p, factor) for layer, p in self._pairs(params)])
        return jax.tree.unflatten(jax.tree.structure(params), leaves)

    def _in_sweep(self, params: Params, sweep: Array) -> Params:
        return [layer._in_sweep(p, sweep) for layer, p in self._pairs(params)]

    def _from_haar(self) -> Layer:
        layers = [layer._from_haar() for layer in self.layers]
        return self if all(map(operator.is_, layers, self.layers)) else replace(self, layers=layers)

    def _footprint(self, n: int, halo: int) -> list[Region] | None:
        each = [layer._footprint(n, halo) for layer in self.layers]
        return None if None in each else [box for boxes in each for box in boxes or ()]

    def _pairs(self, params: Params) -> list[tuple[Layer, Params]]:
        if len(params) != len(self.layers):
            raise InputError(f"{len(self.layers)} layers got {len(params)} sets of parameters")
        return list(zip(self.layers, params, strict=True))

    def _walk(
        self, advance: Advance, params: Params, u: Field, score: Field | None, reverse: bool
    ) -> tuple[Flowed, Any]:
        pairs = self._pairs(params)
        log_dets, bounds = [], []
        for layer, layer_params in reversed(pairs) if reverse else pairs:
            (u, log_det, lipschitz), score = advance(layer, layer_params, u, score)
            log_dets.append(log_det)
            bounds.append(lipschitz)
        return Flowed(u, jnp.stack(log_dets).sum(0), jnp.stack(bounds).max(0)), score


@dataclass(frozen=True)
class Inverse(Layer):
    """A layer with `forward` and `inverse` exchanged."""

    layer: Layer

    def __post_init__(self) -> None:
        require_layer(self.layer)

    @property
    def masks(self) -> tuple[LinkMask, ...]:
        return self.layer.masks

    def check_lattice(self, lattice: Lattice) -> None:
        self.layer.check_lattice(lattice)

    def init(self, key: PRNGKeyArray) -> Params:
        return self.layer.init(key)

    def _shrunk(self, params: Params, factor: Array) -> Params:
        return self.layer._shrunk(params, factor)

    def _in_sweep(self, params: Params, sweep: Array) -> Params:
        return self.layer._in_sweep(params, sweep)

    def forward(self, params: Params, u: Field) -> tuple[Field, PerField]:
        return self.layer.inverse(params, u)

    def inverse(self, params: Params, u: Field) -> tuple[Field, PerField]:
        return self.layer.forward(params, u)

    def watch(self, params: Params, u: Field) -> Flowed:
        if isinstance(self.layer, GuardedLayer):
            return self.layer._undo(params, u)
        return super().watch(params, u)
