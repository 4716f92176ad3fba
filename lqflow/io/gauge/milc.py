"""MILC's binary format, and its two older versions."""

import math
import re
import struct
from pathlib import Path
from typing import BinaryIO

import numpy as np

from lqflow.errors import InputError
from lqflow.io.gauge import links
from lqflow.io.gauge.links import HostField
from lqflow.io.gauge.payload import (
    Hints,
    Layout,
    Stored,
    empty_field,
    read_exactly,
    rotated_sums,
    slices_to_store,
    words,
)

_CURRENT, _OF_1996, _OLDEST = 20103, 53546, 59354
_INFO_TOLERANCE = 1e-4


def _version(start: bytes) -> tuple[int, str] | None:
    """The magic number, and the `struct` code of the header's integers."""
    for code in "<q", ">q", "<i", ">i":
        magic = struct.unpack_from(code, start.ljust(8, b"\xff"))[0]
        if magic == _OLDEST or (magic in (_CURRENT, _OF_1996) and code[1] == "i"):
            return magic, code
    return None


def recognises(start: bytes) -> bool:
    return _version(start) is not None


def read(file: BinaryIO, size: int, hints: Hints) -> Stored:
    def unpack(codes: str) -> tuple[int, ...]:
        return struct.unpack(order + codes, read_exactly(file, struct.calcsize(order + codes)))

    version = _version(file.read(8))
    assert version is not None
    magic, order, integer = version[0], *version[1]
    file.seek(0)
    lattice = unpack(5 * integer)[1:]
    if magic == _CURRENT:
        end_of_header, listed = 88, unpack("64xi")[0]
    else:
        end_of_header, listed = unpack("Ii") if magic == _OF_1996 else (file.tell() + 8, 0)
    if end_of_header > size:
        raise InputError("it is truncated")
    layout, volume = Layout(lattice, 3, 3, order + "c8"), math.prod(lattice)
    end_of_list = end_of_header + (4 * volume if listed else 0)
    start = end_of_list + (8 if magic == _CURRENT else 0)
    layout.check_size(max(size - start, 0))

    doubts = []
    if magic == _CURRENT:
        file.seek(end_of_list)
        if unpack("II") != rotated_sums(map(words, layout.stored_slices(file, start))):
            raise InputError("its links do not have its checksums: it is damaged")
    else:
        doubts.append("is of an old MILC version that has no checksum")
    if listed:
        file.seek(end_of_header)
        sites = np.frombuffer(read_exactly(file, 4 * volume), order + "i4")
        u = _read_listed(file, start, layout, sites)
    else:
        u = layout.read(file, start)
    doubts += _compare_info(Path(f"{hints.name}.info"), u)
    return Stored(u, "milc", doubts=tuple(doubts), verified=magic == _CURRENT)


def _read_listed(file: BinaryIO, start: int, layout: Layout, sites: np.ndarray) -> HostField:
    if not np.array_equal(np.sort(sites), np.arange(len(sites))):
        raise InputError("its list of sites does not name each site once: it is damaged")
    u, parts = empty_field(layout.lattice, 3), np.split(sites, layout.lattice[-1])
    for numbers, stored in zip(parts, layout.stored_slices(file, start), strict=True):
        u[np.unravel_index(numbers, layout.lattice, order="F")] = stored.reshape(-1, 4, 3, 3)
    return u


def _compare_info(info: Path, u: HostField) -> list[str]:
    """The plaquettes of the optional text file beside a lattice, in which a unit field has 3."""
    if not info.is_file():
        return []
    with info.open(encoding="latin-1") as file:
        pattern = r"gauge\.(s[st])plaq\s*=?\s*(-?\d+\.?\d*(?:[eE][-+]?\d+)?)"
        claims = re.findall(pattern, file.read(1 << 16))
    planes = links.plaquettes(u)
    found = {"ss": planes[:3, :3].sum(), "st": planes[:3, 3].sum()}
    return [
        f"has {name}plaq {found[name]:.6f}, but {info.name} beside it says {text}"
        for name, text in claims
        if abs(found[name] - float(text)) > _INFO_TOLERANCE
    ]


def write(file: BinaryIO, u: HostField) -> None:
    sums = rotated_sums(map(words, slices_to_store(u, "<c8")))
    file.write(struct.pack("<5i64si2I", _CURRENT, *u.shape[:4], b"written by lqflow", 0, *sums))
    for stored in slices_to_store(u, "<c8"):
        file.write(stored.data)
