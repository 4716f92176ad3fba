"""Reweight stored fields to another action, with a flow and without."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from lqflow.analysis.doubts import announce
from lqflow.analysis.estimates import Estimate, Values, warnings_of
from lqflow.analysis.history import Series
from lqflow.analysis.tables import Rows, Tabular, real_parts
from lqflow.analysis.weights import Weights, difference, log_z_ratio, ratio
from lqflow.lattice.actions import GaugeAction, action_difference
from lqflow.lattice.derivatives import FieldFunction, observe
from lqflow.lattice.extents import Lattice, format_lattice
from lqflow.lattice.geometry import Field, PerField
from lqflow.models.priors import StoredPrior
from lqflow.runtime import hosts
from lqflow.sampling.action_check import CURVATURE, FORCE, misfit, wrong_beta
from lqflow.sampling.measurements import WATCHED, Table, means

Estimates = dict[str, Estimate]

_BEFORE = "_before"
_PLAIN_WEIGHT = "log_weight_without_flow"


@dataclass(frozen=True, eq=False)
class Reweighting(Tabular):
    """What `apply_run` measured, with the flow and by plain reweighting. Print it for a table.

    `log_z` is ln(Z_target / Z_prior). `original` holds each observable in the files themselves, and
    `reweighted` in the target theory. `derivative` is their correlated difference over that of β,
    which is d/dβ half way; it is empty unless the actions differ in β alone. `beta` is the coupling
    that a Schwinger-Dyson identity finds in the files, if the prior's action is a `GaugeAction`.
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
    beta: Estimate | None = None

    def rows(self) -> Rows:
        rows: list[tuple[object, ...]] = [
            (f"{self.n} files on {format_lattice(self.lattice)}", "with the flow", "without"),
            ("ESS", self.ess, self.ess_without_flow),
            ("var(log w)", self.log_weight_variance, self.log_weight_variance_without_flow),
            ("ln(Z_target / Z_prior)", self.log_z, self.log_z_without_flow),
        ]
        if self.beta:
            rows.append(("β, in the files", "", self.beta))
        tables = {
            "in the files": ({}, self.original),
            "target": (self.reweighted, self.reweighted_without_flow),
            "d/dβ": (self.derivative, self.derivative_without_flow),
        }
        columns = {label: tuple(map(real_parts, both)) for label, both in tables.items()}
        for name in real_parts(self.original):
            for label, (flowed, plain) in columns.items():
                rows += [(f"{name}, {label}", flowed.get(name, ""), plain[name])] if plain else []
        return rows


def before_the_flow(
    functions: Mapping[str, FieldFunction], action: FieldFunction, target: FieldFunction, u: Field
) -> dict[str, PerField]:
    values = {name + _BEFORE: observe(f, u) for name, f in functions.items()}
    return values | {_PLAIN_WEIGHT: action_difference(action, u, target, u)}


def _beta_step(before: FieldFunction, after: FieldFunction) -> float:
    """The change of β, or 0 if the actions differ in anything else."""
    if isinstance(before, GaugeAction) and isinstance(after, GaugeAction):
        alike = len({(each.c1, each.open_time, each.defect) for each in (before, after)}) == 1
        return (after.beta - before.beta) * alike
    return 0.0


class _Column(NamedTuple):
    """What one weighting of the files gives."""

    ess: Estimate
    log_weight_variance: Estimate
    log_z: Estimate
    reweighted: Estimates
    derivative: Estimates

    def named(self, ending: str) -> Estimates:
        overall = {"ESS": self.ess, "var(log w)": self.log_weight_variance, "ln Z": self.log_z}
        tables = {"": overall, ", target": self.reweighted, ", d/dβ": self.derivative}
        return {
            name + label + ending: each
            for label, table in tables.items()
            for name, each in table.items()
        }


def reweight(
    prior: StoredPrior,
    target: FieldFunction,
    lattice: Lattice,
    table: Table,
    remarks: tuple[str, ...] = (),
) -> Reweighting:
    """The analysis of a table that also holds the columns of `before_the_flow`."""
    values, n, chains = table.values, len(table.log_weights), prior.chain_numbers
    after = {name: series for name, series in values.items() if name + _BEFORE in values}
    before = {name: values[name + _BEFORE] for name in after}
    own_logs = np.zeros(n) if prior.log_weights is None else prior.log_weights
    plain_logs, step = own_logs + values[_PLAIN_WEIGHT], _beta_step(prior.as_action(), target)
    watched = {WATCHED: values[WATCHED]} if WATCHED in values else {}
    own = Weights(own_logs, chains, warn=False)

    def column(logs: Series, values: dict[str, Values]) -> _Column:
        weights = Weights(logs, chains, warn=False)
        slopes = {
            name: difference(weights, values[name] / step, own, before[name] / step)
            for name in (values if step else ())
        }
        overall = weights.ess, weights.log_variance, log_z_ratio(weights, own)
        return _Column(*overall, means(values | watched, logs, chains), slopes)

    flowed, plain = column(table.log_weights, after), column(plain_logs, before)
    original = means(before | watched, own_logs, chains)
    beta = ratio(own, values[CURVATURE], values[FORCE]) if FORCE in values else None
    doubts = wrong_beta(beta, prior.as_action(), n) if beta else ()
    if not (doubts or remarks) and prior.log_weights is None:
        doubts = tuple(hosts.from_leader(lambda: misfit(prior, lattice, before["plaquette"])))
    named = {f"{name}, in the files": each for name, each in original.items()}
    named |= {"β, in the files": beta} if beta else {}
    named |= flowed.named("") | plain.named(" without the flow")
    announce(doubts := (*remarks, *doubts, *warnings_of(named)), stacklevel=5)
    return Reweighting(
        lattice=lattice,
        n=n,
        **flowed._asdict(),
        **{f"{name}_without_flow": each for name, each in plain._asdict().items()},
        original=original,
        warnings=doubts,
        log_weights=table.log_weights,
        log_weights_without_flow=plain_logs,
        beta=beta,
    )
