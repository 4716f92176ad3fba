"""The staple layer: a residual step built from plain and smeared staples."""

import functools
import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from lqflow.errors import InputError
from lqflow.flows.context import Context
from lqflow.flows.coupling import Matrix
from lqflow.flows.frozen import Frozen
from lqflow.flows.layer import Params, overridden
from lqflow.flows.residual.base import Residual
from lqflow.flows.smearing import check_rounds, init_smearing, smearing_weights
from lqflow.kernels.links import Links, LoopPolynomial, Paths, Sum, Weights, loop_step
from lqflow.kernels.paths import Line, Path, reverse
from lqflow.lattice.loops import Shape, as_shapes, loops_through, turned
from lqflow.lattice.paths import is_frozen

# Fixed factors on the parameters, so that one learning rate suits them all.
_SUM_SCALES = np.array([0.1, 1.0, 0.03])
_TRACE_SCALES = np.array([3.0, 0.1])
_LOOP_SCALE = 0.02


class _Inputs(NamedTuple):
    paths: Paths  # Σ, A, B, and the plain staples
    weights: Weights  # q₀, q₁, those of the traces, and those of their conjugates


@dataclass(frozen=True)
class Staple(Residual):
    """U -> exp(X) U, with X made of loops of up to two plaquettes or smeared plaquettes.

    Σ, A and B are learned sums of the link's staples, in the plain field and in one whose frozen
    links were smeared `smearing` times. With a = A U†, b = B U† and the plaquettes P_i = S_i U†,
    X is the part in the algebra of Σ U† + q₀ ab + q₁ ba, plus learned multiples of tr(b) a,
    tr(a) b and tr(P_i) P_i and of the same with conjugated traces. Zero parameters give the
    identity. It works for every group, dimension and mask.

    With `nonlinear`, smearing also adds terms in the link itself and in its plaquettes, with
    weights for each sublattice. That supplies loops of three plaquettes. `loops` names further
    shapes, such as `"rectangle"`, `"chair"` and `"crown"`: each way in which one runs through the
    link, and through no other active one, adds a term to Σ with a weight of its own.

    `init` starts from stout smearing with the weight `stout` on each staple. Training is much
    quicker from the leading-order map, β / (4 · sweeps · number of generators), than from zero.
    `scale` multiplies X beyond that start: take about 2 Δβ for a small step from a nearby prior.
    A `context` adds its output to all the weights but those of the smearing and the `loops`. The
    inverse is a fixed-point iteration of at most `max_iterations` steps.
    """

    smearing: int = 1
    stout: float = 0.0
    context: Context | None = None
    _: KW_ONLY
    nonlinear: bool = False
    scale: float = 1.0
    loops: Sequence[Shape] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        check_rounds(self.smearing)
        if not 0 < self.scale < math.inf:
            raise InputError(f"a staple layer's scale must be positive, not {self.scale}")
        object.__setattr__(self, "loops", as_shapes(self.loops))
        if self.loops and not self._long_staples:
            raise InputError(f"each of the loops {list(self.loops)} holds a second active link")

    @functools.cached_property
    def _long_staples(self) -> list[Path]:
        """The frozen paths that close the link to `loops`, with axes counted from its direction."""
        dims = self.mask.dims
        origin = (0,) * dims
        paths = [reverse(p[1:]) for shape in self.loops for p in loops_through(shape, dims, 0)]

        def allowed(path: Path) -> bool:
            lines = (Line(origin, turned(path, mu, dims)) for mu in self.mask.orientations)
            return all(is_frozen(self.mask, line) for line in lines)

        return list(filter(allowed, paths))

    @property
    def _weight_shapes(self) -> dict[str, tuple[int, ...]]:
        staples = 2 * (self.mask.dims - 1)
        fields = 2 if self.smearing else 1
        return {"sums": (3, fields, staples), "products": (2,), "traces": (2, 2 + staples)}

    def init(self, key: PRNGKeyArray) -> Params:
        shapes = self._weight_shapes
        smearing_key, *keys, context_key = jax.random.split(key, len(shapes) + 2)
        params = init_smearing(smearing_key, self.mask, self.smearing, self.nonlinear) | {
            name: 0.01 * jax.random.normal(key, shape, jnp.float32)
            for key, (name, shape) in zip(keys, shapes.items(), strict=True)
        }
        _, fields, _ = shapes["sums"]
        stout = self.stout / fields / (self.scale * _SUM_SCALES[0])
        params["sums"] = params["sums"].at[0].add(float(stout))
        # The quadratic terms are products of three weights. Two start away from zero, or none of
        # them would get a gradient.
        params["sums"] = params["sums"].at[1, 0].add(0.5)
        params["products"] *= 20
        params["traces"] = params["traces"].at[:, :2].multiply(20)
        if self.loops:
            params["loops"] = jnp.zeros(len(self._long_staples), jnp.float32)
        if self.context:
            outputs = sum(map(math.prod, shapes.values()))
            params["context"] = self.context.init(context_key, self.mask, outputs)
        return params

    def read(self, params: Params, frozen: Frozen) -> _Inputs:
        shapes = self._weight_shapes
        weights = [params[name].reshape(1, -1) for name in shapes]
        if self.context:
            values = frozen.coefficients(self.context, params["context"])
            parts = jax.lax.split(values, [each.shape[1] for each in weights], 1)
            weights = list(map(jnp.add, weights, parts))
        sums, products, traces = weights

        sum_scales = (_SUM_SCALES * [self.scale, 1, self.scale]).astype(sums.dtype)
        smearing = smearing_weights(params) if self.smearing else None
        paths = frozen.staples(sums.reshape(len(sums), 3, -1) * sum_scales[:, None], smearing)
        if self.loops:
            # The longer staples join Σ, which is the first of the paths.
            padding = [(0, 0), (0, paths.shape[1] - 1), (0, 0), (0, 0)]
            paths += jnp.pad(self._long_sum(params, frozen), padding)
        _, _, staples = shapes["sums"]
        scales = np.repeat(_TRACE_SCALES * [1, self.scale], [2, staples]) / frozen.n
        traces *= np.tile(scales, 2).astype(traces.dtype)
        return _Inputs(paths, jnp.concatenate([products, traces], 1))

    def _long_sum(self, params: Params, frozen: Frozen) -> Paths:
        dims = self.mask.dims

        def at_link(mu: int) -> list[Sum]:
            lines = (Line((0,) * dims, turned(path, mu, dims)) for path in self._long_staples)
            return [[(line, k) for k, line in enumerate(lines)]]

        return frozen._sums(at_link, self.scale * _LOOP_SCALE * params["loops"][None])

    def step(self, params: Params, link: Matrix, inputs: _Inputs) -> Matrix:
        linear, a, b, *plaquettes = inputs.paths @ link.conj().T
        q = inputs.weights[:2]
        c, c_bar = inputs.weights[2:].reshape(2, -1)
        traces = jnp.stack([jnp.trace(loop) for loop in (b, a, *plaquettes)])
        factors = c * traces + c_bar * traces.conj()
        traced = jnp.tensordot(factors, jnp.stack([a, b, *plaquettes]), 1)
        return linear + q[0] * a @ b + q[1] * b @ a + traced

    def step_all(
        self, params: Params, links: Links, inputs: _Inputs, derivative: bool
    ) -> tuple[Array, ...]:
        if not self._uses_kernels:
            return super().step_all(params, links, inputs, derivative)
        return loop_step(staple_polynomial(self.mask.dims), links, *inputs, derivative)

    @property
    def _uses_kernels(self) -> bool:
        return not overridden(self, "step")


def staple_polynomial(dims: int) -> LoopPolynomial:
    """`Staple.step` for the kernel: a and b take each other's trace, and a plaquette its own."""
    a_and_b = ((1, 2), (2, 1))
    plaquettes = tuple((k, k) for k in range(3, 3 + 2 * (dims - 1)))
    return LoopPolynomial(products=a_and_b, traces=a_and_b + plaquettes)
