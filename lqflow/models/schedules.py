"""Equal steps in thermodynamic length, which give a stochastic flow its least variance."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from lqflow.errors import InputError
from lqflow.flows.layer import Identity
from lqflow.lattice.actions import action_difference
from lqflow.lattice.cutouts import cut_out, paste
from lqflow.lattice.defects import Defect
from lqflow.lattice.derivatives import FieldFunction
from lqflow.lattice.geometry import Field, unit_field
from lqflow.mcmc.heatbath import sweeps
from lqflow.mcmc.local import differ_at_defect, workspace
from lqflow.models.model import Model, fitting_lattice
from lqflow.models.priors import Prior
from lqflow.models.stochastic import StochasticFlow, end_couplings

_INTERVALS, _SETTLING, _OVERRELAXATION = 32, 8, 1


def thermodynamic_schedule(
    key: PRNGKeyArray,
    prior: Prior,
    target: FieldFunction,
    lattice: str | Sequence[int],
    samples: int = 200,
) -> tuple[tuple[float, ...], float]:
    """A `schedule` for a `StochasticFlow`, and the length ℓ = ∫ σ(∂S/∂λ) dλ of its whole way.

    A heatbath measures σ from so many `samples` in each of 32 intervals. With no layers and
    enough updates, n levels then have var(log w) near ℓ² / n.
    """
    if samples < 8:
        raise InputError(f"a schedule needs 8 or more samples in each interval, not {samples}")
    extents = fitting_lattice(Model(StochasticFlow(None, 1), (), prior, target), lattice)
    (first, last), n = end_couplings(prior, target), prior.group.n
    start, region, box = first.towards(last, 0), None, None
    if start.defect and differ_at_defect(first, last):
        region = Defect(start.defect).surroundings(len(extents), 1)
        box = workspace(start, region, Identity(), n)

    def interval(u: Field, inputs: tuple[PRNGKeyArray, Array]) -> tuple[Field, Float[Array, ""]]:
        key, k = inputs
        low, middle, high = (first.towards(last, (k + x) / _INTERVALS) for x in (0, 0.5, 1))

        def sample(u: Field, key: PRNGKeyArray) -> tuple[Field, Array]:
            u = sweeps(key, u, middle, 1, _OVERRELAXATION, region)
            return u, action_difference(high, u, low, u)

        keys = jax.random.split(key, samples + 1)
        u = sweeps(keys[0], u, middle, _SETTLING, _OVERRELAXATION)
        part, changes = jax.lax.scan(sample, cut_out(u, box), keys[1:])
        return paste(u, box, part), changes.std(ddof=1)

    @jax.jit
    def measure(key: PRNGKeyArray) -> Float[Array, " intervals"]:
        # The first interval repeats, to thermalise.
        numbers = jnp.arange(-3, _INTERVALS, dtype=jnp.float32).clip(0)
        inputs = jax.random.split(key, len(numbers)), numbers
        return jax.lax.scan(interval, unit_field(extents, n, jnp.complex64), inputs)[1][3:]

    steps = np.asarray(measure(key), float)
    if not steps.min() > 0:
        raise InputError("the prior and the target are the same action, and need no schedule")
    lengths, even = np.append(0, steps.cumsum()), np.linspace(0, 1, _INTERVALS + 1)
    schedule = np.interp(even, lengths / lengths[-1], even).round(5)
    return tuple(schedule.tolist()), float(lengths[-1])
