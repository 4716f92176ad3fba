"""Means with errors, from weighted or correlated samples."""

import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from lqflow.errors import InputError

Series = Float[np.ndarray, " samples"]

_SHORTEST_CHAIN = 8


@dataclass(frozen=True)
class Estimate:
    """A value, its standard error, and the τ_int in that error (1/2 for independent samples)."""

    value: float
    error: float
    tau_int: float = 0.5

    def __str__(self) -> str:
        if not (0 < self.error < math.inf):
            return f"{self.value:.6g} ± {self.error:g}"
        digits = min(max(1 - math.floor(math.log10(self.error)), 0), 15)
        return f"{self.value:.{digits}f} ± {self.error:.{digits}f}"


def _series(values: ArrayLike, name: str) -> Series:
    series = np.asarray(values, np.float64)
    if series.ndim != 1 or len(series) < 2:
        raise InputError(f"{name} must be a list of two or more numbers, not shape {series.shape}")
    if not np.isfinite(series).all():
        raise InputError(f"{name} must be finite, and {np.sum(~np.isfinite(series))} are not")
    return series


def estimate(values: ArrayLike, chains: int | None = None) -> Estimate:
    """The mean of samples that are independent, or that come in turn from `chains` Markov chains.

    Chains get their error and τ_int from the Γ-method of pyerrors.
    """
    series = _series(values, "the values")
    mean, n = float(series.mean()), len(series)
    naive = float(series.std(ddof=1)) / math.sqrt(n)
    if chains is None or naive == 0 or n <= chains:
        return Estimate(mean, naive)
    histories = [series[k::chains] for k in range(chains)]
    if len(histories[-1]) >= _SHORTEST_CHAIN:
        import pyerrors  # slow to import, and only chains need it

        observable = pyerrors.Obs(histories, [f"chain|r{k}" for k in range(chains)])
        observable.gamma_method()
        return Estimate(mean, float(observable.dvalue), float(observable.e_tauint["chain"]))
    if chains == 1:
        return Estimate(mean, naive)
    # Too short for the Γ-method, but whole chains are independent blocks.
    sums = np.array([(history - mean).sum() for history in histories])
    error = math.sqrt((sums**2).sum() * chains / (chains - 1)) / n
    return Estimate(mean, error, (error / naive) ** 2 / 2)


class Weights:
    """Importance weights, given as logarithms, and the estimates that follow from them.

    Errors are propagated linearly. `chains` is as in `estimate`.
    """

    def __init__(self, log_weights: ArrayLike, chains: int | None = None) -> None:
        self._log = _series(log_weights, "the log-weights")
        self._chains = chains
        scaled = np.exp(self._log - self._log.max())
        self._log_mean = float(np.log(scaled.mean()) + self._log.max())
        self._w = scaled / scaled.mean()

    def _with_error(self, value: float, fluctuations: Series) -> Estimate:
        spread = estimate(fluctuations, self._chains)
        return Estimate(float(value), spread.error, spread.tau_int)

    @property
    def log_z(self) -> Estimate:
        """The logarithm of the mean weight."""
        return self._with_error(self._log_mean, self._w)

    @property
    def ess(self) -> Estimate:
        """The effective sample size as a fraction, ⟨w⟩² / ⟨w²⟩."""
        ess = 1 / np.mean(self._w**2)
        return self._with_error(ess, ess * (2 * self._w - ess * self._w**2))

    @property
    def log_variance(self) -> Estimate:
        """The variance of log w."""
        squares = (self._log - self._log.mean()) ** 2
        return self._with_error(self._log.var(ddof=1), squares)

    def mean(self, values: ArrayLike) -> Estimate:
        """The reweighted mean ⟨w O⟩ / ⟨w⟩ of an observable."""
        series = _series(values, "the observable's values")
        if len(series) != len(self._w):
            raise InputError(f"there are {len(series)} values for {len(self._w)} weights")
        value = np.mean(self._w * series)
        return self._with_error(value, self._w * (series - value))

    def shift(self, values: ArrayLike, unweighted: ArrayLike) -> Estimate:
        """`mean(values)` minus the plain mean of `unweighted`, with their correlation."""
        after, before = self.mean(values).value, _series(unweighted, "the unweighted values")
        if len(before) != len(self._w):
            raise InputError(f"there are {len(before)} values for {len(self._w)} weights")
        fluctuations = self._w * (np.asarray(values) - after) - before
        return self._with_error(after - before.mean(), fluctuations)

    @property
    def uneven(self) -> bool:
        """Whether the weights are too uneven for their errors to be trusted.

        An error rests on ⟨w²⟩. That is out of reach when fewer than ten samples carry it, or when
        log w spreads so far that the samples that would carry it have not been drawn.
        """
        carriers = np.sum(self._w**2) ** 2 / np.sum(self._w**4)
        unseen = self._log.var(ddof=1) > math.log(len(self._w)) / 2
        return bool(unseen or (carriers < 10 and np.mean(self._w**2) > 2))
