"""Store a stream of samples in a folder as it runs, and go on where an earlier job stopped."""

import csv
import io
import json
import re
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np

from lqflow import devices, hosts
from lqflow.errors import InputError, StoppedError
from lqflow.io.arrays import digest, to_named
from lqflow.io.description import describe
from lqflow.io.files import write_atomically
from lqflow.io.gauge.formats import check_format, write_gauge
from lqflow.runs.job import Log, caught_signals, claimed
from lqflow.sampling.measure import Progress, Table, joined, table_of
from lqflow.sampling.model import Model
from lqflow.sampling.priors import Chains, has_chains
from lqflow.sampling.sampler import Batch, SampleState
from lqflow.sampling.stream import Stream

FORMAT = 1
NO_FIELDS = "none"
_CHECKPOINT_SECONDS = 60
_OUR_NAMES = re.compile(r"weights\.csv|checkpoints|(conf_|chain\d+_)\d{6,}\.\w+|\d{6,}_.*")
_FIRST_COLUMNS = ["sample", "file", "log_weight", "lipschitz"]


def stored_job(folder: Path) -> dict[str, Any]:
    """The settings of the job whose samples are in the folder; none if there is no such job."""

    def read() -> dict[str, Any]:
        path = folder / "job.json"
        if not path.is_file():
            if clash := [each for each in folder.glob("*") if _OUR_NAMES.fullmatch(each.name)]:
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

    return hosts.from_leader(read)


def identity(model: Model) -> dict[str, Any]:
    """What must stay the same of a model for a job to go on."""
    parts = {part: describe(getattr(model, part)) for part in ("flow", "prior", "action")}
    return parts | {"parameters": digest(to_named(model.params))}


def file_format(format: str | None, stream: Stream) -> str:
    """By default NERSC, for any field that it can hold."""
    lattice, n = stream.lattice, stream._sampler.model.prior.group.n
    if format is None:
        return "nersc" if len(lattice) == 4 and n > 1 else "npy"
    return NO_FIELDS if format.lower() == NO_FIELDS else check_format(format, lattice, n)


@dataclass(frozen=True)
class Recording:
    """`settings` must be those of any job already in `folder`; `notes` are stored beside them."""

    stream: Stream
    folder: Path
    format: str
    file_name: Callable[[int], str]
    settings: dict[str, Any]
    notes: dict[str, Any]

    def run(self, progress: Progress) -> Table:
        """The table of all the stream's samples. Raises `StoppedError` on SIGINT or SIGTERM."""
        stream, sampler = self.stream, self.stream._sampler
        job = {
            "format": FORMAT,
            "lattice": list(stream.lattice),
            "precision": sampler.precision,
            "file_format": self.format,
            "chains": stream.chains,
            "observables": sorted(sampler.observables),
            **self.settings,
        }
        self._check(job)
        with claimed(self.folder):
            stored = self._check(job)
            if hosts.is_leader() and stored != job | self.notes:
                text = json.dumps(job | self.notes, indent=1) + "\n"
                write_atomically(self.folder / "job.json", text.encode())
            table = _parse(hosts.from_leader(lambda: b"".join(self._log.lines())))
            if len(table.log_weights) < stream.n:
                table = self._go_on(table, progress)
        return jax.tree.map(lambda series: series[: stream.n], table)

    @property
    def _log(self) -> Log:
        return Log(self.folder / "weights.csv")

    def _check(self, job: dict[str, Any]) -> dict[str, Any]:
        stored = stored_job(self.folder)
        if stored and (changed := [key for key in job if not _agree(stored.get(key), job[key])]):
            raise InputError(
                f"{self.folder} holds the samples of another job (it differs in "
                f"{', '.join(changed)}): use another folder"
            )
        return stored

    def _go_on(self, table: Table, progress: Progress) -> Table:
        stream, log = self.stream, self._log
        done, chains = self._resume(len(table.log_weights))
        log.cut(done + 1 if done else 0)
        parts = [jax.tree.map(lambda series: series[:done], table)] if done else []
        batches = stream._batches(done, chains, fields=self.format != NO_FIELDS)
        checkpointed = time.monotonic()
        with caught_signals() as signal:
            for batch, chains in batches:
                log.append(self._store(done, batch))
                parts.append(table_of(batch))
                done, stopped_by = done + len(batch.log_weights), signal()
                # Chains can go on only from the end of a whole batch.
                if chains is not None and done % stream.batch == 0:
                    due = hosts.largest(time.monotonic() - checkpointed > _CHECKPOINT_SECONDS)
                    if due or stopped_by or done + stream.batch > stream.n:
                        self._checkpoint(done, chains)
                        checkpointed = time.monotonic()
                if progress:
                    progress(done)
                if stopped_by and done < stream.n:
                    message = f"stopped after {done} samples: run the same command to resume"
                    raise StoppedError(message, stopped_by)
        log.sync()
        return joined(parts)

    def _store(self, first: int, batch: Batch) -> str:
        """Write a batch's fields, and return its lines of the table."""
        rows: list[Iterable[object]] = [] if first else [[*_FIRST_COLUMNS, *batch.observables]]
        columns = batch.log_weights, batch.lipschitz, *batch.observables.values()
        for k, numbers in enumerate(np.column_stack(columns).tolist()):
            name = "" if self.format == NO_FIELDS else self.file_name(first + k)
            if name and hosts.is_leader():
                write_gauge(self.folder / name, batch.u[k], self.format)
            rows.append([first + k, name, *numbers])
        csv.writer(text := io.StringIO(), lineterminator="\n").writerows(rows)
        return text.getvalue()

    def _checkpoint(self, done: int, chains: Chains) -> None:
        from lqflow.io.checkpoints import save_checkpoint  # Orbax is slow to import

        self._log.sync()
        state = SampleState(jax.numpy.int32(done), None, devices.fetch(chains, self.stream.batch))
        save_checkpoint(self.folder / "checkpoints", done, state)

    def _resume(self, rows: int) -> tuple[int, Chains]:
        """The number of samples to keep, and the chains that drew the last of them."""
        sampler = self.stream._sampler
        if not has_chains(sampler.model.prior, self.stream.lattice):
            return rows, None
        from lqflow.io.checkpoints import restore_checkpoint

        with devices.allowing(sampler.precision):
            like = jax.eval_shape(sampler.init, jax.random.key(0))._replace(params=None)
        state = restore_checkpoint(self.folder / "checkpoints", like)
        return (int(state.drawn), state.chains) if state and state.drawn <= rows else (0, None)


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
