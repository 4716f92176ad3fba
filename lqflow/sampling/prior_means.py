"""Observables in a prior itself, with no flow."""

from collections.abc import Sequence

from jaxtyping import PRNGKeyArray

from lqflow.analysis.doubts import announce
from lqflow.analysis.estimates import Estimate, warnings_of
from lqflow.flows.layer import Identity
from lqflow.lattice.geometry import Field
from lqflow.models.model import Model
from lqflow.models.priors import Prior, check_prior
from lqflow.runtime.precision import Precision
from lqflow.sampling.measurements import (
    Observables,
    Progress,
    Table,
    means,
    measure,
    measuring_source,
)
from lqflow.sampling.source import Source
from lqflow.sampling.susceptibility import with_susceptibility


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
    model = without_flow(prior)
    source = measuring_source(key, model, lattice, n, batch, observables, precision, start=start)
    return ensemble_means(source, measure(source, progress))


def without_flow(prior: Prior) -> Model:
    check_prior(prior)
    return Model(Identity(), (), prior, prior.as_action())


def ensemble_means(source: Source, table: Table) -> dict[str, Estimate]:
    values = with_susceptibility(table.values, table.log_weights, len(source.lattice))
    found = means(values, table.log_weights, source.history_chains)
    announce(warnings_of(found), stacklevel=4)
    return found
