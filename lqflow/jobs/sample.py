"""Sample into a folder: gauge files, a table of log-weights, and a job that resumes."""

import os
import secrets
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax

from lqflow.analysis.estimates import Estimate
from lqflow.io.arrays import digest
from lqflow.io.sample_folder import SampleFolder
from lqflow.jobs.recording import Recording, file_format, identity, is_careful
from lqflow.lattice.geometry import Field
from lqflow.lattice.topology import flows_among
from lqflow.models.model import Model
from lqflow.models.priors import Prior
from lqflow.runtime import hosts
from lqflow.runtime.precision import Precision
from lqflow.sampling.measurements import Observables, Progress, measuring_source
from lqflow.sampling.prior_means import ensemble_means, without_flow
from lqflow.sampling.samples import Samples, analyse


def sample_run(
    model: Model,
    out: str | os.PathLike[str],
    lattice: str | Sequence[int] | None = None,
    n: int = 1024,
    *,
    seed: int | None = None,
    format: str | None = None,
    batch: int | None = None,
    observables: Observables = None,
    precision: Precision = "double",
    progress: Progress = None,
) -> Samples:
    """`sample`, with each field written to the folder `out` and its numbers to `weights.csv`.

    The same call resumes an interrupted job, and a larger `n` extends one. `format` is one of
    `write_gauge`, or `"none"` for the table alone; by default NERSC where it fits, and else `.npy`.
    The default `seed` is that of the folder's job, or a fresh one. SIGINT and SIGTERM raise
    `StoppedError`, after the progress has been stored.
    """
    job = _recording(model, Path(out), lattice, n, seed, format, batch, observables, precision)
    return analyse(jax.random.key(job.settings["seed"]), job.source, job.run(progress))


def ensemble_run(
    prior: Prior,
    out: str | os.PathLike[str],
    lattice: str | Sequence[int],
    n: int = 100,
    *,
    seed: int | None = None,
    format: str | None = None,
    batch: int | None = None,
    observables: Observables = None,
    precision: Precision = "double",
    progress: Progress = None,
    start: Field | None = None,
) -> dict[str, Estimate]:
    """`sample_prior` into the folder `out`, with the options of `sample_run`.

    A job that has a checkpoint goes on without its `start`.
    """
    options = seed, format, batch, observables, precision, start
    job = _recording(without_flow(prior), Path(out), lattice, n, *options)
    return ensemble_means(job.source, job.run(progress))


def choose_seed(seed: int | None, folder: Path | None) -> int:
    """The given seed, or that of the job in the folder, or a fresh one that all processes share."""
    if seed is None and folder is not None:
        seed = SampleFolder(folder).job().get("seed")
    return hosts.from_leader(lambda: secrets.randbits(31)) if seed is None else int(seed)


def _recording(
    model: Model,
    folder: Path,
    lattice: str | Sequence[int] | None,
    n: int,
    seed: int | None,
    format: str | None,
    batch: int | None,
    observables: Observables,
    precision: Precision,
    start: Field | None = None,
) -> Recording:
    seed, careful = choose_seed(seed, folder), is_careful(SampleFolder(folder), model)
    # The default number of chains follows n, and must not when a job is extended.
    batch = batch or SampleFolder(folder).job().get("chains")
    key = jax.random.key(seed)
    source = measuring_source(
        key, model, lattice, n, batch, observables, precision, careful=careful, start=start
    )
    suffix, chains = file_format(format, source), source.chains or 1

    def file_name(k: int) -> str:
        """Sorted by name, each chain's fields follow one another."""
        prefix = f"chain{k % chains}" if chains > 1 else "conf"
        return f"{prefix}_{k // chains:06d}.{suffix}"

    settings: dict[str, Any] = {"seed": seed, **identity(model)}
    # A kernel's own model is not among the parts that can be described.
    inner = getattr(getattr(model.prior, "kernel", model.prior), "model", None)
    if isinstance(inner, Model):
        settings["kernel"] = identity(inner)
    if source.start is not None:
        settings["start"] = digest({"u": source.start})
    if flows := flows_among(observables or {}):
        settings["wilson_flow"] = [[flow.time, flow.step] for flow in flows]
    return Recording(
        source, SampleFolder(folder), suffix, file_name, settings, {"careful": careful}
    )
