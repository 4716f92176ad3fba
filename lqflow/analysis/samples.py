"""The exact estimates from weighted samples: reweighted, and along a Metropolis chain."""

from dataclasses import dataclass, field

import numpy as np
from jaxtyping import PRNGKeyArray

from lqflow.analysis.columns import BY_LEVEL, NOISE, Table
from lqflow.analysis.estimates import Estimate, Values, estimate, warnings_of
from lqflow.analysis.history import Series
from lqflow.analysis.means import means, with_cause
from lqflow.analysis.metropolis import chain_means, independence_metropolis
from lqflow.analysis.tables import (
    FROM_SOURCES,
    WITHOUT_NOISE,
    Rows,
    Tabular,
    cell_text,
    diagnostics,
    real_parts,
)
from lqflow.analysis.warnings import raise_warnings
from lqflow.analysis.weights import Weights, log_z_of_each, noise_and_rest, noise_warnings
from lqflow.lattice.extents import Lattice, format_lattice


@dataclass(frozen=True, eq=False)
class Samples(Tabular):
    """What `sample` measured. Print it for a table.

    `reweighted` and `metropolis` hold two exact estimates of each observable, and `values` its
    value on each sample. `held[k]` is the sample that the chain holds at step k. If
    `log_z_is_ratio`, the prior's normalisation is unknown and `log_z` is ln(Z_target / Z_prior).
    If the weights are noisy estimates, `log_weight_variance` is the sum of their
    `log_weight_noise` and of the flow's own `log_weight_variance_without_noise`.

    For a stochastic flow, `log_z_by_level` has ln Z at the start and after each level, where the
    couplings have come these `fractions` of the way.
    """

    lattice: Lattice
    n: int
    ess: Estimate
    log_z: Estimate
    log_z_is_ratio: bool
    log_weight_variance: Estimate
    reweighted: dict[str, Estimate]
    metropolis: dict[str, Estimate]
    acceptance: float
    lipschitz: float
    warnings: tuple[str, ...]
    seconds_per_sample: float
    compile_seconds: float
    log_weights: Series = field(repr=False)
    values: dict[str, Values] = field(repr=False)
    held: np.ndarray = field(repr=False)
    acceptance_error: float = 0.0
    _diagnostics: tuple[str, ...] = field(default=(), repr=False)
    log_weight_noise: Estimate | None = None
    log_weight_variance_without_noise: Estimate | None = None
    log_z_by_level: Estimate | None = field(default=None, repr=False)
    fractions: Series | None = field(default=None, repr=False)

    def rows(self) -> Rows:
        rows: list[tuple[str, object]] = [
            ("samples", f"{self.n} on {format_lattice(self.lattice)}"),
            ("ESS", self.ess),
            ("var(log w)", self.log_weight_variance),
        ]
        if self.log_weight_noise:
            rows.append((FROM_SOURCES, self.log_weight_noise))
            rows.append((WITHOUT_NOISE, self.log_weight_variance_without_noise))
        rows.append(("ln(Z_target / Z_prior)" if self.log_z_is_ratio else "ln Z", self.log_z))
        reweighted = real_parts(self.reweighted)
        of_prior = real_parts({name: self.reweighted[name] for name in self._diagnostics})
        for name, chain in real_parts(self.metropolis).items():
            if name in of_prior:
                continue
            rows.append((f"{name}, reweighted", reweighted[name]))
            rows.append((f"{name}, Metropolis", f"{cell_text(chain)}   {diagnostics(chain)}"))
        rows.append(("acceptance", Estimate(self.acceptance, self.acceptance_error)))
        rows += [(f"{name} of the prior's chains", each) for name, each in of_prior.items()]
        rows.append(("seconds per sample", f"{self.seconds_per_sample:.3g}"))
        return rows


def analyse_samples(
    key: PRNGKeyArray,
    table: Table,
    lattice: Lattice,
    *,
    has_chains: bool,
    log_z_is_ratio: bool,
    seconds_per_sample: float,
    compile_seconds: float,
    fractions: Series | None,
) -> Samples:
    """The estimates from a table, with `key` for the Metropolis chain. It also warns."""
    weights = Weights(table.log_weights, table.histories, warn=False)
    overall = {"ESS": weights.ess, "var(log w)": weights.log_variance, "ln Z": weights.log_z}
    overall = {name: with_cause(each, table) for name, each in overall.items()}
    reweighted = means(table)
    held = independence_metropolis(key, table.log_weights)
    tau_of_proposals = overall["ln Z"].tau_int if has_chains else 0.5
    metropolis = chain_means(table, held, reweighted, tau_of_proposals)

    named = {f"{name}, reweighted": each for name, each in reweighted.items()}
    named |= {f"{name}, Metropolis": each for name, each in metropolis.items()}
    noise, rest = noise_and_rest(weights, table.by_products.get(NOISE))
    warnings = warnings_of(overall | named) + noise_warnings(noise)
    raise_warnings(warnings, stacklevel=5)
    accepted = np.diff(held) > 0
    return Samples(
        lattice=lattice,
        n=len(held),
        ess=overall["ESS"],
        log_z=overall["ln Z"],
        log_z_is_ratio=log_z_is_ratio,
        log_weight_variance=overall["var(log w)"],
        reweighted=reweighted,
        metropolis=metropolis,
        acceptance=float(accepted.mean()),
        acceptance_error=estimate(accepted, 1, warn=False).error if len(accepted) > 1 else np.nan,
        lipschitz=float(table.lipschitz.max()),
        warnings=warnings,
        seconds_per_sample=seconds_per_sample,
        compile_seconds=compile_seconds,
        log_weights=table.log_weights,
        values=table.observables | table.diagnostics,
        held=held,
        _diagnostics=tuple(table.diagnostics),
        log_weight_noise=noise,
        log_weight_variance_without_noise=rest,
        log_z_by_level=_log_z_by_level(table),
        fractions=fractions,
    )


def _log_z_by_level(table: Table) -> Estimate | None:
    if BY_LEVEL not in table.by_products:
        return None
    reached = np.pad(table.by_products[BY_LEVEL], [(0, 0), (1, 0)])
    # The table's own weights also hold those of any stored fields.
    return log_z_of_each(reached + (table.log_weights - reached[:, -1])[:, None], table.histories)
