"""Whether stored fields can have come from the action that they are said to have."""

import contextlib
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from lqflow.analysis.columns import CURVATURE, FORCE, Table
from lqflow.analysis.estimates import SIGMAS, Estimate, agrees, estimate
from lqflow.analysis.weights import Weights, ratio
from lqflow.errors import InputError
from lqflow.lattice.action import gauge_action_of
from lqflow.lattice.geometry import Field
from lqflow.lattice.observables import plaquette
from lqflow.mcmc.kernel import KernelState
from lqflow.mcmc.updates import updating_kernel
from lqflow.models.sources import Source
from lqflow.quarks.action import without_quarks
from lqflow.runtime import devices

_SETTLING_UPDATES = 4
_MEASURING_UPDATES = 8
_MOST_FIELDS = 8
_SITES = 1 << 15
_ADVICE = (
    "The weights are wrong unless the files were made with that action. An ensemble with "
    "fermions needs them in the prior too"
)


def check_files(source: Source, before: Table) -> tuple[Estimate | None, tuple[str, ...]]:
    """The β that the files have, if their action has one, and any warning that they do not fit."""
    if FORCE not in before.by_products:
        return None, (f"the files could not be tested against the model's prior, {source.action}",)
    weights = Weights(before.log_weights, before.histories, warn=False)
    curvature = before.by_products[CURVATURE]
    force = before.by_products[FORCE]
    misfit = f"which does not fit the model's prior, {source.action}. {_ADVICE}"
    gauge = gauge_action_of(without_quarks(source.action))
    if gauge is None:
        found = weights.mean(curvature - force)
        text = f"a Schwinger-Dyson identity gives {found} in the files, and not 0, {misfit}"
        return None, () if agrees(found, 0, len(force)) else (text,)
    beta = ratio(weights, curvature, force)
    if not agrees(beta, gauge.beta, len(force)):
        return beta, (f"the files have β = {beta}, {misfit}",)
    return beta, _moved_by_heatbath(source, before) if _has_heatbath(source) else ()


def plan_check_files(source: Source, count: int) -> None:
    """Add the heatbath of `check_files`, which a job runs last, to the plan that is being made."""
    if _has_heatbath(source):
        with contextlib.suppress(InputError):  # the job leaves out a heatbath that cannot run
            _settled_plaquettes(source, count)


def _has_heatbath(source: Source) -> bool:
    """Whether a heatbath should leave the fields, as they are stored, in equilibrium."""
    return gauge_action_of(source.action) is not None and source.log_weights is None


def _settled_plaquettes(source: Source, count: int) -> Float[np.ndarray, "fields updates"]:
    """Of a few of the first `count` fields, during heatbath updates with the prior's action."""
    heatbath = updating_kernel(source.action, updates=1, overrelaxation=1)

    def update(state: KernelState, key: PRNGKeyArray) -> tuple[KernelState, Array]:
        state, _ = heatbath.step(key, state)
        return state, plaquette(state.u, open_time=source.action.open_time)

    def history(number: Array, stored: Field) -> Float[Array, " updates"]:
        key = jax.random.key(number)
        _, (u,) = source.prior.draw(key[None], stored[None], source.lattice, jnp.complex64)
        keys = jax.random.split(key, _SETTLING_UPDATES + _MEASURING_UPDATES)
        return jax.lax.scan(update, heatbath.init(u), keys)[1][_SETTLING_UPDATES:]

    few = min(max(_SITES // math.prod(source.lattice), 2), _MOST_FIELDS, count)
    numbers = np.linspace(0, count - 1, few).round().astype(np.int32)
    histories = devices.run_sharded(
        lambda *batch: jax.lax.map(lambda each: history(*each), batch),
        (numbers, source.for_samples(None, numbers, np.complex64)),
        (devices.SHARDED, devices.SHARDED),
        devices.SHARDED,
        source.program("testing the files", few, np.complex64),
    )
    return devices.fetch(histories, few).astype(float)


def _moved_by_heatbath(source: Source, before: Table) -> tuple[str, ...]:
    """A warning, if heatbath updates with the prior's action move its fields to another plaquette.

    Fields from that action stay in equilibrium however few the updates. This needs only a few
    files, and sees a wrong shape of the action too.
    """
    try:
        updating_kernel(source.action, updates=1, overrelaxation=1).check_lattice(source.lattice)
    except InputError as cause:
        return (f"the files' plaquette was not compared with the model's prior: {cause}",)

    plaquettes = before.observables["plaquette"]
    settled = _settled_plaquettes(source, len(plaquettes))
    found = estimate(plaquettes, before.chains, warn=False)
    # Few fields cannot show their own spread, but the updates do. They count as half as many.
    spread = settled.std(ddof=1)
    error = math.hypot(
        max(found.error, spread / math.sqrt(len(plaquettes))), spread / math.sqrt(settled.size / 2)
    )
    if abs(found.value - settled.mean()) < SIGMAS * error:
        return ()
    return (
        f"the files' plaquette {found} does not fit the model's prior, {source.action}, whose "
        f"heatbath takes it to {settled.mean():.5f}. {_ADVICE}",
    )
