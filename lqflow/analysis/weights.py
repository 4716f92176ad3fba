"""Estimates from importance weights."""

import functools
import math
from typing import Any

import numpy as np
import scipy.special
from numpy.typing import ArrayLike

from lqflow.analysis import doubts
from lqflow.analysis.estimates import Estimate, Values, checked, propagated, revised, with_samples
from lqflow.analysis.history import Chains, History, Series
from lqflow.errors import InputError

_HEAVIEST_TAIL = 0.7
_FEWEST_EFFECTIVE = 20


def _normalised(log_weights: Series) -> Series:
    scaled = np.exp(log_weights - log_weights.max())
    return scaled / scaled.mean()


def _log_ess_fluctuations(w: Series) -> Series:
    return 2 * w - w**2 / np.mean(w**2)


class Weights:
    """Importance weights, given as logarithms, and the estimates that follow from them.

    Errors are propagated linearly. `chains` and `warn` are as in `estimate`. All estimates from
    weights that are `uneven` have a warning.
    """

    def __init__(self, log_weights: ArrayLike, chains: Chains = None, *, warn: bool = True) -> None:
        self._log = checked(log_weights, "the log-weights")
        if self._log.ndim != 1 or np.iscomplexobj(self._log):
            raise InputError("the log-weights must be a list of real numbers")
        self._history, self._warn = History(len(self._log), chains), warn
        self._w = _normalised(self._log)
        self._log_mean = float(self._log.max() - np.log(self._w.max()))

    def _with_error(
        self, value: Any, fluctuations: Values, *, exact: bool = True, typical: Series | None = None
    ) -> Estimate:
        found = propagated(value, fluctuations, self._history, exact=exact)
        if typical is not None:
            least = float(typical.std(ddof=1)) * math.sqrt(2 * found.tau_int / len(typical))
            found = revised(found, error=max(found.error, least))
        if self.uneven:
            found = revised(found, warnings=(self._unevenness,))
        doubts.announce(found.warnings if self._warn else (), stacklevel=4)
        return found

    @functools.cached_property
    def _typical(self) -> Series:
        """Log-normal weights as wide as these, or as their upper half.

        A run that happens to lack large weights also lacks the sign of it, and its error would
        be too small just when it is furthest off. So these set a floor.
        """
        upper = 2 * np.mean(np.maximum(self._log - np.median(self._log), 0) ** 2)
        n, variance = len(self._log), max(upper, self._log.var(ddof=1))
        width = math.sqrt(variance * (1 + math.sqrt(2 / n)))  # with its own error added
        return _normalised(width * scipy.special.ndtri((np.arange(n) + 0.5) / n))

    @property
    def log_z(self) -> Estimate:
        """The logarithm of the mean weight."""
        return self._with_error(self._log_mean, self._w)

    @property
    def ess(self) -> Estimate:
        """The effective sample size as a fraction, ⟨w⟩² / ⟨w²⟩."""
        ess = 1 / np.mean(self._w**2)
        seen, typical = (ess * _log_ess_fluctuations(w) for w in (self._w, self._typical))
        return self._with_error(ess, seen, typical=typical)

    @property
    def log_variance(self) -> Estimate:
        """The variance of log w."""
        squares = (self._log - self._log.mean()) ** 2
        return self._with_error(self._log.var(ddof=1), squares)

    def mean(self, values: ArrayLike) -> Estimate:
        """The reweighted mean ⟨w O⟩ / ⟨w⟩ of an observable, which may be an array or complex."""
        value, fluctuations = self._mean(values)
        samples = checked(values, "the observable's values")
        series = samples.reshape(len(self._w), -1)
        if series.shape[1] > 1 or np.iscomplexobj(series):
            return with_samples(self._with_error(value, fluctuations, exact=False), samples)
        # The weights would hide that the observable itself stands still.
        frozen = doubts.rarely_moves(series[:, 0], self._history)
        doubts.announce([doubts.FROZEN] * (frozen and self._warn))
        found = revised(self._with_error(value, fluctuations), [doubts.FROZEN] * frozen)
        return with_samples(found, samples)

    def shift(self, values: ArrayLike, unweighted: ArrayLike) -> Estimate:
        """`mean(values)` minus the plain mean of `unweighted`, with their correlation."""
        return difference(self, values, Weights(np.zeros(len(self._w))), unweighted)

    def _mean(self, values: ArrayLike) -> tuple[Any, Values]:
        series = checked(values, "the observable's values")
        if len(series) != len(self._w):
            raise InputError(f"there are {len(series)} values for {len(self._w)} weights")
        w = self._w.reshape(-1, *[1] * (series.ndim - 1))
        # From the first sample, so that an entry that never changes has no fluctuation at all.
        offset = np.mean(w * (series - series[0]), 0)
        return series[0] + offset, w * (series - series[0] - offset)

    @property
    def uneven(self) -> bool:
        """Whether the weights are too uneven for their errors to be trusted.

        An error rests on ⟨w²⟩. That is out of reach when the largest weights fall off too slowly,
        when few samples carry it, or when those that would carry it have not been drawn.
        """
        n, squares = len(self._w), np.mean(self._w**2)
        tail = np.sort(self._log)[-int(min(n / 5, 3 * math.sqrt(n))) - 2 :]
        heavy = np.mean(tail[1:] - tail[0]) > _HEAVIEST_TAIL  # Hill's estimate of Pareto's k
        carriers = np.sum(self._w**2) ** 2 / np.sum(self._w**4)
        few = (carriers < 10 and squares > 2) or (n < _FEWEST_EFFECTIVE * squares and squares > 1.2)
        return bool(heavy or few or self._log.var(ddof=1) > math.log(n) / 6)

    @property
    def _unevenness(self) -> str:
        n = len(self._w)
        return (
            f"the weights are too uneven for the errors to be trusted: {n} samples count as "
            f"{n / np.mean(self._w**2):.1f}, and var(log w) is {self._log.var(ddof=1):.3g}. "
            "Draw more samples, train longer, or use a smaller lattice"
        )


def difference(after: Weights, new: ArrayLike, before: Weights, old: ArrayLike) -> Estimate:
    """`after.mean(new)` minus `before.mean(old)`, for two weightings of the same samples."""
    (a, of_a), (b, of_b) = after._mean(new), before._mean(old)
    return after._with_error(a - b, of_a - of_b)


def log_z_ratio(after: Weights, before: Weights) -> Estimate:
    """`after.log_z` minus `before.log_z`, for two weightings of the same samples."""
    return after._with_error(after._log_mean - before._log_mean, after._w - before._w)


def ratio(weights: Weights, numerators: Series, denominators: Series) -> Estimate:
    """The ratio of two reweighted means."""
    (a, of_a), (b, of_b) = weights._mean(numerators), weights._mean(denominators)
    return weights._with_error(a / b, (of_a - a / b * of_b) / b)
