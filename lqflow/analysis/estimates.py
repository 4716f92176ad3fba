"""Means with errors and diagnostics, of real or complex numbers or arrays."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Inexact
from numpy.typing import ArrayLike

from lqflow.analysis import doubts
from lqflow.analysis.history import Chains, History
from lqflow.errors import InputError

Values = Inexact[np.ndarray, "samples *shape"]


@dataclass(frozen=True)
class Estimate:
    """A value, its standard error, and the τ_int in that error (1/2 for independent samples).

    Chains also give `r_hat`, which is near 1 if they agree. `warnings` says why the error cannot
    be trusted, if that is so. For an array the first four are arrays, and indexing gives an entry.
    A complex value has the errors of its two parts in one complex `error`.
    """

    value: Any
    error: Any
    tau_int: Any = 0.5
    r_hat: Any = None
    warnings: tuple[str, ...] = ()

    def __str__(self) -> str:
        if np.ndim(self.value):
            return "[" + ", ".join(str(self[k]) for k in range(len(self.value))) + "]"
        if np.iscomplexobj(self.value):
            return f"({self.real}) + ({self.imag}) i"
        if not (0 < self.error < math.inf):
            return f"{self.value:.6g} ± {self.error:g}"
        digits = min(max(1 - math.floor(math.log10(self.error)), 0), 15)
        return f"{self.value:.{digits}f} ± {self.error:.{digits}f}"

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(f"{self} (unreliable)" if self.warnings else str(self))

    @property
    def samples(self) -> Values | None:
        """The observable on each sample, in the order drawn and with no weights, for a mean."""
        return vars(self).get("_samples")

    def __getitem__(self, index: Any) -> "Estimate":
        def entry(a: Any) -> Any:
            return a if a is None else _plain(np.broadcast_to(a, np.shape(self.value))[index])

        where = (slice(None), *(index if isinstance(index, tuple) else (index,)))
        numbers = {
            name: entry(getattr(self, name)) for name in ("value", "error", "tau_int", "r_hat")
        }
        found = dataclasses.replace(self, **numbers)
        return _remember(found, self, lambda a: a[where])

    @property
    def real(self) -> "Estimate":
        """The estimate of the real part."""
        return self._part(np.real)

    @property
    def imag(self) -> "Estimate":
        """The estimate of the imaginary part."""
        return self._part(np.imag)

    def _part(self, part: Callable[[Any], Any]) -> "Estimate":
        found = dataclasses.replace(self, value=part(self.value), error=part(self.error))
        return _remember(found, self, part)

    def to_pyerrors(self, ensemble: str) -> Any:
        """A `pyerrors.Obs`, a `CObs` or an array of those, from which to derive other quantities.

        Give one `ensemble` name to all estimates from the same samples, and to no others. The
        chains are joined into one replica, since pyerrors would drop the spread between several.
        """
        import pyerrors  # slow to import

        if "_deviations" not in vars(self):
            raise InputError("this estimate was not made from samples, and has no fluctuations")
        if np.ndim(self.value):
            return np.array([self[k].to_pyerrors(ensemble) for k in range(len(self.value))])
        if np.iscomplexobj(self.value):
            return pyerrors.CObs(*(part.to_pyerrors(ensemble) for part in (self.real, self.imag)))
        if len(deviations := vars(self)["_deviations"]) < 5:
            raise InputError("pyerrors needs five or more samples")
        found = pyerrors.Obs([self.value + deviations], [ensemble])
        found.gamma_method()
        return found


def _remember(new: Estimate, old: Estimate, change: Callable[[Values], Values]) -> Estimate:
    """These arrays are no fields, so that an estimate prints, compares and stores as numbers."""
    for name in vars(old).keys() & {"_deviations", "_samples"}:
        vars(new)[name] = change(vars(old)[name])
    return new


def with_samples(found: Estimate, samples: Values) -> Estimate:
    vars(found := revised(found))["_samples"] = samples
    return found


def _plain(a: Any) -> Any:
    return a if np.ndim(a) else np.asarray(a).item()


def revised(old: Estimate, more: Iterable[str] = (), **changes: Any) -> Estimate:
    """`old` with `more` warnings, or with other fields changed."""
    changes = {"warnings": tuple(dict.fromkeys((*old.warnings, *more))), **changes}
    return _remember(dataclasses.replace(old, **changes), old, lambda a: a)


def checked(values: ArrayLike, name: str) -> Values:
    series = np.asarray(values)
    series = series.astype(np.complex128 if np.iscomplexobj(series) else np.float64)
    if series.ndim == 0 or len(series) < 2 or series.size == 0:
        raise InputError(f"{name} must be a list of two or more numbers, not shape {series.shape}")
    if not np.isfinite(series).all():
        raise InputError(f"{name} must be finite, and {np.sum(~np.isfinite(series))} are not")
    return np.ascontiguousarray(series)


def propagated(value: Any, samples: Values, history: History, *, exact: bool = False) -> Estimate:
    """The estimate of a `value` that fluctuates as the mean of `samples` does.

    With `exact`, samples that are all equal are no cause for doubt.
    """
    n, shape = len(samples), samples.shape[1:]
    columns = np.ascontiguousarray(samples).reshape(n, -1).view(np.float64).T
    # Some entries of an array, or an imaginary part, may be constant by construction.
    noise = 1e-13 * np.abs(columns).max() * np.iscomplexobj(samples)
    varying = [k for k, c in enumerate(columns) if not doubts.is_constant(c) and np.ptp(c) > noise]
    errors, tau_int = columns.std(1, ddof=1) / math.sqrt(n), np.full(len(columns), 0.5)
    r_hat, found = np.full(len(columns), np.nan), [None if varying or exact else doubts.FROZEN]
    for k in varying:
        spread = history.spread(columns[k])
        r, doubt = doubts.diagnose(columns[k], history, spread, len(varying))
        if not history.independent:
            tau_int[k] = spread.variance / (2 * errors[k] ** 2)
        errors[k], r_hat[k] = spread.error, r or np.nan
        found.append(doubt)
    tau_int, r_hat = (np.fmax.reduce(a.reshape(*shape, -1), -1) for a in (tau_int, r_hat))
    result = Estimate(
        _plain(value),
        _plain(errors.view(samples.dtype).reshape(shape)),
        _plain(tau_int),
        None if np.isnan(r_hat).all() else _plain(r_hat),
        tuple(dict.fromkeys(filter(None, found))),
    )
    vars(result)["_deviations"] = history.in_order(samples - samples.mean(0))
    return result


def estimate(values: ArrayLike, chains: Chains = None, *, warn: bool = True) -> Estimate:
    """The mean of samples that are independent, or that come in turn from `chains` Markov chains.

    `chains` may also name the chain of each sample. Samples may be arrays, or complex. The error
    allows for autocorrelation and for the spread between chains. Chains that are frozen, stuck,
    drifting or too short leave `warnings`, and unless `warn` is false a `StatisticsWarning`.
    """
    series = checked(values, "the values")
    found = propagated(series.mean(0), series, History(len(series), chains))
    doubts.announce(found.warnings if warn else ())
    return with_samples(found, series)


def warnings_of(estimates: Mapping[str, Estimate]) -> tuple[str, ...]:
    """Each warning once, after the names of the estimates that have it."""
    names: dict[str, list[str]] = {}
    for name, each in estimates.items():
        for warning in each.warnings:
            names.setdefault(warning, []).append(name)
    return tuple(
        warning if len(each) == len(estimates) > 1 else f"{'; '.join(each)}: {warning}"
        for warning, each in names.items()
    )
