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
from lqflow.flows.coupling import Matrix
from lqflow.flows.frozen import Frozen
from lqflow.flows.layer import Params
from lqflow.flows.residual.base import Residual
from lqflow.kernels.links import Paths, Weights
from lqflow.kernels.paths import Line
from lqflow.kernels.stencil import Link
from lqflow.lattice.geometry import Frame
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
        elif pieces and isinstance(pieces[-1], Line):
            pieces[-1] = Line(pieces[-1].start, (*pieces[-1].path, step))
        else:
            start = list(link.offset)
            if step < 0:  # a step back starts at the link's far end
                start[link.direction] += 1
            pieces.append(Line(tuple(start), (step,)))
    return pieces


class Pieces(NamedTuple):
    """The frozen lines of a potential's loops, and its coefficients."""

    lines: Paths
    coefficients: Weights


@dataclass(frozen=True)
class GradientResidual(Residual):
    """U -> exp(∂φ) U, for the potential φ that is the sum of `potential` over the active links.

    The step comes from `jax.grad`, and each link's Jacobian from its derivative. The `context`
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
        return self.context.init(key, self.mask, self.potential.size)

    def read(self, params: Params, frozen: Frozen) -> Pieces:
        lines = [piece for loop in self._loops for piece in loop if isinstance(piece, Line)]
        found = frozen.lines([line.path for line in lines], [line.start for line in lines])
        return Pieces(found, frozen.coefficients(self.context, params))

    def step(self, params: Params, link: Matrix, inputs: Pieces) -> Matrix:
        return (link @ jax.grad(self._potential)(link, inputs).T).conj().T

    @functools.cached_property
    def _loops(self) -> list[list[Line | int]]:
        """The potential's loops in pieces, with axes counted from the link's direction."""
        mask = self.mask.placed(Frame(-self.mask.orientations[0], (0,) * self.mask.dims))
        return [cut_at_own_link(mask, loop, 0) for loop in self.potential.loops]

    def _potential(self, link: Matrix, inputs: Pieces) -> Float[Array, ""]:
        lines = iter(jnp.unstack(inputs.lines))
        own = {1: link, -1: link.conj().T}
        loops = [
            [next(lines) if isinstance(p, Line) else own[p] for p in each] for each in self._loops
        ]
        traces = jnp.stack([jnp.trace(functools.reduce(jnp.matmul, each)) for each in loops])
        value = jnp.asarray(self.potential.function(inputs.coefficients, traces / len(link)))
        if value.ndim or jnp.iscomplexobj(value):
            raise InputError(
                f"a potential returns one real number, not {value.dtype} of shape {value.shape}"
            )
        return value
