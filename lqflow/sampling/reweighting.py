"""Reweight stored fields to another action, with a flow and without."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field

from lqflow.errors import StatisticsWarning
from lqflow.extents import Lattice, format_lattice
from lqflow.lattice.actions import GaugeAction, action_difference
from lqflow.lattice.derivatives import FieldFunction, for_each_field
from lqflow.lattice.geometry import Field, PerField
from lqflow.sampling.analysis import aligned, uneven_weights
from lqflow.sampling.fit import misfit
from lqflow.sampling.measure import Table
from lqflow.sampling.priors import StoredPrior
from lqflow.sampling.statistics import Estimate, Series, Weights

_BEFORE = "_before"
_PLAIN_WEIGHT = "log_weight_without_flow"


@dataclass(frozen=True, eq=False)
class Reweighting:
    """What `apply_run` measured, with the flow and by plain reweighting. Print it for a table.

    `log_z` is ln(Z_target / Z_prior). `original` holds each observable in the files themselves, and
    `reweighted` in the target theory. `derivative` is their correlated difference over that of β,
    which is d/dβ half way; it is empty unless the actions differ in β alone. All errors are from
    the Γ-method.
    """

    lattice: Lattice
    n: int
    ess: Estimate
    ess_without_flow: Estimate
    log_weight_variance: Estimate
    log_weight_variance_without_flow: Estimate
    log_z: Estimate
    log_z_without_flow: Estimate
    original: dict[str, Estimate]
    reweighted: dict[str, Estimate]
    reweighted_without_flow: dict[str, Estimate]
    derivative: dict[str, Estimate]
    derivative_without_flow: dict[str, Estimate]
    warnings: tuple[str, ...]
    log_weights: Series = field(repr=False)
    log_weights_without_flow: Series = field(repr=False)

    def __str__(self) -> str:
        rows: list[tuple[object, ...]] = [
            (f"{self.n} files on {format_lattice(self.lattice)}", "with the flow", "without"),
            ("ESS", self.ess, self.ess_without_flow),
            ("var(log w)", self.log_weight_variance, self.log_weight_variance_without_flow),
            ("ln(Z_target / Z_prior)", self.log_z, self.log_z_without_flow),
        ]
        for name, original in self.original.items():
            rows.append((f"{name}, in the files", "", original))
            rows.append(
                (f"{name}, target", self.reweighted[name], self.reweighted_without_flow[name])
            )
            if self.derivative:
                rows.append(
                    (f"{name}, d/dβ", self.derivative[name], self.derivative_without_flow[name])
                )
        return aligned(rows)


def before_the_flow(
    functions: Mapping[str, FieldFunction], action: FieldFunction, target: FieldFunction, u: Field
) -> dict[str, PerField]:
    values = {name + _BEFORE: for_each_field(f, u) for name, f in functions.items()}
    return values | {_PLAIN_WEIGHT: action_difference(action, u, target, u)}


def _beta_step(before: FieldFunction, after: FieldFunction) -> float:
    """The change of β, or 0 if the actions differ in anything else."""
    if isinstance(before, GaugeAction) and isinstance(after, GaugeAction):
        alike = (before.c1, before.open_time) == (after.c1, after.open_time)
        return (after.beta - before.beta) * alike
    return 0.0


def reweight(
    prior: StoredPrior, target: FieldFunction, lattice: Lattice, table: Table
) -> Reweighting:
    """The analysis of a table that also holds the columns of `before_the_flow`."""
    after = {
        name: series for name, series in table.values.items() if name + _BEFORE in table.values
    }
    before = {name: table.values[name + _BEFORE] for name in after}
    flowed, plain = Weights(table.log_weights, 1), Weights(table.values[_PLAIN_WEIGHT], 1)
    n, step = len(table.log_weights), _beta_step(prior._action, target)

    def means(weights: Weights, values: dict[str, Series]) -> dict[str, Estimate]:
        return {name: weights.mean(series) for name, series in values.items()}

    def slopes(weights: Weights, values: dict[str, Series]) -> dict[str, Estimate]:
        return {
            name: weights.shift(values[name] / step, before[name] / step) for name in values if step
        }

    doubts = misfit(prior, lattice, before["plaquette"]) + uneven_weights(flowed, n)
    for doubt in doubts:
        warnings.warn(doubt, StatisticsWarning, stacklevel=3)
    return Reweighting(
        lattice=lattice,
        n=n,
        ess=flowed.ess,
        ess_without_flow=plain.ess,
        log_weight_variance=flowed.log_variance,
        log_weight_variance_without_flow=plain.log_variance,
        log_z=flowed.log_z,
        log_z_without_flow=plain.log_z,
        original=means(Weights([0] * n, 1), before),
        reweighted=means(flowed, after),
        reweighted_without_flow=means(plain, before),
        derivative=slopes(flowed, after),
        derivative_without_flow=slopes(plain, before),
        warnings=doubts,
        log_weights=table.log_weights,
        log_weights_without_flow=table.values[_PLAIN_WEIGHT],
    )
