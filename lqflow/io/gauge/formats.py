"""Read a gauge file of any format and verify it, and write one."""

import contextlib
import decimal
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import ArrayLike

from lqflow.errors import GaugeFileWarning, InputError
from lqflow.extents import format_lattice, parse_lattice
from lqflow.groups.group import Group
from lqflow.io.files import atomic_file
from lqflow.io.gauge import lime, links, milc, nersc, npy, openqcd
from lqflow.io.gauge.links import HostField, Survey
from lqflow.io.gauge.payload import Claim, Hints, Stored
from lqflow.lattice.geometry import batch_shape, lattice_of

# openQCD comes last, because it has no magic number.
_READERS = nersc, lime, npy, milc, openqcd
_WRITERS = {
    "nersc": nersc.write,
    "ildg": lime.write_ildg,
    "scidac": lime.write_scidac,
    "milc": milc.write,
    "openqcd": openqcd.write,
    "npy": npy.write,
}
_START = 64
_ALIASES = {"lime": "ildg"}
_OBSERVABLES = {"plaquette": links.plaquette, "link trace": links.link_trace}


def read_gauge(
    path: str | os.PathLike[str],
    *,
    lattice: str | Sequence[int] | None = None,
    group: Group | str | None = None,
    remove_sign: bool = False,
) -> HostField:
    """The field in a NERSC, ILDG, SciDAC, MILC, openQCD or `.npy` file, as `complex128`.

    The axes are x, y, z, t. The format is found from the content, checksums and header values are
    verified, and links that were rounded to single precision are projected back onto the group.
    `lattice` and `group` are needed only if the file does not record them; otherwise they are
    checked. A file with an antiperiodic sign in its links is refused unless `remove_sign` is set.
    """
    return read_stored(Path(path), lattice, group, remove_sign).u


def read_stored(
    path: Path, lattice: str | Sequence[int] | None, group: Group | str | None, remove_sign: bool
) -> Stored:
    """`read_gauge`, with the name of the format."""
    group = Group(group) if isinstance(group, str) else group
    hints = Hints(None if lattice is None else parse_lattice(lattice), group.n if group else None)
    try:
        # Damaged numbers overflow. They are reported as links outside the group.
        with np.errstate(all="ignore"):
            if path.exists() and not path.is_file():
                raise InputError("it is not a file")
            with path.open("rb") as file:
                stored = _read(file, hints)
            doubts = [*stored.doubts, *_verify(stored, hints, remove_sign)]
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except InputError as error:
        raise InputError(f"cannot read {path}: {error}") from None
    for doubt in doubts:
        warnings.warn(f"{path} {doubt}", GaugeFileWarning, stacklevel=3)
    return stored


def is_gauge_file(path: Path) -> bool:
    """Whether the file starts as a gauge file does."""
    with contextlib.suppress(OSError), path.open("rb") as file:
        start = file.read(_START)
        return any(reader.recognises(start) for reader in _READERS)
    return False


def _read(file: BinaryIO, hints: Hints) -> Stored:
    start, size = file.read(_START), os.fstat(file.fileno()).st_size
    file.seek(0)
    for reader in _READERS:
        if reader.recognises(start):
            return reader.read(file, size, hints)
    raise InputError(
        "it is empty" if size == 0 else "it is no NERSC, ILDG, SciDAC, MILC, openQCD or .npy file"
    )


def _verify(stored: Stored, hints: Hints, remove_sign: bool) -> list[str]:
    """Check the links as they were stored, then move them into the group. Returns any doubts."""
    u = stored.u
    if hints.lattice not in (None, lattice := lattice_of(u)):
        wanted = format_lattice(hints.lattice or ())
        raise InputError(f"its lattice is {format_lattice(lattice)}, not {wanted}")
    if hints.n not in (None, n := u.shape[-1]):
        raise InputError(f"its links are {n}x{n} matrices, not {hints.n}x{hints.n}")
    survey = Survey(u)
    survey.check(explained=True)
    for claim in stored.claims:
        _check_claim(claim, u)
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
    return survey.open_in_time * [
        "has open boundaries in time: the missing links are read as unit matrices, and loops "
        "through them mean nothing"
    ]


def _check_claim(claim: Claim, u: HostField) -> None:
    try:
        claimed = decimal.Decimal(claim.text)
        last_digit = 10.0 ** min(int(claimed.as_tuple().exponent), -3)
    except (ValueError, decimal.InvalidOperation):
        raise InputError(f"its {claim.observable} {claim.text[:40]!r} is not a number") from None
    found = _OBSERVABLES[claim.observable](u)
    if not abs(found - float(claimed)) <= max(last_digit, 1e-5):
        raise InputError(
            f"its header has the {claim.observable} {claim.text}, but its links give {found:.8f}: "
            "it is damaged or mislabelled"
        )


def write_gauge(path: str | os.PathLike[str], u: ArrayLike, format: str | None = None) -> None:
    """Write one field as `"nersc"`, `"ildg"`, `"scidac"`, `"milc"`, `"openqcd"` or `"npy"`.

    By default the path's suffix names the format. MILC files are single precision, NERSC and
    openQCD files double, and the others keep that of `u`. The file appears whole or not at all.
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
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_file(path) as file:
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
