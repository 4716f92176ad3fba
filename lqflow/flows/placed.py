"""A coupling that acts at a list of places, with parameters of its own for each."""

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
from lqflow.flows.coupling import Coupling, Inputs, Matrix, Moved
from lqflow.flows.frozen import Frozen
from lqflow.flows.layer import Params
from lqflow.kernels.lines import Line
from lqflow.kernels.links import Links, Paths, Sum, Weights
from lqflow.kernels.stencil import Link, Sites
from lqflow.lattice.geometry import Field, batch_shape, lattice_of
from lqflow.lattice.sites import ActiveLinks

_PLACES = "lqflow_places"


class _FrozenAtPlace(Frozen):
    """What one place sees in each field, under `jax.vmap` over the places.

    Gathering the weights of all places lets one call of the kernel serve them all. `seen` collects
    the links that were read.
    """

    def __init__(self, whole: Frozen, place: Int[Array, ""], places: int, seen: set[Link]) -> None:
        super().__init__(whole._u, whole._mask, whole._sites[:, ::places])
        self._whole, self._place, self._seen = whole, place, seen

    def coefficients(self, context: Context, params: Params) -> Float[Array, "#links outputs"]:
        if context.network is not None:
            raise InputError("a window has weights for each place, and no network: leave that out")
        return super().coefficients(context, params)

    def _form(
        self, sums: Sequence[Sequence[Sum]], weights: Weights | None, smearing: Array | None
    ) -> Paths:
        if smearing is not None and len(smearing):
            raise InputError(
                "a layer in a window cannot smear: set smearing to 0, and give it longer loops"
            )
        self._seen.update(link for terms in sums[0] for line, _ in terms for link in line.links)
        if weights is not None:
            weights = jnp.broadcast_to(weights, (self._count, weights.shape[1]))
            weights = jax.lax.all_gather(weights, _PLACES, axis=1).reshape(-1, weights.shape[1])
        found = self._whole._form(sums, weights, None)
        return found.reshape(self._count, -1, *found.shape[1:])[:, self._place]

    def _lean_lines(self, lines: Sequence[Line]) -> Links:
        return self._sums(lambda _: [[(lines[0], None)]])[:, 0]


@dataclass(frozen=True)
class Placed(Coupling):
    """Its parameters are `weights`, with a first axis over the places, and the `sites` of those.

    The sites are real numbers, since they travel with parameters that are differentiated.
    """

    layer: Coupling
    places: int

    def init(self, key: PRNGKeyArray) -> Params:
        weights = jax.vmap(self.layer.init)(jax.random.split(key, self.places))
        return {"weights": weights, "sites": jnp.zeros((self.mask.dims, self.places), jnp.float32)}

    def read(self, params: Params, frozen: Frozen, seen: set[Link] | None = None) -> Inputs:
        fields = frozen._count // self.places

        def at_place(weights: Params, place: Int[Array, ""]) -> Inputs:
            own = _FrozenAtPlace(frozen, place, self.places, set() if seen is None else seen)
            inputs = self.layer._checked_inputs(self.layer.read(weights, own), frozen._u, fields)
            return jax.tree.map(lambda a: jnp.broadcast_to(a, (fields, *a.shape[1:])), inputs)

        places = jnp.arange(self.places, dtype=jnp.int32)
        return _joined(jax.vmap(at_place, out_axes=1, axis_name=_PLACES)(params["weights"], places))

    def reach(self, n: int) -> int:
        """How many sites from its own an active link reads, along any axis."""
        dims, seen = self.mask.dims, set[Link]()

        def read(key: PRNGKeyArray) -> Inputs:
            u = jnp.zeros((*self.mask.periods, dims, n, n), jnp.complex64)
            params, u, active = self._open(self._in_sweep(self.init(key), jnp.int32(0)), u)
            return self.read(params, Frozen(u, self.mask, active.sites), seen)

        jax.eval_shape(read, jax.random.key(0))
        return max((abs(x) for link in seen for x in link.offset), default=0)

    def move(self, params: Params, link: Matrix, inputs: Inputs) -> Matrix:
        """`params` are those of the link's own place."""
        return self.layer.move(params, link, inputs)

    def move_back(self, params: Params, link: Matrix, inputs: Inputs) -> Matrix:
        return self.layer.move_back(params, link, inputs)

    def _active(self, params: Params, u: Field) -> ActiveLinks:
        fields, lattice = math.prod(batch_shape(u)), np.array(lattice_of(u), np.int32)[:, None]
        x = jnp.tile(params["sites"].astype(jnp.int32) % lattice, (1, fields))
        numbers = jnp.arange(fields * self.places, dtype=jnp.int32)[None] // self.places
        sites: Sites = jnp.concatenate([numbers, x])
        return ActiveLinks(u, self.mask, sites)

    def _in_sweep(self, params: Params, sweep: Int[Array, ""]) -> Params:
        in_sweep = jax.vmap(self.layer._in_sweep, (0, None))
        return params | {"weights": in_sweep(params["weights"], sweep)}

    def _in_blocks(self, move: Callable[..., Moved], params: Params, both: tuple) -> Moved:
        return move(params, *both)  # a block would not know its places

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
        if self.layer._all_kernels:  # these find all their weights among their inputs
            return method(None, *per_link)
        apart = jax.tree.map(lambda a: a.reshape(-1, self.places, *a.shape[1:]), per_link)
        return _joined(jax.vmap(method, (0, *[1] * len(apart)), 1)(params["weights"], *apart))


def _joined(tree: Any) -> Any:
    """From axes over the fields and the places to one over the links."""
    return jax.tree.map(lambda a: a.reshape(a.shape[0] * a.shape[1], *a.shape[2:]), tree)
