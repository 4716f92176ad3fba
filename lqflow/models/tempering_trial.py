"""Choose the defect, the replicas and the updates of tempering from a short trial.

A new charge takes some updates to enter at the open end, and some rounds of swaps to travel along
the ladder. The choice makes the work for both together least. Work is counted in sites swept, and
is not timed, so every machine makes the same choice from the same trial.
"""

import itertools
import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from lqflow.analysis.tables import Rows, Tabular
from lqflow.errors import InputError, StatisticsWarning
from lqflow.groups.group import Group
from lqflow.lattice.action import Action, check_action_fits, gauge_action_of
from lqflow.lattice.defects import Defect
from lqflow.lattice.derivatives import FieldFunction
from lqflow.lattice.extents import Lattice, parse_lattice
from lqflow.lattice.geometry import Field, unit_field
from lqflow.lattice.observables import topological_charge
from lqflow.lattice.smoothing import stout_smear
from lqflow.mcmc.kernel import KernelState
from lqflow.mcmc.updates import updating_kernel
from lqflow.models.chain_priors import chains_for
from lqflow.models.schedules import thermodynamic_schedule
from lqflow.models.tempering import Tempering
from lqflow.runtime import devices
from lqflow.runtime.memory import Program

_SIZES = 2, 3, 4, 6
_UPDATES_IN_A_BLOCK = 10  # the charge is measured after each block
_THERMALISING_BLOCKS = 6
_MOST_BLOCKS = 100
_ENOUGH_CHANGES = 16
_SAMPLES_FOR_THE_LENGTH = 32
_LEAST_ACCEPTANCE = 0.15  # a ladder that is tuned for less soon has a gap
_MOST_REPLICAS = 1024
_ROUNDS = 1, 2, 3, 4, 6, 8, 12, 16, 24, 32
_SAMPLES_IN_A_TRIP = 2
# A larger defect must be ahead by this factor, since a few changes give only a rough rate.
_CLEAR_LEAD = 1.5
_NO_CHARGE = (
    "the charge never changed in the trial, even with the defect open, so its choice is a guess "
    "and tempering may stay frozen. The lattice may be too small to hold a charge, or the defect "
    "too small to let one in: try a larger one of either"
)


class DefectTrial(NamedTuple):
    """With this defect open, the charge made so many `changes` in so many `updates`.

    `length` is the thermodynamic length ℓ of closing it. A theory with no charge has no updates.
    """

    size: int
    length: float
    changes: int
    updates: int


@dataclass(frozen=True)
class TemperingTrial(Tabular):
    """The `tempering` that `choose_tempering` chose, and the `defects` that it tried."""

    tempering: Tempering
    defects: tuple[DefectTrial, ...]

    def rows(self) -> Rows:
        rows = [("defect", "length ℓ", "changes of Q", "in updates")]
        for each in self.defects:
            counts = (str(each.changes), str(each.updates)) if each.updates else ("", "")
            rows.append((str(each.size), f"{each.length:.1f}", *counts))
        return rows


class _Choice(NamedTuple):
    work: float
    size: int
    replicas: int
    rounds: int
    updates: int


def choose_tempering(
    key: PRNGKeyArray,
    group: str | Group,
    action: FieldFunction,
    lattice: str | Sequence[int],
    *,
    size: int | None = None,
    replicas: int | None = None,
    rounds: int | None = None,
    overrelaxation: int = 4,
    margin: int = 1,
) -> TemperingTrial:
    """Choose the `size`, `replicas`, `rounds` and `updates` of a `Tempering` from a short trial.

    Those that you give are kept. The trial runs one heatbath chain with an open defect, for at most
    1000 updates, and takes the next larger defect while that promises less work for a new charge.
    """
    extents = parse_lattice(lattice)
    counts = {"overrelaxation": overrelaxation, "margin": margin}
    given = (2 if size is None else size), (2 if replicas is None else replicas)
    checked = Tempering(group, action, *given, rounds=1 if rounds is None else rounds, **counts)  # type: ignore[arg-type]
    if gauge_action_of(action) is None:
        raise InputError(
            f"a trial needs a heatbath, and {action} has none: give the defect and the replicas. "
            "Those that are chosen for its gauge action alone are a good start"
        )
    sizes = [each for each in _SIZES if 2 * each <= min(extents)] or [1]
    trials: list[DefectTrial] = []
    best = None
    for each in sizes if size is None else [size]:
        trial = _try_defect(jax.random.fold_in(key, each), checked, extents, each)
        trials.append(trial)
        choice = min(_choices(trial, checked, extents, replicas, rounds))
        if best is None or _CLEAR_LEAD * choice.work < best.work:
            best = choice
        elif trial.changes:
            break
        if trial.updates < _MOST_BLOCKS * _UPDATES_IN_A_BLOCK // 2:
            break  # the charge enters so easily that a larger defect could only add replicas
    assert best is not None
    if trials[0].updates and not any(each.changes for each in trials):
        warnings.warn(_NO_CHARGE, StatisticsWarning, stacklevel=2)
    counts |= {"rounds": best.rounds, "updates": best.updates}
    return TemperingTrial(Tempering(group, action, best.size, best.replicas, **counts), (*trials,))  # type: ignore[arg-type]


def _try_defect(
    key: PRNGKeyArray, tempering: Tempering, lattice: Lattice, size: int
) -> DefectTrial:
    opened = Action.of(tempering.action).with_defect(size)
    check_action_fits(opened, lattice)
    length_key, charge_key = jax.random.split(key)
    prior = chains_for(tempering.group, opened, 1, tempering.overrelaxation, 0)
    # The length is set by the defect's surroundings, so a small lattice gives it.
    small = tuple(min(extent, 2 * (size // 2) + 4) for extent in lattice)
    _, length = thermodynamic_schedule(
        length_key, prior, tempering.action, small, _SAMPLES_FOR_THE_LENGTH
    )
    is_abelian = tempering.group.n == 1
    if len(lattice) != (2 if is_abelian else 4):
        return DefectTrial(size, length, 0, 0)
    kernel = updating_kernel(opened, _UPDATES_IN_A_BLOCK, tempering.overrelaxation)

    def charge_of(u: Field) -> Float[Array, ""]:
        return topological_charge(u if is_abelian else stout_smear(u, 0.12, 20))

    def goes_on(chain: _Chain) -> Bool[Array, ""]:
        return (chain.blocks < _MOST_BLOCKS) & (chain.changes < _ENOUGH_CHANGES)

    def block(chain: _Chain) -> _Chain:
        key, block_key = jax.random.split(chain.key)
        state, _ = kernel.step(block_key, chain.state)
        charge = charge_of(state.u).astype(chain.charge.dtype)
        has_changed = (chain.blocks >= 0) & (abs(charge - chain.charge) > 0.5)
        return _Chain(key, state, charge, chain.blocks + 1, chain.changes + has_changed)

    def count(key: PRNGKeyArray) -> tuple[Int[Array, ""], Int[Array, ""]]:
        cold = kernel.init(unit_field(lattice, tempering.group.n, jnp.complex64))
        first = _Chain(key, cold, jnp.float32(0), jnp.int32(-_THERMALISING_BLOCKS), jnp.int32(0))
        last = jax.lax.while_loop(goes_on, block, first)
        return last.changes, last.blocks

    program = Program("trying a defect", 1, jnp.complex64)
    changes, blocks = devices.run_on_one(count, (charge_key,), program)
    return DefectTrial(size, length, int(changes), int(blocks) * _UPDATES_IN_A_BLOCK)


class _Chain(NamedTuple):
    key: PRNGKeyArray
    state: KernelState
    charge: Float[Array, ""]
    blocks: Int[Array, ""]
    changes: Int[Array, ""]


def _choices(
    trial: DefectTrial,
    tempering: Tempering,
    lattice: Lattice,
    given_replicas: int | None,
    given_rounds: int | None,
) -> Iterator[_Choice]:
    """Each ladder for this defect, with its work for one new charge."""

    def acceptance(replicas: int) -> float:
        """That of Gaussian changes of the action, in equal steps of the length."""
        return max(math.erfc(trial.length / (replicas - 1) / 2), 1e-12)

    sound = [each for each in range(2, _MOST_REPLICAS) if acceptance(each) >= _LEAST_ACCEPTANCE]
    # Half a change stands in for none, which keeps the defects comparable.
    updates_to_enter = max(trial.updates / max(trial.changes, 0.5), _UPDATES_IN_A_BLOCK)
    sweeps = (1 + tempering.overrelaxation) * math.prod(lattice)
    # A swap with the update after it costs about one sweep of the box that both read.
    box = Defect(trial.size).surroundings(len(lattice), tempering.margin + 1)
    swap = math.prod(map(min, box.extents, lattice))
    all_replicas = [given_replicas] if given_replicas else sound
    all_rounds = [given_rounds] if given_rounds else _ROUNDS
    for replicas, rounds in itertools.product(all_replicas, all_rounds):
        # Syed et al., arXiv:1905.02939, give the rounds between two round trips.
        rounds_for_a_trip = 1 + (replicas - 1) * (1 / acceptance(replicas) - 1)
        updates_for_a_trip = rounds_for_a_trip / rounds
        work = replicas * (sweeps + 2 * rounds * swap) * (updates_to_enter + updates_for_a_trip)
        updates = round(min(updates_for_a_trip, updates_to_enter) / _SAMPLES_IN_A_TRIP)
        yield _Choice(work, trial.size, replicas, rounds, max(updates, 1))
