"""`--start`: the gauge file at which Markov chains begin."""

import io
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple

import typer

from lqflow.errors import InputError

if TYPE_CHECKING:
    from lqflow.io.gauge.links import HostField

File = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE",
        help="A gauge file to thermalise from, with one chain. It gives the lattice and the group.",
    ),
]


class Start(NamedTuple):
    lattice: str
    group: str | None
    u: "HostField | None"


def read(
    context: typer.Context, file: Path | None, lattice: str | None, group: str | None
) -> Start:
    """The file's field, or none for the unit field, with what it says of the other two flags."""
    import numpy as np

    from lqflow.io.gauge.formats import read_stored
    from lqflow.lattice.extents import format_lattice
    from lqflow.runtime import hosts

    if file is None:
        if lattice is None:
            raise InputError("give the extents, such as --lattice 8x8x8x8, or a file as --start")
        return Start(lattice, group, None)

    def as_bytes() -> bytes:
        np.save(data := io.BytesIO(), read_stored(file, lattice, group, False).u)
        return data.getvalue()

    u = np.load(io.BytesIO(hosts.from_leader(as_bytes)), allow_pickle=False)
    start = Start(format_lattice(u.shape[:-3]), f"su{u.shape[-1]}" if u.shape[-1] > 1 else "u1", u)
    # The job then extends without the file.
    context.params["lattice"] = start.lattice
    if not context.params.get("flow"):
        context.params["group"] = start.group
    return start
