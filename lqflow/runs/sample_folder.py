"""The files of a folder of samples: its job's settings, and its table of weights."""

import csv
import io
import json
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lqflow import hosts
from lqflow.errors import InputError
from lqflow.io.files import write_atomically
from lqflow.runs.job import Log
from lqflow.sampling.measure import Table

FORMAT = 1
_OUR_NAMES = re.compile(r"weights\.csv|checkpoints|(conf_|chain\d+_)\d{6,}\.\w+|\d{6,}_.*")
_FIRST_COLUMNS = ["sample", "file", "log_weight", "lipschitz"]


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
        return hosts.from_leader(self._read_job)

    def _read_job(self) -> dict[str, Any]:
        path = self.path / "job.json"
        if not path.is_file():
            if clash := [each for each in self.path.glob("*") if _OUR_NAMES.fullmatch(each.name)]:
                raise InputError(f"{clash[0]} is there, but no job.json: use another folder")
            return {}
        try:
            job = json.loads(path.read_bytes())
            newer = job["format"] > FORMAT
        except (KeyError, TypeError, ValueError):
            raise InputError(f"{path} is damaged: use another folder") from None
        if newer:
            raise InputError(
                f"{path} has format {job['format']}, newer than this lqflow's {FORMAT}: "
                "upgrade lqflow"
            )
        return job

    def check_job(self, settings: dict[str, Any]) -> None:
        stored = self.job()
        changed = [key for key, value in settings.items() if not _agree(stored.get(key), value)]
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
        return _parse(hosts.from_leader(lambda: b"".join(self.log.lines())))

    def keep(self, samples: int) -> None:
        self.log.cut(samples + 1 if samples else 0)

    def append(self, first: int, files: Sequence[str], table: Table) -> None:
        rows: list[Iterable[object]] = [] if first else [[*_FIRST_COLUMNS, *table.values]]
        numbers = np.column_stack([table.log_weights, table.lipschitz, *table.values.values()])
        rows += [[first + k, file, *numbers[k].tolist()] for k, file in enumerate(files)]
        csv.writer(text := io.StringIO(), lineterminator="\n").writerows(rows)
        self.log.append(text.getvalue())


def _agree(stored: Any, wanted: Any) -> bool:
    """Equality, apart from fields that classes have gained since the job was stored."""
    if isinstance(stored, dict) and isinstance(wanted, dict):
        return all(key in wanted and _agree(stored[key], wanted[key]) for key in stored)
    if isinstance(stored, list) and isinstance(wanted, list):
        return len(stored) == len(wanted) and all(map(_agree, stored, wanted))
    return bool(stored == wanted)


def _parse(data: bytes) -> Table:
    """The table up to its first damaged line. What follows that is drawn again."""
    reader = csv.reader(io.StringIO(data.decode("utf-8-sig", "replace")))
    header, numbers = next(reader, []), []
    if header[:4] != _FIRST_COLUMNS:
        return Table(np.empty(0), np.empty(0), {})
    for k, row in enumerate(reader):
        try:
            values = [float(text) for text in row[2:]]
        except ValueError:
            break
        if len(row) != len(header) or row[0] != str(k):
            break
        numbers.append(values)
    log_weights, lipschitz, *columns = np.reshape(numbers, (-1, len(header) - 2)).T
    return Table(log_weights, lipschitz, dict(zip(header[4:], columns, strict=True)))
