"""The NERSC archive format: a text header, then the links."""

import re
from collections.abc import Iterable
from typing import BinaryIO

import numpy as np

from lqflow.errors import InputError
from lqflow.io.gauge import links
from lqflow.io.gauge.links import HostField
from lqflow.io.gauge.payload import (
    Claim,
    Hints,
    Layout,
    OtherContentError,
    Stored,
    fitting_layouts,
    integer,
    nearest_to_unitary,
    slices_to_store,
    stale_label,
    words,
)

_LONGEST_HEADER = 1 << 16
_OBSERVABLES = {"PLAQUETTE": "plaquette", "LINK_TRACE": "link trace"}


def recognises(start: bytes) -> bool:
    return start.lstrip().startswith(b"BEGIN_HEADER")


def check_content(file: BinaryIO, size: int) -> None:
    _label(_header(file)[0])


def read(file: BinaryIO, size: int, hints: Hints) -> Stored:
    header, start = _header(file)
    labelled, orders = _layout(header)
    sized = fitting_layouts(labelled, size - start)
    layouts = [each._replace(dtype=order + each.dtype) for each in sized for order in orders]
    # Where the header leaves the byte order open, or contradicts the length, the links decide.
    layout, unitary = nearest_to_unitary(layouts, file, start)
    doubts = [f"has no {key}" for key in ("CHECKSUM", "PLAQUETTE") if key not in header]
    if not (unitary and len(doubts) < 2):
        labelled.check_size(size - start)
    if "CHECKSUM" in header:
        claimed = integer(header["CHECKSUM"], "CHECKSUM", 16)
        if _checksum(layout.stored_slices(file, start)) != claimed:
            labelled.check_size(size - start)
            raise InputError(f"its links do not have the checksum {claimed:x}: it is damaged")
    if hints.n != layout.n or labelled.n == layout.n:
        doubts += stale_label(labelled, layout)
    claims = [Claim(name, header[key]) for key, name in _OBSERVABLES.items() if key in header]
    return Stored(
        layout.read(file, start),
        "nersc",
        tuple(claims),
        tuple(doubts),
        verified="CHECKSUM" in header,
        open_time=header.get(f"BOUNDARY_{len(layout.lattice)}", "").upper() == "OPEN",
    )


def _header(file: BinaryIO) -> tuple[dict[str, str], int]:
    text = file.read(_LONGEST_HEADER).decode("latin-1")
    end = re.search(r"^[ \t]*END_HEADER[ \t]*\r?\n", text, re.MULTILINE)
    if not end:
        raise InputError("its header has no END_HEADER line: it is truncated or damaged")
    pairs = (line.partition("=") for line in text[: end.start()].split("\n"))
    return {key.strip(): value.strip() for key, _, value in pairs if value.strip()}, end.end()


def _label(header: dict[str, str]) -> re.Match[str]:
    datatype = header.get("DATATYPE", "4D_SU3_GAUGE")
    label = re.fullmatch(r"(\d)D_SU(\d{1,3})_GAUGE(_\d+x\d+)?", datatype, re.IGNORECASE)
    if not label or min(int(label[1]), int(label[2])) < 2:
        raise OtherContentError(f"it holds {datatype[:40]!r}, which is not an SU(N) gauge field")
    return label


def _layout(header: dict[str, str]) -> tuple[Layout, str]:
    """What the header describes, and the byte orders that it allows."""
    label, numbers = _label(header), header.get("FLOATING_POINT", "IEEE32")
    kind = re.fullmatch(r"IEEE(32|64)(BIG|LITTLE)?", numbers.upper())
    if not kind:
        raise InputError(f"its FLOATING_POINT {numbers[:40]!r} is unknown")
    keys = [f"DIMENSION_{k + 1}" for k in range(int(label[1]))]
    lattice, n = tuple(integer(header.get(key, ""), key) for key in keys), int(label[2])
    layout = Layout(lattice, n, n if label[3] else n - 1, f"c{int(kind[1]) // 4}")
    return layout, {"BIG": ">", "LITTLE": "<", None: "><"}[kind[2]]


def _checksum(slices: Iterable[np.ndarray]) -> int:
    return sum(int(words(stored).sum(dtype=np.uint64)) for stored in slices) % 2**32


def write(file: BinaryIO, u: HostField, open_time: bool = False) -> None:
    n = u.shape[-1]
    header = {
        "HDR_VERSION": "1.0",
        "DATATYPE": f"4D_SU{n}_GAUGE_{n}x{n}",
        "STORAGE_FORMAT": "1.0",
        **{f"DIMENSION_{k + 1}": extent for k, extent in enumerate(u.shape[:4])},
        "LINK_TRACE": f"{links.link_trace(u):.15f}",
        "PLAQUETTE": f"{links.plaquette(u):.15f}",
        **{f"BOUNDARY_{k + 1}": "OPEN" if open_time and k == 3 else "PERIODIC" for k in range(4)},
        "CHECKSUM": f"{_checksum(slices_to_store(u, '>c16')):08x}",
        "ENSEMBLE_ID": "lqflow",
        "SEQUENCE_NUMBER": 1,  # GLU takes 0 for a missing one
        "CREATOR": "lqflow",
        "FLOATING_POINT": "IEEE64BIG",
    }
    lines = ["BEGIN_HEADER", *(f"{key} = {value}" for key, value in header.items()), "END_HEADER"]
    file.write("".join(line + "\n" for line in lines).encode())
    for stored in slices_to_store(u, ">c16"):
        file.write(stored.data)
