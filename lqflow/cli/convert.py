"""`lqflow convert`."""

from pathlib import Path
from typing import Annotated

import typer

from lqflow.cli import flags, shell
from lqflow.cli.flags import FORMATS, flag, switch
from lqflow.errors import InputError
from lqflow.lattice.extents import format_lattice


def convert(
    source: Annotated[Path, typer.Argument(metavar="IN", help="A gauge file of any format.")],
    target: Annotated[Path, typer.Argument(metavar="OUT", help="The file to write.")],
    format: Annotated[
        str | None, flag("FORMAT", f"{FORMATS}. [default: the suffix of OUT]", "--format")
    ] = None,
    single: Annotated[
        bool, switch("--single", "Write ildg, scidac or npy in single precision.")
    ] = False,
    force: Annotated[bool, switch("--force", "Replace OUT if it is there.")] = False,
    lattice: flags.FileLattice = None,
    group: flags.FileGroup = None,
    remove_sign: flags.RemoveSign = False,
    as_json: flags.Json = False,
    open_time: flags.FileBoundary = False,
) -> None:
    """Write a gauge file in another format."""
    from lqflow.io.gauge.ensemble import recorded_open
    from lqflow.io.gauge.formats import ALWAYS_DOUBLE, check_format, open_stored, write_gauge

    if target.is_dir():
        raise InputError(f"{target} is already there: name a file")
    if target.exists() and not force:
        raise InputError(f"{target} is already there: give --force to replace it")
    loaded = open_stored(source, lattice, group, remove_sign)
    extents = loaded.u.shape[:-3]
    open_time = open_time or loaded.open_time or recorded_open(source.resolve().parent)
    format = check_format(format or target.suffix[1:], extents, loaded.u.shape[-1])
    if single and format in ALWAYS_DOUBLE:
        raise InputError(f"{format} files are written in double precision only")
    u = loaded.u.astype("complex64") if single else loaded.u
    write_gauge(target, u, format, open_time=open_time)

    data = {
        "file": str(target),
        "format": format,
        "source_format": loaded.format,
        "lattice": extents,
    }
    text = f"{source} ({loaded.format}, {format_lattice(extents)}) -> {target} ({format})"
    shell.report(as_json, data, text)
