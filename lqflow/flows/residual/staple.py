"""The staple layer: a residual step built from plain and smeared staples."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, PRNGKeyArray

from lqflow.errors import InputError
from lqflow.flows.context import Context
from lqflow.flows.layer import Params
from lqflow.flows.residual.layer import Residual
from lqflow.flows.residual.smearing import NONLINEAR_TERMS, smear
from lqflow.kernels.jacobian import Operators, Vectors
from lqflow.kernels.lines import line_sums
from lqflow.kernels.loop_polynomial import LoopPolynomial
from lqflow.kernels.planar import Links, pick
from lqflow.kernels.stencil import Link, Sites
from lqflow.lattice.geometry import Field
from lqflow.lattice.paths import is_frozen, staple_lines

# Fixed factors on the parameters, so that one learning rate suits them all.
_SMEAR_SCALE = 0.3
_SUM_SCALES = np.array([0.1, 1.0, 0.03])
_TRACE_SCALES = np.array([3.0, 0.1])


class _Frozen(NamedTuple):
    paths: Complex[Array, "n n paths links"]  # Σ, then A and B, then the plain staples
    weights: Float[Array, "terms #links"]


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

    _all_kernels = True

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
        """Each weight, with a last axis over the active links, or of length 1 if they share it."""
        shapes = self._weight_shapes
        weights = {name: params[name][..., None] for name in shapes}
        if self.context:
            values = self.context._values(params["context"], u, self.mask, sites)
            parts = jax.lax.split(values, [math.prod(shape) for shape in shapes.values()])
            for (name, shape), part in zip(shapes.items(), parts, strict=True):
                weights[name] += part.reshape(*shape, -1)
        return weights

    def _smearing_weights(self, params: Params) -> Float[Array, "rounds d phases terms"]:
        weights = jnp.repeat(_SMEAR_SCALE * params["smear"][:, :, None], self.mask.width, 2)
        if not self.nonlinear:
            return weights
        return (_SMEAR_SCALE * params["sublattices"]).at[..., :-NONLINEAR_TERMS].add(weights)

    def _paths(self, params: Params, u: Field, sites: Sites, weights: Array) -> Array:
        """Σ, A, B and the plain staples. A staple that holds an active link counts as zero."""
        mask, count = self.mask, len(self.mask.orientations)
        staples = [staple_lines(Link((0,) * mask.dims, mu)) for mu in mask.orientations]
        frozen = [{k: s for k, s in enumerate(each) if is_frozen(mask, s)} for each in staples]
        if not any(frozen):
            return jnp.zeros((*u.shape[-2:], 3 + len(staples[0]), count * sites.shape[1]), u.dtype)
        wanted = [line for each in frozen for line in each.values()]
        smeared = smear(mask, self._smearing_weights(params), u, sites, wanted)

        # Axes: sum, orientation, field, staple.
        weights = weights.reshape(*weights.shape[:3], min(count, weights.shape[3]), -1)
        shape = 3, count, weights.shape[1], len(staples[0])
        weights = jnp.broadcast_to(jnp.moveaxis(weights, 3, 1), (*shape, weights.shape[-1]))
        used = [n for n, (_, mu, _, k) in enumerate(np.ndindex(shape)) if k in frozen[mu]]
        weights = pick(weights.reshape(-1, weights.shape[-1]), used, 0)

        learned = [
            [s._replace(patched=f > 0) for f in range(shape[2]) for s in each.values()]
            for each in frozen
        ]
        plain = [[each[k]] if k in each else [] for k in range(shape[3]) for each in frozen]
        paths = line_sums(u, sites, 3 * learned + plain, weights, patch=smeared)
        return paths.reshape(*paths.shape[:2], -1, count * sites.shape[1])

    def _frozen(self, params: Params, u: Field, sites: Sites) -> _Frozen:
        weights, real = self._weights(params, u, sites), jnp.finfo(u.dtype).dtype
        sum_scales = (_SUM_SCALES * [self.scale, 1, self.scale]).astype(real)
        paths = self._paths(params, u, sites, weights["sums"] * sum_scales[:, None, None, None])
        scales = np.repeat(_TRACE_SCALES * [1, self.scale], [2, paths.shape[2] - 3]) / u.shape[-1]
        traces = weights["traces"] * scales.astype(real)[:, None]
        return _Frozen(paths, jnp.concatenate([weights["products"], *traces]))

    @property
    def _polynomial(self) -> LoopPolynomial:
        """a and b take each other's trace, and a plaquette its own."""
        plaquettes = range(3, 3 + 2 * (self.mask.dims - 1))
        both = (1, 2), (2, 1)
        return LoopPolynomial(products=both, traces=(*both, *((k, k) for k in plaquettes)))

    def _step(self, links: Links, frozen: _Frozen) -> Vectors:
        return self._polynomial.step(links, *frozen)

    def _linearised(self, links: Links, frozen: _Frozen) -> tuple[Vectors, Operators]:
        return self._polynomial.linearised(links, *frozen)
