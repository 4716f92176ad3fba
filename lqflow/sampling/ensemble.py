"""Observables in a prior itself, with no flow."""

from collections.abc import Sequence

from jaxtyping import PRNGKeyArray

from lqflow.devices import Precision
from lqflow.flows.layer import Identity
from lqflow.sampling.measure import Observables, Progress, Table, measure, with_plaquette
from lqflow.sampling.model import Model
from lqflow.sampling.priors import Prior, check_prior
from lqflow.sampling.statistics import Estimate, estimate
from lqflow.sampling.stream import Stream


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
) -> dict[str, Estimate]:
    """The plaquette and other `observables` in the prior itself: a conventional ensemble.

    The options are those of `sample`. The errors include the autocorrelation of its chains.
    """
    model, wanted = without_flow(prior), with_plaquette(observables, n)
    stream = Stream(key, model, lattice, n, batch=batch, observables=wanted, precision=precision)
    return means(stream, measure(stream, progress))


def without_flow(prior: Prior) -> Model:
    check_prior(prior)
    return Model(Identity(), (), prior, prior._action)


def means(stream: Stream, table: Table) -> dict[str, Estimate]:
    return {name: estimate(series, stream.chains) for name, series in table.values.items()}
