"""A folder of samples: its job's settings, its table of weights, its fields and checkpoints."""

import contextlib
import filecmp
import itertools
import math
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Array, Int

from lqflow.errors import InputError
from lqflow.io.description import agree
from lqflow.io.files import decoded, set_aside, write_atomically
from lqflow.io.gauge.formats import write_gauge
from lqflow.io.gauge.listing import chains_by_name
from lqflow.io.job_file import Job, job_text, read_job
from lqflow.io.log import Log
from lqflow.io.spreadsheet import Sheet
from lqflow.io.weights_file import (
    FIRST_COLUMNS,
    Rows,
    altered_column,
    parsed_rows,
    rows_text,
    sample_sheet,
)
from lqflow.runtime import hosts, shares

_OUR_NAMES = re.compile(r"weights\.csv|checkpoints|(conf_|chain\d+_)\d{6,}\.\w+|\d{6,}_.*")


@dataclass(frozen=True)
class SampleFolder:
    """The first process reads for all of them, and it alone writes."""

    path: Path

    @property
    def job_file(self) -> Path:
        return self.path / "job.json"

    @property
    def weights_file(self) -> Path:
        return self.path / "weights.csv"

    @property
    def checkpoints(self) -> Path:
        return self.path / "checkpoints"

    @property
    def log(self) -> Log:
        return Log(self.weights_file)

    def job(self) -> Job:
        """The job whose samples are here, which is empty if there is none."""
        return hosts.from_leader(self.read_job)

    def read_job(self) -> Job:
        """`job`, as this process alone sees it."""
        if self.job_file.is_file():
            return read_job(self.job_file, self._further_columns)
        for path in self.path.glob("*"):
            if _OUR_NAMES.fullmatch(path.name):
                raise InputError(
                    f"{path} is there, but no job.json: restore it, or use another folder"
                )
        return {}

    def check_job(self, settings: dict[str, Any]) -> Job:
        """The folder's job, after checking that any that is there has these settings."""
        job = self.job()
        changed = [key for key, value in settings.items() if not agree(job.get(key), value)]
        if job and changed:
            details = (_differences(key, job.get(key), settings[key]) for key in changed)
            raise self.other_job(changed, next(itertools.chain(*details), ""))
        return job

    def other_job(self, changed: list[str], detail: str = "") -> InputError:
        names = ["parameters of the model" if name == "parameters" else name for name in changed]
        return InputError(
            f"{self.path} holds the samples of another job (it differs in {', '.join(names)}): "
            f"use another folder{detail}"
        )

    def write_job(self, job: Job) -> None:
        if hosts.is_leader():
            write_atomically(self.job_file, job_text(job))

    def table_bytes(self) -> bytes:
        return self.weights_file.read_bytes() if self.weights_file.is_file() else b""

    def sheet(self, data: bytes) -> tuple[Sheet, int | None]:
        """`sample_sheet` for the bytes of the table. A power cut can leave zeros at their end."""
        return sample_sheet(decoded(data).rstrip("\0"), str(self.weights_file))

    def rows(self, job: Job) -> Rows | None:
        """The whole rows of the job's table, in the order of their samples, if it has any."""
        data = hosts.from_leader(self.table_bytes)
        if b"\n" not in data and b"\r" not in data:
            return None
        sheet, doubtful = self.sheet(data)
        if doubtful is not None and not self._is_whole(job, sheet, doubtful):
            sheet = sheet.select(np.flatnonzero(sheet.numbers("sample") != doubtful).tolist())
        if not sheet.rows:
            return None
        rows = parsed_rows(sheet, job["columns"], last_row(job))
        if alteration := altered_row(job, sheet):
            raise InputError(f"{alteration}: restore the table, or delete it and give --restart")
        return rows._replace(table=rows.table._replace(chains=chain_numbers(job, rows.samples)))

    def write_rows(self, rows: Rows | None) -> None:
        """Make these rows the table, in lqflow's own form. One that the user has edited is kept."""
        if not hosts.is_leader():
            return
        new = rows_text(rows, header=True).encode(errors="surrogateescape") if rows else b""
        old = self.table_bytes()
        if new == old:
            return
        whole_lines = old[: old.rfind(b"\n") + 1].splitlines()
        if (old and not whole_lines) or not set(whole_lines) <= set(new.splitlines()):
            set_aside(self.weights_file, keep=True)
        write_atomically(self.weights_file, new)

    def write_field(
        self, name: str, u: np.ndarray | Array | shares.Row, format: str, open_time: bool
    ) -> bool:
        """Write one field. Returns whether another one had that name, and has been set aside.

        All processes may call this, and all must if the field is sharded over them.
        """
        together = shares.needs_all_processes(u)
        if not (together or hosts.is_leader()):
            return False
        path = self.path / name
        if not shares.on_leader(path.exists, together=together):
            write_gauge(path, u, format, open_time=open_time)
            return False
        new = path.with_name(f".{name}.{os.getpid()}.tmp")
        write_gauge(new, u, format, open_time=open_time)
        return shares.on_leader(lambda: _replace_if_different(path, new), together=together)

    def _is_whole(self, job: Job, sheet: Sheet, sample: int) -> bool:
        """Whether the last line of the table has lost only its end, and none of its digits."""
        if job["saved"] is None:
            # A checkpoint was written only once the rows before it were on the disk.
            return hosts.from_leader((self.checkpoints / str(sample + 1)).is_dir)
        written = last_row(job).get(sheet.header[-1], math.nan)
        found = sheet.numbers(sheet.header[-1])[sheet.numbers("sample") == sample][0]
        return job["saved"]["samples"] == sample + 1 and math.isclose(found, written, rel_tol=1e-13)

    def _further_columns(self) -> list[str]:
        with contextlib.suppress(InputError):
            header = self.sheet(self.table_bytes())[0].header
            return [name for name in header if name and name not in FIRST_COLUMNS]
        return []


def _replace_if_different(path: Path, new: Path) -> bool:
    if filecmp.cmp(path, new, shallow=False):
        new.unlink()
        return False
    set_aside(path)
    new.replace(path)
    return True


def saved_samples(job: Job) -> int:
    """The number of samples that the job knows to be on the disk."""
    return (job.get("saved") or {}).get("samples", 0)


def last_row(job: Job) -> dict[str, float]:
    """A few numbers of the last row that the job knows to be on the disk."""
    return (job.get("saved") or {}).get("last_row", {})


def altered_row(job: Job, sheet: Sheet) -> str | None:
    """How the table contradicts the last row that the job has saved, if it does."""
    written = last_row(job)
    return altered_column(sheet, job["saved"]["samples"] - 1, written) if written else None


def chain_numbers(job: Job, samples: Int[np.ndarray, " rows"]) -> Int[np.ndarray, " rows"]:
    """The chain of each of these samples. An independent one is a chain of its own."""
    if "files" not in job:
        return samples % job["chains"] if job["chains"] else samples
    chains = job.get("file_chains") or chains_by_name([Path(name) for name in job["files"]])
    if samples.max(initial=0) >= len(chains):
        raise InputError(f"weights.csv has a sample {samples.max()}, and job.json no file for it")
    return np.array(chains)[samples]


def _differences(name: str, stored: Any, wanted: Any) -> Iterator[str]:
    """A sentence for each number that differs between two descriptions."""
    if isinstance(stored, dict) and isinstance(wanted, dict):
        for key in stored:
            yield from _differences(key, stored[key], wanted.get(key))
    elif isinstance(stored, list) and isinstance(wanted, list):
        for pair in zip(stored, wanted, strict=False):
            yield from _differences(name, *pair)
    elif isinstance(stored, int | float) and isinstance(wanted, int | float) and stored != wanted:
        yield f". Its {name} is {stored}, and not {wanted}"
