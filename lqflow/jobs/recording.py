"""Store a stream of samples in a folder as it runs, and go on where an earlier job stopped."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax

from lqflow.analysis.doubts import announce
from lqflow.errors import InputError, StoppedError
from lqflow.io.arrays import digest, to_named
from lqflow.io.description import describe
from lqflow.io.gauge.formats import check_format, write_gauge
from lqflow.io.sample_folder import SampleFolder, array_shapes
from lqflow.jobs.control import caught_signals, claimed
from lqflow.lattice.actions import is_open
from lqflow.models.model import Model
from lqflow.models.priors import Chains, chain_rows, has_chains
from lqflow.runtime import devices, hosts
from lqflow.runtime.precision import allowing
from lqflow.sampling.measurements import WATCHED, Progress, Table, joined, reporting, table_of
from lqflow.sampling.sampler import Batch, SampleState
from lqflow.sampling.source import Source

NO_FIELDS = "none"
_CHECKPOINT_SECONDS = 60
_CUT_LOOPS = (
    "the observables in {0} include loops that its open boundary cuts. The fields and weights are "
    "sound: take the right means from `lqflow measure {0}`"
)


def identity(model: Model) -> dict[str, Any]:
    """What must stay the same of a model for a job to go on."""
    parts = {part: describe(getattr(model, part)) for part in ("flow", "prior", "action")}
    return parts | {"parameters": digest(to_named(model.params))}


def is_careful(folder: SampleFolder, model: Model) -> bool:
    """Whether the job has all of today's columns. One that began without them goes on without."""
    job = folder.job()
    careful = job.get("careful", not job)
    if not careful and is_open(model.action):
        announce([_CUT_LOOPS.format(folder.path)])
    return bool(careful)


def file_format(format: str | None, source: Source) -> str:
    """By default NERSC, for any field that it can hold."""
    lattice, n = source.lattice, source.sampler.model.prior.group.n
    if format is None:
        return "nersc" if len(lattice) == 4 and n > 1 else "npy"
    return NO_FIELDS if format.lower() == NO_FIELDS else check_format(format, lattice, n)


@dataclass(frozen=True)
class Recording:
    """`settings` must be those of any job already in `folder`; `notes` are stored beside them."""

    source: Source
    folder: SampleFolder
    format: str
    file_name: Callable[[int], str]
    settings: dict[str, Any]
    notes: dict[str, Any]

    def run(self, progress: Progress) -> Table:
        """The table of all the stream's samples. Raises `StoppedError` on SIGINT or SIGTERM."""
        source, sampler = self.source, self.source.sampler
        job = {
            "lattice": list(source.lattice),
            "precision": sampler.precision,
            "file_format": self.format,
            "chains": source.chains,
            "observables": sorted(sampler.observables.keys() - {WATCHED}),
            **self.settings,
        }
        self.folder.check_job(job)
        with claimed(self.folder.path):
            self.folder.check_job(job)
            table = self.folder.table()
            if len(table.log_weights) < source.n:
                with reporting(source, progress) as report:
                    table = self._go_on(job | self.notes, table, report)
        return jax.tree.map(lambda series: series[: source.n], table)

    def _go_on(self, job: dict[str, Any], table: Table, report: Callable[[int], object]) -> Table:
        source, folder = self.source, self.folder
        first, chains = self._resume(len(table.log_weights))
        stored = folder.job()
        if chains is None and source.start is None and stored.get("start"):
            raise InputError(
                f"{folder.path} has no sound checkpoint, and must begin again from the field that "
                "it started at: give that start again"
            )
        parts = [jax.tree.map(lambda series: series[:first], table)] if first else []
        batches = source.batches(first, chains, fields=self.format != NO_FIELDS)
        done, checkpointed = first, time.monotonic()
        with caught_signals() as signal:
            for batch, chains in batches:
                parts.append(table_of(batch))
                if done == first:  # only now, so that a job that cannot start claims nothing
                    arrays = {"arrays": array_shapes(parts[-1])}
                    if first and arrays["arrays"] != array_shapes(parts[0]):
                        raise InputError(f"{folder.path} holds observables of other shapes")
                    folder.write_job(stored | job | arrays)
                    folder.keep(first)
                folder.append(done, self._write_fields(done, batch), parts[-1])
                done, stopped_by = done + len(batch.log_weights), signal()
                # Chains can go on only from the end of a whole batch.
                if chains is not None and done % source.batch == 0:
                    due = hosts.largest(time.monotonic() - checkpointed > _CHECKPOINT_SECONDS)
                    if due or stopped_by or done + source.batch > source.n:
                        self._checkpoint(done, chains)
                        checkpointed = time.monotonic()
                report(done)
                if stopped_by and done < source.n:
                    message = f"stopped after {done} samples: run the same command to resume"
                    raise StoppedError(message, stopped_by)
        folder.log.sync()
        return joined(parts)

    def _write_fields(self, first: int, batch: Batch) -> list[str]:
        """Returns the names of their files."""
        if self.format == NO_FIELDS:
            return [""] * len(batch.log_weights)
        names = [self.file_name(first + k) for k in range(len(batch.u))]
        open_time = is_open(self.source.sampler.model.action)
        for name, u in zip(names, batch.u, strict=True) if hosts.is_leader() else ():
            write_gauge(self.folder.path / name, u, self.format, open_time=open_time)
        return names

    def _checkpoint(self, done: int, chains: Chains) -> None:
        from lqflow.io.checkpoints import save_checkpoint  # Orbax is slow to import

        self.folder.log.sync()
        rows = chain_rows(self.source.sampler.model.prior, self.source.batch)
        chains = devices.fetch(chains, rows, everywhere=False)
        state = SampleState(jax.numpy.int32(done), None, chains)
        save_checkpoint(self.folder.checkpoints, done, state)

    def _resume(self, rows: int) -> tuple[int, Chains]:
        """The number of samples to keep, and the chains that drew the last of them."""
        sampler = self.source.sampler
        if not has_chains(sampler.model.prior, self.source.lattice):
            return rows, None
        from lqflow.io.checkpoints import restore_checkpoint

        with allowing(sampler.precision):
            like = jax.eval_shape(sampler.init, jax.random.key(0))._replace(params=None)
        state = restore_checkpoint(self.folder.checkpoints, like)
        return (int(state.drawn), state.chains) if state and state.drawn <= rows else (0, None)
