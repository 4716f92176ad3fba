"""What a list of gauge files is: its order, chains, weights, boundary and action."""

import functools
import warnings
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lqflow.errors import GaugeFileWarning, InputError
from lqflow.io.description import CustomPartError, build
from lqflow.io.fingerprints import same
from lqflow.io.gauge.listing import Paths, chains_by_name, listed
from lqflow.io.gauge.names import real_folders
from lqflow.io.gauge.records import Record, is_open, read_record, recorded_job
from lqflow.lattice.action import Action, ActionSum, gauge_action_of
from lqflow.lattice.actions import GaugeAction, shape_of
from lqflow.runtime import hosts

if TYPE_CHECKING:
    from lqflow.quarks.action import Quarks

_MODEL = "flow", "prior", "action", "parameters"


@dataclass(frozen=True)
class Ensemble:
    """Plain data, so that one process can read it for all.

    `actions` holds the `description` and any `fingerprint` of each different action that lqflow's
    own folders record. If the files are `tempered`, each replica counts as a chain.
    `difference` says how the files visibly belong to several ensembles, if they do.
    """

    names: list[str]
    chains: list[int]
    log_weights: list[float] | None
    actions: list[dict[str, Any]]
    open_time: list[bool]
    tempered: bool
    difference: str | None

    @functools.cached_property
    def files(self) -> list[Path]:
        return [Path(name) for name in self.names]

    @functools.cached_property
    def action(self) -> Action | None:
        """The action that the files follow with their weights, if it is known and is lqflow's."""
        try:
            found = {_plain(build(each["description"])) for each in self.actions}
        except (CustomPartError, KeyError, TypeError, ValueError):
            return None
        return found.pop() if len(found) == 1 else None

    @functools.cached_property
    def quarks(self) -> "list[Quarks] | None":
        """The sea quarks, even beside a user's own term. None unless the folders agree on them."""
        if not self.actions:
            return None
        first, *others = (each["description"] for each in self.actions)
        return _quarks_in(first) if all(_same_quarks(first, each) for each in others) else None

    @property
    def mixed(self) -> bool:
        """Whether the files are known to follow different actions."""
        return len(self.actions) > 1 and self.action is None


def _plain(action: Any) -> Action:
    """Wilson(β) and GaugeAction(β, 0) are one theory, and so are quarks under any solver."""
    from lqflow.quarks.action import Quarks, plain  # other jobs start without importing it

    if isinstance(action, ActionSum):
        return ActionSum([_plain(term) for term in action.terms])
    if isinstance(action, Quarks):
        return plain(action)
    gauge = gauge_action_of(action)
    if gauge is None:
        return Action.of(action)
    return GaugeAction(gauge.beta, **shape_of(gauge))


def _quarks_in(description: dict[str, Any]) -> "list[Quarks]":
    terms = description.get("terms", [description])
    try:
        return [build(term) for term in terms if term.get("class") == "Quarks"]
    except (AttributeError, CustomPartError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"the quarks that a job.json records cannot be read: {error}") from None


def _same_quarks(first: dict[str, Any], second: dict[str, Any]) -> bool:
    from lqflow.quarks.action import same_quarks  # other jobs start without importing it

    return same_quarks(_quarks_in(first), _quarks_in(second))


def recorded_open(folder: Path) -> bool:
    """Whether this is a folder of lqflow's samples, of a theory that is open in time."""
    return is_open(recorded_job(folder))


def read_ensemble(paths: Paths, chains: int | None = None) -> Ensemble:
    """The first process reads for all. With `chains`, the files come in turn from so many."""

    def read() -> dict[str, Any]:
        ensemble = _read(paths, chains)
        return {field.name: getattr(ensemble, field.name) for field in fields(ensemble)}

    return Ensemble(**hosts.from_leader(read))


def _read(paths: Paths, chains: int | None) -> Ensemble:
    files, difference = listed(paths)
    real_paths = {
        path: path.resolve() if path.is_symlink() else folder / path.name
        for path, folder in zip(files, real_folders(files), strict=True)
    }
    folders = dict.fromkeys(real.parent for real in real_paths.values())
    records = {folder: read_record(folder) for folder in folders}
    weighted = _is_weighted(records)
    rows = {path: records[real.parent].row(real.name) for path, real in real_paths.items()}
    files = _matched(real_paths, records)

    keys: list[object] = []
    for k, (path, by_name) in enumerate(zip(files, chains_by_name(files), strict=True)):
        row = rows[path]
        if chains:
            keys.append(k % chains)
        elif row is None:
            keys.append(by_name)
        else:
            chain = by_name if row.chain is None else row.chain
            keys.append((real_paths[path].parent, chain, row.replica))
    numbers = {key: k for k, key in enumerate(dict.fromkeys(keys))}
    log_weights = [row.log_weight for path in files if (row := rows[path])]
    return Ensemble(
        names=list(map(str, files)),
        chains=[numbers[key] for key in keys],
        log_weights=log_weights if weighted else None,
        actions=_different_actions(records),
        open_time=[is_open(records[real_paths[path].parent].job) for path in files],
        tempered=any(record.tempered for record in records.values()),
        difference=difference,
    )


def _is_weighted(records: dict[Path, Record]) -> bool:
    weighted = {folder: record for folder, record in records.items() if record.weighted}
    models = {str([record.job.get(part) for part in _MODEL]) for record in weighted.values()}
    if weighted and (len(models) > 1 or len(weighted) < len(records)):
        raise InputError(
            f"the fields in {next(iter(weighted))} have weights that hold only among those of "
            "one model: take the folders one at a time"
        )
    return bool(weighted)


def _matched(real_paths: dict[Path, Path], records: dict[Path, Record]) -> list[Path]:
    """The files, without those that need a row of their folder's table and are not its job's."""
    strays: dict[Path, list[Path]] = {}
    for path, real in real_paths.items():
        record = records[real.parent]
        if record.needs_rows and record.row(real.name) is None:
            strays.setdefault(real.parent, []).append(path)
    for folder, paths in strays.items():
        table = folder / "weights.csv"
        names = f"{len(paths)} of the files, such as {paths[0].name}"
        if cause := records[folder].why_unmatched(folder):
            raise InputError(
                f"{table} has no row for {names}, and {cause}. Without their rows they are no "
                "ensemble: restore those. If you did not choose them by their numbers, you may "
                "remove the files too"
            )
        message = f"skipped {names}, as {table} has no row for them: its job has not saved them"
        warnings.warn(message, GaugeFileWarning, stacklevel=4)
    skipped = {path for paths in strays.values() for path in paths}
    if len(skipped) == len(real_paths):
        raise InputError(f"weights.csv lists none of the files in {next(iter(strays))}")
    return [path for path in real_paths if path not in skipped]


def _different_actions(records: dict[Path, Record]) -> list[dict[str, Any]]:
    def is_same(first: dict[str, Any], second: dict[str, Any]) -> bool:
        if first["fingerprint"] and second["fingerprint"]:
            alike = same(first["fingerprint"], second["fingerprint"], up_to_a_constant=True)
            return alike and _same_quarks(first["description"], second["description"])
        return bool(first["description"] == second["description"])

    found: list[dict[str, Any]] = []
    for job in (record.job for record in records.values() if record.job):
        fingerprint = job.get("fingerprints", {}).get("action")
        action = {"description": job["action"], "fingerprint": fingerprint}
        if not any(is_same(action, other) for other in found):
            found.append(action)
    return found
