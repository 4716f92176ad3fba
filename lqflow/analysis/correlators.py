"""Connected correlators of time slices, from the columns that `correlate` keeps of each field."""

from dataclasses import dataclass

import numpy as np
import scipy.special
from jaxtyping import Float

from lqflow.analysis.columns import (
    CONTACT,
    OBSERVABLE,
    REMAINDER,
    SECOND_CONTACT,
    SECOND_REMAINDER,
    SOURCE,
    Table,
)
from lqflow.analysis.derived import NOT_LINEAR
from lqflow.analysis.estimates import Estimate, Values, agrees, revised, warnings_of
from lqflow.analysis.means import means
from lqflow.analysis.tables import Rows, Tabular, real_parts
from lqflow.analysis.warnings import raise_warnings
from lqflow.analysis.weights import Weights
from lqflow.errors import InputError
from lqflow.lattice.extents import Lattice, format_lattice

_OTHER_ACTION = (
    "the flow's terms have the mean {} and not 0, so the fields do not follow the action that the "
    "flow was told of, and the correlator is wrong. Give their true action, with any quarks"
)
_DISAGREES = (
    "it differs from the plain estimate beyond their noise, and is wrong. A flow needs an "
    "observable with no steps in it, and the true action of the fields"
)


@dataclass(frozen=True, eq=False)
class Correlator(Tabular):
    """What `correlate` measured. Print it for a table.

    `correlator` is the best estimate of ⟨O(t + d) Q(t)⟩_c, as a mean over t. If `by_distance`, its
    last axis runs over d from 0. `without_flow` is the plain estimate from the same fields. If the
    flow acts at both ends, `at_one_end` is the estimate that any other observable would get.
    """

    lattice: Lattice
    n: int
    correlator: Estimate
    without_flow: Estimate
    at_one_end: Estimate | None
    has_flow: bool
    by_distance: bool
    warnings: tuple[str, ...]

    @property
    def gain(self) -> Float[np.ndarray, "..."]:
        """How many times as many fields the plain estimate needs for the same error."""
        with np.errstate(all="ignore"):
            return np.abs(np.divide(self.without_flow.error, self.correlator.error)) ** 2

    @property
    def effective_mass(self) -> Estimate:
        """ln C(d)/C(d + 1) up to the middle of the lattice. Entries lost in noise have warnings."""
        return self._mass_from(self.correlator)

    @property
    def effective_mass_without_flow(self) -> Estimate:
        """`effective_mass`, from the plain estimate."""
        return self._mass_from(self.without_flow)

    def _mass_from(self, correlator: Estimate) -> Estimate:
        if not self.by_distance:
            raise InputError("an effective mass needs an observable and a source on time slices")
        middle = self.lattice[-1] // 2
        return np.log(correlator.real[..., :middle] / correlator.real[..., 1 : middle + 1])

    def rows(self) -> Rows:
        columns: dict[str, dict[str, object]] = {}
        if self.has_flow:
            flowed = f"with the flow at {'both ends' if self.at_one_end else 'one end'}"
            columns[flowed] = dict(real_parts({"C": self.correlator}))
            columns["without"] = dict(real_parts({"C": self.without_flow}))
            columns["gain"] = {
                name: _gain_text(each, columns[flowed][name])  # type: ignore[arg-type]
                for name, each in columns["without"].items()
            }
        else:
            columns["correlator"] = dict(real_parts({"C": self.correlator}))
        if self.by_distance:
            masses = real_parts({"C": self.effective_mass})
            columns["effective mass"] = {name: m for name, m in masses.items() if _is_resolved(m)}
        title = f"{self.n} fields on {format_lattice(self.lattice)}"
        names = next(iter(columns.values()))
        cells = [(name, *(each.get(name, "") for each in columns.values())) for name in names]
        return [(title, *columns), *cells]


def subject_of(found: Correlator, operators: str) -> str:
    """The start of a sentence that says what was measured."""
    if found.by_distance:
        return f"C[d] correlates {operators}"
    return f"C has no distance, and correlates {operators} as a mean over all sites"


def _gain_text(plain: Estimate, flowed: Estimate) -> str:
    return f"{(plain.error / flowed.error) ** 2:.3g}" if flowed.error else ""


def resolved(masses: Estimate) -> Float[np.ndarray, "2 ..."]:
    """The values and the errors of effective masses, with NaN for those lost in the noise."""
    known = [_is_resolved(masses[index]) for index in np.ndindex(masses.value.shape)]
    return np.where(np.reshape(known, masses.value.shape), [masses.value, masses.error], np.nan)


def _is_resolved(mass: Estimate) -> bool:
    """Whether an effective mass comes from two values that stand out of their noise."""
    return bool(np.isfinite(mass.error)) and NOT_LINEAR not in mass.warnings


def has_time_axis(values: Values, lattice: Lattice) -> bool:
    """The first axis of the values runs over fields."""
    return values.ndim > 1 and values.shape[-1] == lattice[-1]


def analyse_correlator(
    table: Table, lattice: Lattice, warnings: tuple[str, ...] = (), of_flow: tuple[str, ...] = ()
) -> Correlator:
    """It also warns, with the `warnings` that are known already of the fields, and `of_flow`."""
    source = table.observables[SOURCE]
    observable = table.observables.get(OBSERVABLE, source)
    by_distance = has_time_axis(source, lattice) and has_time_axis(observable, lattice)
    terms = table.by_products
    weights = Weights(table.log_weights, table.histories, warn=False)

    def connected(first: Values, second: Values) -> Values:
        if by_distance:
            return _connected(first, second, table)
        if has_time_axis(second, lattice):
            second = second.mean(-1)
        return _connected(first[..., None], second[..., None], table)[..., 0]

    series = {"without the flow": connected(observable, source)}
    if REMAINDER in terms:
        first = terms[REMAINDER]
        second = terms.get(SECOND_REMAINDER, first)
        remainder = (first + second) / 2
        series["with the flow"] = terms[CONTACT] + connected(observable, remainder)
        if SECOND_CONTACT in terms:
            both = terms[CONTACT] + terms[SECOND_CONTACT] + connected(first, second)
            series["at both ends"] = both
        shift = weights.mean((remainder - source).reshape(len(source), -1).mean(1))
        if not agrees(shift, 0, len(source)):
            of_flow += (_OTHER_ACTION.format(shift),)
        # A kink or a step hides a part of the derivative, and most of that is at distance 0.
        gap = series["with the flow"] - series["without the flow"]
        gap = (gap[..., 0] if by_distance else gap).real.reshape(len(source), -1).mean(1)
        if not (of_flow or agrees(weights.mean(gap), 0, len(source))):
            of_flow += (_DISAGREES,)
    if by_distance and OBSERVABLE not in table.observables and np.isrealobj(source):
        # C(d) is C(-d), and the flow gives two estimates of it.
        series = {name: (c + np.roll(c[..., ::-1], 1, -1)) / 2 for name, c in series.items()}

    plaquette = {"plaquette": table.observables["plaquette"]}
    found = means(table._replace(observables=plaquette | series))
    # A product can look calm while the fields themselves drift.
    of_fields = (*warnings, *found["plaquette"].warnings)
    found = {name: revised(found[name], of_fields) for name in series}
    found |= {name: revised(found[name], of_flow) for name in list(series)[1:]}
    names = [f"the correlator {name}" for name in found] if len(found) > 1 else ["the correlator"]
    all_warnings = warnings_of(dict(zip(names, found.values(), strict=True)))
    raise_warnings(all_warnings, stacklevel=5)
    return Correlator(
        lattice=tuple(lattice),
        n=len(source),
        correlator=list(found.values())[-1],
        without_flow=found["without the flow"],
        at_one_end=found["with the flow"] if "at both ends" in found else None,
        has_flow=REMAINDER in terms,
        by_distance=by_distance,
        warnings=all_warnings,
    )


def _connected(first: Values, second: Values, table: Table) -> Values:
    """For each field, a term whose weighted mean is ⟨first(t + d) second(t)*⟩_c at each d."""
    shares = scipy.special.softmax(table.log_weights)
    try:
        # With the fields on the last axis, the values' own axes broadcast as NumPy's do.
        pair = np.broadcast_arrays(np.moveaxis(first, 0, -1), np.moveaxis(second, 0, -1))
    except ValueError:
        raise InputError(
            f"the observable's shape {first.shape[1:]} and the source's {second.shape[1:]} do not "
            "broadcast"
        ) from None
    a, b = (np.moveaxis(each, -1, 0) for each in pair)
    a = a - np.tensordot(shares, a.mean(-1), 1)[..., None]
    b = b - np.tensordot(shares, b.mean(-1), 1)[..., None]
    modes = np.fft.fft(a) * np.fft.fft(b).conj() / a.shape[-1]
    # The means come from the same fields, and take this part of the constant mode with them.
    slowest = Weights(table.log_weights, table.histories, warn=False).mean(b.mean(-1))
    lost = min(2 * np.max(slowest.tau_int) * (shares @ shares), 0.5)
    modes[..., 0] /= 1 - lost
    products = np.fft.ifft(modes)
    return products if np.iscomplexobj(a) or np.iscomplexobj(b) else products.real
