"""Flow an ensemble of gauge files to a model's target action."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import jax

from lqflow.devices import Precision
from lqflow.errors import InputError
from lqflow.io.gauge.formats import read_stored
from lqflow.io.gauge.listing import Paths
from lqflow.io.gauge.prior import GaugeFiles
from lqflow.lattice.actions import GaugeAction
from lqflow.lattice.derivatives import FieldFunction
from lqflow.lattice.geometry import Field, PerField, lattice_of
from lqflow.runs.recording import Recording, file_format, identity
from lqflow.runs.sample_folder import SampleFolder
from lqflow.sampling.measure import Observables, Progress, with_plaquette
from lqflow.sampling.model import Model
from lqflow.sampling.priors import Chains, Haar
from lqflow.sampling.reweighting import Reweighting, before_the_flow, reweight
from lqflow.sampling.stream import Stream


@dataclass(frozen=True)
class _Inspected(GaugeFiles):
    """Also reports what is needed of each field before the flow."""

    functions: Mapping[str, FieldFunction]
    target: FieldFunction

    def _report(self, chains: Chains, u: Field) -> dict[str, PerField]:
        return before_the_flow(self.functions, self.action, self.target, u)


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
) -> Reweighting:
    """Flow gauge files from the action of the model's prior, and write them to the folder `out`.

    `files` are files or folders, taken in the order of the numbers in their names. They stream
    through one for each device at a time. The same call resumes, and takes in files that have been
    added at the end. `format` is by default that of the first file, and `"none"` writes only
    `weights.csv`. `lattice` and `remove_sign` are those of `read_gauge`. Only a stochastic flow or
    an open boundary uses `seed`. A `StatisticsWarning` says if the files do not fit the prior.
    """
    folder, group, action = SampleFolder(Path(out)), model.prior.group, model.prior._action
    if type(model.prior) is Haar and isinstance(model.action, GaugeAction):
        action = dataclasses.replace(model.action, beta=0.0)
    paths = GaugeFiles(group, action, files).files
    wanted = with_plaquette(observables, len(paths))
    prior = _Inspected(group, action, paths, wanted, model.action, remove_sign=remove_sign)
    first = read_stored(paths[0], lattice, group, remove_sign)
    lattice, format = lattice_of(first.u), format or first.format.replace("ddalphaamg", "openqcd")
    del first
    stream = Stream(
        jax.random.key(seed),
        dataclasses.replace(model, prior=prior, lattice=None),
        lattice,
        len(paths),
        batch=jax.device_count(),
        observables=wanted,
        precision=precision,
    )
    suffix = file_format(format, stream)

    def file_name(k: int) -> str:
        return f"{k:06d}_{paths[k].name.removesuffix('.' + suffix)}.{suffix}"

    sources, done = [str(path.resolve()) for path in paths], len(folder.table().log_weights)
    flowed = folder.job().get("files", [])[:done]
    if flowed[: len(sources)] != sources[: len(flowed)]:
        raise InputError(f"{out} holds the flow of other files: use another folder")
    settings = {"seed": seed, "job": "apply", **identity(model)}
    notes = {"files": max(sources, flowed, key=len)}
    table = Recording(stream, folder, suffix, file_name, settings, notes).run(progress)
    return reweight(prior, model.action, stream.lattice, table)
