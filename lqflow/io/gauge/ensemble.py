"""What a list of gauge files is: its order, chains, weights, boundary and action."""

import functools
import warnings
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from lqflow.errors import GaugeFileWarning, InputError
from lqflow.io.description import CustomPartError, build
from lqflow.io.gauge.listing import Paths, chains_by_name, gauge_files
from lqflow.io.sample_folder import SampleFolder
from lqflow.lattice.actions import GaugeAction
from lqflow.runtime import hosts

_MODEL = "flow", "prior", "action", "parameters"


@dataclass(frozen=True)
class Ensemble:
    """Plain data, so that one process can read it for all. `actions` are the distinct descriptions
    of those that lqflow's own folders record."""

    names: list[str]
    chains: list[int]
    log_weights: list[float] | None
    actions: list[Any]
    open_time: list[bool]

    @property
    def files(self) -> list[Path]:
        return [Path(name) for name in self.names]

    @functools.cached_property
    def action(self) -> GaugeAction | None:
        """The action that the files follow, with their weights, if it is known."""
        try:
            found = {_plain(build(each)) for each in self.actions}
        except (CustomPartError, KeyError, TypeError, ValueError):
            return None
        return found.pop() if len(found) == 1 else None

    @property
    def mixed(self) -> bool:
        """Whether the files are known to follow different actions."""
        return len(self.actions) > 1 and self.action is None


def _plain(action: Any) -> GaugeAction:
    if not isinstance(action, GaugeAction):
        raise TypeError
    return GaugeAction(action.beta, action.c1, open_time=action.open_time, defect=action.defect)


def recorded_open(folder: Path) -> bool:
    """Whether this is a folder of lqflow's samples, of a theory that is open in time."""
    return _is_open(SampleFolder(folder).record().job)


def _is_open(job: dict[str, Any]) -> bool:
    action = job.get("action")
    return isinstance(action, dict) and bool(action.get("open_time"))


def read_ensemble(paths: Paths, chains: int | None = None) -> Ensemble:
    """The first process reads for all. With `chains`, the files come in turn from so many."""
    return Ensemble(**hosts.from_leader(lambda: asdict(_read(paths, chains))))


def _read(paths: Paths, chains: int | None) -> Ensemble:
    files = gauge_files(paths)
    folders = dict.fromkeys(path.resolve().parent for path in files)
    records = {folder: SampleFolder(folder).record() for folder in folders}
    weighted = {folder: record for folder, record in records.items() if record.weighted}
    models = {str([record.job.get(part) for part in _MODEL]) for record in weighted.values()}
    if weighted and (len(models) > 1 or len(weighted) < len(records)):
        raise InputError(
            f"the fields in {next(iter(weighted))} have weights that hold only among those of "
            "one model: take the folders one at a time"
        )
    rows = {path: records[path.resolve().parent].rows.get(path.resolve().name) for path in files}
    if weighted and (strays := [path for path in files if rows[path] is None]):
        message = f"skipped {len(strays)} of the files, as weights.csv has no weight for them"
        warnings.warn(f"{message}: {strays[0].name}, ...", GaugeFileWarning, stacklevel=3)
        if not (files := [path for path in files if rows[path] is not None]):
            raise InputError(f"weights.csv lists none of the files in {strays[0].parent}")

    keys: list[object] = list(chains_by_name(files))
    for k, path in enumerate(files):
        if chains:
            keys[k] = k % chains
        elif (row := rows[path]) and row.chain is not None:
            keys[k] = path.resolve().parent, row.chain
    numbers = {key: k for k, key in enumerate(dict.fromkeys(keys))}
    actions = {str(r.job["action"]): r.job["action"] for r in records.values() if "action" in r.job}
    return Ensemble(
        names=list(map(str, files)),
        chains=[numbers[key] for key in keys],
        log_weights=[row.log_weight for path in files if (row := rows[path])] if weighted else None,
        actions=list(actions.values()),
        open_time=[_is_open(records[path.resolve().parent].job) for path in files],
    )
