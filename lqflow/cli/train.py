"""`lqflow train`."""

from pathlib import Path
from typing import Annotated

import typer

from lqflow.cli import machine, shell
from lqflow.errors import InputError


@machine.on_devices
def train(
    out: Annotated[Path, typer.Option(metavar="RUN", help="The run folder.")],
    config: Annotated[
        str | None,
        typer.Argument(metavar="PRESET|FILE.toml", help="What to train, unless RUN has begun."),
    ] = None,
    overrides: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="Change a key, such as train.steps=50."),
    ] = None,
    seed: shell.Seed = None,
    as_json: shell.Json = False,
    modules: shell.Modules = None,
) -> None:
    """Train a flow. Run the same command again to resume."""
    from lqflow.io.run_folder import RunFolder
    from lqflow.jobs.train import train_run
    from lqflow.runtime.hosts import from_leader
    from lqflow.training.display import with_variance

    stored = RunFolder(out).config
    if not (config or from_leader(stored.is_file)):
        raise InputError(f"{out} holds no run yet: name a preset or a config to train")
    overrides = [*(overrides or []), *([] if seed is None else [f"train.seed={seed}"])]
    with shell.progress_bar("training") as update:
        show = with_variance(update)
        run = train_run(config or stored, out, overrides, progress=show, modules=modules or ())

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
