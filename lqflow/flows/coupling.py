"""What all coupling layers share: each active link moves on its own, given the frozen ones."""

import abc
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from lqflow.errors import InputError
from lqflow.flows.layer import Flowed, GuardedLayer, Params
from lqflow.kernels import dispatch
from lqflow.kernels.blocks import map_blocks
from lqflow.kernels.lines import copies
from lqflow.kernels.planar import Links, PerLink
from lqflow.kernels.stencil import Sites
from lqflow.lattice.derivatives import add_gradient
from lqflow.lattice.geometry import Field
from lqflow.lattice.masks import LinkMask
from lqflow.lattice.sites import ActiveLinks

Frozen: TypeAlias = PyTree[Array]
"""All that an update takes from the frozen links and the parameters, with active links last.
That axis has length 1 in what all of them share."""


class Moved(NamedTuple):
    links: Links
    log_det: PerLink
    lipschitz: PerLink


@dataclass(frozen=True)
class Coupling(GuardedLayer):
    """A layer that is written link by link. This class does the work on the lattice."""

    mask: LinkMask

    _all_kernels: ClassVar[bool] = False
    """Whether kernels do all of an update. Native ones need no blocks to stay in the cache."""

    def __post_init__(self) -> None:
        if not isinstance(self.mask, LinkMask):
            raise InputError(f"a layer's first argument is a LinkMask, not {self.mask!r}")

    @abc.abstractmethod
    def _frozen(self, params: Params, u: Field, sites: Sites) -> Frozen: ...

    @abc.abstractmethod
    def _update(self, links: Links, frozen: Frozen) -> Moved: ...

    @abc.abstractmethod
    def _restore(self, links: Links, frozen: Frozen) -> Moved:
        """The inverse of `_update`."""

    @abc.abstractmethod
    def _update_score(
        self, links: Links, frozen: Frozen, score: Links
    ) -> tuple[Moved, Links, Frozen]:
        """`_update`, the new score of the active links, and the cotangent of `frozen` in log q."""

    def _moved(self, links: Links, frozen: Frozen) -> Links:
        """The links of `_update`, for a layer that can find them more cheaply on their own."""
        return self._update(links, frozen).links

    def _open(self, params: Params, u: Field) -> tuple[Params, Field, ActiveLinks]:
        """The arguments as JAX arrays of the field's precision, and the field's active links."""
        self._check_params(params)
        u = jnp.asarray(u)
        params = jax.tree.map(lambda p: jnp.asarray(p, jnp.finfo(u.dtype).dtype), params)
        return params, u, ActiveLinks(u, self.mask)

    def _apply(self, params: Params, u: Field, backwards: bool) -> Flowed:
        params, u, active = self._open(params, u)
        u, for_links, for_frozen = copies(u, 3)
        inputs = active.take(for_links), self._frozen(params, for_frozen, active.sites)
        move = self._restore if backwards else self._update
        if self._all_kernels and u.shape[-1] in dispatch.TUNED and dispatch.is_native(u):
            return _close(active, u, move(*inputs))
        return _close(active, u, map_blocks(lambda _, inputs: move(*inputs), None, inputs))

    def watch(self, params: Params, u: Field) -> Flowed:
        return self._apply(params, u, backwards=False)

    def _undo(self, params: Params, u: Field) -> Flowed:
        return self._apply(params, u, backwards=True)

    def _flowed_field(self, params: Params, u: Field) -> Field:
        params, u, active = self._open(params, u)
        u, for_links, for_frozen = copies(u, 3)
        frozen = self._frozen(params, for_frozen, active.sites)
        return active.put(u, self._moved(active.take(for_links), frozen))

    def push_score(self, params: Params, u: Field, score: Field) -> tuple[Flowed, Field]:
        params, u, active = self._open(params, u)
        score = jnp.asarray(score)
        frozen, pull = jax.vjp(lambda u: self._frozen(params, u, active.sites), u)
        moved, link_score, cotangent = self._update_score(
            active.take(u), frozen, active.take(score)
        )
        score = add_gradient(score, u, pull(cotangent)[0])
        return _close(active, u, moved), active.put(score, link_score)


def _close(active: ActiveLinks, u: Field, moved: Moved) -> Flowed:
    return Flowed(
        active.put(u, moved.links), active.sum(moved.log_det), active.max(moved.lipschitz)
    )
