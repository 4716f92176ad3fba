"""The time for an independent topological charge, where the heatbath is slow.

Every run resumes in the output folder.
"""

import argparse
import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple, TypeVar

import jax
import numpy as np
import scipy.stats

import lqflow
from benchmarks.results import Table
from benchmarks.timing import Job, estimate, in_turn
from lqflow import Estimate
from lqflow.analysis.columns import Table as Columns
from lqflow.analysis.history import History
from lqflow.io.sample_folder import SampleFolder
from lqflow.lattice.extents import parse_lattice
from lqflow.models.model import protocol_of, without_flow, without_layers

KEY = jax.random.key(0)
LATTICE = "8^4"
SMALL = "6^4"  # enough for what happens near the defect
SINGLE = {"batch": 1, "precision": "single"}

_UNIT_CHARGE = 0.85  # the clover charge of one instanton, after this smearing
_ENOUGH_CHANGES = 30

Row = TypeVar("Row")


class Theory(NamedTuple):
    group: str
    beta: float

    @property
    def action(self) -> lqflow.GaugeAction:
        return lqflow.Wilson(self.beta)


class Contender(NamedTuple):
    build: Callable[[], lqflow.Model]
    samples: int


FROZEN, SLOW = Theory("su8", 44.7), Theory("su6", 25.05)
# Tuning needs many changes of Q, so the heatbath is tuned at a coarser spacing.
COARSE = Theory("su8", 44.1)


def _charge(u: jax.Array) -> jax.Array:
    return lqflow.topological_charge(lqflow.stout_smear(u, 0.12, 20)) / _UNIT_CHARGE


def _heatbath(theory: Theory, sweeps: int, overrelaxation: int, size: int = 0) -> lqflow.Prior:
    defect = lqflow.Defect(size) if size else None
    counts = sweeps // (1 + overrelaxation), overrelaxation, 600 // (1 + overrelaxation)
    return lqflow.Heatbath(*theory, *counts, defect=defect)


@dataclasses.dataclass(frozen=True)
class WithLocalUpdates(lqflow.Kernel):
    """An update of all links, and then so many `local` ones within a site of the defect."""

    action: lqflow.GaugeAction
    local: int

    def step(
        self, key: jax.Array, state: lqflow.KernelState
    ) -> tuple[lqflow.KernelState, lqflow.KernelInfo]:
        defect = self.action.defect
        everywhere = lqflow.Heatbath(*FROZEN, 1, 4, defect=defect)
        near = dataclasses.replace(everywhere, updates=self.local).within(defect.surroundings(4, 1))
        first, second = jax.random.split(key)
        return near.step(second, everywhere.step(first, state)[0])


def _with_local_updates(updates: int, local: int) -> lqflow.Prior:
    kernel = WithLocalUpdates(FROZEN.action.with_defect(2), local)
    return lqflow.MarkovChains(FROZEN.group, kernel, updates, 100)


def _chain(prior: lqflow.Prior) -> Callable[[], lqflow.Model]:
    return lambda: without_flow(prior)


def _chains() -> dict[str, Contender]:
    priors = {
        "open defect of size 2": _heatbath(FROZEN, 100, 4, 2),
        "the same, with 10 updates near it for each other one": _with_local_updates(10, 10),
        "open defect of size 3": _heatbath(FROZEN, 100, 4, 3),
    }
    chains = {name: Contender(_chain(prior), 80) for name, prior in priors.items()}
    for k in 4, 9, 19:
        name = f"heatbath at β = {COARSE.beta}, {k} overrelaxations"
        chains[name] = Contender(_chain(_heatbath(COARSE, 100, k)), 200)
    return chains


@functools.cache
def _schedule(theory: Theory, size: int) -> tuple[float, ...]:
    prior = _heatbath(theory, 5, 4, size)
    return lqflow.thermodynamic_schedule(KEY, prior, theory.action, SMALL, 32)[0]


def _closing(
    levels: int,
    every: int | None,
    size: int = 2,
    margin: int = 1,
    overrelaxation: int = 1,
    theory: Theory = FROZEN,
) -> lqflow.Model:
    updates = {"region": lqflow.Defect(size).surroundings(4, margin), "all_links_every": every}
    flow = lqflow.StochasticFlow(
        None, levels, 1, overrelaxation, schedule=_schedule(theory, size), **updates
    )
    return lqflow.Model(flow, (), _heatbath(theory, 5, 4, size), theory.action)


def _trained(folder: Path, *settings: str) -> lqflow.Model:
    group, beta = FROZEN
    theory = f"target.group={group}", f"target.beta={beta}", f"prior.beta={beta}"
    levels = "flow.stochastic={levels=16, margin=1, schedule='thermodynamic'}"
    common = [*theory, levels, "prior.updates=1", "train.batch=1"]
    return lqflow.train_run("su3-4d-defect", folder, [*common, *settings]).model


def _small_layers(folder: Path) -> lqflow.Model:
    layers = "flow.layers=[{mask={width=2}, smearing=0, scale=1.0}]"
    return _trained(folder / "race layers", layers, "train.steps=120")


def _layers_of_the_preset(folder: Path) -> lqflow.Model:
    return _trained(folder / "race layers of the preset", "train.steps=300")


def _closings(folder: Path) -> dict[str, Callable[[], lqflow.Model]]:
    return {
        "all links after every 30 levels": lambda: _closing(240, 30),
        "after every 10": lambda: _closing(240, 10),
        "after every 60": lambda: _closing(240, 60),
        "no overrelaxation": lambda: _closing(240, 30, overrelaxation=0),
        "none, and after every 10": lambda: _closing(240, 10, overrelaxation=0),
        "none, and margin 0": lambda: _closing(480, 30, margin=0, overrelaxation=0),
        "3 overrelaxations": lambda: _closing(120, 15, overrelaxation=3),
        "margin 0": lambda: _closing(240, 30, margin=0),
        "margin 2": lambda: _closing(80, 10, margin=2),
        "size 3": lambda: _closing(80, 10, size=3),
        "layers of plaquettes": lambda: _small_layers(folder),
        "layers with longer loops": lambda: _layers_of_the_preset(folder),
        "the same without layers": lambda: without_layers(_small_layers(folder)),
    }


def _tempering(
    theory: Theory, replicas: int, updates: int, rounds: int
) -> Callable[[], lqflow.Model]:
    counts = {"updates": updates, "overrelaxation": 4, "rounds": rounds}
    return _chain(lqflow.Tempering(theory.group, theory.action, 2, replicas, **counts))


def _stochastic(theory: Theory, sweeps: int, levels: int, every: int) -> Callable[[], lqflow.Model]:
    prior = _heatbath(theory, sweeps, 9, 2)
    return lambda: dataclasses.replace(_closing(levels, every, theory=theory), prior=prior)


def _contenders(theory: Theory) -> dict[str, Contender]:
    """Tempering has the settings that its own trial chose."""
    return {
        FROZEN: {
            "heatbath": Contender(_chain(_heatbath(FROZEN, 500, 9)), 600),
            "tempering": Contender(_tempering(FROZEN, 16, 11, 4), 164),
            "stochastic flow": Contender(_stochastic(FROZEN, 400, 4800, 30), 160),
        },
        SLOW: {
            "heatbath": Contender(_chain(_heatbath(SLOW, 500, 9)), 900),
            "tempering": Contender(_tempering(SLOW, 13, 9, 3), 420),
            "stochastic flow": Contender(_stochastic(SLOW, 400, 1200, 30), 257),
        },
    }[theory]


def _chosen(options: argparse.Namespace, rows: dict[str, Row]) -> dict[str, Row]:
    warnings.simplefilter("ignore", lqflow.StatisticsWarning)
    return {name: row for name, row in rows.items() if name in (options.work or rows)}


def _drawn(contender: Contender, model: lqflow.Model, folder: Path) -> Columns:
    options = {"seed": 0, "format": "none", "observables": {"Q": _charge}, **SINGLE}
    lqflow.sample_run(model, folder, LATTICE, contender.samples, **options)
    saved = SampleFolder(folder)
    return saved.rows(saved.job()).table.select(slice(contender.samples))


def _one_sample(model: lqflow.Model) -> Job:
    """Without thermalising and measuring the charge."""
    prior = dataclasses.replace(model.prior, thermalisation=3)
    sampler = lqflow.Sampler(dataclasses.replace(model, prior=prior), LATTICE, **SINGLE)
    return Job(sampler.step, KEY, jax.jit(sampler.init)(KEY))


def _results(
    options: argparse.Namespace, contenders: dict[str, Contender]
) -> Iterator[tuple[dict, Columns]]:
    tables, jobs = {}, []
    for name, contender in _chosen(options, contenders).items():
        model = contender.build()
        folder = options.out / f"race {model.prior.group.name} {name}"
        tables[name] = _drawn(contender, model, folder)
        jobs.append(_one_sample(model))
    for (name, table), times in zip(tables.items(), in_turn(jobs, 2), strict=True):
        row = {"sampler": name, "n": len(table.chains), "s per sample": estimate(times)}
        yield row | {"changes": _changes(table)}, table


def _changes(table: Columns) -> int:
    """Of the whole number nearest to Q, within a chain or a replica."""
    history = History(len(table.chains), table.histories)
    along = np.diff(history.in_order(history.labels)) == 0
    return int(np.count_nonzero(np.diff(history.in_order(table.observables["Q"].round()))[along]))


def _time_for_a_change(row: dict) -> Estimate | str:
    """An instanton that comes also goes, so the independent events are pairs of changes."""
    if not row["changes"]:
        return f"over {_least_time_for_a_change(row):.0f}"
    seconds = row["n"] * row["s per sample"].value / row["changes"]
    return Estimate(seconds, seconds * math.sqrt(2 / row["changes"]))


def _least_time_for_a_change(row: dict) -> float:
    """At 95% confidence, from Poisson's distribution of the pairs."""
    most_pairs = scipy.stats.gamma.ppf(0.95, math.ceil(row["changes"] / 2) + 1)
    return row["n"] * row["s per sample"].value / (2 * most_pairs)


def _slowness(row: dict, table: Columns) -> dict:
    """The seconds for an independent Q, from the error of ⟨Q⟩ with all weights and correlations."""
    q, chains = table.observables["Q"].round(), table.histories
    weights = lqflow.Weights(table.log_weights, chains)
    square = weights.mean(q**2)
    seconds = row["n"] * row["s per sample"].value * weights.mean(q).error ** 2 / square.value
    freedom = min(History(len(q), chains).spread(q).freedom, row["changes"])
    error = seconds * math.sqrt(2 / max(freedom, 2))
    figures = {"ESS": weights.ess.value, "⟨Q²⟩": square, "s per Q": Estimate(seconds, error)}
    return figures | {"warned": "yes" if square.warnings else "no"}


def _cost_of_closing(model: lqflow.Model) -> dict:
    """With few levels var(log w) falls as the time grows, so their product compares protocols."""
    variance = lqflow.sample(KEY, model, LATTICE, 64, **SINGLE).log_weight_variance
    u = model.prior.group.haar(KEY, (1, *parse_lattice(LATTICE), 4), "complex64")
    job = Job(lambda u: protocol_of(model).run(KEY[None], model.params, u)[:2], u)
    seconds = in_turn([job], 3).mean()
    product = Estimate(variance.value * seconds, variance.error * seconds)
    return {"levels": model.flow.levels, "var(log w)": variance, "s": seconds, "product": product}


def tuning(options: argparse.Namespace) -> Iterator[Table]:
    if rows := [row for row, _ in _results(options, _chains())]:
        yield Table("Chains", [row | {"s per change": _time_for_a_change(row)} for row in rows])
    if closings := _chosen(options, _closings(options.out)):
        rows = [{"closing": name, **_cost_of_closing(build())} for name, build in closings.items()]
        yield Table("Closing the defect", rows)


def _bound(row: dict, moving: list[dict]) -> dict:
    """A chain that changes Q by 1 in a time t needs 4⟨Q²⟩t or more for an independent Q."""
    least = _least_time_for_a_change(row)
    bound = {"sampler": row["sampler"], "s per change, at least": least}
    for other in moving:
        square, seconds = other["⟨Q²⟩"], other["s per Q"]
        lead = 4 * square.value * least / seconds.value
        error = lead * math.hypot(square.error / square.value, seconds.error / seconds.value)
        bound[f"lead of the {other['sampler']}, at least"] = Estimate(lead, error)
    return bound


def run(options: argparse.Namespace, theory: Theory = FROZEN) -> Iterator[Table]:
    rows = []
    for row, table in _results(options, _contenders(theory)):
        slowness = _slowness(row, table) if row["changes"] >= _ENOUGH_CHANGES else {}
        rows.append(row | {"s per change": _time_for_a_change(row)} | slowness)
    moving = [row for row in rows if row["changes"] >= _ENOUGH_CHANGES]
    title = f"{theory.group} at β = {theory.beta} on 8⁴, single precision"
    yield Table(title, rows, plot="s per Q" if moving else None)
    if bounds := [_bound(row, moving) for row in rows if row["changes"] < _ENOUGH_CHANGES]:
        yield Table("Bounds at 95% confidence", bounds)
