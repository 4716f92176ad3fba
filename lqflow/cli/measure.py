"""`lqflow measure`."""

from typing import Annotated, Any

import typer

from lqflow.cli import machine, observables, shell
from lqflow.extents import format_lattice


def measure(
    files: shell.Files,
    lattice: shell.FileLattice = None,
    group: shell.FileGroup = None,
    remove_sign: shell.RemoveSign = False,
    measure: observables.Names = None,
    stout_steps: Annotated[int, typer.Option(min=0, help="Measure again after smearing.")] = 0,
    rho: Annotated[float, typer.Option(help="The weight of that stout smearing.")] = 0.1,
    flow_time: Annotated[
        float | None, typer.Option(help="Measure again after the Wilson flow, and find t0.")
    ] = None,
    flow_step: Annotated[float, typer.Option(help="The largest step of that flow.")] = 0.02,
    precision: shell.Precision = "double",
    as_json: shell.Json = False,
) -> None:
    """Measure the plaquette, Polyakov loop, clover energy and charge of gauge files."""
    machine.start_jax(devices=1)
    from lqflow.io.gauge.listing import gauge_files
    from lqflow.runs.survey import Survey
    from lqflow.sampling.analysis import aligned

    survey = Survey(observables.named(measure), stout_steps, rho, flow_time, flow_step, precision)
    paths, results = gauge_files(files), []
    with shell.progress_bar("measuring") as update:
        for path in paths:
            results.append(survey.of_file(path, lattice, group, remove_sign))
            if len(paths) > 1:
                update(len(results), len(paths))
    summary = survey.of_ensemble(results)
    blocks = [_describe(result) for result in results]
    if summary:
        blocks.append([(f"mean of {len(results)}",), *((f"  {k}", v) for k, v in summary.items())])
    text = "\n".join(f"{block[0][0]}\n{aligned(block[1:])}" for block in blocks)
    shell.report(as_json, {"files": results, **shell.with_errors(**summary)}, text)


def _describe(result: dict[str, Any]) -> list[tuple[Any, ...]]:
    """A title, then a row for each number."""
    title = f"{result['file']}: {result['format']}, {result['group']}"
    rows: list[tuple[Any, ...]] = [(f"{title}, {format_lattice(result['lattice'])}",)]
    for stage in "", "stout", "flow":
        for name, value in (result.get(stage, {}) if stage else result).items():
            label = f"  {name} after {stage}" if stage else f"  {name}"
            if name == "polyakov":
                rows.append((label, f"{complex(*value):.8g}"))
            elif isinstance(value, float):
                rows.append((label, f"{value:.10g}"))
    return rows
