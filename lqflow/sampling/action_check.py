"""Whether stored fields can have come from the action that they are said to have."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float, PRNGKeyArray

from lqflow.analysis.estimates import Estimate, estimate
from lqflow.analysis.history import Series
from lqflow.errors import InputError
from lqflow.kernels.layouts import Layout
from lqflow.kernels.matrices import product
from lqflow.lattice.actions import GaugeAction, couplings_of, is_open
from lqflow.lattice.couplings import Couplings
from lqflow.lattice.derivatives import FieldFunction
from lqflow.lattice.extents import Lattice
from lqflow.lattice.geometry import Field, PerField, batch_shape
from lqflow.lattice.observables import plaquette
from lqflow.mcmc.heatbath import check_sweeps, sweeps
from lqflow.models.priors import StoredPrior

CURVATURE, FORCE = "action_curvature", "action_force_squared"

_SETTLING, _MEASURING = 4, 8
_MOST_FIELDS, _SITES = 8, 1 << 15
_SIGMAS = 4
_ADVICE = (
    "The weights are wrong unless the files were made with that action. An ensemble with "
    "fermions never qualifies"
)


def schwinger_dyson_terms(action: FieldFunction, u: Field) -> dict[str, PerField]:
    """∇²S and |∇S|² for each link, of the action at β = 1. None for a user's own action.

    By parts, ⟨∇²S⟩ = β ⟨|∇S|²⟩ under exp(-β S). S is linear in each link, and so is an
    eigenfunction of its Laplacian.
    """
    if not (isinstance(action, GaugeAction) and couplings_of(action)):
        return {}
    if min(u.shape[-3 - u.shape[-3] : -3]) < (3 if action.c1 else 2):  # a loop would meet itself
        return {}
    factor, staples = Couplings.of(1.0, action.c1, action.open_time, action.defect).staple_sums(u)
    n, force = u.shape[-1], factor * product(staples, u, Layout.ROWS, "dagger", projected=True)
    casimir = n - 1 / n if n > 1 else 1

    def per_link(a: Field, b: Field) -> PerField:
        return (a * b.conj()).real.reshape(*batch_shape(u), -1).mean(-1) * n * n

    return {CURVATURE: casimir * factor * per_link(u, staples), FORCE: per_link(force, force)}


def wrong_beta(found: Estimate, action: FieldFunction, count: int) -> tuple[str, ...]:
    """A doubt, if the β of `count` files is not the action's. Few files have a rough error."""
    assert isinstance(action, GaugeAction)
    freedom = max(count / (4 * found.tau_int), 1)
    sigmas = -scipy.special.stdtrit(freedom, scipy.special.ndtr(-_SIGMAS))
    if abs(found.value - action.beta) <= sigmas * found.error:
        return ()
    return (
        f"the files have β = {found}, which does not fit the model's prior, {action}. {_ADVICE}",
    )


def misfit(prior: StoredPrior, lattice: Lattice, plaquettes: Series) -> tuple[str, ...]:
    """A doubt, if heatbath updates with the prior's action move its fields to another plaquette.

    Fields from that action stay in equilibrium however few the updates. This needs only a few
    files, and sees a wrong shape of the action too.
    """
    couplings = couplings_of(prior.as_action())
    try:
        if couplings is None:
            raise InputError("there is no heatbath for this action")
        check_sweeps(couplings, lattice)
    except InputError as cause:
        return (f"the files' plaquette was not compared with the model's prior: {cause}",)

    @jax.jit
    def history(key: PRNGKeyArray, stored: Field) -> Float[Array, " updates"]:
        def update(u: Field, key: PRNGKeyArray) -> tuple[Field, Array]:
            u = sweeps(key, u, couplings, updates=1, overrelaxation=1)
            return u, plaquette(u, open_time=is_open(prior.as_action()))

        _, (u,) = prior.draw(key[None], stored, lattice, jnp.complex64)
        return jax.lax.scan(update, u, jax.random.split(key, _SETTLING + _MEASURING))[1][_SETTLING:]

    count = min(max(_SITES // math.prod(lattice), 2), _MOST_FIELDS, len(plaquettes))
    numbers = np.linspace(0, len(plaquettes) - 1, count).round().astype(int)
    settled = np.array(
        [history(jax.random.key(k), prior.fields(k[None], lattice)) for k in numbers], float
    )
    # Few fields cannot show their own spread, but the updates do. They count as half as many.
    found, spread = estimate(plaquettes, prior.chain_numbers, warn=False), settled.std(ddof=1)
    error = math.hypot(
        max(found.error, spread / math.sqrt(len(plaquettes))), spread / math.sqrt(settled.size / 2)
    )
    if abs(found.value - settled.mean()) < _SIGMAS * error:
        return ()
    return (
        f"the files' plaquette {found} does not fit the model's prior, {prior.as_action()}, whose "
        f"heatbath takes it to {settled.mean():.5f}. {_ADVICE}",
    )
