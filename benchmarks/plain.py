"""lqflow's kernels and layers in plain JAX, with `@`, `expm`, `eig` and `jacfwd`: the baseline.

The layers take the parameters of lqflow's own, and the suite checks that they give its results.
They act on SU(3) links of direction 0, and have constants in place of a context network.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import lqflow
from lqflow.kernels.spectral.cell import map_cell

GENERATORS = lqflow.Group("su3").generators


def dagger(m: Array) -> Array:
    return m.conj().mT


def trace(m: Array) -> Array:
    return jnp.trace(m, axis1=-2, axis2=-1)


def coordinates(m: Array) -> Array:
    return jnp.einsum("aij,...ij->...a", GENERATORS.conj().astype(m.dtype), m).real


def exp(x: Array, dtype: Any) -> Array:
    return jax.scipy.linalg.expm(jnp.tensordot(x, GENERATORS.astype(dtype), 1))


def line(u: Array, path: Sequence[int]) -> Array:
    dims = u.shape[-3]
    product, offset = None, np.zeros(dims, int)
    for step in path:
        mu = abs(step) - 1
        offset[mu] -= step < 0
        link = jnp.roll(u[..., mu, :, :], tuple(-offset), range(dims))
        offset[mu] += step > 0
        link = link if step > 0 else dagger(link)
        product = link if product is None else product @ link
    return product


def staples(u: Array, mu: int) -> Array:
    dims = u.shape[-3]
    sides = [sign * ((mu + k) % dims + 1) for k in range(1, dims) for sign in (1, -1)]
    return jnp.stack([line(u, (side, mu + 1, -side)) for side in sides], -3)


def residual_step(step: Callable[..., Array], links: Array, frozen: Array) -> tuple[Array, Array]:
    """exp(X) U for each link, and the log-determinant of that map by forward differentiation."""

    def one(link: Array, frozen: Array) -> tuple[Array, Array]:
        def moved(omega: Array) -> tuple[Array, Array]:
            u = link + jnp.tensordot(omega, GENERATORS.astype(link.dtype), 1) @ link
            new = exp(step(u, frozen), link.dtype) @ u
            return new, new

        columns, new = jax.jacfwd(moved, has_aux=True)(jnp.zeros(8, link.real.dtype))
        return new, jnp.linalg.slogdet(coordinates(jnp.moveaxis(columns, -1, 0) @ dagger(new)))[1]

    return jax.vmap(one)(links, frozen)


def staple(layer: lqflow.Staple, params: Any, u: Array, sites: tuple) -> tuple[Array, Array]:
    frozen = u.at[(*sites, 0)].set(0)
    sums = [
        jnp.einsum("s,...sij->...ij", 0.3 * weights, staples(frozen, mu))
        for mu, weights in enumerate(params["smear"][0])
    ]
    smeared = (frozen + jnp.stack(sums, -3)).at[(*sites, 0)].set(0)

    def step(link: Array, paths: Array) -> Array:
        loops = paths @ dagger(link)
        scales = np.float32([0.1, 1, 0.03])[:, None, None]
        linear, a, b = jnp.tensordot(params["sums"] * scales, loops, 2)
        w = linear + params["products"][0] * a @ b + params["products"][1] * b @ a
        partners = trace(jnp.concatenate([jnp.stack([3 * b, 3 * a]), 0.1 * loops[0]])) / 3
        factors = params["traces"][0] * partners + params["traces"][1] * partners.conj()
        return coordinates(
            w + jnp.tensordot(factors, jnp.concatenate([jnp.stack([a, b]), loops[0]]), 1)
        )

    paths = jnp.stack([staples(field, 0)[sites] for field in (frozen, smeared)], 1)
    return residual_step(step, u[(*sites, 0)], paths)


def residual(
    layer: lqflow.PlaquetteResidual, params: Any, u: Array, sites: tuple
) -> tuple[Array, Array]:
    def step(link: Array, paths: Array) -> Array:
        def potential(omega: Array) -> Array:
            moved = link + jnp.tensordot(omega, GENERATORS.astype(link.dtype), 1) @ link
            return layer.potential.function(params["bias"][:, 0], trace(paths @ dagger(moved)) / 3)

        return jax.grad(potential)(jnp.zeros(8, link.real.dtype))

    return residual_step(step, u[(*sites, 0)], staples(u, 0)[sites])


def eig(m: Array) -> tuple[Array, Array]:
    return jax.lax.linalg.eig(m, compute_left_eigenvectors=False, enable_eigvec_derivs=True)


def spectral_turn(loops: Array, knots: Array) -> tuple[Array, Array]:
    """lqflow's own map of the cell, between `eig`, `argsort` and `@`."""
    values, vectors = eig(loops)
    order = jnp.argsort(-jnp.angle(values))
    windings = jnp.round(jnp.angle(values).sum(1, keepdims=True) / (2 * np.pi)).astype(int)
    turns, place = jnp.divmod(np.arange(3) + windings, 3)
    order = jnp.take_along_axis(order, place, 1)
    angles = jnp.angle(jnp.take_along_axis(values, order, 1))
    phases = (angles - 2 * np.pi * turns.astype(angles.dtype)).T
    vectors = jnp.take_along_axis(vectors, order[:, None], 2)

    gaps = jnp.stack([2 * np.pi + phases[2] - phases[0], *-jnp.diff(phases, axis=0)]) / (2 * np.pi)
    factors, log_det = map_cell(gaps, knots, "polar", inverse=False)
    log_det += 2 * jnp.log(jnp.sin(np.pi * factors * gaps) / jnp.sin(np.pi * gaps)).sum(0)
    to_phases = jnp.array([[0, 2, 1], [0, -1, 1], [0, -1, -2]], gaps.dtype)
    shifts = 2 * np.pi / 3 * to_phases @ ((factors - 1) * gaps)
    return vectors * jnp.exp(1j * shifts.T)[:, None] @ dagger(vectors), log_det


def spectral(layer: lqflow.Spectral, params: Any, u: Array, sites: tuple) -> tuple[Array, Array]:
    loops = line(u, layer.loops[0])[sites]
    knots = params["bias"].reshape(4, -1, 1)
    turn, log_det = spectral_turn(loops, jnp.broadcast_to(knots, (*knots.shape[:2], len(loops))))
    return turn @ u[(*sites, 0)], log_det


@dataclass(frozen=True)
class Plain(lqflow.Layer):
    """`update` in place of the forward pass of `layer`."""

    layer: lqflow.Layer
    update: Callable[..., tuple[Array, Array]]

    @property
    def masks(self) -> tuple[lqflow.LinkMask, ...]:
        return self.layer.masks

    def init(self, key: Array) -> Any:
        return self.layer.init(key)

    def forward(self, params: Any, u: Array) -> tuple[Array, Array]:
        def one(u: Array) -> tuple[Array, Array]:
            sites = np.nonzero(self.masks[0].links(u.shape[:-3])[..., 0])
            links, log_det = self.update(self.layer, params, u, sites)
            return u.at[(*sites, 0)].set(links), log_det.sum()

        return jax.vmap(one)(u)

    def inverse(self, params: Any, u: Array) -> tuple[Array, Array]:
        return self.layer.inverse(params, u)


def convolve(x: Array, kernel: Array) -> Array:
    """XLA's own periodic convolution, in four dimensions."""
    padded = jnp.pad(x, [(0, 0), *[(1, 1)] * 4, (0, 0)], "wrap")
    layout = "NWXYZC", "WXYZIO", "NWXYZC"
    return jax.lax.conv_general_dilated(padded, kernel, (1,) * 4, "VALID", dimension_numbers=layout)
