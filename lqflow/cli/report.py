"""`lqflow report`."""

from pathlib import Path
from typing import Annotated

import typer

from lqflow.cli import machine, shell


def report(
    source: Annotated[
        str,
        typer.Argument(
            metavar="RUN|NAME",
            help="Any folder that lqflow wrote, a model file or a shipped model.",
        ),
    ],
    out: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="[default: RUN/report.html]")
    ] = None,
    lattice: Annotated[
        str | None,
        typer.Option(metavar="EXTENTS", help="Where to sample. [default: as in training]"),
    ] = None,
    n: Annotated[int, shell.count_option("-n", help="The number of samples.")] = 256,
    precision: shell.Precision = "double",
    seed: shell.Seed = None,
    as_json: shell.Json = False,
    modules: shell.Modules = None,
) -> None:
    """Write one self-contained HTML page.

    For a model, it draws samples, and shows their weights and any training curves. For an
    ensemble, it shows the means, histories and autocorrelations.
    """
    machine.start_jax()
    from lqflow.reports.pages import write_report

    with shell.progress_bar("sampling") as update:
        path = write_report(
            source,
            out,
            lattice,
            n,
            seed=seed or 0,
            precision=precision,
            progress=lambda done: update(done, n),
            modules=modules or (),
        )
    shell.report_estimates(as_json, {"report": str(path)}, f"Wrote {path}")
