"""Train from a config into a run folder, or go on where that run stopped."""

import functools
import json
import math
import os
import time
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import jax

from lqflow.analysis.tables import Rows, Tabular
from lqflow.config.first_model import first_model
from lqflow.config.reading import config_text, parse_config
from lqflow.config.schema import Config
from lqflow.config.stored_run import check_computation, check_folder, run_settings, store_config
from lqflow.errors import FlowError, InputError
from lqflow.io.checkpoints import restore_checkpoint, save_checkpoint, saved_steps
from lqflow.io.fingerprints import fingerprints
from lqflow.io.gauge.recorded_action import warn_of_other_training_files
from lqflow.io.lock import claimed
from lqflow.io.log import Log
from lqflow.io.model_file import save
from lqflow.io.run_folder import RunFolder
from lqflow.io.user_modules import Modules, import_on_all_hosts
from lqflow.lattice.extents import parse_lattice
from lqflow.models.model import Model
from lqflow.runtime import hosts, planning
from lqflow.runtime.signals import caught_signals
from lqflow.training.display import Report, reporting
from lqflow.training.loop import Loop, warn_if_skipped
from lqflow.training.step import TrainState


@dataclass(frozen=True)
class Run(Tabular):
    """The outcome of one call of `train_run`.

    `steps` counts all the run's steps so far, and the times are those of this call alone.
    `stopped_by` is the number of the signal that ended it early, if one did.
    """

    model: Model
    steps: int
    resumed_from: int
    skipped: int
    seconds: float
    seconds_per_step: float
    compile_seconds: float
    stopped_by: int | None

    def rows(self) -> Rows:
        return [
            ("steps", f"{self.steps}{', stopped by a signal' if self.stopped_by else ''}"),
            ("resumed from", self.resumed_from),
            ("skipped", self.skipped),
            ("seconds", f"{self.seconds:.0f}, of which {self.compile_seconds:.0f} compiling"),
        ]


def train_run(
    config: str | os.PathLike[str],
    out: str | os.PathLike[str],
    overrides: Iterable[str] = (),
    *,
    progress: Report | None = None,
    modules: Modules = (),
) -> Run:
    """Train a preset or a TOML config into the folder `out`, resuming if the run is there.

    `overrides` are such as `"train.steps=50"`, and more steps extend a run. `progress` is called
    with each step's metrics and the number of steps planned. SIGINT and SIGTERM store a checkpoint
    and return. In a job of several processes all call this, and the first one reads and writes.
    `modules` define the parts of your own that the config names, as in `load`.
    """
    began = time.perf_counter()
    folder = RunFolder(Path(out))
    imported = import_on_all_hosts(modules)
    text = hosts.from_leader(lambda: config_text(run_settings(config, list(overrides), folder)))
    settings = parse_config(text, str(config))
    started = hosts.from_leader(lambda: check_folder(folder, settings))
    init_key, train_key = jax.random.split(jax.random.key(settings.train.seed))
    with reporting(progress) as report:
        model = first_model(init_key, settings, folder, imported, resumes=started)
        trainer = settings.trainer(model)
        if planning.current():  # it ends here, before the folder is touched
            Loop(train_key, trainer).compile()
        lattice = parse_lattice(settings.train.lattice)
        warn_of_other_training_files(model.prior, lattice)
        computed = fingerprints(model, lattice)
        with claimed(folder.path):
            hosts.from_leader(lambda: check_folder(folder, settings))
            hosts.from_leader(lambda: check_computation(folder, computed))
            hosts.from_leader(folder.tidy_metrics)
            loop = Loop(train_key, trainer, functools.partial(_restored, folder))
            first = loop.steps_taken
            compile_seconds = loop.compile() if first < settings.train.steps else 0.0
            if hosts.is_leader():
                store_config(folder, settings, computed)
            stepping, stopped_by = _train(loop, folder, settings, report)
            hosts.from_leader(folder.tidy_metrics)
    skipped = int(loop.state.skipped)
    warn_if_skipped(skipped, loop.steps_taken)
    if not stopped_by:
        loop.check_result(hosts.from_leader(lambda: list(folder.history().get("lipschitz", ()))))
    return Run(
        model=loop.model,
        steps=loop.steps_taken,
        resumed_from=first,
        skipped=skipped,
        seconds=time.perf_counter() - began,
        seconds_per_step=stepping / max(loop.steps_taken - first, 1),
        compile_seconds=compile_seconds,
        stopped_by=stopped_by or None,
    )


def _train(loop: Loop, folder: RunFolder, settings: Config, report: Report) -> tuple[float, int]:
    """Take the remaining steps. Returns the seconds spent in them, and any signal that came."""
    steps = settings.train.steps
    stored = loop.steps_taken
    stepping = 0.0
    stopped_by = 0
    metrics = Log(folder.metrics)

    def store() -> None:
        nonlocal stored
        if loop.steps_taken > stored:
            metrics.sync()
            save_checkpoint(folder.checkpoints, loop.steps_taken, loop.state)
            stored = loop.steps_taken
        if hosts.is_leader():
            save(folder.model, loop.model)

    with caught_signals() as signal:
        while loop.steps_taken < steps and not (stopped_by := signal()):
            start = time.perf_counter()
            try:
                row = loop.advance()
            except FlowError as error:
                failed = loop.steps_taken + 1
                loop.rewind()
                if loop.steps_taken > stored:
                    store()
                raise FlowError(f"stopped at step {failed}: {error}") from None
            stepping += time.perf_counter() - start
            # Strict JSON has no NaN.
            strict = {name: value if math.isfinite(value) else None for name, value in row.items()}
            metrics.append(json.dumps(strict) + "\n")
            if row["step"] % settings.train.checkpoint_every == 0 and not loop.streak:
                store()
            report(row, steps)
        store()
    return stepping, stopped_by


def _restored(folder: RunFolder, like: TrainState) -> TrainState | None:
    """The newest sound checkpoint. A run that has lost them all must not overwrite its model."""
    state = restore_checkpoint(folder.checkpoints, like)
    if state is not None:
        return state
    if hosts.from_leader(lambda: bool(saved_steps(folder.checkpoints))):
        cause = f"every checkpoint in {folder.checkpoints} is damaged"
    elif hosts.from_leader(folder.model.is_file):
        cause = f"{folder.path} has a model but no checkpoint to go on from"
    else:
        return None
    raise InputError(
        f"{cause}: use another folder, and start from its model with --set train.init={folder.path}"
    )
