"""Whether stored fields can have come from the action that they are said to have."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from lqflow.errors import InputError
from lqflow.extents import Lattice
from lqflow.lattice.actions import couplings_of
from lqflow.lattice.geometry import Field
from lqflow.lattice.observables import plaquette
from lqflow.sampling.heatbath import check_sweeps, sweeps
from lqflow.sampling.priors import StoredPrior
from lqflow.sampling.statistics import Series, estimate

_SETTLING, _MEASURING = 4, 8
_MOST_FIELDS, _SITES = 8, 1 << 15
_SIGMAS = 4


def misfit(prior: StoredPrior, lattice: Lattice, plaquettes: Series) -> tuple[str, ...]:
    """A doubt, if heatbath updates with the prior's action move its fields to another plaquette.

    Fields from that action stay in equilibrium however few the updates, so this needs no table of
    plaquettes, and holds on any volume.
    """
    couplings = couplings_of(prior._action)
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
            return u, plaquette(u)

        _, (u,) = prior.draw(key[None], stored, lattice, jnp.complex64)
        return jax.lax.scan(update, u, jax.random.split(key, _SETTLING + _MEASURING))[1][_SETTLING:]

    count = min(max(_SITES // math.prod(lattice), 2), _MOST_FIELDS, len(plaquettes))
    numbers = np.linspace(0, len(plaquettes) - 1, count).round().astype(int)
    settled = np.array(
        [history(jax.random.key(k), prior.fields(k[None], lattice)) for k in numbers], float
    )
    # Few fields cannot show their own spread, but the updates do. They count as half as many.
    found, spread = estimate(plaquettes, chains=1), settled.std(ddof=1)
    error = math.hypot(
        max(found.error, spread / math.sqrt(len(plaquettes))), spread / math.sqrt(settled.size / 2)
    )
    if abs(found.value - settled.mean()) < _SIGMAS * error:
        return ()
    return (
        f"the files' plaquette {found} does not fit the model's prior, {prior._action}, whose "
        f"heatbath takes it to {settled.mean():.5f}. The weights are wrong unless the files were "
        "made with that action",
    )
