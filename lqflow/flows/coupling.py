"""Layers written link by link: each active link moves on its own, given the frozen ones."""

import abc
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, PyTree

from lqflow.errors import InputError
from lqflow.flows.frozen import Frozen
from lqflow.flows.layer import Flowed, GuardedLayer, Params
from lqflow.kernels import algebra
from lqflow.kernels.each_link import for_each_link
from lqflow.kernels.lines import copies
from lqflow.kernels.links import (
    Links,
    PerLink,
    coordinates_of_one,
    in_blocks,
    log_volume_and_inverse,
)
from lqflow.kernels.matrices import unitarise
from lqflow.lattice.derivatives import add_gradient, to_cotangent, to_gradient
from lqflow.lattice.geometry import Field
from lqflow.lattice.masks import LinkMask
from lqflow.lattice.sites import ActiveLinks

Matrix = Complex[Array, "n n"]
Inputs: TypeAlias = PyTree[Array]


class Moved(NamedTuple):
    links: Links
    log_det: PerLink
    lipschitz: PerLink


@dataclass(frozen=True)
class Coupling(GuardedLayer):
    """A layer that moves each link of `mask` on its own, given the frozen links.

    Subclass it as a frozen dataclass, and write `init`, `read`, `move` and `move_back`. lqflow
    supplies the batching, the Jacobian and the path gradient. Where `move_back` does not undo
    `move`, or a link leaves the group, `log_det` is NaN, and so `forward` raises `FlowError`.
    """

    mask: LinkMask

    def __post_init__(self) -> None:
        if not isinstance(self.mask, LinkMask):
            raise InputError(f"a layer's first argument is a LinkMask, not {self.mask!r}")

    @abc.abstractmethod
    def read(self, params: Params, frozen: Frozen) -> Inputs:
        """What the links need of the frozen ones: any pytree of arrays.

        Their first axis runs over the active links, or has length 1 if all links share them.
        """

    @abc.abstractmethod
    def move(self, params: Params, link: Matrix, inputs: Inputs) -> Matrix:
        """The new value of one link. `inputs` is its own part of what `read` returned."""

    @abc.abstractmethod
    def move_back(self, params: Params, link: Matrix, inputs: Inputs) -> Matrix:
        """The inverse of `move`."""

    def move_all(
        self, params: Params, links: Links, inputs: Inputs, back: bool = False
    ) -> tuple[Links, PerLink]:
        """All links after `move` or `move_back`, and the log-determinant of each.

        This differentiates the move of one link. Override it if you have a closed form.
        """
        there, again = (self.move_back, self.move) if back else (self.move, self.move_back)

        def one(params: Params, link: Matrix, inputs: Inputs) -> tuple[Matrix, Array]:
            moved, changes = along_generators(self._checked(there, params, inputs), link)
            return moved, coordinates_of_one(changes @ moved.conj().T)

        moved, jacobians = for_each_link(one, params, links, inputs)
        log_det, _ = log_volume_and_inverse(jacobians)
        returned = for_each_link(again, *jax.lax.stop_gradient((params, moved, inputs)))
        fixed = jax.lax.stop_gradient(moved)
        fault = jnp.abs(jnp.stack([returned - links, fixed - unitarise(fixed)])).max((0, 2, 3))
        return moved, jnp.where(fault < jnp.finfo(links.dtype).eps ** (1 / 3), log_det, jnp.nan)

    def watch(self, params: Params, u: Field) -> Flowed:
        return self._apply(self._update, params, u)

    def push_score(self, params: Params, u: Field, score: Field) -> tuple[Flowed, Field]:
        params, u, active = self._open(params, u)
        score = jnp.asarray(score)
        inputs, pull = jax.vjp(lambda u: self._read(params, u, active), u)
        moved, link_score, cotangent = self._update_score(
            params, active.take(u), inputs, active.take(score)
        )
        score = add_gradient(score, u, pull(cotangent)[0])
        return _close(active, u, moved), active.put(score, link_score)

    @property
    def _all_kernels(self) -> bool:
        """Whether kernels do all of an update."""
        return False

    def _checked(
        self, method: Callable[..., Matrix], params: Params, inputs: Inputs
    ) -> Callable[[Matrix], Matrix]:
        def of_link(link: Matrix) -> Matrix:
            found = method(params, link, inputs)
            if getattr(found, "shape", None) != link.shape:
                raise InputError(
                    f"{type(self).__name__}.{method.__name__} must return one matrix of shape "
                    f"{link.shape}, not {getattr(found, 'shape', found)}"
                )
            return jnp.asarray(found).astype(link.dtype)

        return of_link

    def _update(self, params: Params, links: Links, inputs: Inputs) -> Moved:
        moved, log_det = self.move_all(params, links, inputs)
        return Moved(moved, log_det, jnp.zeros_like(log_det))

    def _restore(self, params: Params, links: Links, inputs: Inputs) -> Moved:
        moved, log_det = self.move_all(params, links, inputs, back=True)
        return Moved(moved, log_det, jnp.zeros_like(log_det))

    def _moved(self, params: Params, links: Links, inputs: Inputs) -> Links:
        return self.move_all(params, links, inputs)[0]

    def _update_score(
        self, params: Params, links: Links, inputs: Inputs, score: Links
    ) -> tuple[Moved, Links, Inputs]:
        """`_update`, the new score of the active links, and the cotangent of `inputs` in log q.

        log q' is log q after the inverse, plus the log-determinant of that.
        """
        moved = self._update(params, links, inputs)
        _, pull = jax.vjp(lambda *both: self._restore(params, *both)[:2], moved.links, inputs)
        by_link, by_inputs = pull((to_cotangent(links, score), jnp.ones_like(moved.log_det)))
        return moved, to_gradient(moved.links, by_link), by_inputs

    def _open(self, params: Params, u: Field) -> tuple[Params, Field, ActiveLinks]:
        """The arguments as JAX arrays of the field's precision, and the field's active links."""
        self._check_params(params)
        u = jnp.asarray(u)
        return _in_precision(params, u), u, self._active(params, u)

    def _active(self, params: Params, u: Field) -> ActiveLinks:
        return ActiveLinks(u, self.mask)

    def _read(self, params: Params, u: Field, active: ActiveLinks) -> Inputs:
        inputs = self.read(params, Frozen(u, self.mask, active.sites))
        return self._checked_inputs(inputs, u, active.count)

    def _checked_inputs(self, inputs: Inputs, u: Field, count: int) -> Inputs:
        inputs = _in_precision(inputs, u)
        for leaf in jax.tree.leaves(inputs):
            if leaf.shape[:1] not in ((1,), (count,)):
                raise InputError(
                    f"{type(self).__name__}.read must return arrays whose first axis runs over the "
                    f"{count} active links or has length 1, not one of shape {leaf.shape}"
                )
        return inputs

    def _apply(self, move: Callable[..., Moved], params: Params, u: Field) -> Flowed:
        params, u, active = self._open(params, u)
        u, for_links, for_frozen = copies(u, 3)
        both = active.take(for_links), self._read(params, for_frozen, active)
        return _close(active, u, self._in_blocks(move, params, both))

    def _in_blocks(self, move: Callable[..., Moved], params: Params, both: tuple) -> Moved:
        return in_blocks(lambda p, both: move(p, *both), params, both, self._all_kernels)

    def _undo(self, params: Params, u: Field) -> Flowed:
        return self._apply(self._restore, params, u)

    def _flowed_field(self, params: Params, u: Field) -> Field:
        params, u, active = self._open(params, u)
        u, for_links, for_frozen = copies(u, 3)
        inputs = self._read(params, for_frozen, active)
        return active.put(u, self._moved(params, active.take(for_links), inputs))


def along_generators(
    function: Callable[[Matrix], Matrix], link: Matrix
) -> tuple[Matrix, Complex[Array, "generators n n"]]:
    """f(U), and its derivative along each generator under U -> exp(ω) U."""
    directions = algebra.generators(len(link)).astype(link.dtype) @ link
    push = functools.partial(jax.jvp, function, (link,))
    return jax.vmap(lambda direction: push((direction,)), out_axes=(None, 0))(directions)


def on_one_link(function: Callable[[Links, Inputs], Links], link: Matrix, inputs: Inputs) -> Matrix:
    return function(*jax.tree.map(lambda a: jnp.asarray(a)[None], (link, inputs)))[0]


def _in_precision(tree: PyTree[Array], u: Field) -> PyTree[Array]:
    real = jnp.finfo(u.dtype).dtype
    return jax.tree.map(lambda a: jnp.asarray(a, u.dtype if jnp.iscomplexobj(a) else real), tree)


def _close(active: ActiveLinks, u: Field, moved: Moved) -> Flowed:
    return Flowed(
        active.put(u, moved.links), active.sum(moved.log_det), active.max(moved.lipschitz)
    )
