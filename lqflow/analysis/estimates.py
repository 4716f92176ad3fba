"""Means with errors and diagnostics, of real or complex numbers or arrays."""

import dataclasses
import math
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.special
from jaxtyping import Inexact
from numpy.typing import ArrayLike

from lqflow.analysis.history import Chains, History
from lqflow.analysis.pyerrors_export import to_obs
from lqflow.analysis.warnings import FROZEN, diagnose, is_constant, raise_warnings
from lqflow.errors import InputError

Values = Inexact[np.ndarray, "samples *shape"]

SIGMAS = 4
"""A test of the fields fails beyond so many standard errors."""

_SMALLEST_WITHOUT_EXPONENT = 1e-6
UNRELIABLE = " (unreliable)"
_FORMAT = re.compile(
    r"(?P<align>.?[<>^])?(?P<sign>[-+ ]?)(?P<width>\d*)(?P<digits>[,_]?(\.\d+)?[eEfFgG%]?)"
)


def _applied(function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
    from lqflow.analysis.derived import applied  # which makes estimates itself

    return applied(function, arguments, keywords)


def _operators(function: np.ufunc) -> tuple[Callable[..., "Estimate"], Callable[..., "Estimate"]]:
    """The methods for an estimate on the left of an operator, and on its right."""
    return lambda a, b: _applied(function, a, b), lambda a, b: _applied(function, b, a)


@dataclass(frozen=True)
class Estimate:
    """A value, its standard error, and the τ_int in that error (1/2 for independent samples).

    Markov chains also give `r_hat`, which is near 1 if they agree. If the error cannot be trusted,
    `warnings` says why. For an array, the value, error, τ_int and R̂ are arrays too, and indexing
    gives the estimate of one entry. A complex value has a complex `error`, whose real and imaginary
    parts are the errors of its own.

    Estimates do arithmetic and take NumPy's functions. The result has the error that their
    correlations, weights and chains give it, and keeps their warnings. A format such as `.3f`
    applies to both the value and the error.
    """

    value: Any
    error: Any
    tau_int: Any = 0.5
    r_hat: Any = None
    warnings: tuple[str, ...] = ()

    __add__, __radd__ = _operators(np.add)
    __sub__, __rsub__ = _operators(np.subtract)
    __mul__, __rmul__ = _operators(np.multiply)
    __truediv__, __rtruediv__ = _operators(np.true_divide)
    __pow__, __rpow__ = _operators(np.power)
    __matmul__, __rmatmul__ = _operators(np.matmul)

    def __neg__(self) -> "Estimate":
        return _applied(np.negative, self)

    def __pos__(self) -> "Estimate":
        return self

    def __abs__(self) -> "Estimate":
        return _applied(np.abs, self)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **keywords: Any) -> Any:
        return _applied(getattr(ufunc, method), *inputs, **keywords)

    def __array_function__(
        self, function: Callable[..., Any], types: Any, arguments: tuple, keywords: dict
    ) -> Any:
        return _applied(function, *arguments, **keywords)

    def __str__(self) -> str:
        return format(self)

    def __format__(self, spec: str) -> str:
        parts = _FORMAT.fullmatch(spec)
        if parts is None:
            raise ValueError(f"{spec!r} is no format for an estimate: try .4f or >20.2e")
        text = self._text(parts["sign"], parts["digits"])
        # No function has raised the warnings of a derived estimate, so its text must show them.
        if self.warnings and self._is_derived:
            text += UNRELIABLE
        return format(text, (parts["align"] or ">") + parts["width"])

    def _text(self, sign: str, digits: str) -> str:
        if np.ndim(self.value):
            pairs = zip(self.value, np.broadcast_to(self.error, np.shape(self.value)), strict=True)
            return "[" + ", ".join(Estimate(*pair)._text(sign, digits) for pair in pairs) + "]"
        if np.iscomplexobj(self.value):
            parts = (Estimate(part(self.value), part(self.error)) for part in (np.real, np.imag))
            return "({}) + ({}) i".format(*(part._text(sign, digits) for part in parts))
        if digits:
            return f"{self.value:{sign}{digits}} ± {self.error:{digits}}"
        text = self._text_to_the_error()
        return text if text.startswith("-") else sign.strip("-") + text

    def _text_to_the_error(self) -> str:
        """The error has two digits."""
        if not (0 < self.error < math.inf):
            return f"{self.value:.6g} ± {self.error:g}"
        if (size := max(abs(self.value), self.error)) < _SMALLEST_WITHOUT_EXPONENT:
            decades = math.floor(math.log10(size)) - math.floor(math.log10(self.error))
            return f"{self.value:.{min(decades + 1, 5)}e} ± {self.error:.1e}"
        digits = min(max(1 - math.floor(math.log10(self.error)), 0), 15)
        return f"{self.value:.{digits}f} ± {self.error:.{digits}f}"

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(self._text("", "") + (UNRELIABLE if self.warnings else ""))

    @property
    def _is_derived(self) -> bool:
        return "_derived" in vars(self)

    @property
    def samples(self) -> Values | None:
        """For a mean, the observable on each sample, in the order drawn and with no weights."""
        return vars(self).get("_samples")

    def __getitem__(self, index: Any) -> "Estimate":
        if self._is_derived:  # one entry may be sound though another is not
            return _applied(lambda value: value[index], self)

        def entry(numbers: Any) -> Any:
            if numbers is None:
                return None
            return _plain(np.broadcast_to(numbers, np.shape(self.value))[index])

        found = dataclasses.replace(
            self,
            value=entry(self.value),
            error=entry(self.error),
            tau_int=entry(self.tau_int),
            r_hat=entry(self.r_hat),
        )
        indices = index if isinstance(index, tuple) else (index,)
        if "_widening" in vars(self):
            vars(found)["_widening"] = entry(vars(self)["_widening"])
        return _copy_series(self, found, lambda series: series[:, *indices])

    @property
    def real(self) -> "Estimate":
        """The estimate of the real part."""
        return self._part(np.real)

    @property
    def imag(self) -> "Estimate":
        """The estimate of the imaginary part."""
        return self._part(np.imag)

    def _part(self, part: Callable[[Any], Any]) -> "Estimate":
        if self._is_derived:
            return _applied(part, self)
        found = dataclasses.replace(self, value=part(self.value), error=part(self.error))
        return _copy_series(self, found, part)

    def to_pyerrors(self, ensemble: str) -> Any:
        """A `pyerrors.Obs`, a `CObs` or an array of those, from which to derive other quantities.

        Give one `ensemble` name to all estimates from the same samples, and to no others. Where
        pyerrors misses a slow mode, the rest of the error is added as a source of its own, named
        "ENSEMBLE (slow modes)". An `Obs` cannot hold `warnings`, so they are raised again here.
        """
        if "_deviations" not in vars(self):
            raise InputError("this estimate was not made from samples, and has no fluctuations")
        messages = list(self.warnings)

        def convert(part: Estimate) -> Any:
            if np.ndim(part.value):
                return np.array([convert(part[k]) for k in range(len(part.value))])
            if np.iscomplexobj(part.value):
                import pyerrors  # slow to import

                return pyerrors.CObs(convert(part.real), convert(part.imag))
            obs, more = to_obs(part.value, part.error, vars(part)["_deviations"], ensemble)
            messages.extend(more)
            return obs

        converted = convert(self)
        raise_warnings(dict.fromkeys(messages))
        return converted


def _copy_series(
    old: Estimate, new: Estimate, change: Callable[[Values], Values] = lambda series: series
) -> Estimate:
    """`new`, with the samples and deviations of `old` after a `change`.

    These arrays are not fields of the dataclass, so that an estimate prints, compares and is stored
    as a few numbers.
    """
    for name in vars(old).keys() & {"_deviations", "_samples"}:
        vars(new)[name] = change(vars(old)[name])
    for name in vars(old).keys() & {"_history", "_widening"}:
        vars(new).setdefault(name, vars(old)[name])
    return new


def with_samples(found: Estimate, samples: Values) -> Estimate:
    """A copy of the estimate that has these `samples`."""
    copy = revised(found)
    vars(copy)["_samples"] = samples
    return copy


def history_of(mean: Estimate) -> History:
    """The chains of a mean that has `samples`."""
    return vars(mean)["_history"]


def _plain(numbers: Any) -> Any:
    """An array as it is, and a single number as a Python number."""
    return numbers if np.ndim(numbers) else np.asarray(numbers).item()


def revised(old: Estimate, more: Iterable[str] = (), **changes: Any) -> Estimate:
    """`old` with `more` warnings, or with other fields changed."""
    changes.setdefault("warnings", tuple(dict.fromkeys((*old.warnings, *more))))
    new = _copy_series(old, dataclasses.replace(old, **changes))
    if "error" in changes:  # functions of the estimate get the larger error too
        sizes = np.abs(new.error), np.abs(old.error)
        factor = np.divide(*sizes, out=np.ones(np.shape(old.error)), where=sizes[1] > 0)
        vars(new)["_widening"] = factor * vars(old).get("_widening", 1)
    return new


def checked(values: ArrayLike, name: str) -> Values:
    """The values in double precision, if there are two or more samples and all are finite."""
    series = np.asarray(values)
    series = series.astype(np.complex128 if np.iscomplexobj(series) else np.float64)
    if series.ndim == 0 or len(series) < 2 or series.size == 0:
        raise InputError(f"{name} must be a list of two or more numbers, not shape {series.shape}")
    if not np.isfinite(series).all():
        raise InputError(f"{name} must be finite, and {np.sum(~np.isfinite(series))} are not")
    return np.ascontiguousarray(series)


def propagated(value: Any, samples: Values, history: History, *, exact: bool = False) -> Estimate:
    """The estimate of a `value` that fluctuates as the mean of `samples` does.

    Samples that are all equal get a warning, unless the value can be `exact`.
    """
    n = len(samples)
    shape = samples.shape[1:]
    # Each entry of an array, and each part of a complex number, is analysed by itself.
    columns = np.ascontiguousarray(samples).reshape(n, -1).view(np.float64).T
    varying = _varying_columns(columns, np.iscomplexobj(samples))
    errors = columns.std(1, ddof=1) / math.sqrt(n)
    tau_int = np.full(len(columns), 0.5)
    r_hat = np.full(len(columns), np.nan)
    messages = [] if varying or exact else [FROZEN]
    for k in varying:
        spread = history.spread(columns[k])
        if not history.independent:
            tau_int[k] = spread.variance / (2 * errors[k] ** 2)
        errors[k] = spread.error
        r_hat_of_column, message = diagnose(columns[k], history, spread, len(varying))
        if r_hat_of_column is not None:
            r_hat[k] = r_hat_of_column
        if message is not None:
            messages.append(message)

    def larger_of_the_parts(numbers: np.ndarray) -> Any:
        return _plain(np.fmax.reduce(numbers.reshape(*shape, -1), -1))

    result = Estimate(
        value=_plain(value),
        error=_plain(errors.view(samples.dtype).reshape(shape)),
        tau_int=larger_of_the_parts(tau_int),
        r_hat=None if np.isnan(r_hat).all() else larger_of_the_parts(r_hat),
        warnings=tuple(dict.fromkeys(messages)),
    )
    vars(result)["_deviations"] = history.in_order(samples - samples.mean(0))
    vars(result)["_history"] = history
    return result


def _varying_columns(columns: np.ndarray, is_complex: bool) -> list[int]:
    """Some entries of an array may be constant, and an imaginary part may be mere rounding."""
    rounding = 1e-13 * np.abs(columns).max() if is_complex else 0.0
    return [
        k
        for k, column in enumerate(columns)
        if not is_constant(column) and np.ptp(column) > rounding
    ]


def estimate(values: ArrayLike, chains: Chains = None, *, warn: bool = True) -> Estimate:
    """The mean of samples that are independent, or that come in turn from `chains` Markov chains.

    `chains` may also name the chain of each sample. Samples may be arrays, or complex. The error
    allows for autocorrelation and for the spread between chains. Chains that are frozen, stuck,
    drifting or too short leave `warnings`, and unless `warn` is false a `StatisticsWarning`.
    """
    series = checked(values, "the values")
    found = propagated(series.mean(0), series, History(len(series), chains))
    if warn:
        raise_warnings(found.warnings)
    return with_samples(found, series)


def agrees(found: Estimate, expected: float, count: int) -> bool:
    """Few samples have a rough error, so the limit is that of Student's distribution."""
    freedom = max(count / (4 * found.tau_int), 1)
    sigmas = -scipy.special.stdtrit(freedom, scipy.special.ndtr(-SIGMAS))
    return bool(abs(found.value - expected) <= sigmas * found.error)


def warnings_of(estimates: Mapping[str, Estimate]) -> tuple[str, ...]:
    """Each warning once, after the names of the estimates that have it, unless all of them do."""
    names_of: dict[str, list[str]] = {}
    for name, each in estimates.items():
        for warning in each.warnings:
            names_of.setdefault(warning, []).append(name)
    lines = []
    for warning, names in names_of.items():
        concerns_all = len(estimates) > 1 and len(names) == len(estimates)
        lines.append(warning if concerns_all else f"{'; '.join(names)}: {warning}")
    return tuple(lines)
