"""NumPy's own format, with one field in the public layout. It suits any group and dimension."""

import math
import tokenize
from typing import BinaryIO

import numpy as np

from lqflow.errors import InputError
from lqflow.io.gauge.links import HostField
from lqflow.io.gauge.payload import Hints, Layout, Stored, empty_field, read_exactly


def recognises(start: bytes) -> bool:
    return start.startswith(np.lib.format.MAGIC_PREFIX)


def read(file: BinaryIO, size: int, hints: Hints) -> Stored:
    try:
        old = np.lib.format.read_magic(file) == (1, 0)
        header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, fortran_order, dtype = header(file)
    except (ValueError, SyntaxError, TypeError, tokenize.TokenError):
        raise InputError("its NumPy header is truncated or damaged") from None
    if dtype.kind != "c" or len(shape) < 5 or shape[-3:] != (len(shape) - 3, *shape[-1:] * 2):
        raise InputError(
            f"it holds {dtype} of shape {shape}, and not one complex field of shape "
            "(L_0, ..., L_d-1, d, N, N)"
        )
    Layout(shape[:-3], shape[-1], shape[-1], dtype.str).check_size(size - file.tell())
    u = empty_field(shape[:-3], shape[-1])
    for part in u.T if fortran_order else u:
        data = read_exactly(file, math.prod(part.shape) * dtype.itemsize)
        part[...] = np.frombuffer(data, dtype).reshape(part.shape)
    return Stored(u, "npy")


def write(file: BinaryIO, u: HostField) -> None:
    np.save(file, u, allow_pickle=False)
