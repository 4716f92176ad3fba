"""HiRep's configurations: N, the extents and the plaquette, and then the links, all big-endian."""

import math
import struct
from typing import BinaryIO

import numpy as np

from lqflow.errors import InputError
from lqflow.io.gauge import links
from lqflow.io.gauge.payload import Hints, Layout, Stored, empty_field, read_exactly

_HEADER = struct.Struct(">5id")
_TOLERANCE = 1e-6
_UNITS = np.array([[[1, 0], [0, 1]], [[0, 1j], [1j, 0]], [[0, 1], [-1, 0]], [[1j, 0], [0, -1j]]])


def recognises(start: bytes) -> bool:
    """There is no magic number."""
    if len(start) < _HEADER.size:
        return False
    n, *extents, plaquette = _HEADER.unpack_from(start)
    return (
        1 < n <= 64 and all(0 < extent < 1 << 16 for extent in extents) and abs(plaquette) < 1.001
    )


def read(file: BinaryIO, size: int, hints: Hints) -> Stored:
    n, time, *space, claimed = _HEADER.unpack(file.read(_HEADER.size))
    layout = Layout((*space, time), n, n, ">c16")
    quaternions = n == 2 and 2 * (size - _HEADER.size) == layout.size
    if not quaternions:
        layout.check_size(size - _HEADER.size)
    u = empty_field(layout.lattice, n)
    for part in links.time_slices(u):  # z runs fastest, and the directions are t, x, y, z
        data = read_exactly(file, (size - _HEADER.size) // time)
        if quaternions:
            stored = np.tensordot(np.frombuffer(data, ">f8").reshape(-1, 4), _UNITS, 1)
        else:
            stored = np.frombuffer(data, layout.dtype)
        part[...] = np.roll(stored.reshape(part.shape), -1, -3)
    found = links.plaquette(u)
    if quaternions and not math.isclose(found, claimed, abs_tol=_TOLERANCE):
        # Any two bases of the quaternions differ by a gauge rotation, and perhaps this reflection.
        u = np.ascontiguousarray(u.swapaxes(-1, -2))
        found = links.plaquette(u)
    if not math.isclose(found, claimed, abs_tol=_TOLERANCE):
        raise InputError(
            f"its HiRep header has the plaquette {claimed:.8f}, but its links give {found:.8f}: "
            "it is damaged"
        )
    return Stored(u, "hirep")
