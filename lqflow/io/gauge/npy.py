"""NumPy's own format, with one field in the public layout. It suits any group and dimension."""

import math
import tokenize
import warnings
from typing import BinaryIO

import numpy as np

from lqflow.errors import InputError
from lqflow.io.gauge.links import HostField
from lqflow.io.gauge.payload import (
    Hints,
    Layout,
    OtherContentError,
    Stored,
    empty_field,
    read_exactly,
)

_SIGMAS = 5
_PYQUDA = "has the axes direction, t, z, y, x, as PyQUDA stores them, and is read so"


def recognises(start: bytes) -> bool:
    return start.startswith(np.lib.format.MAGIC_PREFIX)


def check_content(file: BinaryIO, size: int) -> None:
    _header(file)


def _header(file: BinaryIO) -> tuple[tuple[int, ...], bool, np.dtype]:
    try:
        old = np.lib.format.read_magic(file) == (1, 0)
        header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        with warnings.catch_warnings(action="ignore"):  # of odd syntax
            shape, fortran_order, dtype = header(file)
    except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError, tokenize.TokenError):
        raise InputError("its NumPy header is truncated or damaged") from None
    square = len(shape) >= 5 and shape[-1] == shape[-2]
    if (
        dtype.kind != "c"
        or not square
        or not (shape[-3] == len(shape) - 3 or _may_be_pyquda(shape))
    ):
        raise OtherContentError(
            f"it holds {dtype} of shape {shape}, and not one complex field of shape "
            "(L_0, ..., L_d-1, d, N, N)"
        )
    return shape, fortran_order, dtype


def _may_be_pyquda(shape: tuple[int, ...]) -> bool:
    return len(shape) == 7 and shape[0] == 4 and shape[-1] > 1


def read(file: BinaryIO, size: int, hints: Hints) -> Stored:
    shape, fortran_order, dtype = _header(file)
    ours = shape[-3] == len(shape) - 3
    lattice = shape[:-3] if ours else shape[4:0:-1]
    Layout(lattice, shape[-1], shape[-1], dtype.str).check_size(size - file.tell())
    u = empty_field(lattice, shape[-1])
    stored = u if ours else _turned(u)
    for part in stored.T if fortran_order else stored:
        data = read_exactly(file, math.prod(part.shape) * dtype.itemsize)
        part[...] = np.frombuffer(data, dtype).reshape(part.shape)
    if ours and _may_be_pyquda(shape):
        # Both layouts fit. In the wrong one, the links of a plaquette have nothing in common.
        own, other = (_plaquettes_of_one_slice(each) for each in (u, _turned(u)))
        noise = 1 / (shape[-1] * math.sqrt(2 * min(own.size, other.size)))
        if other.mean() > abs(own.mean()) + _SIGMAS * noise:
            u, ours = np.ascontiguousarray(_turned(u)), False
    return Stored(u, "npy", doubts=() if ours else (_PYQUDA,))


def _plaquettes_of_one_slice(u: HostField) -> np.ndarray:
    """Those of the three spatial planes, which takes little memory."""
    v, found = u[:, :, :, 0], []
    for mu, nu in (0, 1), (0, 2), (1, 2):
        a, b = v[..., mu, :, :], v[..., nu, :, :]
        found.append(
            ((a @ np.roll(b, -1, mu)) * (b @ np.roll(a, -1, nu)).conj()).real.sum((-1, -2))
        )
    return np.array(found) / u.shape[-1]


def _turned(u: HostField) -> HostField:
    return u.transpose(4, 3, 2, 1, 0, 5, 6)


def write(file: BinaryIO, u: HostField) -> None:
    np.save(file, u, allow_pickle=False)
