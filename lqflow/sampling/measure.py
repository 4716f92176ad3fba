"""Run through a stream of samples, keeping the numbers and dropping the fields."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import numpy as np

from lqflow.devices import check_host_memory
from lqflow.errors import InputError
from lqflow.lattice.derivatives import FieldFunction
from lqflow.lattice.observables import plaquette
from lqflow.sampling.sampler import Batch
from lqflow.sampling.statistics import Series
from lqflow.sampling.stream import Stream

Observables = Mapping[str, FieldFunction] | None
Progress = Callable[[int], object] | None

_BYTES_PER_SAMPLE = 64
_RESERVED = {"sample", "file", "log_weight", "lipschitz"}


class Table(NamedTuple):
    """What is kept of each sample."""

    log_weights: Series
    lipschitz: Series
    values: dict[str, Series]


def with_plaquette(observables: Observables, n: int) -> dict[str, FieldFunction]:
    """The observables of a job of `n` samples, after checking that it can be analysed."""
    if n < 2:
        raise InputError(f"errors need two or more samples, not {n}")
    check_host_memory(n * _BYTES_PER_SAMPLE, f"keeping the weights of {n} samples")
    if taken := _RESERVED & set(observables or ()):
        raise InputError(f"an observable cannot be called {taken.pop()!r}: choose another name")
    return {"plaquette": plaquette, **(observables or {})}


def table_of(batch: Batch) -> Table:
    """A copy of the numbers, which lets the devices free their buffers."""
    return jax.tree.map(lambda a: np.array(a, np.float64), Table._make(batch[1:]))


def joined(parts: list[Table]) -> Table:
    return jax.tree.map(lambda *series: np.concatenate(series), *parts)


def measure(stream: Stream, progress: Progress) -> Table:
    parts, done = [], 0
    for batch, _ in stream._batches(0, None, fields=False):
        parts.append(table_of(batch))
        done += len(batch.log_weights)
        if progress:
            progress(done)
    return joined(parts)
