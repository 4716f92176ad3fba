"""The `lqflow` program: its commands, and how errors and warnings leave it."""

import os
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Annotated, NoReturn

import typer

import lqflow
from lqflow.cli import shell
from lqflow.cli.apply import apply
from lqflow.cli.chains import heatbath, hmc, temper
from lqflow.cli.check import check
from lqflow.cli.convert import convert
from lqflow.cli.correlate import correlate
from lqflow.cli.info import info
from lqflow.cli.measure import measure
from lqflow.cli.presets import presets
from lqflow.cli.report import report
from lqflow.cli.sample import sample
from lqflow.cli.train import train
from lqflow.errors import GaugeFileWarning, InputError, LqflowError, StatisticsWarning, StoppedError
from lqflow.runtime import progress

app = typer.Typer(
    add_completion=False,
    context_settings={"help_option_names": ["-h", "--help"]},
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
_SUMMARIES: dict[Callable[..., None], str] = {
    train: "Train a flow.",
    sample: "Draw exact samples from a flow.",
    presets: "List the presets, or print one.",
    heatbath: "Make an ensemble with the heatbath.",
    hmc: "Make an ensemble with HMC, plain or through a flow.",
    temper: "Make an ensemble whose topological charge does not freeze.",
    measure: "Measure gauge files.",
    convert: "Write a gauge file in another format.",
    apply: "Move an ensemble to a nearby action.",
    correlate: "Measure a correlator of time slices, with a flow or without.",
    report: "Write an HTML page about a run or an ensemble.",
    info: "Show the versions, the devices and the kernels.",
    check: "Check and time a GPU or TPU.",
}
for command, summary in _SUMMARIES.items():
    app.command(short_help=summary)(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"lqflow {lqflow.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Gauge-equivariant normalizing flows for lattice gauge theory."""


def main(arguments: Sequence[str] | None = None) -> None:
    """Exits with 2 on bad input, and with 1 if the job itself fails."""
    with warnings.catch_warnings(), progress.on_record():
        shell.shown_warnings.clear()
        warnings.showwarning = shell.show_warning
        for kind in StatisticsWarning, GaugeFileWarning:
            warnings.simplefilter("always", kind)
        try:
            app(arguments, prog_name="lqflow")
        except InputError as error:
            _fail(error, 2)
        except StoppedError as error:
            _fail(error, 128 + error.signal)
        except (LqflowError, OSError) as error:
            _leave_other_hosts(str(error))
            _fail(error, 1)
        except Exception as error:
            _leave_other_hosts(f"this or another process of the job failed: {error!r}")
            raise


def _fail(error: Exception, status: int) -> NoReturn:
    typer.echo(f"Error: {error}", err=True)
    sys.exit(status)


def _leave_other_hosts(cause: str) -> None:
    """Leave at once. A normal exit would wait for the other hosts, which may be dead or waiting."""
    if shell.has_other_hosts():
        typer.echo(f"Error: {cause}", err=True)
        os._exit(1)
