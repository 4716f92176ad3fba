"""Active, passive and frozen loops, inferred from a link mask by counting active links.

A layer moves its active links, and keeps all the other links frozen.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from lqflow.errors import InputError
from lqflow.kernels.paths import Line, Path
from lqflow.lattice.loops import Shape, all_orientations, check_loop, loops_through, traversals
from lqflow.lattice.masks import LinkMask, common_periods

LinkArray = Bool[np.ndarray, "*lattice d"]
LoopArray = Bool[np.ndarray, "*lattice paths"]


class LoopMasks(NamedTuple):
    """The role of the loop `paths[k]` that starts at each site.

    An active loop is transformed. A passive one changes because it holds an active link, and a
    frozen one holds none.
    """

    paths: tuple[Path, ...]
    active: LoopArray
    passive: LoopArray
    frozen: LoopArray


def _as_array(links: LinkMask | LinkArray) -> LinkArray:
    """A `LinkMask` repeats, so one period of it stands for any lattice that it fits."""
    array = links.links(links.periods) if isinstance(links, LinkMask) else np.asarray(links, bool)
    if array.ndim < 3 or array.shape[-1] != array.ndim - 1:
        raise InputError(f"a link mask has shape (L_0, ..., L_d-1, d), not {array.shape}")
    return array


def _count_active(links: LinkArray, path: Path) -> Int[np.ndarray, "*lattice"]:
    """The number of active links in the loop that starts at each site."""
    dims = links.shape[-1]
    counts = np.zeros(links.shape[:-1], np.int32)
    for offset, direction in Line((0,) * dims, path).links:
        counts += np.roll(links[..., direction], np.negative(offset), range(dims))
    return counts


def _directions(links: LinkMask | LinkArray) -> list[int]:
    if isinstance(links, LinkMask):
        return list(links.orientations)
    return [mu for mu in range(np.shape(links)[-1]) if np.any(links[..., mu])]


def _usable(links: LinkArray, path: Path) -> bool:
    """Whether the loop holds no other active link, wherever it starts with one."""
    return bool((_count_active(links, path)[links[..., path[0] - 1]] == 1).all())


def active_loop_choices(
    links: LinkMask | LinkArray, shape: Shape = "plaquette"
) -> list[tuple[Path, ...]]:
    """The choices of active loops, each with one path for each active direction.

    A path starts with the active link and holds no other active link. Between them, the choices
    use every such loop of the shape. A direction that has fewer loops than others repeats them.
    """
    array = _as_array(links)
    usable = []
    for mu in _directions(links):
        candidates = loops_through(shape, array.shape[-1], mu)
        paths = [path for path in candidates if _usable(array, path)]
        if not paths:
            raise InputError(
                f"every loop of shape {shape!r} through an active link in direction {mu} holds "
                "another active link: use a sparser mask"
            )
        usable.append(paths)
    count = max(map(len, usable), default=1)
    return [tuple(paths[k % len(paths)] for paths in usable) for k in range(count)]


def check_active_loops(links: LinkMask | LinkArray, loops: Sequence[Sequence[int]]) -> None:
    array = _as_array(links)
    first_steps = [mu + 1 for mu in _directions(links)]
    paths = [check_loop(loop, array.shape[-1]) for loop in loops]
    if [path[0] for path in paths] != first_steps:
        raise InputError(
            f"the active loops must begin with the active links, the steps {first_steps}, "
            f"not {[path[0] for path in paths]}"
        )
    for path in paths:
        if not _usable(array, path):
            raise InputError(f"the active loop {list(path)} holds more than one active link")


def loop_masks(
    links: LinkArray, shape: Shape = "plaquette", active_loops: Sequence[Path] | None = None
) -> LoopMasks:
    """Sort all loops of a shape, for any boolean link mask, in memory linear in the volume.

    `active_loops` is one of `active_loop_choices`, by default the first. With `()`, no loop is
    active.
    """
    links = _as_array(links)
    dims = links.shape[-1]
    paths = all_orientations(shape, dims)
    if active_loops is None:
        active_loops = active_loop_choices(links, shape)[0]
    if active_loops:
        check_active_loops(links, active_loops)
    frozen = np.stack([_count_active(links, path) == 0 for path in paths], -1)
    active = np.zeros_like(frozen)
    for loop in map(tuple, active_loops):
        for k, path in enumerate(paths):
            if path in traversals(loop):
                # The same loop starts at the active link, and `paths` starts it at another corner.
                start = _lowest_corner(loop, dims) - _lowest_corner(path, dims)
                active[..., k] |= np.roll(links[..., loop[0] - 1], start, range(dims))
    return LoopMasks(paths, active, ~active & ~frozen, frozen)


def _lowest_corner(path: Path, dims: int) -> Int[np.ndarray, " d"]:
    return np.min([link.offset for link in Line((0,) * dims, path).links], 0)


def check_coverage(masks: Iterable[LinkMask]) -> None:
    """Raise `InputError` if some link is active in none of the masks, such as `flow.masks`."""
    distinct = list(set(masks))
    if not distinct:
        raise InputError("there are no masks, so no link is ever active")
    lattice = common_periods(distinct)
    untouched = ~np.any([mask.links(lattice) for mask in distinct], 0)
    if untouched.any():
        *site, direction = np.argwhere(untouched)[0].tolist()
        raise InputError(
            f"the masks never touch {untouched.mean():.0%} of the links, such as the one at "
            f"{tuple(site)} in direction {direction}"
        )
