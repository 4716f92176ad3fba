"""The paper's residual layer: a second-order polynomial in the traces of plaquettes."""

import functools
import itertools
import typing
from dataclasses import dataclass
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int, PRNGKeyArray

from lqflow.errors import InputError
from lqflow.flows.context import Context
from lqflow.flows.layer import Params
from lqflow.flows.residual.gradient import FrozenLines, Potential, cut_at_own_link, frozen_lines
from lqflow.flows.residual.layer import Residual
from lqflow.kernels import algebra
from lqflow.kernels.jacobian import Operators, Vectors
from lqflow.kernels.lines import Path
from lqflow.kernels.planar import Links, dagger, from_planar, mul, to_planar, trace
from lqflow.kernels.stencil import Link, Sites
from lqflow.lattice.geometry import Field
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
    return numbers[: len(variables)], numbers[len(variables) :].reshape(len(variables), -1)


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
        if self.symmetry not in (known := typing.get_args(Symmetry)):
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
        return self.context._init(key, self.mask, self.potential.size)

    def _shrunk(self, params: Params, factor: Array) -> Params:
        return super()._shrunk(params, factor) if self.lipschitz is None else params

    def _frozen(self, params: Params, u: Field, sites: Sites) -> FrozenLines:
        coefficients = self.context._values(params, u, self.mask, sites)
        if self.lipschitz is not None:
            # |z| ≤ 1 and |∂z|² ≤ 1/N, so ‖D‖ ≤ (Σ|c| + 2 Σ|Q|) / N.
            linear, quadratic = _coefficient_numbers(self.mask.dims, self.symmetry)
            uses = np.bincount([*linear, *quadratic.flat, *quadratic.flat]).astype(
                coefficients.dtype
            )
            bound = (uses[:, None] * jnp.abs(coefficients)).sum(0) / u.shape[-1]
            coefficients /= (1 + (bound / self.lipschitz) ** 4) ** 0.25
        return FrozenLines(frozen_lines(u, self.mask, sites, self._loops), coefficients)

    def _terms(self, links: Links, frozen: FrozenLines) -> tuple[Links, Array, Array]:
        """W, whose part in the algebra is X; the plaquettes over N; and Q."""
        linear, quadratic = _coefficient_numbers(self.mask.dims, self.symmetry)
        plaquettes = mul(frozen.lines, dagger(links)[:, :, None]) / len(links)
        q = frozen.coefficients[quadratic]
        slopes = frozen.coefficients[linear] + _weighted(q, _parts(trace(plaquettes)))
        by_real, by_imaginary = jnp.split(slopes, 2)
        return (plaquettes * jax.lax.complex(by_real, -by_imaginary)).sum(2), plaquettes, q

    def _step(self, links: Links, frozen: FrozenLines) -> Vectors:
        return algebra.coordinates(self._terms(links, frozen)[0])

    def _linearised(self, links: Links, frozen: FrozenLines) -> tuple[Vectors, Operators]:
        """D = Gᵀ Q G with G = ∂z/∂ω, plus the change δW = -W ω at fixed slopes."""
        w, plaquettes, q = self._terms(links, frozen)
        g = from_planar(_parts(algebra.overlaps(plaquettes).swapaxes(0, 1)))
        omega = to_planar(jnp.asarray(algebra.generators(len(w)), w.dtype))[..., None]
        turned = algebra.coordinates(mul(w[:, :, None], omega))
        curvature = jnp.einsum("lia,ijl,ljb->lab", g, q, g, precision=algebra.HIGHEST)
        return algebra.coordinates(w), curvature - from_planar(turned)


def _parts(values: Complex[Array, "plaquettes ..."]) -> Float[Array, "variables ..."]:
    return jnp.concatenate([values.real, values.imag])


def _weighted(q: Float[Array, "i j links"], z: Float[Array, "j links"]) -> Float[Array, "i links"]:
    return (q * z).sum(1)
