"""`lqflow train`."""

from pathlib import Path
from typing import Annotated

import typer

from lqflow.cli import machine, shell


@machine.on_devices
def train(
    config: Annotated[str, typer.Argument(metavar="PRESET|FILE.toml", help="What to train.")],
    out: Annotated[Path, typer.Option(metavar="RUN", help="The run folder.")],
    overrides: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="Change a key, such as train.steps=50."),
    ] = None,
    seed: shell.Seed = None,
    as_json: shell.Json = False,
    modules: shell.Modules = None,
) -> None:
    """Train a flow. Run the same command again to resume."""
    from lqflow.jobs.train import train_run

    overrides = [*(overrides or []), *([] if seed is None else [f"train.seed={seed}"])]
    with shell.progress_bar("training") as update:
        variance = None

        def show(row: dict[str, float], steps: int) -> None:
            nonlocal variance
            latest = row["log_weight_variance"]
            if latest >= 0:
                variance = latest if variance is None else 0.9 * variance + 0.1 * latest
            update(int(row["step"]), steps, f"var(log w) {variance or 0:.3g}")

        run = train_run(config, out, overrides, progress=show, modules=modules or ())

    data = {name: value for name, value in vars(run).items() if name != "model"}
    if run.stopped_by:
        text = f"Stopped at step {run.steps}. Run the same command to resume."
    elif run.resumed_from == run.steps:
        text = f"{out} has already finished its {run.steps} steps."
    else:
        text = (
            f"Trained {out} to step {run.steps} in {run.seconds:.0f} s "
            f"({run.seconds_per_step:.3g} s per step, {run.compile_seconds:.0f} s compiling)."
        )
    shell.report(as_json, data, text)
    if run.stopped_by:
        raise typer.Exit(128 + run.stopped_by)
