"""Closed paths, and all the ways in which a shape of loop can lie on the lattice."""

import functools
import itertools
from collections.abc import Sequence

import numpy as np

from lqflow.errors import InputError
from lqflow.kernels.paths import Line, Path, reverse
from lqflow.lattice.paths import check_path

Shape = str | Sequence[int]
"""The name of a loop, or a closed path."""

SHAPES: dict[str, Path] = {
    "plaquette": (1, 2, -1, -2),
    "rectangle": (1, 1, 2, -1, -1, -2),
    "square": (1, 1, 2, 2, -1, -1, -2, -2),
    "chair": (1, 2, 3, -2, -1, -3),
    "crown": (1, 2, 3, -1, -2, -3),
}


def check_loop(path: Sequence[int], dims: int) -> Path:
    path = check_path(path, dims)
    if any(path.count(step) != path.count(-step) for step in path):
        raise InputError(f"the path {list(path)} does not end where it starts")
    return path


def as_shapes(loops: Sequence[Shape]) -> tuple[Shape, ...]:
    if isinstance(loops, str):
        raise InputError(f"loops is a list, such as [{loops!r}]")
    return tuple(loop if isinstance(loop, str) else tuple(loop) for loop in loops)


def shape_path(shape: Shape, dims: int) -> Path:
    if not isinstance(shape, str):
        return check_loop(shape, dims)
    if shape not in SHAPES:
        raise InputError(f"unknown loop {shape!r}: give a path, or one of {', '.join(SHAPES)}")
    if max(SHAPES[shape]) > dims:
        raise InputError(f"a {shape} needs {max(SHAPES[shape])} dimensions, not {dims}")
    return SHAPES[shape]


def traversals(path: Path) -> list[Path]:
    """The same loop, begun at each of its corners and run in either sense."""
    senses = path, reverse(path)
    return [steps[k:] + steps[:k] for steps in senses for k in range(len(steps))]


def _images(path: Path, dims: int) -> set[Path]:
    """Every traversal of every rotation and reflection of a loop."""
    used = sorted({abs(step) for step in path})
    images = set()
    for axes in itertools.permutations(range(1, dims + 1), len(used)):
        for signs in itertools.product((1, -1), repeat=len(used)):
            new = {old: sign * axis for old, sign, axis in zip(used, signs, axes, strict=True)}
            images.update(traversals(tuple(new[s] if s > 0 else -new[-s] for s in path)))
    return images


def _rank(path: Path) -> tuple[tuple[bool, int], ...]:
    """Forward steps sort before backward ones, and lower axes first."""
    return tuple((step < 0, abs(step)) for step in path)


def all_orientations(shape: Shape, dims: int) -> tuple[Path, ...]:
    """One path for each distinct way in which `shape` can lie, up to translation and sense.

    In four dimensions there are 6 plaquettes, 12 rectangles (2x1), 6 squares (2x2), 48 chairs
    and 16 crowns.
    """
    return _orientations(shape_path(shape, dims), dims)


@functools.cache
def _orientations(path: Path, dims: int) -> tuple[Path, ...]:
    # The traversal that sorts first stands for all those of the same loop.
    distinct = {min(traversals(image), key=_rank) for image in _images(path, dims)}
    return tuple(sorted(distinct, key=_rank))


def loops_through(shape: Shape, dims: int, direction: int) -> list[Path]:
    """Every loop of a shape whose first step is the link in `direction`.

    Axes count cyclically from `direction`, and loops that turn forwards come first.
    """
    images = _images(shape_path(shape, dims), dims)
    loops = sorted((image for image in images if image[0] == 1), key=_rank)
    return [turned(loop, direction, dims) for loop in loops]


def turned(path: Path, rotation: int, dims: int) -> Path:
    """The path with each axis μ replaced by μ + `rotation`, cyclically."""
    return tuple(int(np.sign(step)) * ((abs(step) - 1 + rotation) % dims + 1) for step in path)


def centred(path: Path, dims: int) -> Line:
    """The loop, placed so that the middle of its links lies as near to a site as it can."""
    corners = np.array([link.offset for link in Line((0,) * dims, path).links])
    middle = (corners.min(0) + corners.max(0)) // 2
    return Line(tuple((-middle).tolist()), path)
