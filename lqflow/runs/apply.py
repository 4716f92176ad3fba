"""Flow an ensemble of gauge files to a model's target action."""

import dataclasses
import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import jax

from lqflow.devices import Precision
from lqflow.errors import InputError, StatisticsWarning
from lqflow.extents import Lattice, format_lattice
from lqflow.io.gauge.formats import read_stored
from lqflow.io.gauge.listing import Paths
from lqflow.io.gauge.prior import GaugeFiles
from lqflow.lattice.actions import GaugeAction, action_difference
from lqflow.lattice.derivatives import FieldFunction, for_each_field
from lqflow.lattice.geometry import Field, PerField, lattice_of
from lqflow.runs.recording import Recording, file_format, identity, stored_job
from lqflow.sampling.analysis import aligned, uneven_weights
from lqflow.sampling.fit import misfit
from lqflow.sampling.measure import Observables, Progress, Table, with_plaquette
from lqflow.sampling.model import Model
from lqflow.sampling.priors import Chains, Haar
from lqflow.sampling.statistics import Estimate, Series, Weights
from lqflow.sampling.stream import Stream

_BEFORE = "_before"
_PLAIN_WEIGHT = "log_weight_without_flow"


@dataclass(frozen=True, eq=False)
class Reweighting:
    """What `apply_run` measured, with the flow and by plain reweighting. Print it for a table.

    `log_z` is ln(Z_target / Z_prior). `original` holds each observable in the files themselves, and
    `reweighted` in the target theory. `derivative` is their correlated difference over that of β,
    which is d/dβ half way; it is empty unless the actions differ in β alone. All errors are from
    the Γ-method.
    """

    lattice: Lattice
    n: int
    ess: Estimate
    ess_without_flow: Estimate
    log_weight_variance: Estimate
    log_weight_variance_without_flow: Estimate
    log_z: Estimate
    log_z_without_flow: Estimate
    original: dict[str, Estimate]
    reweighted: dict[str, Estimate]
    reweighted_without_flow: dict[str, Estimate]
    derivative: dict[str, Estimate]
    derivative_without_flow: dict[str, Estimate]
    warnings: tuple[str, ...]
    log_weights: Series = field(repr=False)
    log_weights_without_flow: Series = field(repr=False)

    def __str__(self) -> str:
        rows: list[tuple[object, ...]] = [
            (f"{self.n} files on {format_lattice(self.lattice)}", "with the flow", "without"),
            ("ESS", self.ess, self.ess_without_flow),
            ("var(log w)", self.log_weight_variance, self.log_weight_variance_without_flow),
            ("ln(Z_target / Z_prior)", self.log_z, self.log_z_without_flow),
        ]
        for name, original in self.original.items():
            rows.append((f"{name}, in the files", "", original))
            rows.append(
                (f"{name}, target", self.reweighted[name], self.reweighted_without_flow[name])
            )
            if self.derivative:
                rows.append(
                    (f"{name}, d/dβ", self.derivative[name], self.derivative_without_flow[name])
                )
        return aligned(rows)


@dataclass(frozen=True)
class _Inspected(GaugeFiles):
    """Also reports what is needed of each field before the flow."""

    functions: Mapping[str, FieldFunction]
    target: FieldFunction

    def _report(self, chains: Chains, u: Field) -> dict[str, PerField]:
        values = {name + _BEFORE: for_each_field(f, u) for name, f in self.functions.items()}
        return values | {_PLAIN_WEIGHT: action_difference(self.action, u, self.target, u)}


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
    folder, group, action = Path(out), model.prior.group, model.prior._action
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

    sources, stored = [str(path.resolve()) for path in paths], stored_job(folder).get("files", [])
    if stored[: len(sources)] != sources[: len(stored)]:
        raise InputError(f"{folder} holds the flow of other files: use another folder")
    settings = {"seed": seed, "job": "apply", **identity(model)}
    notes = {"files": max(sources, stored, key=len)}
    table = Recording(stream, folder, suffix, file_name, settings, notes).run(progress)
    return _analyse(prior, stream.lattice, table)


def _beta_step(before: FieldFunction, after: FieldFunction) -> float:
    """The change of β, or 0 if the actions differ in anything else."""
    if isinstance(before, GaugeAction) and isinstance(after, GaugeAction):
        alike = (before.c1, before.open_time) == (after.c1, after.open_time)
        return (after.beta - before.beta) * alike
    return 0.0


def _analyse(prior: _Inspected, lattice: Lattice, table: Table) -> Reweighting:
    after = {name: table.values[name] for name in prior.functions}
    before = {name: table.values[name + _BEFORE] for name in prior.functions}
    flowed, plain = Weights(table.log_weights, 1), Weights(table.values[_PLAIN_WEIGHT], 1)
    n, step = len(table.log_weights), _beta_step(prior.action, prior.target)

    def means(weights: Weights, values: dict[str, Series]) -> dict[str, Estimate]:
        return {name: weights.mean(series) for name, series in values.items()}

    def slopes(weights: Weights, values: dict[str, Series]) -> dict[str, Estimate]:
        return {
            name: weights.shift(values[name] / step, before[name] / step) for name in values if step
        }

    doubts = misfit(prior, lattice, before["plaquette"]) + uneven_weights(flowed, n)
    for doubt in doubts:
        warnings.warn(doubt, StatisticsWarning, stacklevel=3)
    return Reweighting(
        lattice=lattice,
        n=n,
        ess=flowed.ess,
        ess_without_flow=plain.ess,
        log_weight_variance=flowed.log_variance,
        log_weight_variance_without_flow=plain.log_variance,
        log_z=flowed.log_z,
        log_z_without_flow=plain.log_z,
        original=means(Weights([0] * n, 1), before),
        reweighted=means(flowed, after),
        reweighted_without_flow=means(plain, before),
        derivative=slopes(flowed, after),
        derivative_without_flow=slopes(plain, before),
        warnings=doubts,
        log_weights=table.log_weights,
        log_weights_without_flow=table.values[_PLAIN_WEIGHT],
    )
