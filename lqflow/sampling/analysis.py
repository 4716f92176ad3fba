"""Exact sampling: reweighting and the Metropolis chain over a stream of samples."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from lqflow.devices import Precision
from lqflow.errors import StatisticsWarning
from lqflow.extents import Lattice, format_lattice
from lqflow.sampling.measure import Observables, Progress, Table, measure, with_plaquette
from lqflow.sampling.metropolis import independence_metropolis
from lqflow.sampling.model import Model
from lqflow.sampling.statistics import Estimate, Series, Weights, estimate
from lqflow.sampling.stream import Stream


@dataclass(frozen=True, eq=False)
class Samples:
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
    values: dict[str, Series] = field(repr=False)
    held: np.ndarray = field(repr=False)

    def __str__(self) -> str:
        rows = [
            ("samples", f"{self.n} on {format_lattice(self.lattice)}"),
            ("ESS", str(self.ess)),
            ("var(log w)", str(self.log_weight_variance)),
            ("ln(Z_target / Z_prior)" if self.log_z_is_ratio else "ln Z", str(self.log_z)),
        ]
        for name, chain in self.metropolis.items():
            rows.append((f"{name}, reweighted", str(self.reweighted[name])))
            rows.append((f"{name}, Metropolis", f"{chain}   τ_int {chain.tau_int:.2f}"))
        rows.append(("acceptance", f"{self.acceptance:.3f}"))
        rows.append(("seconds per sample", f"{self.seconds_per_sample:.3g}"))
        return aligned(rows)


def aligned(rows: Sequence[Sequence[object]]) -> str:
    """Rows of equal length as a table."""
    widths = [max(len(str(cell)) for cell in column) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, map(str, row), widths)).rstrip() for row in rows)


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
    `progress` is called with the number of samples so far. Weights too uneven for the errors to
    be trusted raise a `StatisticsWarning`.
    """
    wanted = with_plaquette(observables, n)
    stream = Stream(key, model, lattice, n, batch=batch, observables=wanted, precision=precision)
    return analyse(key, stream, measure(stream, progress))


def analyse(key: PRNGKeyArray, stream: Stream, table: Table) -> Samples:
    (log_weights, lipschitz, values), n = table, stream.n
    weights = Weights(log_weights, stream.chains)
    held = independence_metropolis(jax.random.split(key, 3)[2], log_weights)
    doubts = uneven_weights(weights, n) + _correlated_proposals(weights)
    for doubt in doubts:
        warnings.warn(doubt, StatisticsWarning, stacklevel=3)
    return Samples(
        lattice=stream.lattice,
        n=n,
        ess=weights.ess,
        log_z=weights.log_z,
        log_z_is_ratio=not stream._sampler.model.prior.normalised,
        log_weight_variance=weights.log_variance,
        reweighted={name: weights.mean(series) for name, series in values.items()},
        metropolis={name: estimate(series[held], chains=1) for name, series in values.items()},
        acceptance=float(np.mean(np.diff(held) > 0)),
        lipschitz=float(lipschitz.max()),
        warnings=doubts,
        seconds_per_sample=stream._seconds / max(stream._drawn, 1),
        compile_seconds=stream.compile_seconds,
        log_weights=log_weights,
        values=values,
        held=held,
    )


def uneven_weights(weights: Weights, n: int) -> tuple[str, ...]:
    if not weights.uneven:
        return ()
    return (
        f"the weights are too uneven for the errors to be trusted: {n} samples count as "
        f"{n * weights.ess.value:.1f}, and var(log w) is {weights.log_variance.value:.3g}. "
        "Draw more samples, train longer, or use a smaller lattice",
    )


def _correlated_proposals(weights: Weights) -> tuple[str, ...]:
    if (tau_int := weights.log_z.tau_int) <= 1:
        return ()
    return (
        f"the prior's draws are correlated (τ_int {tau_int:.1f}). Reweighted errors allow for "
        "that, but the Metropolis chain needs independent proposals: take more updates",
    )
