"""The paper's residual layer: a second-order polynomial in the traces of plaquettes."""

import functools
import itertools
import typing
from dataclasses import dataclass
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from lqflow.errors import InputError
from lqflow.flows.context import Context
from lqflow.flows.coupling import Matrix
from lqflow.flows.frozen import Frozen
from lqflow.flows.layer import Params, overridden, refuse_overrides
from lqflow.flows.residual.base import Residual
from lqflow.flows.residual.gradient import Pieces, Potential, cut_at_own_link
from lqflow.kernels.links import Links, trace_step
from lqflow.kernels.paths import Path
from lqflow.kernels.planar import take_repeatably
from lqflow.kernels.stencil import Link
from lqflow.lattice.paths import staple_lines

Symmetry = Literal["isotropic", "reflection", "anisotropic"]


@functools.cache
def _coefficient_numbers(
    dims: int, symmetry: Symmetry
) -> tuple[Int[np.ndarray, " variables"], Int[np.ndarray, "variables variables"]]:
    """Which coefficient each linear and each quadratic term takes.

    A variable is a part (real, imaginary), a plane and a side (up, down), in that order. Terms
    that the symmetry maps onto each other share a coefficient.
    """

    def orbit(*term: tuple[int, ...]) -> tuple:
        parts, planes, sides = zip(*term, strict=True)
        if symmetry == "anisotropic":
            return tuple(sorted(term))
        facing = len(set(planes)) == 1 and len(set(sides)) == 2
        if symmetry == "reflection":
            return *sorted(zip(parts, planes, strict=True)), facing
        return *sorted(parts), len(set(planes)), facing

    variables = list(np.ndindex(2, dims - 1, 2))
    orbits = [
        *map(orbit, variables),
        *itertools.starmap(orbit, itertools.product(variables, repeat=2)),
    ]
    distinct = list(dict.fromkeys(orbits))
    numbers = np.array([distinct.index(each) for each in orbits], np.int32)
    linear, quadratic = np.split(numbers, [len(variables)])
    return linear, quadratic.reshape(len(variables), -1)


@dataclass(frozen=True)
class PlaquetteResidual(Residual):
    """The gradient residual layer of φ = c·z + z·Q z / 2, with analytic derivatives.

    z holds the real and imaginary parts of tr P / N for the 2(d - 1) plaquettes of an active link,
    and the `context` supplies c and Q. `symmetry` ties the coefficients of terms that differ by a
    `"reflection"` of an axis across the link; `"isotropic"` also ties those that differ by an
    exchange of two such axes, and `"anisotropic"` ties none.

    With `lipschitz`, c and Q are scaled down smoothly so that the Lipschitz constant stays below
    that number for every field, whatever the parameters.
    """

    context: Context = Context()
    symmetry: Symmetry = "reflection"
    lipschitz: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        known = typing.get_args(Symmetry)
        if self.symmetry not in known:
            raise InputError(f"the symmetry is one of {known}, not {self.symmetry!r}")
        if self.lipschitz is not None and not 0 < self.lipschitz < 1:
            raise InputError(f"the Lipschitz bound lies between 0 and 1, not {self.lipschitz}")
        for mu, loop in itertools.product(self.mask.orientations, self._loops):
            cut_at_own_link(self.mask, loop, mu)

    @property
    def _loops(self) -> list[Path]:
        return [(*line.path, -1) for line in staple_lines(Link((0,) * self.mask.dims, 0))]

    @property
    def potential(self) -> Potential:
        """The same φ for `GradientResidual`, without the scaling that `lipschitz` asks for."""
        linear, quadratic = _coefficient_numbers(self.mask.dims, self.symmetry)

        def polynomial(coefficients: Array, traces: Array) -> Array:
            z = jnp.concatenate([traces.real, traces.imag])
            return ((coefficients[linear] + (coefficients[quadratic] * z).sum(1) / 2) * z).sum()

        return Potential(self._loops, polynomial, int(quadratic.max()) + 1)

    def init(self, key: PRNGKeyArray) -> Params:
        return self.context.init(key, self.mask, self.potential.size)

    def read(self, params: Params, frozen: Frozen) -> Pieces:
        coefficients = frozen.coefficients(self.context, params)
        if self.lipschitz is not None:
            # |z| ≤ 1 and |∂z|² ≤ 1/N, so ‖D‖ ≤ (Σ|c| + 2 Σ|Q|) / N.
            linear, quadratic = _coefficient_numbers(self.mask.dims, self.symmetry)
            uses = np.bincount([*linear, *quadratic.flat, *quadratic.flat])
            bound = (uses.astype(coefficients.dtype) * jnp.abs(coefficients)).sum(1) / frozen.n
            coefficients /= (1 + (bound[:, None] / self.lipschitz) ** 4) ** 0.25
        return Pieces(frozen.staples(), coefficients)

    def step(self, params: Params, link: Matrix, inputs: Pieces) -> Matrix:
        linear, quadratic = _coefficient_numbers(self.mask.dims, self.symmetry)
        plaquettes = inputs.lines @ link.conj().T / len(link)
        traces = jnp.trace(plaquettes, axis1=1, axis2=2)
        z = jnp.concatenate([traces.real, traces.imag])
        slopes = inputs.coefficients[linear] + inputs.coefficients[quadratic] @ z
        by_real, by_imaginary = jnp.split(slopes, 2)
        return jnp.tensordot(by_real - 1j * by_imaginary, plaquettes, 1)

    def step_all(
        self, params: Params, links: Links, inputs: Pieces, derivative: bool
    ) -> tuple[Array, ...]:
        if not self._uses_kernels:
            return super().step_all(params, links, inputs, derivative)
        linear, quadratic = _coefficient_numbers(self.mask.dims, self.symmetry)
        n = links.shape[-1]
        signs = np.repeat([1, -1], len(linear) // 2)
        factors = np.concatenate([signs / n, np.repeat(signs, len(linear)) / n**2])
        weights = take_repeatably(inputs.coefficients, [*linear, *quadratic.flat])
        return trace_step(links, inputs.lines, weights * factors.astype(weights.dtype), derivative)

    @property
    def _uses_kernels(self) -> bool:
        return not overridden(self, "step")

    def _check_overrides(self) -> None:
        super()._check_overrides()
        reason = "its step is the closed form of one potential. Give yours to GradientResidual"
        refuse_overrides(self, ["potential"], reason)

    def _shrunk(self, params: Params, factor: Array) -> Params:
        return super()._shrunk(params, factor) if self.lipschitz is None else params
