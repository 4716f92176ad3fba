"""Flow an ensemble of gauge files to a model's target action."""

import dataclasses
import functools
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import jax
import numpy as np

from lqflow.errors import InputError
from lqflow.io.gauge.ensemble import Ensemble, read_ensemble
from lqflow.io.gauge.formats import read_stored
from lqflow.io.gauge.listing import Paths
from lqflow.io.gauge.prior import GaugeFiles, ListedFiles
from lqflow.io.sample_folder import SampleFolder
from lqflow.jobs.recording import Recording, file_format, identity, is_careful
from lqflow.lattice.actions import GaugeAction, couplings_of, is_open
from lqflow.lattice.derivatives import FieldFunction
from lqflow.lattice.extents import Lattice
from lqflow.lattice.geometry import Field, PerField, lattice_of
from lqflow.lattice.observables import topological_charge
from lqflow.models.model import Model
from lqflow.models.priors import Chains, Haar
from lqflow.runtime import hosts
from lqflow.runtime.precision import Precision, allowing
from lqflow.sampling.action_check import schwinger_dyson_terms
from lqflow.sampling.measurements import (
    WATCHED,
    Observables,
    Progress,
    Table,
    has_cheap_charge,
    with_plaquette,
)
from lqflow.sampling.reweighting import Reweighting, before_the_flow, reweight
from lqflow.sampling.source import Source


@dataclass(frozen=True)
class _Inspected(ListedFiles):
    """Also reports what is needed of each field before the flow."""

    functions: Mapping[str, FieldFunction]
    target: FieldFunction
    tested: bool
    watched: bool

    def draw_diagnostics(self, chains: Chains, u: Field) -> dict[str, PerField]:
        terms = schwinger_dyson_terms(self.action, u) if self.tested else {}
        terms |= {WATCHED: topological_charge(u)} if self.watched else {}
        return terms | before_the_flow(self.functions, self.action, self.target, u)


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
) -> Reweighting:
    """Flow gauge files from the action of the model's prior, and write them to the folder `out`.

    `files` are files or folders, taken in the order of the numbers in their names. They source
    through one for each device at a time. The same call resumes, and takes in files that have been
    added at the end. `format` is by default that of the first file, and `"none"` writes only
    `weights.csv`. `lattice` and `remove_sign` are those of `read_gauge`. Only a stochastic flow or
    an open boundary uses `seed`. A `StatisticsWarning` says if the files do not fit the prior.
    The files' folder or names give their chains, unless they come in turn from so many `chains`.
    """
    options = format, lattice, remove_sign, seed, observables, precision, progress
    return apply_to_ensemble(model, read_ensemble(files, chains), out, *options)


def apply_to_ensemble(
    model: Model,
    ensemble: Ensemble,
    out: str | os.PathLike[str],
    format: str | None,
    lattice: str | Sequence[int] | None,
    remove_sign: bool,
    seed: int,
    observables: Observables,
    precision: Precision,
    progress: Progress,
) -> Reweighting:
    folder, group, action = SampleFolder(Path(out)), model.prior.group, model.prior.as_action()
    if type(model.prior) is Haar and isinstance(model.action, GaugeAction):
        action = dataclasses.replace(model.action, beta=0.0)
    paths, careful = ensemble.files, is_careful(folder, model)
    wanted = with_plaquette(observables, len(paths), is_open(model.action) and careful)
    original = with_plaquette(observables, len(paths), is_open(action) and careful)

    def first_file() -> tuple[Lattice, str]:
        first = read_stored(paths[0], lattice, group, remove_sign)
        return lattice_of(first.u), first.format.replace("ddalphaamg", "openqcd")

    lattice, own_format = hosts.from_leader(first_file)
    format = format or (own_format if len(lattice) == 4 and own_format != "hirep" else None)
    watched = careful and has_cheap_charge(model, lattice)
    parts = ensemble, original, model.action, careful, watched
    prior = _Inspected(group, action, paths, *parts, remove_sign=remove_sign)
    source = Source(
        jax.random.key(seed),
        dataclasses.replace(model, prior=prior, lattice=None),
        lattice,
        len(paths),
        batch=jax.device_count(),
        observables=wanted,
        precision=precision,
    )
    suffix = file_format(format, source)

    def file_name(k: int) -> str:
        return f"{k:06d}_{paths[k].name.removesuffix('.gz').removesuffix('.' + suffix)}.{suffix}"

    sources, done = [str(path.resolve()) for path in paths], len(folder.table().log_weights)
    flowed = folder.job().get("files", [])[:done]
    if flowed[: len(sources)] != sources[: len(flowed)]:
        raise InputError(f"{out} holds the flow of other files: use another folder")
    settings = {"seed": seed, "job": "apply", **identity(model)}
    notes: dict[str, object] = {"files": max(sources, flowed, key=len), "careful": careful}
    notes["file_chains"] = max(ensemble.chains, folder.job().get("file_chains", []), key=len)
    table = Recording(source, folder, suffix, file_name, settings, notes).run(progress)
    if not careful:
        table = _with_tests(prior, source, table)
    return reweight(prior, model.action, source.lattice, table, _other_action(ensemble, action))


def _with_tests(prior: GaugeFiles, source: Source, table: Table) -> Table:
    """For a table that lacks the terms of the test of the action, read the files again."""
    terms = jax.jit(functools.partial(schwinger_dyson_terms, prior.action))

    def read() -> dict[str, list[float]]:
        with allowing(source.sampler.precision):
            each = [
                terms(prior.fields(np.array([k]), source.lattice)[0]) for k in range(prior.count)
            ]
        return {name: [float(found[name]) for found in each] for name in each[0]}

    columns = {name: np.array(values) for name, values in hosts.from_leader(read).items()}
    return table._replace(values=table.values | columns)


def _other_action(ensemble: Ensemble, action: FieldFunction) -> tuple[str, ...]:
    if ensemble.mixed:
        return ("the files' folders record different actions, so the weights of some are wrong",)
    recorded, couplings = ensemble.action, couplings_of(action)
    if recorded is None and couplings and couplings.defect and couplings.closure != 1:
        return ("the model's prior has a defect, and no folder records that the files have it too",)
    if recorded is None or couplings is None or couplings == couplings_of(recorded):
        return ()
    return (
        f"the files' folder records {recorded}, which does not fit the model's prior, {action}: "
        "the weights are wrong",
    )
