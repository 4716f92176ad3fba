"""A coupling that acts at a list of sites, with parameters of its own for each."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from lqflow.errors import InputError
from lqflow.flows.context import Context
from lqflow.flows.coupling import LINK_MAPS, Coupling, Inputs, Matrix, Moved
from lqflow.flows.frozen import Frozen
from lqflow.flows.layer import Params, Place, at_place, overridden
from lqflow.kernels.links import Links, Paths, Sum, Weights
from lqflow.kernels.paths import Line
from lqflow.kernels.sites import Sites
from lqflow.lattice.geometry import Field, batch_shape, lattice_of
from lqflow.lattice.sites import ActiveLinks

_SITES_AXIS = "lqflow_sites"


class _FrozenAtSite(Frozen):
    """What site `number` of `count` sees in each field, under `jax.vmap` over the sites.

    Gathering the weights of all sites lets one call of the kernel serve them all.
    """

    def __init__(self, whole: Frozen, number: Int[Array, ""], count: int) -> None:
        super().__init__(whole._u, whole._mask, Sites(whole._sites.coordinates[:, ::count]))
        self._whole = whole
        self._number = number

    def coefficients(self, context: Context, params: Params) -> Float[Array, "#links outputs"]:
        if context.network is not None:
            raise InputError("a window has weights for each link, and no network: leave that out")
        return super().coefficients(context, params)

    def _evaluate(
        self, sums: Sequence[Sequence[Sum]], weights: Weights | None, smearing: Array | None
    ) -> Paths:
        if smearing is not None and len(smearing):
            raise InputError(
                "a layer in a window cannot smear: set smearing to 0, and give it longer loops"
            )
        if weights is not None:
            terms = weights.shape[1]
            weights = jnp.broadcast_to(weights, (self._count, terms))
            weights = jax.lax.all_gather(weights, _SITES_AXIS, axis=1).reshape(-1, terms)
        found = self._whole._evaluate(sums, weights, None)
        return found.reshape(self._count, -1, *found.shape[1:])[:, self._number]

    def _single_lines(self, lines: Sequence[Line]) -> Links:
        return self._sums(lambda _: [[(lines[0], None)]])[:, 0]


@dataclass(frozen=True)
class AtSites(Coupling):
    """`layer` at the `count` sites of its `Place`. Its parameters have a first axis over those."""

    layer: Coupling
    count: int

    def init(self, key: PRNGKeyArray) -> Params:
        return jax.vmap(self.layer.init)(jax.random.split(key, self.count))

    def read(self, params: Params, frozen: Frozen) -> Inputs:
        fields = frozen._count // self.count

        def at_site(params: Params, number: Int[Array, ""]) -> Inputs:
            inputs = self._inner.read(params, _FrozenAtSite(frozen, number, self.count))
            inputs = self.layer._checked_inputs(inputs, frozen._u, fields)
            return jax.tree.map(lambda a: jnp.broadcast_to(a, (fields, *a.shape[1:])), inputs)

        numbers = jnp.arange(self.count, dtype=jnp.int32)
        return _joined(jax.vmap(at_site, out_axes=1, axis_name=_SITES_AXIS)(params, numbers))

    def move(self, params: Params, link: Matrix, inputs: Inputs) -> Matrix:
        """`params` are those of the link's own site."""
        return self.layer.move(params, link, inputs)

    def move_back(self, params: Params, link: Matrix, inputs: Inputs) -> Matrix:
        return self.layer.move_back(params, link, inputs)

    @property
    def _reads_place(self) -> bool:
        return True

    @property
    def _inner(self) -> Coupling:
        return at_place(self.layer, Place(self._place_in_flow.sweep))

    def _active(self, u: Field) -> ActiveLinks:
        assert self._place_in_flow.sites is not None
        fields = math.prod(batch_shape(u))
        extents = np.array(lattice_of(u), np.int32)[:, None]
        coordinates = jnp.tile(self._place_in_flow.sites % extents, (1, fields))
        field_numbers = jnp.arange(fields * self.count, dtype=jnp.int32)[None] // self.count
        return ActiveLinks(u, self.mask, Sites(jnp.concatenate([field_numbers, coordinates])))

    def _update(self, params: Params, links: Links, inputs: Inputs) -> Moved:
        return self._at_each(self.layer._update, params, links, inputs)

    def _restore(self, params: Params, links: Links, inputs: Inputs) -> Moved:
        return self._at_each(self.layer._restore, params, links, inputs)

    def _moved(self, params: Params, links: Links, inputs: Inputs) -> Links:
        return self._at_each(self.layer._moved, params, links, inputs)

    def _update_score(
        self, params: Params, links: Links, inputs: Inputs, score: Links
    ) -> tuple[Moved, Links, Inputs]:
        return self._at_each(self.layer._update_score, params, links, inputs, score)

    def _at_each(self, method: Callable[..., Any], params: Params, *per_link: Any) -> Any:
        if self.layer._uses_kernels and not overridden(self.layer, *LINK_MAPS):
            return method(None, *per_link)  # the kernels find all their weights among the inputs
        by_site = jax.tree.map(lambda a: a.reshape(-1, self.count, *a.shape[1:]), per_link)
        axes = (0,) + (1,) * len(by_site)
        return _joined(jax.vmap(method, axes, out_axes=1)(params, *by_site))


def _joined(tree: Any) -> Any:
    """From axes over the fields and the sites to one over the links."""
    return jax.tree.map(lambda a: a.reshape(a.shape[0] * a.shape[1], *a.shape[2:]), tree)
