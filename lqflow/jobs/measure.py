"""Measure the gauge files of an ensemble, one on each device at a time."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lqflow.analysis.estimates import Estimate
from lqflow.analysis.stages import stage_means
from lqflow.config.observables import OF_QUARKS
from lqflow.errors import NOT_CONVERGED, GaugeFileWarning, InputError, StatisticsWarning
from lqflow.groups.group import Group
from lqflow.io.gauge.ensemble import Ensemble, read_ensemble
from lqflow.io.gauge.formats import open_stored, preview, read_stored
from lqflow.io.gauge.headers import Header
from lqflow.io.gauge.kinds import FieldSummary, MixedFilesWarning, visible_difference
from lqflow.io.gauge.listing import Paths
from lqflow.io.gauge.sliced import AnyField, slices_of
from lqflow.lattice.derivatives import FieldFunction
from lqflow.lattice.stages import UNSMOOTHED, Measurement, Result, stages_of
from lqflow.runtime import devices, hosts, splitting
from lqflow.runtime.precision import Precision
from lqflow.runtime.progress import progress_bar

Facts = dict[int, dict[str, Any]]
"""By the number of each file, its `failure`, or else its `kind`, `format` and `warnings`."""


def measure_files(
    files: Paths,
    observables: Mapping[str, FieldFunction] | None = None,
    *,
    lattice: str | None = None,
    group: str | None = None,
    remove_sign: bool = False,
    open_time: bool = False,
    chains: int | None = None,
    precision: Precision = "double",
) -> dict[str, Estimate]:
    """The plaquette and other `observables` on all files of an ensemble, as `lqflow measure` does.

    The means have the files' chains and any weights, and their `samples` are the files' values in
    order. The options are those of `read_gauge` and `apply_run`. If a file cannot be measured, or
    the files visibly belong to several ensembles, this raises `InputError`.
    """
    measurement = Measurement(observables or {}, precision=precision)
    with warnings.catch_warnings(action="ignore", category=MixedFilesWarning):
        ensemble = read_ensemble(files, chains)
    if len(ensemble.files) < 2:
        raise InputError(f"errors need two or more files, not {len(ensemble.files)}")
    job = FileMeasurement(ensemble, measurement, lattice, group, remove_sign, open_time)
    results, failures = job.run()
    if failures:
        first = next(iter(failures.values()))
        raise InputError(f"{len(failures)} of the files could not be measured. The first: {first}")
    if difference := _difference_among(ensemble, results):
        raise InputError(f"the files are not one ensemble: {difference}")
    return stage_means(measurement, results, ensemble.tempered)[UNSMOOTHED]


@dataclass(frozen=True)
class FileMeasurement:
    """The options are those of `read_gauge`. With `open_time`, all files are open in time."""

    ensemble: Ensemble
    measurement: Measurement
    lattice: str | None
    group: str | None
    remove_sign: bool
    open_time: bool

    def run(self) -> tuple[list[Result], dict[str, str]]:
        """The result of each sound file, and for each other file the cause of its failure."""
        files = self.ensemble.files
        results: dict[int, Result] = {}
        failures: dict[int, str] = {}
        with progress_bar("measuring") as update:
            for first in range(0, len(files), devices.count()):
                batch = range(first, min(first + devices.count(), len(files)))
                fields, facts = self._opened(batch)
                failures |= {k: facts[k]["failure"] for k in batch if "failure" in facts[k]}
                for alike in _by_kind(facts):
                    try:
                        results |= self._measured(batch, fields, alike)
                    except InputError as error:
                        if not results:
                            raise  # The options are at fault, and not these files.
                        failures |= {k: f"{files[k]}: {error}" for k in alike}
                if len(files) > 1:
                    update(batch.stop, len(files))
        for k in list(results):
            if cause := self._not_finite(results[k]):
                failures[k] = f"{results.pop(k)['file']}: {cause}"
        if not results:
            raise InputError(failures[0])
        causes = {str(files[k]): failures[k] for k in sorted(failures)}
        for cause in causes.values():
            warnings.warn(cause, GaugeFileWarning, stacklevel=1)
        return [results[k] for k in sorted(results)], causes

    def _not_finite(self, result: Result) -> str | None:
        """The links have been checked, so only a solve or the user's own code can give NaN."""
        for name in self.measurement.extra:
            if not all(np.isfinite(row[name]).all() for row in stages_of(result).values()):
                return NOT_CONVERGED if name in OF_QUARKS else f"{name} is not finite"
        return None

    def _opened(self, batch: range) -> tuple[dict[int, AnyField], Facts]:
        """The fields that this process needs, and what any process has found out of each file."""
        read = open_stored if splitting.parts() > 1 else read_stored
        fields: dict[int, AnyField] = {}
        own: Facts = {}
        for row in devices.own_rows(len(batch)):
            k = batch[row]
            try:
                path = self.ensemble.files[k]
                stored = read(path, self.lattice, self.group, self.remove_sign, warn=False)
            except InputError as error:
                own[k] = {"failure": str(error)}
                continue
            fields[k] = stored.u
            is_open = self.open_time or self.ensemble.open_time[k] or stored.open_time
            kind = stored.u.shape, is_open
            own[k] = {"kind": kind, "format": stored.format, "warnings": stored.warnings}
        facts = dict(each for found in hosts.from_all(list(own.items())) for each in found)
        for k in batch:
            for text in facts[k].get("warnings", ()):
                warnings.warn(f"{self.ensemble.files[k]} {text}", GaugeFileWarning, stacklevel=1)
        return fields, facts

    def _measured(
        self, batch: range, fields: dict[int, AnyField], alike: Facts
    ) -> dict[int, Result]:
        """The results of those files of a batch that are `alike`. Other devices get unit fields."""
        ensemble = self.ensemble
        shape, is_open = alike[min(alike)]["kind"]
        unit_field = np.broadcast_to(np.eye(shape[-1]), shape)

        def read(row: int, start: int, stop: int) -> np.ndarray:
            return slices_of(fields[batch[row]] if batch[row] in alike else unit_field, start, stop)

        rows = self.measurement.of_fields(read, (len(batch), *shape), is_open)
        return {
            k: {
                "file": str(ensemble.files[k]),
                "chain": ensemble.chains[k],
                "log_weight": ensemble.log_weights[k] if ensemble.log_weights else None,
                "format": alike[k]["format"],
                **rows[k - batch.start],
            }
            for k in alike
        }


def _by_kind(facts: Facts) -> list[Facts]:
    """The sound files in groups that have one shape and one boundary, and so one program."""
    groups: dict[str, Facts] = {}
    for k in sorted(facts):
        if "kind" in facts[k]:
            groups.setdefault(str(facts[k]["kind"]), {})[k] = facts[k]
    return list(groups.values())


def may_average(ensemble: Ensemble, results: Sequence[Result], combine: bool) -> bool:
    """Whether the files get common means. If they are of different kinds, a warning says how."""
    difference = _difference_among(ensemble, results)
    if difference is None:
        return True
    geometries = {(result["group"], result["lattice"], result["open_time"]) for result in results}
    can_combine = len(geometries) == 1 and not ensemble.mixed
    if can_combine and combine:
        message = f"the means are over files that do not look like one ensemble: {difference}"
    else:
        message = f"there are no means: {difference}. Measure each kind of file on its own"
        if can_combine:
            message += ", or give --combine if they are one ensemble"
        elif combine:
            message += ". Not even --combine averages over lattices, groups or recorded actions"
    warnings.warn(message, StatisticsWarning, stacklevel=1)
    return can_combine and combine


def _difference_among(ensemble: Ensemble, results: Sequence[Result]) -> str | None:
    """How two of the measured files differ, if they visibly belong to different ensembles."""
    if ensemble.mixed:
        return "the files' folders record different actions"
    headers = {}
    summaries = {}
    for result in results:
        path = Path(result["file"])
        geometry = Header(result["lattice"], Group(result["group"]).n)
        _, header = preview(path)
        headers[path] = header._replace(lattice=geometry.lattice, n=geometry.n)
        summaries[path] = FieldSummary(geometry, result["open_time"], result["plaquette"])
    return visible_difference(headers, summaries)
