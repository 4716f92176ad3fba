"""Read a gauge file of any format and verify it, and write one."""

import decimal
import enum
import os
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import ArrayLike

from lqflow.errors import GaugeFileWarning, InputError
from lqflow.groups.group import Group
from lqflow.io.files import atomic_file
from lqflow.io.gauge import hirep, lime, links, milc, nersc, npy, openqcd
from lqflow.io.gauge.links import HostField, Survey
from lqflow.io.gauge.packing import packing_of, unpacked
from lqflow.io.gauge.payload import Claim, Hints, OtherContentError, Stored
from lqflow.lattice.extents import format_lattice, parse_lattice
from lqflow.lattice.geometry import batch_shape, lattice_of

# openQCD and HiRep come last, because they have no magic number.
_READERS = nersc, lime, npy, milc, openqcd, hirep
_WRITERS: dict[str, Callable[[BinaryIO, HostField], None]] = {
    "nersc": nersc.write,
    "ildg": lime.write_ildg,
    "scidac": lime.write_scidac,
    "milc": milc.write,
    "openqcd": openqcd.write,
    "npy": npy.write,
}
_START = 512
_HEADERS = 1 << 16
_ALIASES = {"lime": "ildg"}
_OBSERVABLES = {"plaquette": links.plaquette, "link trace": links.link_trace}


def read_gauge(
    path: str | os.PathLike[str],
    *,
    lattice: str | Sequence[int] | None = None,
    group: Group | str | None = None,
    remove_sign: bool = False,
) -> HostField:
    """The field in a NERSC, ILDG, SciDAC, MILC, openQCD, HiRep or `.npy` file, as `complex128`.

    The axes are x, y, z, t. The format is found from the content, checksums and header values are
    verified, and links that were rounded to single precision are projected back onto the group.
    `lattice` and `group` are needed only if the file does not record them; otherwise they are
    checked. A file with an antiperiodic sign in its links is refused unless `remove_sign` is set.
    """
    stored = read_stored(Path(path), lattice, group, remove_sign)
    if stored.open_time:
        message = "has open boundaries in time: give `open_time=True` to actions and observables"
        warnings.warn(f"{path} {message}", GaugeFileWarning, stacklevel=2)
    return stored.u


def read_stored(
    path: Path, lattice: str | Sequence[int] | None, group: Group | str | None, remove_sign: bool
) -> Stored:
    """`read_gauge`, with the name of the format and the boundary."""
    group = Group(group) if isinstance(group, str) else group
    extents = None if lattice is None else parse_lattice(lattice)
    hints = Hints(extents, group.n if group else None, str(path))
    try:
        # Damaged numbers overflow. They are reported as links outside the group.
        with np.errstate(all="ignore"):
            if path.exists() and not path.is_file():
                raise InputError("it is not a file")
            with unpacked(path) as file:
                stored = _read(file, hints)
            stored = _verified(stored, hints, remove_sign)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except InputError as error:
        raise InputError(f"cannot read {path}: {error}") from None
    for doubt in stored.doubts:
        warnings.warn(f"{path} {doubt}", GaugeFileWarning, stacklevel=3)
    return stored


class Content(enum.Enum):
    """What the start of a file shows. A field may still turn out to be damaged."""

    FIELD = enum.auto()
    OTHER = enum.auto()
    UNKNOWN = enum.auto()


def content_of(path: Path) -> Content:
    if not path.is_file():
        return Content.UNKNOWN
    reader = None
    try:
        with unpacked(path, _HEADERS) as file:
            start, size = _start(file)
            reader = next((each for each in _READERS if each.recognises(start)), None)
            if reader and hasattr(reader, "check_content"):
                reader.check_content(file, size)
    except OtherContentError:
        return Content.OTHER
    except (InputError, OSError):
        return Content.FIELD if reader else Content.UNKNOWN
    text = start and all(byte >= 32 or byte in b"\t\n\r" for byte in start)
    return Content.FIELD if reader else Content.OTHER if text else Content.UNKNOWN


def _start(file: BinaryIO) -> tuple[bytes, int]:
    start, size = file.read(_START), file.seek(0, os.SEEK_END)
    file.seek(0)
    return start, size


def _read(file: BinaryIO, hints: Hints) -> Stored:
    start, size = _start(file)
    for reader in _READERS:
        if reader.recognises(start):
            return reader.read(file, size, hints)
    if packing := packing_of(start):
        raise InputError(f"it is {packing}: unpack it first")
    known = "NERSC, ILDG, SciDAC, MILC, openQCD, HiRep or .npy"
    raise InputError("it is empty" if size == 0 else f"it is no {known} file")


def _verified(stored: Stored, hints: Hints, remove_sign: bool) -> Stored:
    """Check the links as they were stored, then move them into the group."""
    u = stored.u
    if hints.lattice not in (None, lattice := lattice_of(u)):
        wanted = format_lattice(hints.lattice or ())
        raise InputError(f"its lattice is {format_lattice(lattice)}, not {wanted}")
    if hints.n not in (None, n := u.shape[-1]):
        raise InputError(f"its links are {n}x{n} matrices, not {hints.n}x{hints.n}")
    survey = Survey(u)
    survey.check(explained=True)
    doubts = list(stored.doubts)
    for conflict in filter(None, (_conflict(claim, u) for claim in stored.claims)):
        if not stored.verified:
            raise InputError(f"it {conflict}: it is damaged or mislabelled")
        doubts.append(f"{conflict}. Its checksum is right, so the header is stale or mislabelled")
    if survey.strays and not stored.verified:
        doubts.append(f"has {survey.strays} links slightly outside the group, and may be damaged")
    for mu, x in survey.signs:
        if not remove_sign:
            raise InputError(
                f"it has an antiperiodic sign built in: the links in direction {mu} at coordinate "
                f"{x} have determinant -1. Read it with remove_sign=True, or --remove-sign"
            )
        u[(slice(None),) * mu + (x, ..., mu, slice(None), slice(None))] *= -1
    if survey.open_in_time:
        u[survey.zero] = np.eye(n)
    if survey.needs_projection:
        links.project_in_place(u)
    return stored._replace(doubts=tuple(doubts), open_time=stored.open_time or survey.open_in_time)


def _conflict(claim: Claim, u: HostField) -> str | None:
    try:
        claimed = decimal.Decimal(claim.text)
        last_digit = 10.0 ** min(int(claimed.as_tuple().exponent), -3)
    except (ValueError, decimal.InvalidOperation):
        return f"has the {claim.observable} {claim.text[:40]!r}, which is not a number"
    found = _OBSERVABLES[claim.observable](u)
    if abs(found - float(claimed)) <= max(last_digit, 1e-5):
        return None
    return f"has the {claim.observable} {claim.text} in its header, but its links give {found:.8f}"


def write_gauge(
    path: str | os.PathLike[str],
    u: ArrayLike,
    format: str | None = None,
    *,
    open_time: bool = False,
) -> None:
    """Write one field as `"nersc"`, `"ildg"`, `"scidac"`, `"milc"`, `"openqcd"` or `"npy"`.

    By default the path's suffix names the format. MILC files are single precision, NERSC and
    openQCD files double, and the others keep that of `u`. The file appears whole or not at all.
    With `open_time`, a NERSC header says so, and other formats get zeros for the closing links.
    """
    path, field = Path(path), np.asarray(u)
    try:
        if batch_shape(field):
            raise InputError(f"a file holds one field, and not a batch of {batch_shape(field)}")
        name = check_format(format or path.suffix[1:], lattice_of(field), field.shape[-1])
        with np.errstate(all="ignore"):
            survey = Survey(field)
        survey.check(explained=False)
    except InputError as error:
        raise InputError(f"cannot write {path}: {error}") from None
    single = field.itemsize == 8 and name not in ("nersc", "openqcd")
    if not single and (survey.needs_projection or field.itemsize != 16):
        field = field.astype(np.complex128)
        links.project_in_place(field)
    if open_time and name != "nersc":
        field = field.copy()
        field[..., -1, -1, :, :] = 0
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_file(path) as file:
        if name == "nersc":
            nersc.write(file, field, open_time)
        else:
            _WRITERS[name](file, field)


def check_format(format: str, lattice: tuple[int, ...], n: int) -> str:
    """The format's own name, after checking that it can hold such a field."""
    name = _ALIASES.get(format.lower(), format.lower())
    if name not in _WRITERS:
        raise InputError(f"the format is one of {', '.join(_WRITERS)}, not {format!r}")
    only_su3 = name in ("milc", "openqcd")
    if name != "npy" and (len(lattice) != 4 or n == 1 or (only_su3 and n != 3)):
        raise InputError(
            f"{name} files hold only SU({3 if only_su3 else 'N'}) in four dimensions: use npy"
        )
    if name == "openqcd" and any(extent % 2 for extent in lattice):
        raise InputError(f"openqcd files need even extents, not {format_lattice(lattice)}")
    return name
