"""Lattice extents as people write them."""

import operator
import re
from collections.abc import Sequence

from lqflow.errors import InputError

Lattice = tuple[int, ...]


def parse_lattice(extents: str | Sequence[int]) -> Lattice:
    """Read `"8x8x8x16"`, `"8^3x16"`, `"8, 8, 8, 16"` or a sequence of integers."""
    try:
        if isinstance(extents, str):
            lattice = _from_text(extents)
        elif any(isinstance(extent, bool) for extent in extents):
            raise TypeError
        else:
            lattice = tuple(map(operator.index, extents))
    except (TypeError, ValueError):
        raise InputError(f"cannot read the lattice {extents!r}: write it as 8x8x8x16") from None
    if len(lattice) < 2 or min(lattice) < 1:
        raise InputError(f"the lattice {extents!r} needs two or more extents, all positive")
    return lattice


def _from_text(text: str) -> Lattice:
    lattice: list[int] = []
    for factor in re.split(r"\s*[xX×*,]\s*|\s+", text.strip("[]() \t")):
        match = re.fullmatch(r"(\d+)(?:\^([1-9]))?", factor)
        if not match:
            raise ValueError(factor)
        lattice += [int(match[1])] * int(match[2] or 1)
    return tuple(lattice)


def format_lattice(lattice: Lattice) -> str:
    return "x".join(map(str, lattice))
