"""Paths of links, their sums, and the patches of a field through which they may run.

A path is a sequence of steps: `μ + 1` goes forward along axis μ and `-(μ + 1)` goes back. A line is
the product of the links along a path, that is, a Wilson line.
"""

import operator
from typing import NamedTuple

from jaxtyping import Array, Complex, Float, Int

from lqflow.kernels.sites import Offset
from lqflow.kernels.stencil import Link, Sublattices
from lqflow.kernels.terms import Read

Path = tuple[int, ...]
Gathered = Complex[Array, "n n links sites"]
Weights = Float[Array, "terms #sites"]
Coordinates = Int[Array, "axes sites"]
Word = tuple[Read, ...]  # the factors of a product


class Line(NamedTuple):
    """A path that starts at the offset `start` from a site.

    If `patched`, it reads a link from the `Patch` wherever that has one, and else from the field.
    """

    start: Offset
    path: Path
    patched: bool = False

    @property
    def links(self) -> list[Link]:
        """The links that the path runs along, in either sense."""
        site = list(self.start)
        links = []
        for step in self.path:
            axis = abs(step) - 1
            if step < 0:
                site[axis] -= 1
            links.append(Link(tuple(site), axis))
            if step > 0:
                site[axis] += 1
        return links

    def reads(self, origin: Offset) -> Word:
        """The line's factors in a field that is stack 0, for the sites at the offset `origin`."""
        moved = self._replace(start=tuple(map(operator.add, self.start, origin)))
        steps = zip(moved.links, self.path, strict=True)
        return tuple(
            Read(0, link.direction, link.offset, step < 0, step < 0) for link, step in steps
        )


Sums = tuple[tuple[Line, ...], ...]


class Patch(NamedTuple):
    """New values for some sublattices of a field, which avoids a changed copy of the field."""

    where: Sublattices
    values: Gathered


class SummedPatch(NamedTuple):
    """A patch whose values are `line_sums` at the same sites, through the patch `before` it.

    They are formed where they are read, so a native kernel never takes them out of its lanes.
    """

    where: Sublattices
    sums: Sums
    weights: Weights
    before: "Patch | SummedPatch | None"


def reverse(path: Path) -> Path:
    return tuple(-step for step in reversed(path))


def link_line(link: Link, patched: bool = False) -> Line:
    return Line(link.offset, (link.direction + 1,), patched)
