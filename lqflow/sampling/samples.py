"""Exact sampling: the means of a stream of samples, reweighted and along a Metropolis chain."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import jax
from jaxtyping import Array, PRNGKeyArray

from lqflow.analysis.columns import WATCHED, Table, joined
from lqflow.analysis.estimates import Estimate, warnings_of
from lqflow.analysis.means import means
from lqflow.analysis.samples import Samples, analyse_samples
from lqflow.analysis.susceptibility import with_susceptibility
from lqflow.analysis.warnings import raise_warnings
from lqflow.errors import InputError
from lqflow.lattice.action import Action
from lqflow.lattice.derivatives import FieldFunction, observe
from lqflow.lattice.geometry import Field
from lqflow.lattice.observables import plaquette, topological_charge, with_boundary
from lqflow.lattice.topology import flow_reference
from lqflow.models.model import Model, without_flow
from lqflow.models.priors import Prior
from lqflow.models.stochastic import StochasticFlow, fractions
from lqflow.runtime.memory import check_host_memory
from lqflow.runtime.precision import Precision
from lqflow.runtime.progress import progress_bar
from lqflow.sampling.stream import Stream, batches

Observables = Mapping[str, FieldFunction] | None
Progress = Callable[[int], object] | None

_BYTES_PER_SAMPLE = 64
_RESERVED = {"sample", "file", "log_weight", "lipschitz", WATCHED}


def sample(
    key: PRNGKeyArray,
    model: Model,
    lattice: str | Sequence[int] | None = None,
    n: int = 1024,
    *,
    batch: int | None = None,
    observables: Observables = None,
    precision: Precision = "double",
    progress: Progress = None,
) -> Samples:
    """Draw `n` samples and estimate the ESS, ln Z, the plaquette and any other `observables`.

    Fields are dropped once measured: `Stream`, given the same arguments, yields the same ones.
    An observable may be an array, or complex. `progress` is called with the number of samples so
    far, in place of the bar that a terminal or a notebook shows. Samples that do not support their
    errors raise a `StatisticsWarning`.
    """
    options = Options(lattice, n, batch, observables, precision, progress)
    stream = MeasuringStream(key, model, options)
    return stream.samples(stream.table())


def sample_prior(
    key: PRNGKeyArray,
    prior: Prior,
    lattice: str | Sequence[int],
    n: int = 100,
    *,
    batch: int | None = None,
    observables: Observables = None,
    precision: Precision = "double",
    progress: Progress = None,
    start: Field | None = None,
) -> dict[str, Estimate]:
    """The plaquette and other `observables` in the prior itself: a conventional ensemble.

    The options are those of `sample`. The errors allow for the autocorrelation of its chains and
    the spread between them. Chains that do not support their errors raise a `StatisticsWarning`.
    With a field as `start`, the thermalisation begins there, and by default there is one chain.
    """
    options = Options(lattice, n, batch, observables, precision, progress, start)
    stream = MeasuringStream(key, without_flow(prior), options)
    return stream.means(stream.table())


@dataclass(frozen=True, eq=False)
class Options:
    """What every way of drawing samples takes. `sample` and `sample_prior` explain each."""

    lattice: str | Sequence[int] | None
    n: int
    batch: int | None = None
    observables: Observables = None
    precision: Precision = "double"
    progress: Progress = None
    start: Field | None = None


class MeasuringStream(Stream):
    """A stream that measures all that the analysis needs, and analyses the table of its samples.

    With `cut_loops` its observables are not told of an open boundary, as in the oldest jobs.
    """

    def __init__(
        self, key: PRNGKeyArray, model: Model, options: Options, *, cut_loops: bool = False
    ) -> None:
        n = options.n
        if n < 2:
            raise InputError(f"errors need two or more samples, not {n}")
        levels = model.flow.levels if isinstance(model.flow, StochasticFlow) else 0
        check_host_memory(
            n * (1 + levels) * _BYTES_PER_SAMPLE, f"keeping the weights of {n} samples"
        )
        if taken := _RESERVED & set(options.observables or ()):
            raise InputError(f"an observable cannot be called {taken.pop()!r}: choose another name")
        self.target = Action.of(model.action)
        self._options = options
        self._cut_loops = cut_loops
        super().__init__(
            key,
            model,
            options.lattice,
            n,
            batch=options.batch,
            observables=self._observables_of(self.target),
            precision=options.precision,
            start=options.start,
        )

    def table(self) -> Table:
        """Draw all samples, keeping the numbers and dropping the fields."""
        parts = []
        with self.reporting() as report:
            for drawn in batches(self):
                parts.append(drawn.in_double_precision())
                report(drawn.done)
        return joined(parts)

    @contextlib.contextmanager
    def reporting(self) -> Iterator[Callable[[int], object]]:
        """The caller's own `progress`, or else a bar."""
        if self._options.progress:
            yield self._options.progress
            return
        waiting = "compiling and thermalising" if self.source.runs_chains else "compiling"
        with progress_bar("sampling", waiting) as update:
            yield lambda done: update(done, self.n)

    def means(self, table: Table) -> dict[str, Estimate]:
        found = means(self._completed(table))
        raise_warnings(warnings_of(found), stacklevel=4)
        return found

    def samples(self, table: Table) -> Samples:
        flow = self.sampler.model.flow
        return analyse_samples(
            jax.random.split(self.key, 3)[2],
            self._completed(table),
            self.lattice,
            has_chains=bool(self.chains),
            log_z_is_ratio=not self.source.prior.normalised,
            seconds_per_sample=self.seconds / max(self.drawn, 1),
            compile_seconds=self.compile_seconds,
            fractions=fractions(flow) if isinstance(flow, StochasticFlow) else None,
        )

    def _completed(self, table: Table) -> Table:
        """With any stored weights scaled to a mean of 1, and the columns that others give."""
        table = table._replace(log_weights=table.log_weights - self.source.log_mean_weight)
        reference = flow_reference(self.sampler.observables)
        return with_susceptibility(table, len(self.lattice), reference)

    def _observables_of(self, action: Action) -> dict[str, FieldFunction]:
        """The observables and the plaquette, told of any open boundary that this action has."""
        open_time = action.open_time and not self._cut_loops
        wanted = {"plaquette": plaquette, **(self._options.observables or {})}
        return {name: with_boundary(function, open_time) for name, function in wanted.items()}

    def _by_products(self, keys: PRNGKeyArray, start: Field, u: Field) -> dict[str, Array]:
        is_watched = self.source.runs_chains and self._has_cheap_charge
        return {WATCHED: observe(topological_charge, u)} if is_watched else {}

    @property
    def _has_cheap_charge(self) -> bool:
        """Whether the charge is a whole number with no smoothing, as for periodic U(1) in 2D."""
        is_open = self.target.open_time or self.source.action.open_time
        return not is_open and len(self.lattice) == 2 and self.source.prior.group.n == 1
