"""openQCD's exported configurations, and DDalphaAMG's, which have the same header."""

import math
import struct
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from lqflow.errors import InputError
from lqflow.io.gauge import links
from lqflow.io.gauge.links import HostField
from lqflow.io.gauge.payload import Hints, Layout, Stored, empty_field
from lqflow.lattice.extents import Lattice

_HEADER = struct.Struct("<4id")
_TOLERANCE = 1e-6


def recognises(start: bytes) -> bool:
    """There is no magic number: the header must hold four extents and a plaquette."""
    if len(start) < _HEADER.size:
        return False
    *extents, plaquette = _HEADER.unpack_from(start)
    return all(0 < extent < 1 << 20 for extent in extents) and abs(plaquette) < 3.001


def _places(lattice: Lattice) -> Iterator[tuple[np.ndarray, ...]]:
    """For each time slice, the index in the field of each stored link.

    Each odd site has, for t, x, y and z in turn, the link that leaves it and the one that arrives.
    """
    directions = np.repeat([3, 0, 1, 2], 2)
    back = np.eye(4, dtype=int)[:, directions] * [0, 1, 0, 1, 0, 1, 0, 1]
    space = np.indices(lattice[:3]).reshape(3, -1)
    for t in range(lattice[3]):
        odd = space[:, (space.sum(0) + t) % 2 == 1]
        sites = np.vstack([odd, np.full(odd.shape[1], t)])[:, :, None] - back[:, None]
        yield (*(sites % np.reshape(lattice, (4, 1, 1))), directions)


def read(file: BinaryIO, size: int, hints: Hints) -> Stored:
    time, *space, claimed = _HEADER.unpack(file.read(_HEADER.size))
    layout = Layout((*space, time), 3, 3, "<c16")
    layout.check_size(size - _HEADER.size)
    found = math.nan
    if not any(extent % 2 for extent in layout.lattice):
        u, slices = empty_field(layout.lattice, 3), layout.stored_slices(file, _HEADER.size)
        for places, stored in zip(_places(layout.lattice), slices, strict=True):
            u[places] = stored.reshape(-1, 8, 3, 3)
        if abs((found := 3 * links.plaquette(u)) - claimed) < _TOLERANCE:
            return Stored(u, "openqcd")
        boundary = u[:, :, :, 0, :3]
        if (boundary == boundary[0, 0, 0]).all() and not (boundary * (1 - np.eye(3))).any():
            raise InputError("it has Schrödinger functional boundaries, which lqflow does not have")
        del u, boundary

    # DDalphaAMG has every site, and counts extents and directions as t, z, y, x.
    u = layout._replace(lattice=(*space[::-1], time)).read(file, _HEADER.size)
    for part in links.time_slices(u):
        part[...] = part[..., ::-1, :, :].copy()
    if abs(3 * links.plaquette(u) - claimed) < _TOLERANCE:
        return Stored(u, "ddalphaamg", doubts=("is in DDalphaAMG's layout, not openQCD's",))
    raise InputError(
        f"its header has the plaquette {claimed:.8f}, but its links give {found:.8f} in openQCD's "
        "layout, and do not fit DDalphaAMG's either: it is damaged"
    )


def write(file: BinaryIO, u: HostField) -> None:
    lattice = u.shape[:4]
    file.write(_HEADER.pack(lattice[3], *lattice[:3], 3 * links.plaquette(u)))
    for places in _places(lattice):
        file.write(np.ascontiguousarray(u[places], "<c16").data)
