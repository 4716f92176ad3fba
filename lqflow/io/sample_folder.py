"""The files of a folder of samples: its job's settings, and its table of weights."""

import contextlib
import csv
import io
import json
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lqflow.analysis.estimates import Values
from lqflow.analysis.history import Series
from lqflow.errors import InputError
from lqflow.io.description import agree
from lqflow.io.files import write_atomically
from lqflow.io.gauge.listing import chains_by_name
from lqflow.io.log import Log
from lqflow.runtime import hosts
from lqflow.sampling.ladders import by_replica
from lqflow.sampling.measurements import Table

FORMAT = 1
_OUR_NAMES = re.compile(r"weights\.csv|checkpoints|(conf_|chain\d+_)\d{6,}\.\w+|\d{6,}_.*")
_FIRST_COLUMNS = ["sample", "file", "log_weight", "lipschitz"]


class Row(NamedTuple):
    log_weight: float
    chain: int | None


class Record(NamedTuple):
    """What a folder says of its fields: its job, and the row of each file."""

    job: dict[str, Any]
    rows: dict[str, Row]

    @property
    def weighted(self) -> bool:
        return len({row.log_weight for row in self.rows.values()}) > 1


@dataclass(frozen=True)
class SampleFolder:
    """The first process reads for all of them, and it alone writes."""

    path: Path

    @property
    def log(self) -> Log:
        return Log(self.path / "weights.csv")

    @property
    def checkpoints(self) -> Path:
        return self.path / "checkpoints"

    def job(self) -> dict[str, Any]:
        """The settings of the job whose samples are here; none if there is no such job."""
        return hosts.from_leader(self.read_job)

    def read_job(self) -> dict[str, Any]:
        """`job`, as this process alone sees it."""
        path = self.path / "job.json"
        if not path.is_file():
            if clash := [each for each in self.path.glob("*") if _OUR_NAMES.fullmatch(each.name)]:
                raise InputError(f"{clash[0]} is there, but no job.json: use another folder")
            return {}
        try:
            job = json.loads(path.read_bytes())
            newer = job["format"] > FORMAT
        except (KeyError, RecursionError, TypeError, ValueError):
            raise InputError(f"{path} is damaged: use another folder") from None
        if newer:
            raise InputError(
                f"{path} has format {job['format']}, newer than this lqflow's {FORMAT}: "
                "upgrade lqflow"
            )
        return job

    def check_job(self, settings: dict[str, Any]) -> None:
        stored = self.job()
        changed = [key for key, value in settings.items() if not agree(stored.get(key), value)]
        if stored and changed:
            raise InputError(
                f"{self.path} holds the samples of another job (it differs in "
                f"{', '.join(changed)}): use another folder"
            )

    def write_job(self, settings: dict[str, Any]) -> None:
        if hosts.is_leader():
            text = json.dumps({"format": FORMAT, **settings}, indent=1) + "\n"
            write_atomically(self.path / "job.json", text.encode())

    def table(self) -> Table:
        data = hosts.from_leader(lambda: b"".join(self.log.lines()))
        return _parse(data, self.job().get("arrays", {}))[1]

    def record(self) -> Record:
        """Any folder may be asked, by one process. Another code's says nothing."""
        files, table = _parse(b"".join(self.log.lines()), {})
        job = self.read_job() if files and (self.path / "job.json").is_file() else {}
        chains: Sequence[int | None] = [None] * len(files)
        if numbers := chain_numbers(job, len(files)):
            chains = np.asarray(by_replica(table.values, numbers)).tolist()
        rows = zip(files, table.log_weights.tolist(), chains, strict=True)
        return Record(job, {file: Row(log_weight, chain) for file, log_weight, chain in rows})

    def keep(self, samples: int) -> None:
        self.log.cut(samples + 1 if samples else 0)

    def append(self, first: int, files: Sequence[str], table: Table) -> None:
        columns = _columns(table.values)
        rows: list[Iterable[object]] = [] if first else [[*_FIRST_COLUMNS, *columns]]
        numbers = np.column_stack([table.log_weights, table.lipschitz, *columns.values()])
        rows += [[first + k, file, *numbers[k].tolist()] for k, file in enumerate(files)]
        csv.writer(text := io.StringIO(), lineterminator="\n").writerows(rows)
        self.log.append(text.getvalue())


def chain_numbers(job: dict[str, Any], count: int) -> list[int] | None:
    """The chain of each of a job's first samples, if it says. Independent ones have their own."""
    if job.get("job") == "apply":
        found = job.get("file_chains") or chains_by_name([Path(name) for name in job["files"]])
        return found[:count] if len(found) >= count else None
    return [k % (job["chains"] or count) for k in range(count)] if "chains" in job else None


def array_shapes(table: Table) -> dict[str, dict[str, Any]]:
    """What `job.json` records of the observables that take several columns."""
    return {
        name: {"shape": list(values.shape[1:]), "complex": np.iscomplexobj(values)}
        for name, values in table.values.items()
        if values.ndim > 1 or np.iscomplexobj(values)
    }


def _column_names(name: str, shape: Sequence[int], complex: bool) -> list[str]:
    entries = [name + "".join(f"[{k}]" for k in index) for index in np.ndindex(*shape)]
    return [
        entry + part for entry in entries for part in ((".real", ".imag") if complex else ("",))
    ]


def _columns(values: dict[str, Values]) -> dict[str, Series]:
    columns: dict[str, Series] = {}
    for name, each in values.items():
        names = _column_names(name, each.shape[1:], np.iscomplexobj(each))
        numbers = np.ascontiguousarray(each).reshape(len(each), -1).view(np.float64)
        columns |= dict(zip(names, numbers.T, strict=True))
    return columns


def _parse(data: bytes, arrays: dict[str, dict[str, Any]]) -> tuple[list[str], Table]:
    """The files and the table, up to its first damaged line. What follows that is drawn again."""
    rows = list[list[str]]()
    with contextlib.suppress(csv.Error):
        for row in csv.reader(io.StringIO(data.decode("utf-8-sig", "surrogateescape"), None)):
            rows.append(row)
    header, numbers = rows[0] if rows else [], []
    if header[:4] != _FIRST_COLUMNS:
        return [], Table(np.empty(0), np.empty(0), {})
    for k, row in enumerate(rows[1:]):
        try:
            values = [float(text) for text in row[2:]]
        except ValueError:
            break
        if len(row) != len(header) or row[0] != str(k):
            break
        numbers.append(values)
    log_weights, lipschitz, *rest = np.reshape(numbers, (-1, len(header) - 2)).T
    columns: dict[str, Values] = dict(zip(header[4:], rest, strict=True))
    for name, kind in arrays.items():
        if columns.keys() >= set(names := _column_names(name, **kind)):
            parts = np.column_stack([columns.pop(each) for each in names])
            parts = np.ascontiguousarray(parts).view(complex if kind["complex"] else float)
            columns[name] = parts.reshape(len(parts), *kind["shape"])
    files = [row[1] for row in rows[1 : len(numbers) + 1]]
    return files, Table(log_weights, lipschitz, dict(sorted(columns.items())))
