"""Products of links along paths.

A path is a sequence of steps: `μ + 1` goes forward along axis μ and `-(μ + 1)` goes back. The
plaquette in the plane of the first two axes is `(1, 2, -1, -2)`.
"""

import itertools
from collections.abc import Sequence

from jaxtyping import Array, Complex

from lqflow.errors import InputError
from lqflow.kernels.lines import line_sums_at_all_sites
from lqflow.kernels.paths import Line, Path
from lqflow.kernels.stencil import Link
from lqflow.lattice.geometry import Field, lattice_of
from lqflow.lattice.masks import LinkMask
from lqflow.runtime.explicit_axes import on_any_mesh


def check_path(path: Sequence[int], dims: int) -> Path:
    steps = [step for axis in range(1, dims + 1) for step in (axis, -axis)]
    if len(path) == 0 or not all(step in steps for step in path):
        raise InputError(
            f"a path is one or more steps out of {steps} (axis 0 is ±1), not {list(path)}"
        )
    return tuple(map(int, path))


def plaquette_paths(dims: int) -> list[Path]:
    return [(m, n, -m, -n) for m, n in itertools.combinations(range(1, dims + 1), 2)]


def staple_lines(link: Link) -> list[Line]:
    """The 2(d - 1) staples of a link: up then down, for each later axis in cyclic order."""
    dims = len(link.offset)
    sideways = [(link.direction + k) % dims + 1 for k in range(1, dims)]
    return [
        Line(link.offset, (step, link.direction + 1, -step))
        for side in sideways
        for step in (side, -side)
    ]


def is_frozen(mask: LinkMask, line: Line) -> bool:
    """Whether a line, placed at an active site, avoids every active link."""
    return not any(mask.is_active(*link) for link in line.links)


def _at_every_site(u: Field, lines: Sequence[Line]) -> Complex[Array, "... lines n n"]:
    return line_sums_at_all_sites(u, [[line] for line in lines])


@on_any_mesh
def wilson_line(u: Field, path: Sequence[int]) -> Complex[Array, "... n n"]:
    """The product of links along `path` from each site, of shape `(..., *lattice, N, N)`.

    Step `μ + 1` goes forward along axis μ and `-(μ + 1)` back: a plaquette is `(1, 2, -1, -2)`.
    """
    dims = len(lattice_of(u))
    return _at_every_site(u, [Line((0,) * dims, check_path(path, dims))])[..., 0, :, :]


@on_any_mesh
def staples(u: Field, direction: int) -> Complex[Array, "... staples n n"]:
    """The 2(d - 1) three-link paths from x to x + μ, of shape `(..., *lattice, 2d - 2, N, N)`.

    They go up then down each other axis, in the cyclic order μ + 1, μ + 2, ...
    """
    dims = len(lattice_of(u))
    if direction not in range(dims):
        raise InputError(f"a direction is an axis from 0 to {dims - 1}, not {direction}")
    return _at_every_site(u, staple_lines(Link((0,) * dims, direction)))
