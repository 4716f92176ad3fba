"""The error of a mean over Markov chains, by the Γ-method of Wolff (hep-lat/0306017).

Deviations are taken from the mean of all chains, so that the spread between them counts.
"""

import math
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.special
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from lqflow.errors import InputError

Series = Float[np.ndarray, " samples"]

Chains: TypeAlias = int | ArrayLike | None
"""None for independent samples, a number of chains that take turns, or each sample's chain."""

_WINDOW_FACTOR = 2.0  # Wolff's S
_NOTICEABLE, _ROUGH = 0.02, 10


class Spread(NamedTuple):
    """The variance of a mean, and the degrees of freedom behind it.

    `agreement` is the chance that whole chains would scatter as much as they do.
    """

    variance: float
    freedom: float
    agreement: float = 1.0
    windowed: bool = False

    @property
    def error(self) -> float:
        """A window is itself uncertain, so its error gets the width of Student's distribution."""
        widened = 1 + 2 / max(self.freedom - 2, _ROUGH) * self.windowed
        return math.sqrt(self.variance * widened)


class History:
    """Which of `n` samples follow one another. Within a chain they stand in order."""

    def __init__(self, n: int, chains: Chains = None) -> None:
        if chains is None:
            labels = np.arange(n)
        elif np.ndim(chains) == 0:
            if not (np.issubdtype(np.asarray(chains).dtype, np.integer) and np.min(chains) > 0):
                raise InputError(f"the number of chains is 1 or more, not {chains!r}")
            labels = np.arange(n) % np.asarray(chains)
        elif np.shape(chains) != (n,):
            raise InputError(f"{n} samples need {n} names of chains, not shape {np.shape(chains)}")
        else:
            labels = np.unique(np.asarray(chains), return_inverse=True)[1]
        self.labels: Int[np.ndarray, " samples"] = labels
        self.lengths = np.bincount(labels)
        self.steps = np.empty(n, int)
        starts = np.repeat(np.cumsum(self.lengths) - self.lengths, self.lengths)
        self.steps[np.argsort(labels, kind="stable")] = np.arange(n) - starts

    @property
    def independent(self) -> bool:
        return bool(self.lengths.max() == 1)

    def in_order(self, values: np.ndarray) -> np.ndarray:
        """The values, one chain after another."""
        return values[np.lexsort((self.steps, self.labels))]

    def spread(self, values: Series) -> Spread:
        n, deviations = len(values), values - values.mean()
        if self.independent or not deviations.any():
            return Spread(float(deviations @ deviations) / (n * (n - 1)), n - 1)
        found = self._summed_to_window(deviations)
        variance, freedom = found[:2]
        if (count := len(self.lengths)) == 1:
            return found
        # A slow mode of small amplitude escapes the window, but still sets the chains apart.
        sums = np.bincount(self.labels, deviations)
        between = float(sums @ sums) / (n * n - float(self.lengths @ self.lengths))
        agreement = float(scipy.special.fdtrc(count - 1, freedom, between / variance))
        if agreement < _NOTICEABLE or (freedom < _ROUGH and between > variance):
            return Spread(between, count - 1, agreement)
        return found._replace(agreement=agreement)

    def autocorrelation(self, values: Series) -> Series:
        """At each distance within a chain. It is 0 for values that never change."""
        covariances = np.divide(*self._lagged(values - values.mean()))
        return covariances / (covariances[0] or 1)

    def _lagged(self, deviations: Series) -> tuple[Series, Series]:
        """The sum of the products at each distance within a chain, and their number."""
        longest = int(self.lengths.max())
        padded = np.zeros((len(self.lengths), 2 * longest))
        padded[self.labels, self.steps] = deviations
        products = np.fft.irfft((np.abs(np.fft.rfft(padded)) ** 2).sum(0))[:longest]
        return products, np.cumsum(np.bincount(self.steps)[::-1])[::-1]

    def _summed_to_window(self, deviations: Series) -> Spread:
        n, longest = len(deviations), int(self.lengths.max())
        products, pairs = self._lagged(deviations)
        sums, counted = (2 * np.cumsum(each) - each[0] for each in (products, pairs))
        tau = np.maximum(sums / (2 * products[0]), 0.5 + 1e-12)
        decay, lags = _WINDOW_FACTOR / np.log((2 * tau + 1) / (2 * tau - 1)), np.arange(longest)
        enough = (lags > 0) & (np.exp(-lags / decay) * np.sqrt(lags * n) < decay)
        widest = max(int(np.searchsorted(counted, n * n / 2, "right")) - 1, 0)
        window = min(int(np.argmax(enough)) or longest - 1, widest)
        # Taking off the mean lowers each product by the variance of that mean.
        variance = 2 * tau[window] * products[0] / (n * n - counted[window])
        return Spread(float(variance), float(n * n / counted[window] - 1), 1, window < longest - 1)

    def r_hat(self, values: Series) -> tuple[float | None, float]:
        """Gelman and Rubin's R̂ over the halves of the chains, and its chance were they white."""
        kept = self.lengths[self.labels] >= 4
        if not kept.any():
            return None, 1.0
        halves = 2 * self.labels + (2 * self.steps >= self.lengths[self.labels])
        _, halves, sizes = np.unique(halves[kept], return_inverse=True, return_counts=True)
        means, freedom = np.bincount(halves, values[kept]) / sizes, len(halves) - len(sizes)
        within = float(((values[kept] - means[halves]) ** 2).sum()) / freedom
        between = float(sizes @ (means - values[kept].mean()) ** 2) / (len(sizes) - 1)
        if within <= 1e-24 * between:
            return (math.inf, 0.0) if between else (None, 1.0)
        chance = float(scipy.special.fdtrc(len(sizes) - 1, freedom, between / within))
        return math.sqrt(1 + (between / within - 1) / sizes.mean()), chance

    def steadiness(self, values: Series) -> float:
        """The chance that the first quarters of the chains would differ so much from the rest."""
        early = 4 * self.steps + 4 <= self.lengths[self.labels]
        if not early.any():
            return 1.0
        later = values[~early]
        variance, freedom, *_ = History(len(later), self.labels[~early]).spread(later)
        error = math.sqrt(variance * len(values) / early.sum())
        shift = abs(values[early].mean() - later.mean())
        return (
            float(2 * scipy.special.stdtr(freedom, -shift / error)) if error else float(not shift)
        )
