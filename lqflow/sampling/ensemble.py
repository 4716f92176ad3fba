"""Observables in a prior itself, with no flow."""

from collections.abc import Sequence

from jaxtyping import PRNGKeyArray

from lqflow.analysis.doubts import announce
from lqflow.analysis.estimates import Estimate, warnings_of
from lqflow.devices import Precision
from lqflow.flows.layer import Identity
from lqflow.sampling.measure import Observables, Progress, Table, means, measure, measuring_stream
from lqflow.sampling.model import Model
from lqflow.sampling.priors import Prior, check_prior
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

    The options are those of `sample`. The errors allow for the autocorrelation of its chains and
    the spread between them. Chains that do not support their errors raise a `StatisticsWarning`.
    """
    stream = measuring_stream(key, without_flow(prior), lattice, n, batch, observables, precision)
    return ensemble_means(stream, measure(stream, progress))


def without_flow(prior: Prior) -> Model:
    check_prior(prior)
    return Model(Identity(), (), prior, prior._action)


def ensemble_means(stream: Stream, table: Table) -> dict[str, Estimate]:
    found = means(table.values, table.log_weights, stream._history)
    announce(warnings_of(found), stacklevel=4)
    return found
