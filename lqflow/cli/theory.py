"""The flags that say which theory Markov chains sample, and where they begin."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple

import typer

import lqflow
from lqflow.cli.flags import flag
from lqflow.errors import InputError
from lqflow.lattice.extents import format_lattice

if TYPE_CHECKING:
    from lqflow.io.gauge.sliced import HostField
    from lqflow.lattice.derivatives import FieldFunction


class Start(NamedTuple):
    """The lattice, the group, and any field to begin at."""

    lattice: str
    group: "lqflow.Group"
    u: "HostField | None"


@dataclass(frozen=True)
class ActionFlags:
    context: typer.Context
    beta: Annotated[float | None, flag("BETA", "The coupling.", "--beta")] = None
    action: Annotated[
        str | None,
        flag(
            "NAME",
            "wilson, symanzik, iwasaki, an action from --module, or a sum such as wilson+mine. "
            "[default: wilson]",
        ),
    ] = None
    c1: Annotated[
        float | None, flag("WEIGHT", "Any weight of the rectangles. DBW2: -1.4088.", "--c1")
    ] = None
    anisotropy: Annotated[
        float | None, flag("XI", "Temporal loops get the coupling βξ, and spatial ones β/ξ.")
    ] = None
    options: Annotated[
        list[str] | None, flag("KEY=VALUE", "An argument of your own action.", "--option")
    ] = None

    def built(self, open_time: bool, defect: int | None) -> "FieldFunction":
        from lqflow.config.actions import named_action
        from lqflow.config.reading import key_and_value
        from lqflow.io.user_modules import import_on_all_hosts

        return named_action(
            self.action or "wilson",
            import_on_all_hosts(self.context.params["modules"] or ()),
            beta=self.beta,
            c1=self.c1,
            anisotropy=self.anisotropy,
            open_time=open_time,
            defect=lqflow.Defect(defect) if defect else None,
            options=dict(key_and_value(each, "kappa=0.1") for each in self.options or ()),
        )


@dataclass(frozen=True)
class Theory(ActionFlags):
    lattice: Annotated[str | None, flag("EXTENTS", "Extents, such as 8x8x8x8.")] = None
    group: Annotated[
        str | None, flag("GROUP", "u1, su2, su3, or suN. [default: su3]", "--group")
    ] = None
    start: Annotated[
        Path | None,
        flag(
            "FILE",
            "A gauge file to thermalise from, with one chain. It gives the lattice and the group.",
        ),
    ] = None

    def first_field(self, default_group: str = "su3") -> Start:
        from lqflow.io.gauge.start import read_start

        if self.start is None:
            if self.lattice is None:
                raise InputError(
                    "give the extents, such as --lattice 8x8x8x8, or a file as --start"
                )
            return Start(self.lattice, lqflow.Group(self.group or default_group), None)

        flags = self.context.params
        u = read_start(self.start, self.lattice, self.group, flags["precision"])
        group = lqflow.Group(f"su{u.shape[-1]}" if u.shape[-1] > 1 else "u1")
        # The job remembers these two, and then extends without the file.
        flags["lattice"] = format_lattice(u.shape[:-3])
        if not flags.get("flow"):
            flags["group"] = group.name
        return Start(flags["lattice"], group, u)
