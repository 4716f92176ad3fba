"""Reweighting across several ensembles (Shirts and Chodera, arXiv:0801.1426).

In lattice gauge theory this is the multi-histogram method of Ferrenberg and Swendsen, without bins.
The errors follow from the linear change of its equations with each sample, so each ensemble's
chains and autocorrelation count.
"""

import functools
import operator
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
import scipy.optimize
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy.special import logsumexp, softmax

from lqflow.analysis.estimates import (
    Estimate,
    Values,
    agrees,
    checked,
    history_of,
    propagated,
    revised,
)
from lqflow.analysis.history import Series
from lqflow.analysis.warnings import raise_warnings
from lqflow.errors import InputError

Columns = Mapping[str, Values]
"""The observables by name, each with a first axis over samples."""

_FEWEST_SHARED = 5
_FEWEST_CARRIERS = 10  # of ⟨w²⟩, which an error needs
_TOLERANCE = 1e-6  # in samples

_LITTLE_OVERLAP = (
    "the ensembles overlap too little for the errors to be trusted: they share only {:.1f} "
    "independent samples. Add ensembles between them, or draw more samples"
)
_OTHER_ACTION = (
    "the ensemble at {} does not follow this action, so all results are wrong. The action must be "
    "the total S of each sample, with its sign and its factor of the volume"
)
_TOO_FAR = (
    "the ensembles have too few independent samples near {} for the error to be trusted. Add an "
    "ensemble there, or draw more samples"
)


class MBAR:
    """Several ensembles as one, which gives means and ln Z at any coupling in their range.

    `ensembles` maps each coupling to the means of its ensemble, as `sample_prior`, `measure_files`
    or `estimate` give them. `action(coupling, samples)` is S on each sample, from a dict with the
    values of those observables. A coupling is a number, or a tuple of several. Estimates that rest
    on too few samples have warnings, and unless `warn` is false they raise them.
    """

    def __init__(
        self,
        ensembles: Mapping[Hashable, Mapping[str, Estimate]],
        action: Callable[[Any, Columns], ArrayLike],
        *,
        warn: bool = True,
    ) -> None:
        if not (isinstance(ensembles, Mapping) and ensembles):
            raise InputError("the ensembles are a dict with the means at each coupling")
        if not callable(action):
            raise InputError(f"the action is a function of a coupling and samples, not {action!r}")
        columns = [_plain_samples(coupling, each) for coupling, each in ensembles.items()]
        names = set.intersection(*map(set, columns))
        if not names:
            raise InputError("the ensembles have no observable in common")
        self._samples = {name: np.concatenate([each[name] for each in columns]) for name in names}
        self._histories = [history_of(each[min(names)]) for each in ensembles.values()]
        self._counts = np.array([len(each.labels) for each in self._histories])
        self._action = action
        self._warn = warn

        actions = np.stack([self._action_at(coupling) for coupling in ensembles], 1)
        logs = np.log(self._counts) - actions
        logs += _free_energies(logs, self._counts)
        self._log_density = logsumexp(logs, 1)
        self._shares = softmax(logs, 1)
        shared = np.linalg.eigvalsh(_hessian(self._shares)).min(initial=np.inf)
        if not shared > _TOLERANCE:
            raise InputError("the ensembles do not overlap at all: add ensembles between them")

        # The shares follow the part of the action that changes, which is often its slowest.
        slow = self._of_each_ensemble(self._shares)
        self._spacing = 2 * max(np.max(each.tau_int) for each in slow)
        self._warnings = [text for each in slow for text in each.warnings]
        if shared < _FEWEST_SHARED * self._spacing:
            self._warnings.append(_LITTLE_OVERLAP.format(shared / self._spacing))
        if misfits := self._misfits(list(ensembles), actions):
            self._warnings.append(_OTHER_ACTION.format(misfits[0]))

    def log_z(self, at: Any) -> Estimate:
        """ln Z at a coupling, less that of the first ensemble. A list of them gives an array."""

        def at_one(logs: Series) -> tuple[Any, Values]:
            return logsumexp(logs), softmax(logs)

        return self._estimate(at_one, at)

    def mean(self, observable: str | Callable[[Columns], ArrayLike], at: Any) -> Estimate:
        """The mean of an observable, or of a function of the samples. `at` is as in `log_z`."""
        if isinstance(observable, str):
            if observable not in self._samples:
                raise InputError(f"all ensembles have {sorted(self._samples)}, not {observable!r}")
            observable = operator.itemgetter(observable)
        values = self._for_each_sample(observable(self._samples), "the observable")

        def at_one(logs: Series) -> tuple[Any, Values]:
            weights = softmax(logs).reshape(-1, *[1] * (values.ndim - 1))
            mean = (weights * values).sum(0)
            return mean, weights * (values - mean)

        return self._estimate(at_one, at)

    def _estimate(self, at_one: Callable[[Series], tuple[Any, Values]], at: Any) -> Estimate:
        """`at_one` gives a value from the log-weights, and each sample's direct effect on it."""
        is_list = isinstance(at, list | range) or (np.ndim(at) and not isinstance(at, tuple))
        couplings = list(at) if is_list else [at]
        logs = [-self._action_at(coupling) - self._log_density for coupling in couplings]
        values, effects = zip(*map(at_one, logs), strict=True)
        value = np.stack(values) if is_list else values[0]
        direct = np.stack(effects, 1) if is_list else effects[0]

        # Each sample also moves the free energies, and with them all weights.
        shares = self._shares[:, 1:]
        columns = direct.reshape(len(direct), -1)
        through_energies = shares @ np.linalg.solve(_hessian(self._shares), shares.T @ columns)
        total = (columns + through_energies).reshape(direct.shape)
        counts = np.repeat(self._counts, self._counts).reshape(-1, *[1] * (total.ndim - 1))
        parts = self._of_each_ensemble(counts * total)

        warnings = list(self._warnings)
        far = [each for each, log in zip(couplings, logs, strict=True) if self._is_far(log)]
        if far:
            warnings.append(_TOO_FAR.format(far[0] if len(far) == 1 else f"{far[0]} and {far[-1]}"))
        # An ensemble far from the coupling adds almost nothing, and its few spikes are no fault.
        largest = max(parts, key=lambda each: np.abs(each.error).sum())
        parts = [revised(each, warnings=(*warnings, *largest.warnings)) for each in parts]
        found = value + functools.reduce(operator.add, parts)
        if self._warn:
            raise_warnings(found.warnings, stacklevel=4)
        return found

    def _of_each_ensemble(self, series: Values) -> list[Estimate]:
        """Estimates with the value 0, which fluctuate as the mean of each ensemble's part does."""
        parts = np.split(series, np.cumsum(self._counts)[:-1])
        zero = np.zeros_like(series[0])
        pairs = zip(parts, self._histories, strict=True)
        return [propagated(zero, part, history, exact=True) for part, history in pairs]

    def _misfits(
        self, couplings: list[Hashable], actions: Float[np.ndarray, "samples ensembles"]
    ) -> list[Hashable]:
        """The ensembles whose own mean of the change of the action is not that of all together."""
        change = actions[:, -1] - actions[:, 0]
        change -= change.mean()
        joint = change @ softmax(-actions - self._log_density[:, None], 0)
        parts = np.split(change, np.cumsum(self._counts)[:-1])
        found = zip(couplings, self._of_each_ensemble(change), parts, joint, strict=True)
        return [
            coupling
            for coupling, noise, own, mean in found
            if not agrees(noise, mean - own.mean(), len(own))
        ]

    def _is_far(self, logs: Series) -> bool:
        squares = softmax(2 * logs)
        return bool(1 / (squares @ squares) < _FEWEST_CARRIERS * self._spacing)

    def _action_at(self, coupling: Any) -> Series:
        try:
            values = self._for_each_sample(self._action(coupling, self._samples), "the action")
        except KeyError as error:
            raise InputError(f"all ensembles have {sorted(self._samples)}, not {error}") from None
        except TypeError as error:
            raise InputError(f"action(coupling, samples) fails at {coupling}: {error}") from error
        if values.ndim != 1 or np.iscomplexobj(values):
            raise InputError("the action must give one real number for each sample")
        return values

    def _for_each_sample(self, values: ArrayLike, name: str) -> Values:
        series = checked(values, f"the values of {name}")
        if len(series) != self._counts.sum():
            raise InputError(f"{name} gives {len(series)} values for {self._counts.sum()} samples")
        return series


def _plain_samples(coupling: Hashable, means: Mapping[str, Estimate]) -> dict[str, Values]:
    if not isinstance(means, Mapping) or not all(isinstance(e, Estimate) for e in means.values()):
        raise InputError(f"the ensemble at {coupling} must be a dict of estimates by name")
    found = {name: each.samples for name, each in means.items() if each.samples is not None}
    if len({len(samples) for samples in found.values()}) > 1:
        raise InputError(f"the means at {coupling} come from different numbers of samples")
    for name, samples in found.items():
        if np.abs(samples.mean(0) - means[name].value).max() > 1e-12 * np.abs(samples).max():
            raise InputError(f"the samples at {coupling} have weights, and MBAR takes plain chains")
    return found


def _hessian(shares: Float[np.ndarray, "samples ensembles"]) -> Float[np.ndarray, "others others"]:
    """By the free energies of all ensembles but the first. It counts the samples they share."""
    return (np.diag(shares.sum(0)) - shares.T @ shares)[1:, 1:]


def _free_energies(logs: Float[np.ndarray, "samples ensembles"], counts: np.ndarray) -> Series:
    """-ln Z of each ensemble, with 0 for the first. They minimise a convex function."""
    if len(counts) == 1:
        return np.zeros(1)
    # To first order a free energy is the mean action. This start also takes out large numbers.
    start = -logs.mean(0)
    centred = logs + start - (logs + start).mean(1, keepdims=True)

    def shares(free: Series) -> Float[np.ndarray, "samples ensembles"]:
        return softmax(centred + np.append(0, free), 1)

    def objective(free: Series) -> float:
        return logsumexp(centred + np.append(0, free), 1).sum() - counts[1:] @ free

    def gradient(free: Series) -> Series:
        return (shares(free).sum(0) - counts)[1:]

    def hessian(free: Series) -> Float[np.ndarray, "others others"]:
        return _hessian(shares(free))

    near = scipy.optimize.minimize(
        objective, np.zeros(len(counts) - 1), jac=gradient, hess=hessian, method="trust-exact"
    )
    # The objective has fewer digits than its gradient, which gives the last ones.
    found = scipy.optimize.root(gradient, near.x, jac=hessian).x
    if not np.abs(gradient(found)).max() < 1e3 * _TOLERANCE:
        raise InputError("the equations of MBAR have no solution: the ensembles hardly overlap")
    return start - start[0] + np.append(0, found)
