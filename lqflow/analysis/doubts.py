"""When samples do not support their errors, and what to do about it."""

import warnings
from collections.abc import Iterable

import numpy as np

from lqflow.analysis.history import History, Series, Spread
from lqflow.errors import StatisticsWarning

FEW = "there are too few samples for an error to be trusted. Take 10 or more"
FROZEN = (
    "the value never changed, or only a few times, so its error means little. If the chains are "
    "frozen, run far longer or use a sampler that moves it"
)
STUCK = (
    "the chains, or their halves, disagree more than their fluctuations allow, so they may be "
    "stuck. Run far longer, or use a sampler that mixes faster"
)
DRIFTING = "the chains are still drifting. Thermalise for longer, or leave out their first samples"
SHORT = (
    "the chains are too short: they hold fewer than 30 independent samples. Take more samples, or "
    "more updates between them"
)
FROZEN_CHARGE = (
    "the topological charge hardly moved, so the samples may miss sectors that count. Run far "
    "longer, open a boundary, or use a sampler that moves the charge, such as `lqflow temper`"
)
GAP = (
    "the ladder has a gap: between the couplings {:.3g} and {:.3g}, only {:.1%} of swaps are "
    "accepted. Use more replicas or a smaller defect, or thermalise for longer to tune the ladder"
)
NO_ROUND_TRIP = (
    "no replica made a round trip from the periodic end to the open one and back, so tempering "
    "cannot have moved the charge. Run far longer, or use more replicas"
)

_FEWEST, _FEWEST_EFFECTIVE, _FEWEST_EXCURSIONS = 10, 30, 8
_UNLIKELY = 5e-4
_LARGE_R_HAT = 1.2


def is_constant(values: Series) -> bool:
    return bool(np.ptp(values) <= 1e-13 * np.abs(values).max())


def ranks(values: Series) -> Series:
    """Tests on these are not misled by long tails. Equal values share a rank."""
    _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - counts / 2)[places]


def rarely_moves(values: Series, history: History) -> bool:
    """Whether most samples have one value, and there are only a few excursions from it."""
    away = history.in_order(values != np.median(values))
    excursions = away[0] + np.sum(away[1:] & ~away[:-1])
    return bool(away.mean() < 0.5 and excursions < _FEWEST_EXCURSIONS)


def diagnose(
    values: Series, history: History, spread: Spread, tests: int
) -> tuple[float | None, str | None]:
    """R̂, and the gravest doubt about the mean of values that vary, as one of so many `tests`."""
    if history.independent:
        rare = FROZEN if rarely_moves(values, history) else None
        return None, FEW if len(values) < _FEWEST else rare
    ranked, unlikely = ranks(values), _UNLIKELY / tests
    r_hat, chance = history.r_hat(ranked)
    if len(values) < _FEWEST_EFFECTIVE:
        return r_hat, SHORT
    doubts = {
        FROZEN: rarely_moves(values, history),
        DRIFTING: history.steadiness(ranked) < unlikely,
        STUCK: spread.agreement < unlikely or ((r_hat or 1) > _LARGE_R_HAT and chance < unlikely),
        SHORT: values.var(ddof=1) < _FEWEST_EFFECTIVE * spread.variance,
    }
    return r_hat, next((doubt for doubt, holds in doubts.items() if holds), None)


def announce(doubts: Iterable[str], stacklevel: int = 3) -> None:
    for doubt in doubts:
        warnings.warn(doubt, StatisticsWarning, stacklevel=stacklevel)
