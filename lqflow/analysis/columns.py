"""The numbers that are kept of each sample, sorted by their roles."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int
from numpy.typing import ArrayLike

from lqflow.analysis.estimates import Values
from lqflow.analysis.history import History, Series

# The diagnostics that lqflow's own samplers report.
ACCEPTANCE = "acceptance"
EXP_MINUS_DH = "exp_minus_dh"
STEP_SIZE = "step_size"
SOLVER_ITERATIONS = "solver_iterations"
SOLVER_FAILURES = "solver_failures"
REVERSIBILITY = "reversibility"
FORCE_EVALUATIONS = "force_evaluations"
FORCE_SIZE = "force_size"
SWAPS = "swap_acceptance"
TRIPS = "round_trip_rate"
LADDER = "ladder"

SOLVER_DIAGNOSTICS = {
    SOLVER_ITERATIONS,
    SOLVER_FAILURES,
    REVERSIBILITY,
    FORCE_EVALUATIONS,
    FORCE_SIZE,
}

REPLICA = "replica"
"""The label that says which replica of a ladder a sample comes from."""

# The by-products. The first shows whether the topological charge moves. The others are of stored
# fields before a flow: the two sides of a Schwinger-Dyson identity, the log-weight of plain
# reweighting, and the ending that an observable's name gets.
WATCHED = "watched_charge"
CURVATURE = "action_curvature"
FORCE = "action_force_squared"
PLAIN_WEIGHT = "log_weight_without_flow"
BEFORE = "_before"

# These by-products estimate the variance of a log-weight that is itself a noisy estimate.
NOISE = "log_weight_noise"
PLAIN_NOISE = "log_weight_noise_without_flow"

BY_LEVEL = "log_weight_at_level"
"""The by-product with the log-weights after each level of a stochastic flow."""

# The two operators of a correlator, and as by-products the terms of a flow for its source: F·∇O, R,
# F·∇R for the flow at the other end, and a second estimate of an R that is noisy.
SOURCE = "source"
OBSERVABLE = "observable"
CONTACT = "contact"
REMAINDER = "remainder"
SECOND_CONTACT = "second_contact"
SECOND_REMAINDER = "second_remainder"


class Table(NamedTuple):
    """Each array has a first axis over the samples.

    `observables` are functions of the field, and `diagnostics` describe the sampler. `by_products`
    serve the analysis, and have no means of their own. `chains` and, under tempering, `replicas`
    label where each sample comes from. An independent sample is a chain of its own.
    """

    log_weights: Series
    lipschitz: Series
    chains: Int[np.ndarray, " samples"]
    replicas: Series | None
    observables: dict[str, Values]
    diagnostics: dict[str, Values]
    by_products: dict[str, Values]

    @classmethod
    def of(
        cls,
        log_weights: Series | None,
        chains: ArrayLike,
        observables: dict[str, Values],
        *,
        tempered: bool = False,
    ) -> "Table":
        """The table of stored fields. If they are `tempered`, their `chains` are the replicas."""
        labels = np.asarray(chains)
        zeros = np.zeros(len(labels))
        logs = zeros if log_weights is None else log_weights
        return cls(logs, zeros, labels, zeros if tempered else None, observables, {}, {})

    def select(self, rows: Any) -> "Table":
        return jax.tree.map(lambda values: values[rows], self)

    @property
    def histories(self) -> Int[np.ndarray, " samples"]:
        """The chain of each sample, with each replica as a chain of its own.

        Replicas with different charges take turns at the periodic end, so the charge seems to move
        even if each is frozen. In the order of the samples, that slow mode is too faint to be seen.
        """
        if self.replicas is None:
            return self.chains
        replicas = self.replicas.astype(int)
        ladders = History(len(replicas), self.chains).labels
        return ladders * (replicas.max(initial=0) + 1) + replicas


def joined(parts: list[Table]) -> Table:
    return jax.tree.map(lambda *values: np.concatenate(values), *parts)
