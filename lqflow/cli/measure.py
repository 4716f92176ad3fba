"""`lqflow measure`."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from lqflow.cli import machine, observables, shell
from lqflow.errors import GaugeFileWarning, InputError
from lqflow.lattice.extents import format_lattice

if TYPE_CHECKING:
    from lqflow.io.gauge.ensemble import Ensemble


def measure(
    files: shell.Files,
    lattice: shell.FileLattice = None,
    group: shell.FileGroup = None,
    remove_sign: shell.RemoveSign = False,
    measure: observables.Names = None,
    stout_steps: Annotated[
        int, typer.Option(min=0, metavar="N", help="Measure again after smearing.")
    ] = 0,
    rho: Annotated[
        float, typer.Option(metavar="WEIGHT", help="The weight of that stout smearing.")
    ] = 0.1,
    flow_time: Annotated[
        float | None,
        typer.Option(
            metavar="TIME", help="Measure again after the Wilson flow, and find t0 and w0."
        ),
    ] = None,
    flow_step: Annotated[
        float, typer.Option(metavar="STEP", help="The largest step of that flow.")
    ] = 0.02,
    precision: shell.Precision = "double",
    as_json: shell.Json = False,
    chains: shell.FileChains = None,
    open_time: shell.FileBoundary = False,
    csv: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write a row for each file here.")
    ] = None,
) -> None:
    """Measure the plaquette, Polyakov loop, clover energy and charge of gauge files."""
    machine.start_jax(devices=1)
    from lqflow.analysis.doubts import announce
    from lqflow.analysis.tables import aligned, diagnostics
    from lqflow.io.files import write_atomically
    from lqflow.io.gauge.ensemble import read_ensemble
    from lqflow.io.gauge.formats import read_stored
    from lqflow.jobs.measure import Result, Survey, as_csv, labelled

    survey = Survey(observables.named(measure), stout_steps, rho, flow_time, flow_step, precision)
    ensemble, results, failures = read_ensemble(files, chains), list[Result](), dict[str, str]()
    if csv:
        _check_table(csv)
    with shell.progress_bar("measuring") as update:
        for k, path in enumerate(ensemble.files):
            stored, log_weight = None, ensemble.log_weights and ensemble.log_weights[k]
            try:
                stored = read_stored(path, lattice, group, remove_sign)
                found = survey.of_field(stored, open_time or ensemble.open_time[k])
            except InputError as error:
                if stored and not results:  # the options are at fault
                    raise
                failures[str(path)] = str(error) if stored is None else f"{path}: {error}"
                continue
            about = {"file": str(path), "chain": ensemble.chains[k], "log_weight": log_weight}
            results.append(about | found)
            if len(ensemble.files) > 1:
                update(k + 1, len(ensemble.files))
    if not results:
        raise InputError(next(iter(failures.values())))
    for cause in failures.values():
        warnings.warn(cause, GaugeFileWarning, stacklevel=1)
    if ensemble.mixed:
        announce(["there are no means: the files' folders record different actions"])
    summary = {} if ensemble.mixed else survey.of_ensemble(results)
    blocks = [_describe(result) for result in results]
    if rows := [(f"  {name}", v, diagnostics(v)) for name, v in labelled(summary).items()]:
        blocks.append([(_title(ensemble, results),), *rows])
    data: dict[str, Any] = {
        "files": results,
        "failed": failures,
        **shell.with_errors(**summary.pop("", {})),
    }
    data |= {stage: shell.with_errors(**found) for stage, found in summary.items()}
    text = "\n".join(f"{block[0][0]}\n{aligned(block[1:])}" for block in blocks)
    shell.report_estimates(as_json, data, text)
    if csv:
        write_atomically(csv, as_csv(results))
    if failures:
        raise InputError(f"{len(failures)} of {len(ensemble.files)} files could not be measured")


def _check_table(path: Path) -> None:
    """Before the work, and so that no field or table of weights is replaced."""
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"cannot write {path}: --csv names a file in a folder that is there")
    if path.exists():
        with path.open("rb") as file:
            if file.read(11) not in (b"", b"file,chain,"):
                raise InputError(f"{path} is already there, and is no table of measurements")


def _title(ensemble: "Ensemble", results: list[dict[str, Any]]) -> str:
    count, chains = len(results), len({each["chain"] for each in results})
    facts = [
        f"{'weighted ' * bool(ensemble.log_weights)}mean of {count}",
        "independent" if chains == count > 1 else f"in {chains} chain{'s' * (chains > 1)}",
        str(ensemble.action or "open in time" * results[0]["open_time"]),
    ]
    return ", ".join(filter(None, facts))


def _describe(result: dict[str, Any]) -> list[tuple[Any, ...]]:
    """A title, then a row for each number."""
    from lqflow.jobs.measure import STAGES

    title = f"{result['file']}: {result['format']}, {result['group']}"
    title += f", {format_lattice(result['lattice'])}" + ", open in time" * result["open_time"]
    rows: list[tuple[Any, ...]] = [(title,)]
    for stage, ending in STAGES.items():
        for name, value in (result.get(stage, {}) if stage else result).items():
            if name == "polyakov" and value:
                rows.append((f"  {name}{ending}", f"{complex(*value):.8g}"))
            elif isinstance(value, float):
                rows.append((f"  {name}{ending}", f"{value:.10g}"))
    return rows
