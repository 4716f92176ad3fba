"""Exact sampling: reweighting and the Metropolis chain over a stream of samples."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from lqflow.analysis import doubts
from lqflow.analysis.estimates import Estimate, Values, estimate, revised, warnings_of
from lqflow.analysis.history import Chains, Series
from lqflow.analysis.tables import Rows, Tabular, cell_text, diagnostics, real_parts
from lqflow.analysis.weights import Weights
from lqflow.lattice.extents import Lattice, format_lattice
from lqflow.models.model import Model
from lqflow.runtime.precision import Precision
from lqflow.sampling.ladders import by_replica
from lqflow.sampling.measurements import (
    Observables,
    Progress,
    Table,
    means,
    measure,
    measuring_source,
    with_doubts,
)
from lqflow.sampling.metropolis import independence_metropolis
from lqflow.sampling.source import Source
from lqflow.sampling.susceptibility import with_susceptibility


@dataclass(frozen=True, eq=False)
class Samples(Tabular):
    """What `sample` measured. Print it for a table.

    `reweighted` and `metropolis` hold two exact estimates of each observable, and `values` its
    value on each sample. `held[k]` is the sample that the chain holds at step k. If
    `log_z_is_ratio`, the prior's normalisation is unknown and `log_z` is ln(Z_target / Z_prior).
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

    def rows(self) -> Rows:
        rows: list[tuple[str, object]] = [
            ("samples", f"{self.n} on {format_lattice(self.lattice)}"),
            ("ESS", self.ess),
            ("var(log w)", self.log_weight_variance),
            ("ln(Z_target / Z_prior)" if self.log_z_is_ratio else "ln Z", self.log_z),
        ]
        reweighted = real_parts(self.reweighted)
        for name, chain in real_parts(self.metropolis).items():
            rows.append((f"{name}, reweighted", reweighted[name]))
            rows.append((f"{name}, Metropolis", f"{cell_text(chain)}   {diagnostics(chain)}"))
        rows.append(("acceptance", Estimate(self.acceptance, self.acceptance_error)))
        rows.append(("seconds per sample", f"{self.seconds_per_sample:.3g}"))
        return rows


def sample(
    key: PRNGKeyArray,
    model: Model,
    lattice: str | Sequence[int] | None = None,
    n: int = 1024,
    *,
    batch: int | None = None,
    observables: Observables = None,
    precision: Precision = "double",
    progress: Progress = None,
) -> Samples:
    """Draw `n` samples and estimate the ESS, ln Z, the plaquette and any other `observables`.

    Fields are dropped once measured: `Stream`, given the same arguments, yields the same ones.
    An observable may be an array, or complex. `progress` is called with the number of samples so
    far, in place of the bar that a terminal or a notebook shows. Samples that do not support their
    errors raise a `StatisticsWarning`.
    """
    source = measuring_source(key, model, lattice, n, batch, observables, precision)
    return analyse(key, source, measure(source, progress))


def analyse(key: PRNGKeyArray, source: Source, table: Table) -> Samples:
    (log_weights, lipschitz, values), chains = table, source.history_chains
    values = with_susceptibility(values, log_weights, len(source.lattice))
    weights = Weights(log_weights, by_replica(values, chains), warn=False)
    held = independence_metropolis(jax.random.split(key, 3)[2], log_weights)
    overall = {"ESS": weights.ess, "var(log w)": weights.log_variance, "ln Z": weights.log_z}
    reweighted = means(values, log_weights, chains)
    correlated = _correlated_proposals(overall["ln Z"]) if source.chains else ()
    chains = by_replica(values, chains)
    metropolis = {
        name: with_doubts(
            name, _along_the_chain(values[name][held], chains), (*each.warnings, *correlated)
        )
        for name, each in reweighted.items()
    }
    named = {f"{name}, reweighted": each for name, each in reweighted.items()}
    named |= {f"{name}, Metropolis": each for name, each in metropolis.items()}
    doubts.announce(found := warnings_of(overall | named), stacklevel=4)
    accepted = np.diff(held) > 0
    return Samples(
        lattice=source.lattice,
        n=source.n,
        ess=overall["ESS"],
        log_z=overall["ln Z"],
        log_z_is_ratio=not source.sampler.model.prior.normalised,
        log_weight_variance=overall["var(log w)"],
        reweighted=reweighted,
        metropolis=metropolis,
        acceptance=float(accepted.mean()),
        acceptance_error=estimate(accepted, 1, warn=False).error if len(accepted) > 1 else np.nan,
        lipschitz=float(lipschitz.max()),
        warnings=found,
        seconds_per_sample=source.seconds / max(source.drawn, 1),
        compile_seconds=source.compile_seconds,
        log_weights=log_weights,
        values={name: values[name] for name in reweighted},
        held=held,
    )


def _along_the_chain(held: Values, chains: Chains) -> Estimate:
    """Rejections tie neighbours together, and a prior's chains tie together their own draws."""
    along, across = estimate(held, 1, warn=False), estimate(held, chains, warn=False)
    # Each error holds the variance of single samples, which counts once.
    extra = np.maximum(across.tau_int - 0.5, 0) / along.tau_int
    factor = 1 + (extra if np.ndim(extra) else float(extra))
    return revised(along, error=along.error * factor**0.5, tau_int=along.tau_int * factor)


def _correlated_proposals(log_z: Estimate) -> tuple[str, ...]:
    if (tau_int := log_z.tau_int) <= 1:
        return ()
    return (
        f"the prior's draws are correlated (τ_int {tau_int:.1f}). Reweighted errors allow for "
        "that, but the Metropolis chain needs independent proposals: take more updates",
    )
