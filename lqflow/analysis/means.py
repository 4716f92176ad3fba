"""The means of a table's columns, with the warnings that the sampler's behaviour calls for."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lqflow.analysis.columns import (
    ACCEPTANCE,
    LADDER,
    SOLVER_DIAGNOSTICS,
    SOLVER_FAILURES,
    STEP_SIZE,
    SWAPS,
    TRIPS,
    WATCHED,
    Table,
)
from lqflow.analysis.estimates import Estimate, Values, estimate, revised
from lqflow.analysis.history import Series
from lqflow.analysis.warnings import (
    DRIFTING,
    FROZEN,
    FROZEN_CHARGE,
    GAP,
    NO_ROUND_TRIP,
    SHORT,
    STUCK,
)
from lqflow.analysis.weights import Weights
from lqflow.errors import NOT_CONVERGED

_REJECTED = (
    "only {:.1%} of {} proposals were accepted, so the field hardly moves. HMC needs a smaller "
    "step: raise `steps` (--steps), or have it tuned with steps=None (--steps auto). Proposals "
    "from a flow need a better flow or a smaller lattice"
)
_FROZEN_UNDER_TEMPERING = (
    "the topological charge hardly moved within each replica, or too seldom for so short a run, so "
    "the samples may miss sectors that count. Run longer. If the charge never changes, let more in "
    "with a larger defect and more replicas"
)
_FAILED = "about {:.2g}% of the trajectories were rejected because " + NOT_CONVERGED
_HARMLESS_FAILURES = 0.01
_SYMPTOMS = {FROZEN, STUCK, SHORT, DRIFTING, FROZEN_CHARGE}
_LOW_ACCEPTANCE = 0.1
_FEWEST_DRAWS = 10
_GAP = 0.02

# Each chain tunes these for itself, so chains may well disagree in them.
_OF_EACH_CHAIN = {SWAPS, TRIPS, LADDER, STEP_SIZE, *SOLVER_DIAGNOSTICS}


def means(table: Table) -> dict[str, Estimate]:
    """The mean of each observable and diagnostic, with any weights. No warning is raised yet."""
    histories = table.histories
    weights = Weights(table.log_weights, histories, warn=False)

    def mean(values: Values) -> Estimate:
        if np.ptp(table.log_weights) > 0:
            return weights.mean(values)
        return estimate(values, histories, warn=False)

    of_sampler = charge_warnings(table.by_products.get(WATCHED), table) + _ladder_warnings(table)
    found = {name: revised(mean(values), of_sampler) for name, values in table.observables.items()}
    for name, values in table.diagnostics.items():
        if name in _OF_EACH_CHAIN:
            mean_of_chains = estimate(values, table.chains, warn=False)
            found[name] = revised(mean_of_chains, warnings=(), r_hat=None)
        else:
            # To accept all is no fault, nor is it that chains with steps of their own differ.
            harmless = [FROZEN, STUCK, SHORT] if STEP_SIZE in table.diagnostics else [FROZEN]
            found[name] = without(mean(values), harmless)
    found = _with_failed_solves(found, table)
    return {name: with_cause(each, table) for name, each in found.items()}


def _with_failed_solves(found: dict[str, Estimate], table: Table) -> dict[str, Estimate]:
    """The chains never visit a field whose solve fails. If those are many, any mean may be off."""
    rate = np.mean(table.diagnostics.get(SOLVER_FAILURES, 0.0))
    if rate == 0:
        return found
    names = [SOLVER_FAILURES, *(table.observables if rate > _HARMLESS_FAILURES else ())]
    return found | {name: revised(found[name], [_FAILED.format(100 * rate)]) for name in names}


class LadderMeans(NamedTuple):
    """The couplings of tempering's rungs, and the rate of swaps between each and the next."""

    couplings: Series
    swap_rates: Estimate
    round_trips: int


def split_off_ladder(
    found: dict[str, Estimate], n: int
) -> tuple[dict[str, Estimate], LadderMeans | None]:
    """The means of `n` samples without those of tempering's ladder, and any that describe it."""
    names = {SWAPS, LADDER, TRIPS}
    if not found.keys() >= names:
        return found, None
    ladder = LadderMeans(found[LADDER].value, found[SWAPS], round(found[TRIPS].value * n))
    return {name: each for name, each in found.items() if name not in names}, ladder


def without(found: Estimate, unwanted: Sequence[str] | set[str]) -> Estimate:
    return revised(found, warnings=tuple(w for w in found.warnings if w not in unwanted))


def with_cause(found: Estimate, table: Table) -> Estimate:
    """If nearly all proposals are rejected, that warning replaces those about its symptoms."""
    if ACCEPTANCE not in table.diagnostics or table.diagnostics[ACCEPTANCE].ndim > 1:
        return found
    accepted = table.diagnostics[ACCEPTANCE].real
    _, chains, lengths = np.unique(table.chains, return_inverse=True, return_counts=True)
    lowest = (np.bincount(chains, accepted) / lengths)[lengths >= _FEWEST_DRAWS].min(initial=1)
    if accepted.mean() < _LOW_ACCEPTANCE:
        cause = _REJECTED.format(accepted.mean(), "the")
    elif lowest == 0:
        cause = _REJECTED.format(lowest, "one chain's")
    else:
        return found
    # A long chain can have sound errors at a low acceptance.
    if not (_SYMPTOMS & set(found.warnings)):
        return found
    return revised(without(found, _SYMPTOMS), [cause])


def charge_warnings(charges: Series | None, table: Table) -> list[str]:
    """Any observable may depend on the sector, and can look calm while the charge stands still."""
    if charges is None:
        return []
    found = estimate(charges, table.histories, warn=False)
    slow = found.tau_int > 2 or FROZEN in found.warnings
    if not (found.warnings and slow):
        return []
    return [FROZEN_CHARGE if table.replicas is None else _FROZEN_UNDER_TEMPERING]


def _ladder_warnings(table: Table) -> list[str]:
    if not table.diagnostics.keys() >= {SWAPS, LADDER, TRIPS}:
        return []
    rates = table.diagnostics[SWAPS].mean(0)
    ladder = table.diagnostics[LADDER].mean(0)
    worst = int(rates.argmin())
    found = []
    if rates[worst] < _GAP:
        found.append(GAP.format(ladder[worst], ladder[worst + 1], rates[worst]))
    if not table.diagnostics[TRIPS].any():
        found.append(NO_ROUND_TRIP)
    return found
