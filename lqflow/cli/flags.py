"""The flags that several commands share, and those that a job's folder remembers."""

import contextlib
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

FORMATS = "nersc, ildg, scidac, milc, openqcd, bridge or npy"

# Nothing that imports code, opens a socket or writes elsewhere may come from a stored file.
_REMEMBERED = {
    *("lattice", "group", "beta", "action", "c1", "open_time", "defect", "flow", "no_layers"),
    *("updates", "overrelaxation", "thermalisation", "steps", "length", "options"),
    *("replicas", "rounds", "margin", "chains", "remove_sign", "seed"),
    *("measure", "flow_time", "flow_step", "flow_reference", "format", "precision"),
    *("kappa", "csw", "twist", "periodic_quarks", "solver_tolerance", "max_iterations"),
    *("hasenbusch", "substeps", "sources", "anisotropy"),
    *("observable", "source_operator", "ape_steps", "alpha"),
}


def flag(value: str, help: str, *names: str, **options: Any) -> Any:
    """A flag whose value the help calls `value`. Without `names`, it has that of its argument.

    Give the name if `value` is the same word, or Typer 0.27 spells the flag in capitals.
    """
    return typer.Option(*names, metavar=value, help=help, **options)


def switch(name: str, help: str) -> Any:
    return typer.Option(name, help=help)


def job_folder(help: str) -> Any:
    """The flag for a job's folder. It is read first, and supplies the flags that are left out."""
    return flag("DIR", help, is_eager=True, callback=_recall)


def count(text: str | int) -> int:
    """A whole number, which may be written as 1e3."""
    with contextlib.suppress(TypeError, ValueError, OverflowError):
        if float(text) == int(float(text)):
            return int(float(text))
    raise typer.BadParameter(f"{text!r} is not a whole number")


def is_left_out(context: typer.Context, name: str) -> bool:
    """Whether neither the command line nor a job's folder gives this flag."""
    source = context.get_parameter_source(name)
    return source is not None and source.name == "DEFAULT"


def remembered(context: typer.Context) -> dict[str, Any]:
    """What the job of this command stores of its flags."""
    names = sorted(context.params.keys() & _REMEMBERED)
    flags = {name: context.params[name] for name in names if context.params[name] is not None}
    if flags.get("flow") and Path(flags["flow"]).exists():
        flags["flow"] = str(Path(flags["flow"]).resolve())
    return {context.info_name or "": flags}


def _recall(context: typer.Context, folder: Path | None) -> Path | None:
    if folder and Path(folder, "job.json").is_file():
        from lqflow.io.sample_folder import SampleFolder

        stored = SampleFolder(Path(folder)).read_job().get("flags")
        flags = stored.get(context.info_name) if isinstance(stored, dict) else None
        if isinstance(flags, dict):
            context.default_map = {name: flags[name] for name in flags.keys() & _REMEMBERED}
    return folder


Json = Annotated[bool, switch("--json", "Print the results as one JSON object.")]
Seed = Annotated[int | None, flag("N", "Seed that makes the run repeatable.", min=0, max=2**31 - 1)]
Precision = Annotated[Literal["single", "double"], typer.Option(help="A TPU needs single.")]
Modules = Annotated[
    list[str] | None,
    flag(
        "FILE.py|NAME",
        "Python that defines your own layer, network, potential, action or observable.",
        "--module",
    ),
]
Measure = Annotated[
    list[str] | None,
    flag(
        "NAME",
        "Also measure spatial_plaquette, temporal_plaquette, wilson_RxT, polyakov_real, "
        "polyakov_abs, clover_energy, topological_charge or charge_squared; or with a quark, pion, "
        "rho or condensate; or a function from --module.",
    ),
]
FlowStep = Annotated[float, flag("STEP", "The largest step of that flow.")]
FlowReference = Annotated[
    float,
    flag("VALUE", "The t²E that defines t0 and w0. For SU(N), 0.1125 (N² - 1)/N is usual."),
]

# For the commands that sample a model, or save fields.
Source = Annotated[
    str, typer.Argument(metavar="RUN|NAME", help="A run folder, model file or shipped model.")
]
Lattice = Annotated[
    str | None, flag("EXTENTS", "Extents to sample on, such as 8x8x8x8. [default: as in training]")
]
Sources = Annotated[
    int | None,
    flag(
        "N",
        "With quarks, estimate each weight from so many random sources. More take longer, and give "
        "less noise. [default: the model's]",
        min=2,
    ),
]
Samples = Annotated[int, flag("N", "The number of samples.", "-n", parser=count)]
Format = Annotated[
    str | None,
    flag("FORMAT", f"Of saved fields: {FORMATS}; or none, for the weights alone.", "--format"),
]
Restart = Annotated[
    bool,
    switch(
        "--restart",
        "If the job has lost the rows or the checkpoints to go on from, run it again from its "
        "beginning. Every row and field that is there is kept.",
    ),
]

# For the commands that read gauge files.
Files = Annotated[list[Path], typer.Argument(metavar="FILE", help="Gauge files, or folders.")]
FileLattice = Annotated[str | None, flag("EXTENTS", "Extents, for files that do not record them.")]
FileGroup = Annotated[
    str | None, flag("GROUP", "The group, for files that do not record it.", "--group")
]
RemoveSign = Annotated[bool, switch("--remove-sign", "Remove an antiperiodic sign from the links.")]
FileChains = Annotated[int | None, flag("N", "The files come in turn from so many chains.", min=1)]
FileBoundary = Annotated[
    bool, switch("--open-time", "Open boundaries in time, for files that do not say so.")
]
