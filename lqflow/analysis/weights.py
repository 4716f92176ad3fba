"""Estimates from importance weights."""

import functools
import math
from typing import Any

import numpy as np
import scipy.special
from jaxtyping import Float
from numpy.typing import ArrayLike

from lqflow.analysis.estimates import Estimate, Values, checked, propagated, revised, with_samples
from lqflow.analysis.history import Chains, History, Series
from lqflow.analysis.warnings import FROZEN, raise_warnings, rarely_moves
from lqflow.errors import InputError

_HEAVIEST_TAIL = 0.7  # the largest Pareto k of the weights
_FEWEST_EFFECTIVE = 20
_FEWEST_CARRIERS = 10  # of ⟨w²⟩
_CLEAR_SKEWNESS = 0.5
_FEWEST_FOR_TAIL = 400
_MOST_NOISE = 1.0

TOO_NOISY = (
    "the random sources add more than 1 to var(log w), so the two parts of that variance cannot be "
    "told apart. Take more sources (--sources), or on a small lattice the exact determinant"
)


def _normalised(log_weights: Series) -> Series:
    """The weights, divided by their mean."""
    scaled = np.exp(log_weights - log_weights.max())
    return scaled / scaled.mean()


def _log_ess_fluctuations(w: Series) -> Series:
    """To first order, ln ESS fluctuates as the mean of these numbers does."""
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
        self._history = History(len(self._log), chains)
        self._warn = warn
        self._w = _normalised(self._log)
        self._log_mean = float(self._log.max() - np.log(self._w.max()))

    def _with_error(
        self, value: Any, fluctuations: Values, *, exact: bool = True, typical: Series | None = None
    ) -> Estimate:
        """The estimate of a value. Its error is at least that of the `typical` fluctuations."""
        found = propagated(value, fluctuations, self._history, exact=exact)
        if typical is not None:
            least = float(typical.std(ddof=1)) * math.sqrt(2 * found.tau_int / len(typical))
            found = revised(found, error=max(found.error, least))
        if self.uneven:
            found = revised(found, warnings=(self._unevenness,))
        if self._warn:
            raise_warnings(found.warnings, stacklevel=4)
        return found

    @functools.cached_property
    def _typical(self) -> Series:
        """Log-normal weights that are as wide as these, or as their upper half if that is wider.

        A run that happens to draw no large weights has no sign that they exist, so its error would
        be too small just when it is furthest off. These weights set a floor for the error.
        """
        n = len(self._log)
        variance_of_upper_half = 2 * np.mean(np.maximum(self._log - np.median(self._log), 0) ** 2)
        variance = self._variance_of_upper_tail or max(
            variance_of_upper_half, self._log.var(ddof=1)
        )
        width = math.sqrt(variance * (1 + math.sqrt(2 / n)))  # with its own error added
        return _normalised(width * scipy.special.ndtri((np.arange(n) + 0.5) / n))

    @functools.cached_property
    def _variance_of_upper_tail(self) -> float | None:
        """If log w has a long tail below, the variance of a Gaussian that is as wide above.

        The zeros of a determinant give such a tail. Its tiny weights do no harm to any mean, and
        yet they make up most of var(log w).
        """
        n = len(self._log)
        deviations = self._log - self._log.mean()
        least_skewness = _CLEAR_SKEWNESS + 4 * math.sqrt(6 / n)
        if (
            n < _FEWEST_FOR_TAIL
            or not -np.mean(deviations**3) > least_skewness * deviations.std() ** 3
        ):
            return None
        # Quantiles in units of a Gaussian's width, out to where few samples are left.
        sigmas = np.linspace(0.5, -scipy.special.ndtri(_FEWEST_CARRIERS / n), 4)
        quantiles = np.quantile(self._log, scipy.special.ndtr(sigmas))
        slopes = (quantiles[1:] - quantiles[0]) / (sigmas[1:] - sigmas[0])
        return float(slopes.max() ** 2)

    @property
    def log_z(self) -> Estimate:
        """The logarithm of the mean weight."""
        return self._with_error(self._log_mean, self._w)

    @property
    def ess(self) -> Estimate:
        """The effective sample size as a fraction, ⟨w⟩² / ⟨w²⟩."""
        ess = 1 / np.mean(self._w**2)
        seen = ess * _log_ess_fluctuations(self._w)
        typical = ess * _log_ess_fluctuations(self._typical)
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
        found = self._with_error(value, fluctuations)
        # The weights fluctuate, and would hide that the observable itself stands still.
        if rarely_moves(series[:, 0], self._history):
            if self._warn and FROZEN not in found.warnings:
                raise_warnings([FROZEN])
            found = revised(found, [FROZEN])
        return with_samples(found, samples)

    def shift(self, values: ArrayLike, unweighted: ArrayLike) -> Estimate:
        """`mean(values)` minus the plain mean of `unweighted`, with their correlation."""
        return difference(self, values, Weights(np.zeros(len(self._w))), unweighted)

    def _mean(self, values: ArrayLike) -> tuple[Any, Values]:
        """The reweighted mean, and each sample's share in its fluctuation."""
        series = checked(values, "the observable's values")
        if len(series) != len(self._w):
            raise InputError(f"there are {len(series)} values for {len(self._w)} weights")
        w = self._w.reshape(-1, *[1] * (series.ndim - 1))
        # Measured from the first sample, an entry that never changes has no fluctuation at all.
        offset = np.mean(w * (series - series[0]), 0)
        return series[0] + offset, w * (series - series[0] - offset)

    @property
    def uneven(self) -> bool:
        """Whether the weights are too uneven for their errors to be trusted.

        An error needs an estimate of ⟨w²⟩. There is none if the largest weights fall off too
        slowly, if a few samples make up ⟨w²⟩, or if log w is so wide that the samples which would
        make it up have not been drawn.
        """
        n = len(self._w)
        mean_square = np.mean(self._w**2)
        tail_length = int(min(n / 5, 3 * math.sqrt(n))) + 2
        tail = np.sort(self._log)[-tail_length:]
        pareto_k = np.mean(tail[1:] - tail[0])  # Hill's estimate
        carriers = np.sum(self._w**2) ** 2 / np.sum(self._w**4)
        # Nearly equal weights are not to blame if the samples are few.
        few_carriers = carriers < _FEWEST_CARRIERS and mean_square > 2
        few_effective = n < _FEWEST_EFFECTIVE * mean_square and mean_square > 1.2
        too_wide = (self._variance_of_upper_tail or self._log.var(ddof=1)) > math.log(n) / 6
        return bool(pareto_k > _HEAVIEST_TAIL or few_carriers or few_effective or too_wide)

    @property
    def _unevenness(self) -> str:
        n = len(self._w)
        variance = self._log.var(ddof=1)
        # The samples that are needed grow as exp(6 var(log w)): at 3, they are 66 million.
        can_help = (self._variance_of_upper_tail or variance) < 3
        more_samples = "Draw more samples, or" if can_help else "More samples will hardly help:"
        return (
            f"the weights are too uneven for the errors to be trusted: {n} samples count as "
            f"{n / np.mean(self._w**2):.1f}, and var(log w) is {variance:.3g}. {more_samples} "
            "bring the samples closer to the target, with a smaller step in the couplings, a "
            "smaller lattice, or a flow that has more training or more levels"
        )


def difference(after: Weights, new: ArrayLike, before: Weights, old: ArrayLike) -> Estimate:
    """`after.mean(new)` minus `before.mean(old)`, for two weightings of the same samples."""
    new_mean, new_fluctuations = after._mean(new)
    old_mean, old_fluctuations = before._mean(old)
    return after._with_error(new_mean - old_mean, new_fluctuations - old_fluctuations)


def log_z_ratio(after: Weights, before: Weights) -> Estimate:
    """`after.log_z` minus `before.log_z`, for two weightings of the same samples."""
    return after._with_error(after._log_mean - before._log_mean, after._w - before._w)


def log_z_of_each(log_weights: Float[np.ndarray, "samples k"], chains: Chains) -> Estimate:
    """`Weights.log_z` for several weightings of the same samples, as one array."""
    each = [Weights(column, chains, warn=False) for column in log_weights.T]
    values = np.array([weights._log_mean for weights in each])
    fluctuations = np.stack([weights._w for weights in each], 1)
    found = propagated(values, fluctuations, each[0]._history, exact=True)
    uneven = next((weights for weights in each if weights.uneven), None)
    return revised(found, warnings=(uneven._unevenness,)) if uneven else found


def noise_and_rest(
    weights: Weights, noise: Series | None
) -> tuple[Estimate | None, Estimate | None]:
    """The two parts of var(log w), from an estimate of the variance of each sample's own noise."""
    if noise is None:
        return None, None
    squares = (weights._log - weights._log.mean()) ** 2
    of_noise = weights._with_error(noise.mean(), noise)
    rest = weights._with_error(weights._log.var(ddof=1) - noise.mean(), squares - noise)
    if noise.mean() <= _MOST_NOISE:
        return of_noise, rest
    return revised(of_noise, warnings=(TOO_NOISY,)), revised(rest, warnings=(TOO_NOISY,))


def noise_warnings(*noises: Estimate | None) -> tuple[str, ...]:
    return (TOO_NOISY,) if any(each and TOO_NOISY in each.warnings for each in noises) else ()


def ratio(weights: Weights, numerators: Series, denominators: Series) -> Estimate:
    """The ratio of two reweighted means."""
    top, top_fluctuations = weights._mean(numerators)
    bottom, bottom_fluctuations = weights._mean(denominators)
    value = top / bottom
    return weights._with_error(value, (top_fluctuations - value * bottom_fluctuations) / bottom)
