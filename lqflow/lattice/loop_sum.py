"""Sums of Wilson loops on each time slice, or on all sites: the sources of correlators."""

import math
import typing
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lqflow.errors import InputError
from lqflow.kernels.layouts import Layout
from lqflow.kernels.lines import line_sums
from lqflow.kernels.paths import Line, Path
from lqflow.lattice.geometry import Field, lattice_of
from lqflow.lattice.loops import Shape, all_orientations, as_shapes, check_loop
from lqflow.lattice.observables import Planes
from lqflow.lattice.sites import all_sites, by_time_slice
from lqflow.lattice.sums import accurate_mean
from lqflow.runtime.explicit_axes import on_any_mesh


@dataclass(frozen=True)
class LoopSum:
    """The observable Σ weight · Re tr W / N over `loops`, as a mean over each time slice.

    A loop is a closed path, or a name such as `"plaquette"` or `"rectangle"`. A name stands for the
    mean over all the ways in which that shape lies in the `planes`: `"spatial"` ones take no step
    in time, and `"temporal"` ones do. The `weights` are 1 by default. A loop belongs to the slice
    on which its path starts. With `per_slice=False` the mean is over all sites.
    """

    loops: Sequence[Shape] = ("plaquette",)
    weights: Sequence[float] = ()
    _: KW_ONLY
    planes: Planes = "spatial"
    per_slice: bool = True

    def __post_init__(self) -> None:
        try:
            loops = as_shapes(self.loops)
            weights = tuple(map(float, self.weights)) or (1.0,) * len(loops)
        except InputError:
            raise
        except (TypeError, ValueError):
            raise InputError(
                'loops is a list such as ["plaquette", (1, 4, -1, -4)], and weights one of numbers'
            ) from None
        if not loops or len(weights) != len(loops) or not all(map(math.isfinite, weights)):
            raise InputError(
                f"a sum has one or more loops, each with a finite weight, not {list(loops)} with "
                f"{list(weights)}"
            )
        if self.planes not in (known := typing.get_args(Planes)):
            raise InputError(f"planes is one of {known}, not {self.planes!r}")
        object.__setattr__(self, "loops", loops)
        object.__setattr__(self, "weights", weights)

    def __str__(self) -> str:
        planes = "" if self.planes == "all" else f"{self.planes} "
        names = [planes + loop if isinstance(loop, str) else str(loop) for loop in self.loops]
        pairs = zip(self.weights, names, strict=True)
        text = " + ".join(name if weight == 1 else f"{weight:g} {name}" for weight, name in pairs)
        return f"the {text} on {'a time slice' if self.per_slice else 'all sites'}"

    def __call__(self, u: Field) -> Float[Array, "..."]:
        """The value on each field. With `per_slice`, a last axis runs over time."""
        means = slice_means(self, u)
        return means if self.per_slice else accurate_mean(means)


def default_planes(dims: int) -> Planes:
    """Those of commands and configs. Two dimensions have no spatial plane."""
    return "spatial" if dims > 2 else "all"


def weighted_paths(total: LoopSum, dims: int) -> list[tuple[float, Path]]:
    """Each loop of the sum with its weight. It raises `InputError` if one needs more dimensions."""
    found = []
    for weight, loop in zip(total.weights, total.loops, strict=True):
        paths = _in_planes(loop, total.planes, dims)
        found += [(weight / len(paths), path) for path in paths]
    return found


def _in_planes(loop: Shape, planes: Planes, dims: int) -> list[Path]:
    if not isinstance(loop, str):
        return [check_loop(loop, dims)]
    paths = list(all_orientations(loop, dims))
    if planes != "all":
        paths = [path for path in paths if (dims in path) == (planes == "temporal")]
    if not paths:
        raise InputError(
            f"a lattice of {dims} dimensions has no spatial {loop}: take the plain {loop}, or "
            'in a LoopSum the planes "all"'
        )
    return paths


@on_any_mesh
def slice_means(total: LoopSum, u: Field) -> Float[Array, "... time"]:
    """The mean over each time slice, whatever `per_slice` says."""
    dims = len(lattice_of(u))
    u = jnp.asarray(u)
    weights, paths = zip(*weighted_paths(total, dims), strict=True)
    lines = [Line((0,) * dims, path) for path in paths]
    factors = jnp.asarray(np.array(weights)[:, None] / u.shape[-1], u.real.dtype)
    (traces,) = line_sums(u, all_sites(u), [lines], factors, Layout.TRACES)
    return accurate_mean(by_time_slice(traces.real, u).mT)
