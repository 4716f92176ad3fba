"""The general gradient residual layer, for any potential made of traced loops."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, PRNGKeyArray

from lqflow.errors import InputError
from lqflow.flows.context import Context
from lqflow.flows.layer import Params
from lqflow.flows.residual.layer import Residual, per_link_jacobian
from lqflow.kernels import algebra
from lqflow.kernels.jacobian import Operators, Vectors
from lqflow.kernels.layouts import Layout
from lqflow.kernels.lines import Line, line_products
from lqflow.kernels.planar import Links, dagger, mul, trace
from lqflow.kernels.stencil import Link, Sites
from lqflow.lattice.derivatives import to_gradient
from lqflow.lattice.geometry import Field
from lqflow.lattice.loops import check_loop, turned
from lqflow.lattice.masks import LinkMask


@dataclass(frozen=True)
class Potential:
    """The terms of a gauge-invariant potential that belong to one active link.

    `loops` are closed paths from the link's site, with axes counted from its direction: step 1 is
    the link itself. A loop may run along it any number of times. `function(coefficients, traces)`
    takes `size` real coefficients and the complex tr/N of each loop, and returns a real number.
    """

    loops: Sequence[Sequence[int]]
    function: Callable[[Float[Array, " size"], Complex[Array, " loops"]], Float[Array, ""]]
    size: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "loops", tuple(map(tuple, self.loops)))
        if not self.loops or self.size < 1:
            raise InputError("a potential needs one or more loops and coefficients")


def cut_at_own_link(mask: LinkMask, loop: Sequence[int], direction: int) -> list[Line | int]:
    """A potential's loop as frozen lines, with 1 or -1 where it runs along the link or back."""
    origin = (0,) * mask.dims
    path = turned(check_loop(loop, mask.dims), direction, mask.dims)
    pieces: list[Line | int] = []
    for step, link in zip(path, Line(origin, path).links, strict=True):
        if link == Link(origin, direction):
            pieces.append(1 if step > 0 else -1)
        elif mask.is_active(*link):
            raise InputError(
                f"the loop {list(loop)} couples two active links: it also holds the one at "
                f"{link.offset} in direction {link.direction}. Use a sparser mask"
            )
        elif pieces and isinstance(last := pieces[-1], Line):
            pieces[-1] = Line(last.start, (*last.path, step))
        else:
            start = [x + (step < 0 and mu == link.direction) for mu, x in enumerate(link.offset)]
            pieces.append(Line(tuple(start), (step,)))
    return pieces


class FrozenLines(NamedTuple):
    lines: Complex[Array, "n n lines links"]
    coefficients: Float[Array, "size #links"]


def frozen_lines(u: Field, mask: LinkMask, sites: Sites, loops: Sequence[Sequence[int]]) -> Array:
    """The products along the frozen pieces of all the loops, at each active link."""
    products = []
    for mu in mask.orientations:
        pieces = [piece for loop in loops for piece in cut_at_own_link(mask, loop, mu)]
        products.append(line_products(u, sites, [p for p in pieces if isinstance(p, Line)]))
    return jnp.concatenate(products, -1)


@dataclass(frozen=True)
class GradientResidual(Residual):
    """U -> exp(∂φ) U, for the potential φ that is the sum of `potential` over the active links.

    The step comes from `jax.grad`, and each link's Jacobian from `jax.jacfwd`. The `context`
    supplies the potential's coefficients, which start near zero. A loop that holds a second
    active link is refused, since the Jacobian would no longer be a product over links.
    """

    potential: Potential
    context: Context = Context()

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.potential, Potential):
            raise InputError(f"the potential must be an lqflow.Potential, not {self.potential!r}")
        for mu in self.mask.orientations:
            pieces = [
                p for loop in self.potential.loops for p in cut_at_own_link(self.mask, loop, mu)
            ]
        if all(isinstance(piece, Line) for piece in pieces):
            raise InputError("no loop of the potential holds the active link, which is step 1")

    def init(self, key: PRNGKeyArray) -> Params:
        return self.context._init(key, self.mask, self.potential.size)

    def _frozen(self, params: Params, u: Field, sites: Sites) -> FrozenLines:
        lines = frozen_lines(u, self.mask, sites, self.potential.loops)
        return FrozenLines(lines, self.context._values(params, u, self.mask, sites))

    def _total_potential(self, links: Links, frozen: FrozenLines) -> Float[Array, ""]:
        lines, own = iter(jnp.unstack(frozen.lines, axis=2)), {1: links, -1: dagger(links)}
        traces = []
        for loop in self.potential.loops:
            pieces = cut_at_own_link(self.mask, loop, self.mask.orientations[0])
            factors = [next(lines) if isinstance(p, Line) else own[p] for p in pieces]
            traces.append(trace(functools.reduce(mul, factors)) / len(links))
        coefficients = jnp.broadcast_to(frozen.coefficients, (self.potential.size, links.shape[-1]))
        terms = jax.vmap(self.potential.function, -1)(coefficients, jnp.stack(traces))
        if terms.ndim != 1 or jnp.iscomplexobj(terms):
            raise InputError(
                f"a potential returns one real number, not {terms.dtype} of shape {terms.shape[1:]}"
            )
        return terms.sum()

    def _step(self, links: Links, frozen: FrozenLines) -> Vectors:
        cotangent = jax.grad(self._total_potential)(links, frozen)
        return algebra.coordinates(to_gradient(links, cotangent, Layout.PLANAR))

    def _linearised(self, links: Links, frozen: FrozenLines) -> tuple[Vectors, Operators]:
        def step_after(omega: Vectors) -> Vectors:
            return self._step(links + mul(algebra.from_coordinates(omega), links), frozen)

        x = self._step(links, frozen)
        return x, per_link_jacobian(step_after, jnp.zeros_like(x))
