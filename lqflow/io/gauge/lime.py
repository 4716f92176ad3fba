"""ILDG and SciDAC files, which are runs of LIME records."""

import re
import struct
import zlib
from collections.abc import Iterable, Iterator
from typing import BinaryIO, NamedTuple

import numpy as np

from lqflow.errors import InputError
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
    read_exactly,
    rotated_sums,
    slices_to_store,
    stale_label,
)

_MAGIC = 0x456789AB
_HEADER = struct.Struct(">IHHQ128s")
_OPENS, _CLOSES = 0x8000, 0x4000
_LONGEST_TEXT = 1 << 16
_DATA = {"ildg-binary-data": "ildg", "scidac-binary-data": "scidac"}
_FIELD = re.compile(r"su(\d{1,3})gauge", re.IGNORECASE)
_XML = '<?xml version="1.0" encoding="UTF-8"?>'


class _Record(NamedTuple):
    kind: str
    start: int
    size: int


def recognises(start: bytes) -> bool:
    return start.startswith(_MAGIC.to_bytes(4))


def check_content(file: BinaryIO, size: int) -> None:
    _contents(file, size)


def read(file: BinaryIO, size: int, hints: Hints) -> Stored:
    texts, (kind, start, length) = _contents(file, size)
    labelled = _layout(texts, length, hints)
    layout, unitary = nearest_to_unitary(fitting_layouts(labelled, length), file, start)
    if not unitary:
        labelled.check_size(length)
    doubts = stale_label(labelled, layout)
    if (sums := texts.get("scidac-checksum")) is None:
        doubts.append("has no checksum")
    else:
        claimed = tuple(integer(_tag(sums, name), name, 16) for name in ("suma", "sumb"))
        if _checksum(layout.stored_slices(file, start)) != claimed:
            raise InputError("its links do not have its SciDAC checksum: it is damaged")
    found = re.findall(r"^\s*plaquette\s*=\s*([-+.\deE]+)", texts.get("xlf-info", ""), re.MULTILINE)
    claims = tuple(Claim("plaquette", text) for text in found)
    return Stored(layout.read(file, start), _DATA[kind], claims, tuple(doubts), sums is not None)


def _contents(file: BinaryIO, size: int) -> tuple[dict[str, str], _Record]:
    """The text of each kind of record, and the record of the links."""
    texts: dict[str, str] = {}
    data = []
    for record in _records(file, size):
        if record.kind in _DATA:
            data.append(record)
        else:
            text = file.read(min(record.size, _LONGEST_TEXT)).decode("latin-1")
            texts.setdefault(record.kind, text)
    field = _tag(texts.get("ildg-format", ""), "field")
    if field and not _FIELD.fullmatch(field):
        raise OtherContentError(f"it holds {field[:40]!r}, which is not an SU(N) gauge field")
    # To Grid, a gauge field is a Lorentz vector of colour matrices.
    datatype = _tag(texts.get("scidac-private-record-xml", ""), "datatype")
    if re.search("fermion|propagator|(?<!lorentz)vector|spin|rand|rng", datatype, re.I):
        raise OtherContentError(f"it holds {datatype[:80]!r}, which is not a gauge field")
    if len(data) != 1:
        raise (OtherContentError if data else InputError)(
            f"it has {len(data)} records of binary lattice data, where a gauge field has one: "
            "it is truncated, or holds something else, such as a propagator"
        )
    return texts, data[0]


def _records(file: BinaryIO, size: int) -> Iterator[_Record]:
    """Each record, with the file at its payload. Message flags are unreliable, and not read."""
    position = 0
    while position < size:
        file.seek(position)
        magic, _, _, length, kind = _HEADER.unpack(read_exactly(file, _HEADER.size))
        if magic != _MAGIC:
            raise InputError(f"there is no LIME record at byte {position:,}: it is damaged")
        record = _Record(kind.split(b"\0")[0].decode("latin-1").strip(), file.tell(), length)
        if record.start + length > size:
            raise InputError(
                f"its record {record.kind!r} claims {length:,} bytes, but only "
                f"{size - record.start:,} follow: it is truncated"
            )
        yield record
        position = record.start + length + -length % 8


def _tag(text: str, name: str) -> str:
    """The content of a tag, or "". Much of this XML is broken, so no parser is used."""
    found = re.search(rf"<(?:\w+:)?{name}\s*>([^<]*)<", text)
    return found[1].strip() if found else ""


def _layout(texts: dict[str, str], size: int, hints: Hints) -> Layout:
    ildg, record = texts.get("ildg-format", ""), texts.get("scidac-private-record-xml", "")
    private = texts.get("scidac-private-file-xml", "")
    field = _FIELD.fullmatch(_tag(ildg, "field"))
    if _tag(private, "volfmt") not in ("", "0"):
        raise InputError("it is one part of a multi-file SciDAC volume: join the parts first")

    extents = [_tag(ildg, name) for name in ("lx", "ly", "lz", "lt")]
    extents = extents if any(extents) else _tag(private, "dims").split()
    lattice = tuple(integer(text, "an extent") for text in extents) or hints.lattice
    if lattice is None or len(lattice) < 2:
        raise InputError("it does not record its extents: give the lattice and the group")
    colours = field[1] if field else _tag(record, "colors")
    sizes = [integer(colours, "colors")] if colours else [hints.n] if hints.n else range(2, 65)
    precision = _tag(ildg, "precision") or _tag(record, "precision")
    dtypes = {"32": [">c8"], "F": [">c8"], "64": [">c16"], "D": [">c16"], "": [">c16", ">c8"]}
    if precision not in dtypes:
        raise InputError(f"its precision {precision[:40]!r} is unknown")
    # What is not recorded follows from the length, since 2N² is never a square.
    rows = integer(_tag(ildg, "rows") or "0", "rows")
    layouts = [
        Layout(lattice, n, n - 1 if 0 < rows == n - 1 else n, dtype)
        for n in sizes
        for dtype in dtypes[precision]
    ]
    return min(layouts, key=lambda layout: abs(layout.size - size))


def _checksum(slices: Iterable[np.ndarray]) -> tuple[int, int]:
    def site_sums(stored: np.ndarray) -> np.ndarray:
        sites = stored.reshape(-1, *stored.shape[-3:])
        return np.fromiter(map(zlib.crc32, sites), np.uint32, len(sites))

    return rotated_sums(map(site_sums, slices))


def write_ildg(file: BinaryIO, u: HostField) -> None:
    namespace = "http://www.lqcd.org/ildg"
    tags = _tags(
        version="1.0",
        field=f"su{u.shape[-1]}gauge",
        precision=4 * u.itemsize,
        **dict(zip(("lx", "ly", "lz", "lt"), u.shape, strict=False)),
    )
    _write_description(file, u)
    _write_text(file, "ildg-format", f'{_XML}<ildgFormat xmlns="{namespace}">{tags}</ildgFormat>')
    _write_text(file, "ildg-data-lfn", "lfn://lqflow")
    _write_text(file, "scidac-checksum", _write_links(file, "ildg-binary-data", u), _CLOSES)


def write_scidac(file: BinaryIO, u: HostField) -> None:
    _write_description(file, u)
    _write_text(file, "scidac-checksum", _write_links(file, "scidac-binary-data", u), _CLOSES)


def _write_description(file: BinaryIO, u: HostField) -> None:
    """Without these records, QIO takes a file for a foreign one, and skips its checksum."""
    n, precision = u.shape[-1], "F" if u.itemsize == 8 else "D"
    volume = _tags(version="1.1", spacetime=4, dims=" ".join(map(str, u.shape[:4])), volfmt=0)
    record = _tags(
        version="1.1",
        date="unknown",
        recordtype=0,
        datatype=f"USQCD_{precision}{n}_ColorMatrix",
        precision=precision,
        colors=n,
        typesize=n * n * u.itemsize,
        datacount=4,
    )
    about = _XML + _tags(info="Written by lqflow")
    _write_text(file, "scidac-private-file-xml", _XML + _tags(scidacFile=volume), _OPENS)
    _write_text(file, "scidac-file-xml", about, _CLOSES)
    _write_text(file, "scidac-private-record-xml", _XML + _tags(scidacRecord=record), _OPENS)
    _write_text(file, "scidac-record-xml", about)


def _tags(**values: object) -> str:
    return "".join(f"<{name}>{value}</{name}>" for name, value in values.items())


def _write_text(file: BinaryIO, kind: str, text: str, flags: int = 0) -> None:
    data = text.encode() + b"\0"  # C readers take the payload for a string
    file.write(_HEADER.pack(_MAGIC, 1, flags, len(data), kind.encode()))
    file.write(data + bytes(-len(data) % 8))


def _write_links(file: BinaryIO, kind: str, u: HostField) -> str:
    """Write the record, and return the XML of its checksum."""
    dtype = f">c{u.itemsize}"
    file.write(_HEADER.pack(_MAGIC, 1, 0, u.nbytes, kind.encode()))
    for stored in slices_to_store(u, dtype):
        file.write(stored.data)
    suma, sumb = _checksum(slices_to_store(u, dtype))
    return _XML + _tags(scidacChecksum=_tags(version="1.0", suma=f"{suma:x}", sumb=f"{sumb:x}"))
