"""Refuse a field whose links do not belong to its last axes, as in `u[..., :3, :, :]`.

That array has the shape of a batch of fields with one dimension fewer, so only its values can tell.
Its plaquettes are noise as that batch, and are not along the axes that its links really have.
"""

import contextvars
import functools
import itertools
import math
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Complex, Float

from lqflow.errors import InputError
from lqflow.lattice.geometry import Field, batch_shape, lattice_of
from lqflow.runtime.jax_internals import is_traced
from lqflow.runtime.tracing import outside_any_trace

Result = TypeVar("Result")
Corner = Complex[np.ndarray, "*axes 2 n n"]

_SITES_READ = 4096
_MOST_AXES = 5
_SIGMAS = 6
_MOST_SITES = 1 << 18
_traced_shapes = contextvars.ContextVar[set[tuple[int, ...]] | None]("shapes", default=None)


class _LinkAxesError(InputError):
    pass


def check_link_axes(u: Field) -> None:
    """Traced values are unknown, and are left to `with_checked_axes`."""
    if not batch_shape(u):
        return
    if is_traced(u):
        if (shapes := _traced_shapes.get()) is not None:
            shapes.add(u.shape)
        return
    if not getattr(u, "is_fully_addressable", True):
        return
    dims = u.shape[-3]
    axes = min(u.ndim - 3, max(_MOST_AXES, dims + 1))
    edge = round(_SITES_READ ** (1 / axes))
    with jax.ensure_compile_time_eval():
        corner = np.asarray(u[*[0] * (u.ndim - 3 - axes), *[slice(edge)] * axes, :2])
    assumed = _plaquettes(corner, axes - dims, axes - dims + 1)
    for a, b in itertools.combinations(range(axes), 2):
        if a < axes - dims and _fits_better(corner, a, b, assumed):
            raise _LinkAxesError(
                f"these {dims} directions of links are not those of the last {dims} axes of the "
                f"lattice in the shape {u.shape}. For the spatial links of each time slice, write "
                "lqflow.time_slices(u), and not u[..., :-1, :, :]"
            )


def with_checked_axes(function: Callable[[Field], Result]) -> Callable[[Field], Result]:
    """A user's function that passes on the lattice with fewer links is tried on a known field."""

    def checked(u: Field) -> Result:
        token = _traced_shapes.set(shapes := set[tuple[int, ...]]())
        try:
            result = function(u)
        finally:
            _traced_shapes.reset(token)
        lattice = lattice_of(u)
        is_suspect = any(shape[:-3] == lattice and shape[-3] < len(lattice) for shape in shapes)
        if is_suspect and math.prod(lattice) <= _MOST_SITES:
            field = _pure_gauge(lattice, u.shape[-1]).astype(u.dtype)
            outside_any_trace(functools.partial(_try_on, function, field))
        return result

    return checked


def _try_on(function: Callable[[Field], object], field: np.ndarray) -> None:
    with jax.enable_x64(field.dtype == np.complex128):
        try:
            function(jax.numpy.asarray(field))
        except _LinkAxesError:
            raise
        except Exception:  # it may hold traced values of its caller, and then cannot be tried
            return


def _plaquettes(corner: Corner, a: int, b: int) -> Float[np.ndarray, " plaquettes"]:
    """Re tr P / N, if the first two links point along the axes `a` and `b`."""
    first, second = np.moveaxis(corner, (-3, a, b), (0, 1, 2))
    one_way = first[:-1, :-1] @ second[1:, :-1]
    other_way = second[:-1, :-1] @ first[:-1, 1:]
    return (one_way * other_way.conj()).real.sum((-2, -1)).ravel() / corner.shape[-1]


def _fits_better(corner: Corner, a: int, b: int, assumed: Float[np.ndarray, " plaquettes"]) -> bool:
    found = _plaquettes(corner, a, b)
    if not (found.size and assumed.size):
        return False
    noise = _SIGMAS / (corner.shape[-1] * math.sqrt(found.size))
    size = abs(found.mean())
    if not size > max(noise, 2 * abs(assumed.mean())):
        return False
    # Links that hardly change from site to site close any loop, whatever its axes.
    first, second = np.moveaxis(corner, (-3, a, b), (0, 1, 2))
    overlaps = first[:, 1:] * first[:, :-1].conj(), second[1:] * second[:-1].conj()
    return all(abs(each.mean()) * corner.shape[-1] < size / 2 for each in overlaps)


def _pure_gauge(lattice: tuple[int, ...], n: int) -> Complex[np.ndarray, "*lattice d n n"]:
    """The unit field in a random gauge."""
    random = np.random.default_rng(0)
    q, r = np.linalg.qr(random.normal(size=(*lattice, n, n, 2)) @ [1, 1j])
    diagonal = np.diagonal(r, axis1=-2, axis2=-1)
    omega = q * (diagonal / abs(diagonal))[..., None, :]
    if n > 1:
        omega /= np.linalg.det(omega)[..., None, None] ** (1 / n)
    links = [omega @ np.roll(omega, -1, mu).conj().mT for mu in range(len(lattice))]
    return np.stack(links, -3)
