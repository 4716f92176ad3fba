"""The staple layer: a residual step built from plain and smeared staples."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, PRNGKeyArray

from lqflow.devices import stored
from lqflow.errors import InputError
from lqflow.flows.context import Context
from lqflow.flows.coupling import Links
from lqflow.flows.layer import Params
from lqflow.flows.residual.jacobian import Operators, Vectors
from lqflow.flows.residual.layer import Residual
from lqflow.flows.residual.smearing import NONLINEAR_TERMS, smear
from lqflow.groups import algebra
from lqflow.groups.planar import dagger, from_planar, identity_like, mul, trace
from lqflow.lattice.blocks import map_blocks
from lqflow.lattice.geometry import Field
from lqflow.lattice.paths import is_frozen, line_products, staple_lines
from lqflow.lattice.sites import Link, Sites

# Fixed factors on the parameters, so that one learning rate suits them all.
_SMEAR_SCALE = 0.3
_SUM_SCALES = np.array([0.1, 1.0, 0.03])
_TRACE_SCALES = np.array([3.0, 0.1])


class _Frozen(NamedTuple):
    paths: Complex[Array, "n n paths links"]  # Σ, then A and B, then the plain staples
    products: Float[Array, "2 links"]
    traces: Float[Array, "2 loops links"]


@dataclass(frozen=True)
class Staple(Residual):
    """U -> exp(X) U, with X made of loops of up to two plaquettes or smeared plaquettes.

    Σ, A and B are learned sums of the link's staples, in the plain field and in one whose frozen
    links were smeared `smearing` times. With a = A U†, b = B U† and the plaquettes P_i = S_i U†,
    X is the part in the algebra of Σ U† + q₀ ab + q₁ ba, plus learned multiples of tr(b) a,
    tr(a) b and tr(P_i) P_i and of the same with conjugated traces. Zero parameters give the
    identity. It works for every group, dimension and mask.

    With `nonlinear`, smearing also adds terms in the link itself and in its plaquettes, with
    weights for each sublattice. That supplies loops of three plaquettes.

    `init` starts from stout smearing with the weight `stout` on each staple. Training is much
    quicker from the leading-order map, β / (4 · sweeps · number of generators), than from zero.
    `scale` multiplies X beyond that start: take about 2 Δβ for a small step from a nearby prior.
    A `context` adds its output to all the weights but those of the smearing. The inverse is a
    fixed-point iteration of at most `max_iterations` steps.
    """

    smearing: int = 1
    stout: float = 0.0
    context: Context | None = None
    _: KW_ONLY
    nonlinear: bool = False
    scale: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.smearing < 0:
            raise InputError(f"smearing is a number of rounds, 0 or more, not {self.smearing}")
        if not 0 < self.scale < math.inf:
            raise InputError(f"a staple layer's scale must be positive, not {self.scale}")

    @property
    def _weight_shapes(self) -> dict[str, tuple[int, ...]]:
        staples = 2 * (self.mask.dims - 1)
        fields = 2 if self.smearing else 1
        return {"sums": (3, fields, staples), "products": (2,), "traces": (2, 2 + staples)}

    def init(self, key: PRNGKeyArray) -> Params:
        _, fields, staples = self._weight_shapes["sums"]
        shapes = {"smear": (self.smearing, self.mask.dims, staples), **self._weight_shapes}
        *keys, context_key = jax.random.split(key, len(shapes) + 1)
        params = {
            name: 0.01 * jax.random.normal(key, shape, jnp.float32)
            for key, (name, shape) in zip(keys, shapes.items(), strict=True)
        }
        stout = self.stout / fields / (self.scale * _SUM_SCALES[0])
        params["sums"] = params["sums"].at[0].add(float(stout))
        if self.nonlinear:
            shape = self.smearing, self.mask.dims, self.mask.width, staples + NONLINEAR_TERMS
            params["sublattices"] = 0.01 * jax.random.normal(
                jax.random.fold_in(keys[0], 1), shape, jnp.float32
            )
        # The quadratic terms are products of three weights. Two start away from zero, or none of
        # them would get a gradient.
        params["sums"] = params["sums"].at[1, 0].add(0.5)
        params["products"] *= 20
        params["traces"] = params["traces"].at[:, :2].multiply(20)
        if self.context:
            outputs = sum(map(math.prod, self._weight_shapes.values()))
            params["context"] = self.context._init(context_key, self.mask, outputs)
        return params

    def _weights(self, params: Params, u: Field, sites: Sites) -> dict[str, Array]:
        """Each weight, with a last axis over the active links."""
        shapes, count = self._weight_shapes, len(self.mask.orientations) * sites.shape[1]
        weights = {
            name: jnp.broadcast_to(params[name][..., None], (*shape, count))
            for name, shape in shapes.items()
        }
        if self.context:
            values = self.context._values(params["context"], u, self.mask, sites)
            parts = jax.lax.split(values, [math.prod(shape) for shape in shapes.values()])
            for name, part in zip(shapes, parts, strict=True):
                weights[name] += part.reshape(weights[name].shape)
        return weights

    def _smearing_weights(self, params: Params) -> Float[Array, "rounds d phases terms"]:
        weights = jnp.repeat(_SMEAR_SCALE * params["smear"][:, :, None], self.mask.width, 2)
        if not self.nonlinear:
            return weights
        return (_SMEAR_SCALE * params["sublattices"]).at[..., :-NONLINEAR_TERMS].add(weights)

    def _frozen(self, params: Params, u: Field, sites: Sites) -> _Frozen:
        mask, weights = self.mask, self._weights(params, u, sites)
        lines = [
            line for mu in mask.orientations for line in staple_lines(Link((0,) * mask.dims, mu))
        ]
        frozen = np.array([is_frozen(mask, line) for line in lines])
        fields = [u]
        if self.smearing:
            wanted = [line for line in lines if is_frozen(mask, line)]
            fields.append(smear(mask, self._smearing_weights(params), u, sites, wanted))

        def paths(fields: list[Field], per_site: tuple[Sites, Array]) -> Array:
            sites, sum_weights = per_site
            staples = jnp.stack([line_products(field, sites, lines) for field in fields], 2)
            if not frozen.all():
                staples = jnp.where(frozen[:, None], staples, 0)
            # Axes: row, column, staple of either field, orientation, site.
            n, per_line = len(staples), (len(mask.orientations), sites.shape[1])
            staples = staples.reshape(n, n, len(fields), per_line[0], -1, per_line[1])
            staples = staples.swapaxes(3, 4).reshape(n, n, -1, *per_line)
            factors = sum_weights.reshape(3, -1, *per_line).astype(u.dtype)
            sums = stored((stored(staples)[:, :, None] * stored(factors)).sum(3))
            return jnp.concatenate([sums, staples[:, :, : sum_weights.shape[2]]], 2)

        real = u.real.dtype
        sums = (
            weights["sums"]
            * (_SUM_SCALES * [self.scale, 1, self.scale]).astype(real)[:, None, None, None]
        )
        found = map_blocks(
            paths, fields, (sites, sums.reshape(*sums.shape[:3], -1, sites.shape[1]))
        )
        scales = np.repeat(_TRACE_SCALES * [1, self.scale], [2, sums.shape[2]]) / u.shape[-1]
        traces = weights["traces"] * scales.astype(real)[:, None]
        return _Frozen(found.reshape(*found.shape[:3], -1), weights["products"], traces)

    def _step(self, links: Links, frozen: _Frozen) -> Vectors:
        return algebra.coordinates(_terms(links, frozen)[0])

    def _derivative(self, links: Links, frozen: _Frozen) -> Operators:
        """Every loop L ends in U†, so δL = -L ω, and δW = -W ω - q₀ aωb - q₁ bωa + δ(traces)."""
        w, loops = _terms(links, frozen)
        pair, one = loops[:, :, :2], jnp.broadcast_to(identity_like(w), w.shape)
        left = jnp.concatenate([w[:, :, None], pair * frozen.products], 2)
        right = jnp.concatenate([one[:, :, None], pair[:, :, ::-1]], 2)
        # -Σ_jk left_ij T_jk right_kl is tr(T† outer) for each i and l. Axes: k, j, i, l.
        outer = (left.swapaxes(0, 1)[None, :, :, None] * right[:, None, None]).sum(4)
        turned = jnp.moveaxis(algebra.overlaps(outer), 0, 2)

        overlaps = algebra.overlaps(loops)
        d_weights = _trace_weights(frozen.traces[:, :, None], overlaps.swapaxes(0, 1))
        return from_planar(mul(overlaps, d_weights).real + algebra.coordinates(turned))


def _terms(links: Links, frozen: _Frozen) -> tuple[Links, Complex[Array, "n n loops links"]]:
    """W, whose part in the algebra is X, and the loops a, b and P_i."""
    closed = mul(frozen.paths, dagger(links)[:, :, None])
    linear, loops = jax.lax.split(closed, [1, closed.shape[2] - 1], 2)
    pair = loops[:, :, :2]
    products = mul(pair * frozen.products, pair[:, :, ::-1]).sum(2)
    traced = (loops * _trace_weights(frozen.traces, trace(loops))).sum(2)
    return linear[:, :, 0] + products + traced, loops


def _trace_weights(
    weights: Float[Array, "2 loops ..."], traces: Complex[Array, "loops ..."]
) -> Array:
    """The factor on each loop: a and b take each other's trace, and a plaquette its own."""
    partners = jnp.concatenate([traces[1::-1], traces[2:]])
    # Ending in a sum makes XLA store the factors, and not work them out again for each entry.
    return (weights * jnp.stack([partners, partners.conj()])).sum(0)
