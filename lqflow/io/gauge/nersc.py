"""The NERSC archive format: a text header, then the links."""

import re
from collections.abc import Iterable
from typing import BinaryIO

import numpy as np

from lqflow.errors import InputError
from lqflow.io.gauge import links
from lqflow.io.gauge.links import HostField
from lqflow.io.gauge.payload import Claim, Hints, Layout, Stored, integer, slices_to_store, words

_LONGEST_HEADER = 1 << 16
_OBSERVABLES = {"PLAQUETTE": "plaquette", "LINK_TRACE": "link trace"}


def recognises(start: bytes) -> bool:
    return start.lstrip().startswith(b"BEGIN_HEADER")


def read(file: BinaryIO, size: int, hints: Hints) -> Stored:
    header, start = _header(file)
    layouts = _layouts(header, size - start, hints)
    doubts = [f"has no {key}" for key in ("CHECKSUM", "PLAQUETTE") if key not in header]
    if "CHECKSUM" in header:
        claimed = integer(header["CHECKSUM"], "CHECKSUM", 16)
        layouts = [
            each for each in layouts if _checksum(each.stored_slices(file, start)) == claimed
        ]
        if not layouts:
            raise InputError(f"its links do not have the checksum {claimed:x}: it is damaged")
    # Where no checksum decides the byte order, the length of a row does.
    layout = min(layouts, key=lambda each: _row_error(next(each.stored_slices(file, start))))
    claims = [Claim(name, header[key]) for key, name in _OBSERVABLES.items() if key in header]
    return Stored(layout.read(file, start), "nersc", tuple(claims), tuple(doubts))


def _header(file: BinaryIO) -> tuple[dict[str, str], int]:
    text = file.read(_LONGEST_HEADER).decode("latin-1")
    end = re.search(r"^[ \t]*END_HEADER[ \t]*\r?\n", text, re.MULTILINE)
    if not end:
        raise InputError("its header has no END_HEADER line: it is truncated or damaged")
    pairs = (line.partition("=") for line in text[: end.start()].split("\n"))
    return {key.strip(): value.strip() for key, _, value in pairs if value.strip()}, end.end()


def _layouts(header: dict[str, str], size: int, hints: Hints) -> list[Layout]:
    """The one layout that the header describes, or two if it leaves the byte order open."""
    datatype = header.get("DATATYPE", "4D_SU3_GAUGE")
    label = re.fullmatch(r"4D_SU(\d{1,3})_GAUGE(_\d+x\d+)?", datatype, re.IGNORECASE)
    if not label or int(label[1]) < 2:
        raise InputError(f"it holds {datatype[:40]!r}, which is not an SU(N) gauge field")
    numbers = header.get("FLOATING_POINT", "IEEE32")
    kind = re.fullmatch(r"IEEE(32|64)(BIG|LITTLE)?", numbers.upper())
    if not kind:
        raise InputError(f"its FLOATING_POINT {numbers[:40]!r} is unknown")
    keys = [f"DIMENSION_{k}" for k in range(1, 5)]
    lattice = tuple(integer(header.get(key, ""), key) for key in keys)

    # Grid once labelled every group SU3, and stored two rows of any of them.
    n, number = int(label[1]), f"c{int(kind[1]) // 4}"
    shapes = [(m, rows) for m in range(2, 65) for rows in ([m] if label[2] else [m - 1, m])]
    fitting = [Layout(lattice, *shape, number) for shape in shapes]
    fitting = [each for each in fitting if each.size == size and each.n != n]
    layout = Layout(lattice, n, n if label[2] else n - 1, number)
    if layout.size != size and fitting:
        layout = next((each for each in fitting if each.n == hints.n), fitting[0])
        if layout.n != hints.n:
            raise InputError(
                f"it is labelled SU({n}) but has the length of an SU({layout.n}) field: it is "
                f"mislabelled or truncated. To read it as such, give the group su{layout.n}"
            )
    layout.check_size(size)
    orders = {"BIG": ">", "LITTLE": "<", None: "><"}[kind[2]]
    return [layout._replace(dtype=order + number) for order in orders]


def _checksum(slices: Iterable[np.ndarray]) -> int:
    return sum(int(words(stored).sum(dtype=np.uint64)) for stored in slices) % 2**32


def _row_error(stored: np.ndarray) -> float:
    return float(np.nan_to_num(np.abs(np.linalg.norm(stored, axis=-1) - 1).max(), nan=np.inf))


def write(file: BinaryIO, u: HostField) -> None:
    n = u.shape[-1]
    header = {
        "HDR_VERSION": "1.0",
        "DATATYPE": f"4D_SU{n}_GAUGE_{n}x{n}",
        "STORAGE_FORMAT": "1.0",
        **{f"DIMENSION_{k + 1}": extent for k, extent in enumerate(u.shape[:4])},
        "LINK_TRACE": f"{links.link_trace(u):.15f}",
        "PLAQUETTE": f"{links.plaquette(u):.15f}",
        **{f"BOUNDARY_{k + 1}": "PERIODIC" for k in range(4)},
        "CHECKSUM": f"{_checksum(slices_to_store(u, '>c16')):08x}",
        "ENSEMBLE_ID": "lqflow",
        "SEQUENCE_NUMBER": 0,
        "CREATOR": "lqflow",
        "FLOATING_POINT": "IEEE64BIG",
    }
    lines = ["BEGIN_HEADER", *(f"{key} = {value}" for key, value in header.items()), "END_HEADER"]
    file.write("".join(line + "\n" for line in lines).encode())
    for stored in slices_to_store(u, ">c16"):
        file.write(stored.data)
