"""A job's folder remembers the flags that define it, and supplies those that are left out."""

from collections.abc import Callable
from pathlib import Path

import typer

# Nothing that imports code, opens a socket or writes elsewhere may come from a stored file.
_REMEMBERED = {
    *("lattice", "group", "beta", "action", "c1", "open_time", "defect", "flow", "no_layers"),
    *("updates", "overrelaxation", "thermalisation", "steps", "length"),
    *("replicas", "rounds", "margin", "chains", "remove_sign", "seed"),
    *("measure", "flow_time", "flow_step", "format", "precision"),
}


def recall(context: typer.Context, folder: Path | None) -> Path | None:
    """The callback of the option that names the folder, which is read before the others."""
    if folder and Path(folder, "job.json").is_file():
        from lqflow.io.sample_folder import SampleFolder

        stored = SampleFolder(Path(folder)).read_job().get("flags")
        flags = stored.get(context.info_name) if isinstance(stored, dict) else None
        if isinstance(flags, dict):
            context.default_map = {name: flags[name] for name in flags.keys() & _REMEMBERED}
    return folder


def remembering(
    context: typer.Context, folder: Path, progress: Callable[[int], object]
) -> Callable[[int], None]:
    """`progress`, which first stores the flags. By then the folder has accepted the job."""
    from lqflow.io.sample_folder import SampleFolder

    given = context.params
    flags = {name: given[name] for name in sorted(given.keys() & _REMEMBERED)}
    if flags.get("flow") and Path(flags["flow"]).exists():
        flags["flow"] = str(Path(flags["flow"]).resolve())
    pending = {name: value for name, value in flags.items() if value is not None}

    def report(done: int) -> None:
        if pending:
            files = SampleFolder(folder)
            files.write_job(files.job() | {"flags": {context.info_name: pending}})
            pending.clear()
        progress(done)

    return report
