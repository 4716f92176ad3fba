"""`lqflow train`."""

import functools
from pathlib import Path
from typing import Annotated

import typer

import lqflow
from lqflow.cli import flags, machine, shell
from lqflow.cli.flags import flag
from lqflow.errors import InputError


def _batch(values: machine.FlagValues) -> int | None:
    from lqflow.config.reading import training_batch
    from lqflow.io.run_folder import RunFolder

    source = values["config"] or RunFolder(values["out"]).config
    return training_batch(source, values["overrides"] or ())


@functools.partial(machine.on_devices, fields_at_once=_batch)
def train(
    out: Annotated[Path, flag("RUN", "The run folder.")],
    config: Annotated[
        str | None,
        typer.Argument(metavar="PRESET|FILE.toml", help="What to train, unless RUN has begun."),
    ] = None,
    overrides: Annotated[
        list[str] | None, flag("KEY=VALUE", "Change a key, such as train.steps=50.", "--set")
    ] = None,
    seed: flags.Seed = None,
    as_json: flags.Json = False,
    modules: flags.Modules = None,
) -> None:
    """Train a flow. Run the same command again to resume."""
    from lqflow.io.run_folder import RunFolder
    from lqflow.runtime.hosts import from_leader

    stored = RunFolder(out).config
    if not (config or from_leader(stored.is_file)):
        raise InputError(f"{out} holds no run yet: name a preset or a config to train")
    overrides = [*(overrides or []), *([] if seed is None else [f"train.seed={seed}"])]
    run = lqflow.train_run(config or stored, out, overrides, modules=modules or ())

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
