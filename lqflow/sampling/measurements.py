"""Run through a stream of samples, keeping the numbers and dropping the fields."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from lqflow.analysis import doubts
from lqflow.analysis.estimates import Estimate, Values, estimate, revised
from lqflow.analysis.history import Chains, Series
from lqflow.analysis.weights import Weights
from lqflow.errors import InputError
from lqflow.lattice.actions import is_open
from lqflow.lattice.derivatives import FieldFunction
from lqflow.lattice.geometry import Field
from lqflow.lattice.observables import plaquette, topological_charge, with_boundary
from lqflow.models.model import Model, fitting_lattice
from lqflow.models.priors import has_chains
from lqflow.models.tempering import REPLICA
from lqflow.runtime.memory import check_host_memory
from lqflow.runtime.precision import Precision
from lqflow.runtime.progress import progress_bar
from lqflow.sampling.ladders import COLUMNS, by_replica, is_tempered, ladder_doubts
from lqflow.sampling.sampler import Batch
from lqflow.sampling.source import Source

Observables = Mapping[str, FieldFunction] | None
Progress = Callable[[int], object] | None

WATCHED = "watched_charge"
"""The column of the topological charge, where that is cheap and chains can freeze in it."""

_BYTES_PER_SAMPLE = 64
_RESERVED = {"sample", "file", "log_weight", "lipschitz", WATCHED}
_OF_THE_SAMPLER = {"acceptance", "exp_minus_dh"}


class Table(NamedTuple):
    """What is kept of each sample."""

    log_weights: Series
    lipschitz: Series
    values: dict[str, Values]


def with_plaquette(observables: Observables, n: int, open_time: bool) -> dict[str, FieldFunction]:
    """The observables of a job of `n` samples, after checking that it can be analysed."""
    if n < 2:
        raise InputError(f"errors need two or more samples, not {n}")
    check_host_memory(n * _BYTES_PER_SAMPLE, f"keeping the weights of {n} samples")
    if taken := _RESERVED & set(observables or ()):
        raise InputError(f"an observable cannot be called {taken.pop()!r}: choose another name")
    wanted = {"plaquette": plaquette, **(observables or {})}
    return {name: with_boundary(function, open_time) for name, function in wanted.items()}


def has_cheap_charge(model: Model, lattice: Sequence[int]) -> bool:
    periodic = not (is_open(model.action) or is_open(model.prior.as_action()))
    return periodic and (len(lattice), model.prior.group.n) == (2, 1)


def measuring_source(
    key: PRNGKeyArray,
    model: Model,
    lattice: str | Sequence[int] | None,
    n: int,
    batch: int | None,
    observables: Observables,
    precision: Precision,
    *,
    careful: bool = True,
    start: Field | None = None,
) -> Source:
    """Unless `careful`, it knows of no boundary and watches no charge, as some stored jobs do."""
    open_time, extents = is_open(model.action), fitting_lattice(model, lattice)
    wanted = with_plaquette(observables, n, open_time and careful)
    if careful and has_cheap_charge(model, extents) and has_chains(model.prior, extents):
        wanted[WATCHED] = topological_charge
    return Source(
        key, model, extents, n, batch=batch, observables=wanted, precision=precision, start=start
    )


def table_of(batch: Batch) -> Table:
    """A copy of the numbers, which lets the devices free their buffers."""
    numbers = Table._make(batch[1:])
    return jax.tree.map(lambda a: np.array(a, complex if np.iscomplexobj(a) else float), numbers)


def joined(parts: list[Table]) -> Table:
    return jax.tree.map(lambda *series: np.concatenate(series), *parts)


@contextlib.contextmanager
def reporting(source: Source, progress: Progress) -> Iterator[Callable[[int], object]]:
    """The caller's own `progress`, or else a bar."""
    if progress:
        yield progress
        return
    waiting = "compiling and thermalising" if source.chains else "compiling"
    with progress_bar("sampling", waiting) as update:
        yield lambda done: update(done, source.n)


def measure(source: Source, progress: Progress) -> Table:
    parts, done = [], 0
    with reporting(source, progress) as report:
        for batch, _ in source.batches(0, None, fields=False):
            parts.append(table_of(batch))
            done += len(batch.log_weights)
            report(done)
    return joined(parts)


def charge_doubts(charges: Series | None, chains: Chains) -> list[str]:
    """Any observable may depend on the sector, and can look calm while the charge stands still."""
    if charges is None:
        return []
    found = estimate(charges, chains, warn=False)
    slow = found.tau_int > 2 or doubts.FROZEN in found.warnings
    return [doubts.FROZEN_CHARGE] if found.warnings and slow else []


def means(
    values: Mapping[str, Values], log_weights: Series | None, chains: Chains
) -> dict[str, Estimate]:
    """The mean of each column, with weights if there are any. Nothing is announced yet."""
    of_ladder, fields = COLUMNS if is_tempered(values) else set(), by_replica(values, chains)
    weighted = log_weights is not None and np.ptp(log_weights) > 0
    weights = Weights(log_weights, fields, warn=False) if weighted else None  # type: ignore[arg-type]
    frozen, found = charge_doubts(values.get(WATCHED), fields) + ladder_doubts(values), {}
    for name in (name for name in values if name not in {WATCHED, *of_ladder}):
        each = weights.mean(values[name]) if weights else estimate(values[name], fields, warn=False)
        found[name] = with_doubts(name, each, frozen)
    # Each chain has a ladder of its own, so these may well disagree.
    for name in sorted(of_ladder - {REPLICA}):
        found[name] = revised(estimate(values[name], chains, warn=False), warnings=())
    return found


def with_doubts(name: str, found: Estimate, more: Sequence[str]) -> Estimate:
    """A sampler's own figures get no more of them, and to accept every step is no fault."""
    if name not in _OF_THE_SAMPLER:
        return revised(found, more)
    return revised(found, warnings=tuple(w for w in found.warnings if w != doubts.FROZEN))
