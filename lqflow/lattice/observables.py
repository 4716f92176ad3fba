"""Observables of a field or a batch of fields. The last axis of the lattice is time.

With `open_time`, nothing is read from the links that lead from the last time slice to the first.
"""

import contextlib
import functools
import inspect
import itertools
import typing
from collections.abc import Callable, Sequence
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from lqflow.errors import InputError
from lqflow.kernels.layouts import Layout
from lqflow.kernels.lines import line_sums
from lqflow.kernels.paths import Line, Path
from lqflow.kernels.planar import mul, to_planar, trace
from lqflow.lattice.geometry import Field, PerField, batch_shape, lattice_of
from lqflow.lattice.link_axes import check_link_axes
from lqflow.lattice.sites import all_sites, by_time_slice, merge_space_and_time
from lqflow.lattice.sums import accurate_mean, accurate_sum
from lqflow.runtime.explicit_axes import on_any_mesh

Planes = Literal["all", "spatial", "temporal"]


def _planes(u: Field, planes: Planes) -> list[tuple[int, int]]:
    """The chosen planes, each as its two forward steps."""
    known = typing.get_args(Planes)
    if planes not in known:
        raise InputError(f"planes is one of {known}, not {planes!r}")
    time_step = len(lattice_of(u))
    chosen = list(itertools.combinations(range(1, time_step + 1), 2))
    if planes == "spatial":
        chosen = [plane for plane in chosen if time_step not in plane]
    elif planes == "temporal":
        chosen = [plane for plane in chosen if time_step in plane]
    if not chosen:
        raise InputError("a lattice of two dimensions has no spatial planes")
    return chosen


def _loop_sums(u: Field, sums: Sequence[Sequence[Path]], layout: Layout) -> Array:
    """Sums of loops at every site. The last axes are the sums, the batch, space and time."""
    lines = [[Line((0,) * u.shape[-3], path) for path in paths] for paths in sums]
    found = line_sums(u, all_sites(u), lines, layout=layout)
    return by_time_slice(found, u)


def _check_time(u: Field, least: int, what: str) -> None:
    if u.shape[-4] < least:
        raise InputError(f"with open boundaries, {what} needs {least} or more time slices")


@on_any_mesh
def wilson_loop(
    u: Field, width: int, length: int, planes: Planes = "temporal", *, open_time: bool = False
) -> PerField:
    """The mean of Re tr W / N over rectangles. `length` lies along the later axis of each plane.

    With `open_time`, those that would cross the boundary are left out.
    """
    if min(width, length) < 1:
        raise InputError(f"a loop's sides are 1 or more, not {width} and {length}")
    time_step = len(lattice_of(u))
    # A loop that is long in time cannot start on the last slices before an open boundary.
    by_lost_slices: dict[int, list[Path]] = {}
    for m, n in _planes(u, planes):
        lost_slices = length if open_time and n == time_step else 0
        path = np.repeat((m, n, -m, -n), (width, length, width, length))
        by_lost_slices.setdefault(lost_slices, []).append(tuple(path.tolist()))
    _check_time(u, max(by_lost_slices) + 1, f"a loop of length {length}")
    sums = _loop_sums(u, list(by_lost_slices.values()), Layout.TRACES).real
    total: Array | float = 0.0
    count = 0
    for traces, (lost_slices, paths) in zip(sums, by_lost_slices.items(), strict=True):
        whole_loops = merge_space_and_time(traces[..., : u.shape[-4] - lost_slices])
        total = total + accurate_sum(whole_loops)
        count += whole_loops.shape[-1] * len(paths)
    return jnp.asarray(total) / float(count * u.shape[-1])


def plaquette(u: Field, planes: Planes = "all", *, open_time: bool = False) -> PerField:
    """The mean of Re tr P / N over sites and planes, which is 1 on a unit field."""
    return wilson_loop(u, 1, 1, planes, open_time=open_time)


@on_any_mesh
def link_trace(u: Field, *, open_time: bool = False) -> PerField:
    """The mean of Re tr U / N. It is not gauge invariant, and serves to identify a file."""
    traces = trace(to_planar(jnp.asarray(u))).real
    traces = traces.reshape(*batch_shape(u), -1, u.shape[-4] * u.shape[-3])
    if open_time:
        traces = traces[..., :-1]  # the last link of each line in time is the one that closes it
    return accurate_mean(merge_space_and_time(traces)) / u.shape[-1]


@on_any_mesh
def polyakov_loop(u: Field, axis: int = -1, *, open_time: bool = False) -> Complex[Array, "..."]:
    """The mean of tr / N of the product of links around an axis, by default time."""
    dims = len(lattice_of(u))
    if axis not in range(-dims, dims):
        raise InputError(f"an axis lies from 0 to {dims - 1}, not {axis}")
    if open_time and axis % dims == dims - 1:
        raise InputError("with open boundaries in time, no Polyakov loop winds round that axis")
    check_link_axes(u)
    lines = jnp.moveaxis(to_planar(jnp.asarray(u)[..., axis, :, :]), axis % dims - dims, 2)
    # Neighbours are joined in pairs, so the devices that share a field each join their own.
    left_over: list[Array] = []
    while lines.shape[2] > 1:
        if lines.shape[2] % 2:
            left_over.insert(0, lines[:, :, -1])
        lines = mul(lines[:, :, :-1:2], lines[:, :, 1::2])
    product = functools.reduce(mul, left_over, lines[:, :, 0])
    return accurate_mean(trace(product).reshape(*batch_shape(u), -1)) / u.shape[-1]


def _clovers(
    u: Field, planes: list[tuple[int, int]]
) -> Float[Array, "generators planes ... space time"]:
    """4 F: the part in the algebra of the four plaquettes around a site, in each plane."""
    leaves = []
    for m, n in planes:
        quadrants = (m, n), (n, -m), (-m, -n), (-n, m)
        leaves.append([(a, b, -a, -b) for a, b in quadrants])
    return _loop_sums(u, leaves, Layout.COORDINATES)


@on_any_mesh
def clover_energy(u: Field, planes: Planes = "all", *, open_time: bool = False) -> PerField:
    """The mean over sites of E = -Σ tr F², summed over planes, with the clover field strength.

    With `open_time` the mean is over the middle half of the time slices, away from the boundaries.
    """
    squares = _clovers(u, _planes(u, planes)) ** 2
    if open_time:
        _check_time(u, 3, "a clover")
        margin = max(u.shape[-4] // 4, 1)
        squares = squares[..., margin:-margin]
    return accurate_mean(merge_space_and_time(squares.sum((0, 1)))) / 16


def has_topological_charge(dims: int, n: int) -> bool:
    return dims == 4 or (dims == 2 and n == 1)


@on_any_mesh
def topological_charge(u: Field, *, open_time: bool = False) -> PerField:
    """The clover charge in four dimensions, or the integer Σ arg P / 2π of U(1) in two.

    The clover charge is -(1/4π²) Σ tr(F_01 F_23 - F_02 F_13 + F_03 F_12). Smooth the field first.
    With `open_time` the sum is over whole clovers or plaquettes, and is no integer.
    """
    planes = _planes(u, "all")
    if not has_topological_charge(u.shape[-3], u.shape[-1]):
        raise InputError("a topological charge needs four dimensions, or U(1) in two")
    if len(planes) == 1:
        angles = jnp.angle(_loop_sums(u, [[(1, 2, -1, -2)]], Layout.TRACES)[0])
        if open_time:
            return accurate_sum(merge_space_and_time(angles[..., :-1])) / (2 * np.pi)
        return jnp.round(accurate_sum(merge_space_and_time(angles)) / (2 * np.pi))
    clovers = _clovers(u, planes)
    if open_time:
        clovers = clovers[..., 1:-1]
    # The planes come in the order 01, 02, 03, 12, 13, 23, so these pair each with its dual.
    products = clovers[:, :3] * clovers[:, :2:-1]
    pairs = accurate_sum(merge_space_and_time(products)).sum(0)
    return (pairs[0] - pairs[1] + pairs[2]) / (64 * np.pi**2)


def with_boundary(function: Callable[..., Array], open_time: bool) -> Callable[..., Array]:
    """The observable with `open_time=True`, if the boundary is open and it takes that keyword."""
    already_given = "open_time" in getattr(function, "keywords", {})
    if not open_time or already_given:
        return function
    with contextlib.suppress(TypeError, ValueError):  # not every callable has a signature
        if "open_time" in inspect.signature(function).parameters:
            return functools.partial(function, open_time=True)
    return function
