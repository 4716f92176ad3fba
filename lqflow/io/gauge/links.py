"""What the readers and writers need to know about a field on the host."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
from jaxtyping import Complex, Float

from lqflow.errors import InputError

HostField = Complex[np.ndarray, "*lattice d n n"]
Matrices = Complex[np.ndarray, "*sites n n"]

_OUTSIDE = 1e-4
_ROUNDING = 1e-13
_STRAY = 1e-10


def time_slices(u: HostField) -> Iterator[HostField]:
    """Views of the field at each value of its last coordinate."""
    return iter(np.moveaxis(u, -4, 0))


def _dagger(m: Matrices) -> Matrices:
    return m.conj().swapaxes(-1, -2)


def plaquettes(u: HostField) -> Float[np.ndarray, "d d"]:
    """The mean of Re tr P / N in each plane μ < ν, in double precision."""
    dims, n = u.shape[-3:-1]
    sums, slices = np.zeros((dims, dims)), list(time_slices(u))
    for now, later in zip(slices, [*slices[1:], slices[0]], strict=True):
        now = now.astype(np.complex128)
        for mu, nu in itertools.combinations(range(dims), 2):
            along, across = now[..., mu, :, :], now[..., nu, :, :]
            beyond = later[..., mu, :, :] if nu == dims - 1 else np.roll(along, -1, nu)
            one_way, other_way = along @ np.roll(across, -1, mu), across @ beyond
            sums[mu, nu] += (one_way * other_way.conj()).real.sum()
    return sums / (n * math.prod(u.shape[:dims]))


def plaquette(u: HostField) -> float:
    return float(plaquettes(u).sum() / math.comb(u.shape[-3], 2))


def link_trace(u: HostField) -> float:
    return float(np.einsum("...ii->...i", u).real.mean(dtype=np.float64))


def complete_last_row(rows: Complex[np.ndarray, "*sites rows n"]) -> Matrices:
    """Elements of SU(N) from their first N - 1 rows: the last holds the conjugated cofactors."""
    n = rows.shape[-1]
    rows = rows.astype(np.complex128)
    if n == 3:
        last = np.cross(rows[..., 0, :], rows[..., 1, :])
    else:
        minors = [(-1) ** (n - 1 + j) * np.linalg.det(np.delete(rows, j, -1)) for j in range(n)]
        last = np.stack(minors, -1)
    return np.concatenate([rows, last.conj()[..., None, :]], -2)


class Survey:
    """How far each link is from the group, from one pass over the field."""

    def __init__(self, u: HostField) -> None:
        self._u, n = u, u.shape[-1]
        self.zero, self._negative, self._outside = np.zeros((3, *u.shape[:-2]), bool)
        self.distance, self._inexact = 0.0, 0
        for t, links in enumerate(time_slices(u)):
            links = links.astype(np.complex128)
            unitary = np.abs(links @ _dagger(links) - np.eye(n)).max((-1, -2))
            det = np.linalg.det(links) if n > 1 else np.ones(unitary.shape)
            negative = (np.abs(det + 1) < _OUTSIDE) & (n % 2 == 1)
            distance = np.maximum(unitary, np.abs(np.where(negative, -det, det) - 1))
            self.zero[..., t, :] = ~links.any((-1, -2))
            self._negative[..., t, :] = negative
            self._outside[..., t, :] = ~(distance < _OUTSIDE)
            self.distance = max(self.distance, distance[distance < _OUTSIDE].max(initial=0))
            self._inexact += int(np.sum((distance > _STRAY) & (distance < _OUTSIDE)))

    @property
    def open_in_time(self) -> bool:
        """Whether just the links that close the time direction are zero."""
        closing = self.zero[..., -1, -1]
        return bool(closing.all() and self.zero.sum() == closing.size)

    @property
    def signs(self) -> list[tuple[int, int]]:
        """Each direction, with the coordinate at which all its links have determinant -1."""
        found = []
        for mu in range(self._u.shape[-3]):
            layers = np.moveaxis(self._negative[..., mu], mu, 0)
            whole = [x for x, layer in enumerate(layers) if layer.all()]
            if len(whole) == 1:
                found.append((mu, whole[0]))
        return found

    def check(self, *, explained: bool) -> None:
        """Raise unless all links are in the group, apart from any `explained` by a boundary."""
        outside = self._outside | self._negative
        if explained:
            if self.open_in_time:
                outside &= ~self.zero
            for mu, x in self.signs:
                layer = (slice(None),) * mu + (x, ..., mu)
                outside[layer] = self._outside[layer]
        if outside.any():
            *site, mu = map(int, np.unravel_index(outside.argmax(), outside.shape))
            n = self._u.shape[-1]
            raise InputError(
                f"{outside.sum()} of {outside.size} links are outside "
                f"{'U(1)' if n == 1 else f'SU({n})'}, the first at site {tuple(site)} in direction "
                f"{mu}: this is not a gauge field, or it is damaged"
            )

    @property
    def strays(self) -> int:
        """The links that are slightly outside the group, if nearly all others are exactly in it."""
        return self._inexact if self._inexact <= min(self.zero.size // 16, 16) else 0

    @property
    def needs_projection(self) -> bool:
        return self.distance > _ROUNDING


def project_in_place(u: HostField) -> None:
    """Move links that are close to the group to its nearest element."""
    n = u.shape[-1]
    for links in time_slices(u):
        m = links.astype(np.complex128)
        for _ in range(2):  # each Newton step squares the distance
            m = 1.5 * m - 0.5 * (m @ _dagger(m)) @ m
        if n > 1:
            m *= np.exp(-1j * np.angle(np.linalg.det(m)) / n)[..., None, None]
        links[...] = m
