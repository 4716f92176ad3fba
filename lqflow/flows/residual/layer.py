"""What all residual layers share: the density, the inverse and the carried score."""

import abc
from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from lqflow.flows.coupling import Coupling, Frozen, Moved
from lqflow.flows.layer import Params
from lqflow.kernels import algebra
from lqflow.kernels.jacobian import (
    Operators,
    Vectors,
    link_jacobian,
    log_det_and_inverse,
    transpose_times,
)
from lqflow.kernels.layouts import Layout
from lqflow.kernels.matrices import product, small_exp
from lqflow.kernels.planar import Links, PerLink, dagger, mul
from lqflow.lattice.derivatives import to_gradient


def per_link_jacobian(function: Callable[[Vectors], Vectors], zero: Vectors) -> Operators:
    """The derivative at 0 of a function that treats each link on its own."""
    # All links can then be moved together, along one generator at a time.
    together = jax.jacfwd(lambda omega: function(zero + omega[:, None]))
    return together(zero[:, 0]).swapaxes(0, 1)


@dataclass(frozen=True)
class Residual(Coupling):
    """U -> exp(X) U on the links of `mask`, where X depends on that one link and on frozen ones."""

    max_iterations: int = field(default=1000, kw_only=True)

    @abc.abstractmethod
    def _step(self, links: Links, frozen: Frozen) -> Vectors:
        """The coordinates x of X."""

    @abc.abstractmethod
    def _linearised(self, links: Links, frozen: Frozen) -> tuple[Vectors, Operators]:
        """x, and D_ab = ∂x_a/∂ω_b under U -> exp(ω) U."""

    def _shrunk(self, params: Params, factor: Array) -> Params:
        return jax.tree.map(lambda p: p * factor.astype(p.dtype), params)

    def _moved(self, links: Links, frozen: Frozen) -> Links:
        return small_exp(self._step(links, frozen), links)

    def _update(self, links: Links, frozen: Frozen) -> Moved:
        x, d = self._linearised(links, frozen)
        return Moved(small_exp(x, links), *link_jacobian(x, d)[:2])

    def _update_score(
        self, links: Links, frozen: Frozen, score: Links
    ) -> tuple[Moved, Links, Frozen]:
        """F' = J⁻ᵀ (F - ∂ log det J/∂U): one small solve for each active link, and no inverse."""

        def log_det_of(links: Links, frozen: Frozen) -> tuple[PerLink, tuple]:
            x, d = self._linearised(links, frozen)
            log_det, *rest = link_jacobian(x, d, operators=True)
            return log_det, (x, *rest)

        log_det, pull, (x, lipschitz, psi, inverse) = jax.vjp(
            log_det_of, links, frozen, has_aux=True
        )
        by_link, by_frozen = pull(-jnp.ones_like(log_det))
        before = algebra.coordinates(score + to_gradient(links, by_link, Layout.PLANAR))
        after = transpose_times(inverse, before)

        # A frozen link also moves the active ones, through X.
        _, pull_step = jax.vjp(lambda frozen: self._step(links, frozen), frozen)
        (by_step,) = pull_step(-transpose_times(psi, after))

        turn = small_exp(x)
        turned = product(product(turn, after, Layout.PLANAR), turn, Layout.PLANAR, "dagger")
        moved = Moved(product(turn, links, Layout.PLANAR), log_det, lipschitz)
        return moved, turned, jax.tree.map(jnp.add, by_frozen, by_step)

    def _restore(self, links: Links, frozen: Frozen) -> Moved:
        found, converged = self._fixed_point(*jax.lax.stop_gradient((links, frozen)))
        zero = jnp.zeros_like(algebra.coordinates(found))

        # The iteration is not differentiated. Derivatives come from the implicit function theorem,
        # through a correction to the link that is zero in value.
        def mismatch(omega: Vectors) -> Vectors:
            start = small_exp(omega, found)
            return algebra.coordinates(mul(self._moved(start, frozen), dagger(links)))

        def solve(linear: Callable[[Vectors], Vectors], y: Vectors) -> Vectors:
            m = per_link_jacobian(linear, zero)
            gram = jnp.matmul(m, m.mT, precision=algebra.HIGHEST)  # positive, so needs no pivoting
            return transpose_times(m, transpose_times(log_det_and_inverse(gram)[1], y))

        start = small_exp(jax.lax.custom_root(mismatch, zero, lambda _, guess: guess, solve), found)
        _, log_det, lipschitz = self._update(start, frozen)
        return Moved(start, jnp.where(converged, -log_det, jnp.nan), lipschitz)

    def _fixed_point(self, target: Links, frozen: Frozen) -> tuple[Links, Bool[Array, " links"]]:
        """Iterate U <- exp(-X(U)) U', a contraction under the Lipschitz bound."""
        tolerance = 16 * jnp.finfo(target.dtype).eps

        def unfinished(state: tuple[Array, Links, PerLink]) -> Array:
            count, _, change = state
            return (count < self.max_iterations) & (change > tolerance).any()

        def iterate(state: tuple[Array, Links, PerLink]) -> tuple[Array, Links, PerLink]:
            count, links, _ = state
            closer = small_exp(-self._step(links, frozen), target)
            return count + 1, closer, jnp.abs(closer - links).max((0, 1))

        start = (jnp.int32(0), target, jnp.full_like(target[0, 0].real, jnp.inf))
        _, links, change = jax.lax.while_loop(unfinished, iterate, start)
        return links, change <= tolerance
