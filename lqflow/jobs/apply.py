"""Flow an ensemble of gauge files to a model's target action."""

import os
from collections.abc import Sequence
from dataclasses import replace

import jax

from lqflow.analysis.columns import FORCE
from lqflow.analysis.reweighting import Reweighting
from lqflow.errors import InputError
from lqflow.io.gauge.ensemble import Ensemble, read_ensemble
from lqflow.io.gauge.formats import WRITTEN, open_stored
from lqflow.io.gauge.listing import Paths
from lqflow.io.gauge.prior import files_of
from lqflow.io.gauge.recorded_action import other_recorded_action
from lqflow.io.theory import theory_text
from lqflow.jobs.identity import job_notes, job_settings
from lqflow.jobs.recording import Recording, Saving, file_format
from lqflow.jobs.stored_files import listed_files, with_replicas
from lqflow.lattice.action import Action, ActionSum, couplings_of, gauge_action_of
from lqflow.lattice.extents import Lattice
from lqflow.models.model import Model, without_flow
from lqflow.models.sources import Source
from lqflow.quarks.action import quarks_of, same_quarks
from lqflow.runtime import devices, hosts, planning
from lqflow.runtime.precision import Precision
from lqflow.sampling.action_check import plan_check_files
from lqflow.sampling.reweighting import ReweightingStream
from lqflow.sampling.samples import Observables, Options, Progress

# Files of any other format that lqflow only reads are flowed into the default one.
_WRITTEN_AS = {"ddalphaamg": "openqcd"}


def apply_run(
    model: Model,
    files: Paths,
    out: str | os.PathLike[str],
    *,
    format: str | None = None,
    lattice: str | Sequence[int] | None = None,
    remove_sign: bool = False,
    seed: int = 0,
    observables: Observables = None,
    precision: Precision = "double",
    progress: Progress = None,
    chains: int | None = None,
    restart: bool = False,
) -> Reweighting:
    """Flow gauge files from the action of the model's prior, and write them to the folder `out`.

    `files` are files or folders, taken in the order of the numbers in their names. Each device
    reads and flows one file at a time. The same call resumes, and takes in files that have been
    added at the end. `format` is by default that of the first file, and `"none"` writes only
    `weights.csv`. `lattice` and `remove_sign` are those of `read_gauge`, and `restart` is that of
    `sample_run`. Only a stochastic flow or an open boundary uses `seed`. A `StatisticsWarning`
    says if the files do not fit the prior. The files' folder or names give their chains, unless
    they come in turn from so many `chains`.
    """
    ensemble = read_ensemble(files, chains)
    options = Options(lattice, len(ensemble.names), None, observables, precision, progress)
    saving = Saving(out, seed, format, restart)
    return apply_to_ensemble(model, ensemble, remove_sign, options, saving)


def apply_to_ensemble(
    model: Model, ensemble: Ensemble, remove_sign: bool, options: Options, saving: Saving
) -> Reweighting:
    paths = ensemble.files
    group = model.prior.group
    action = Action.of(model.prior.as_action())
    gauge = gauge_action_of(model.action)
    if gauge and action == ActionSum(()):  # the Haar measure is the target's theory at β = 0
        action = replace(gauge, beta=0.0)
    _check_quarks(ensemble, action)
    prior = files_of(ensemble, group, action, remove_sign)

    def first_file() -> tuple[Lattice, str | None]:
        first = open_stored(paths[0], options.lattice, group, remove_sign)
        lattice = first.u.lattice
        format = _WRITTEN_AS.get(first.format, first.format)
        return lattice, format if format in WRITTEN and len(lattice) == 4 else None

    lattice, own_format = hosts.from_leader(first_file)
    job = saving.folder.job()
    seed = saving.seed or 0
    key = jax.random.key(seed)
    options = replace(options, lattice=lattice, batch=devices.count())
    on_files = replace(model, prior=prior, lattice=None)
    stream = ReweightingStream(key, on_files, options, cut_loops="cut_loops" in job)
    format = file_format(saving.format or own_format, stream)

    def file_name(k: int) -> str:
        return f"{k:06d}_{paths[k].name.removesuffix('.gz').removesuffix('.' + format)}.{format}"

    settings = job_settings(model, stream, format, seed) | {"job": "apply"}
    settings.pop("wilson_flow", None)  # format 1 left it out, and the columns' shapes show it
    notes = job_notes(stream, weighted=True) | listed_files(ensemble, saving.folder, job)
    if planning.current():
        plan_check_files(stream.source, stream.n)
    table = Recording(model, stream, saving, file_name, settings, notes).run()
    if "log_weight_offset" in job and FORCE not in table.by_products:
        # A table of format 1 may lack the terms that test the files' action: read the files again.
        options = replace(options, observables=None, progress=lambda _: None)
        again = ReweightingStream(key, without_flow(prior), options).table()
        table = table._replace(by_products=again.by_products | table.by_products)
    table = with_replicas(table, ensemble)
    warnings = _other_action(ensemble, stream.source)
    if ensemble.difference:
        warnings += (ensemble.difference,)
    return stream.reweighting(table, warnings)


def _check_quarks(ensemble: Ensemble, action: Action) -> None:
    """Refuse files whose folders record other quarks than the model's prior has."""
    if ensemble.quarks is None or same_quarks(ensemble.quarks, quarks_of(action)):
        return
    raise InputError(
        f"the files' folder records {theory_text(ensemble.actions[0]['description'])}, and the "
        f"model's prior is {action}. Their quarks differ, so all weights would be wrong"
    )


def _other_action(ensemble: Ensemble, source: Source) -> tuple[str, ...]:
    """A warning, if the files' folders record another action than this one."""
    if ensemble.mixed:
        return ("the files' folders record different actions, so the weights of some are wrong",)
    action = source.action
    couplings = couplings_of(action)
    if not ensemble.actions:
        if couplings and couplings.defect and couplings.closure != 1:
            return ("the model's prior has a defect, and no folder records that the files have it",)
        return ()
    recorded = other_recorded_action(ensemble, action, source.lattice, source.prior.group.n)
    if recorded is None:
        return ()
    return (
        f"the files' folder records {recorded}, which does not fit the model's prior, {action}: "
        "the weights are wrong",
    )
