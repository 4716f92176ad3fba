"""What the analysis must know of samples that come from tempering."""

from collections.abc import Mapping

from lqflow.analysis import doubts
from lqflow.analysis.estimates import Values
from lqflow.analysis.history import Chains, History
from lqflow.models.tempering import LADDER, REPLICA, SWAPS, TRIPS

COLUMNS = {SWAPS, LADDER, TRIPS, REPLICA}
_GAP = 0.02


def is_tempered(values: Mapping[str, object]) -> bool:
    """A table that was read without its job has a column for each entry of an array."""
    return {name.partition("[")[0] for name in values} >= COLUMNS


def by_replica(values: Mapping[str, Values], chains: Chains) -> Chains:
    """Each replica as a chain of its own.

    Replicas with different charges take turns at the periodic end, so the charge seems to move
    even if each is frozen. In the order of the samples, that slow mode is too faint to be seen.
    """
    if not is_tempered(values):
        return chains
    replicas = values[REPLICA].astype(int)
    return History(len(replicas), chains).labels * (replicas.max(initial=0) + 1) + replicas


def ladder_doubts(values: Mapping[str, Values]) -> list[str]:
    if not is_tempered(values):
        return []
    rates, ladder = values[SWAPS].mean(0), values[LADDER].mean(0)
    k, found = int(rates.argmin()), [] if values[TRIPS].any() else [doubts.NO_ROUND_TRIP]
    if rates[k] < _GAP:
        found.insert(0, doubts.GAP.format(ladder[k], ladder[k + 1], rates[k]))
    return found
