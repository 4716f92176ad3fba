"""The staple R of a spectral layer's loop U R: the path from the active link's end to its start.

Each choice of loop has a path for each direction of link. If there are several choices, `chosen`
is 1 for one of them and 0 for the others.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from lqflow.flows.frozen import Frozen
from lqflow.flows.layer import Params
from lqflow.flows.smearing import init_smearing, smearing_weights
from lqflow.kernels.links import Links, Sum, exp_times, trace_step
from lqflow.kernels.paths import Line, Path, reverse
from lqflow.lattice.masks import LinkMask

Choices = Sequence[Sequence[Path]]
Chosen = Float[Array, " choices"] | None

_LARGEST_NORM = 3.0  # keeps X within the reach of the exponential's series
_SMEARED_STAPLE = "twin"  # the key, in model files, of the weights of the smeared R in A and B


def _from_end(mask: LinkMask, direction: int, path: Path) -> Line:
    return Line(tuple(int(axis == direction) for axis in range(mask.dims)), path)


def _staples(mask: LinkMask, choices: Choices, direction: int) -> list[Line]:
    """R in each choice, for a link in this direction."""
    number = mask.orientations.index(direction)
    return [_from_end(mask, direction, loops[number][1:]) for loops in choices]


def plain_staples(frozen: Frozen, choices: Choices, chosen: Chosen, save_memory: bool) -> Links:
    mask = frozen._mask
    if chosen is None and save_memory:
        return frozen._single_lines([_staples(mask, choices, mu)[0] for mu in mask.orientations])

    def at_link(mu: int) -> list[Sum]:
        lines = enumerate(_staples(mask, choices, mu))
        return [[(line, None if chosen is None else k) for k, line in lines]]

    return frozen._sums(at_link, None if chosen is None else chosen[None])[:, 0]


def init_learned(key: PRNGKeyArray, mask: LinkMask, rounds: int, nonlinear: bool) -> Params:
    """A starts as R in the smeared field, so that the smearing gets a gradient."""
    smearing_key, sums_key = jax.random.split(key)
    fields = 2 if rounds else 1
    shape = (2, fields, 2 * (mask.dims - 1))
    return init_smearing(smearing_key, mask, rounds, nonlinear) | {
        "sums": 0.01 * jax.random.normal(sums_key, shape, jnp.float32),
        _SMEARED_STAPLE: jnp.array([1, 0], jnp.float32),
    }


def learned_staples(params: Params, frozen: Frozen, choices: Choices, chosen: Chosen) -> Links:
    """exp(X) R, with X the part in the algebra of (A + iB) R†, and smoothly bounded."""
    mask = frozen._mask
    _, fields, count = params["sums"].shape
    if chosen is None:
        chosen = jnp.ones(1, params[_SMEARED_STAPLE].dtype)
    # A and B each have a row of weights: for the plaquettes' plain staples, for their smeared
    # staples, and for the smeared R of each choice.
    of_choices = jnp.outer(params[_SMEARED_STAPLE], chosen)
    rows = jnp.concatenate([params["sums"].reshape(2, -1), of_choices], 1)

    def at_link(mu: int) -> list[Sum]:
        staples = _staples(mask, choices, mu)
        terms = []
        for field in range(fields):
            for k, line in frozen._staple_lines(mu).items():
                back = _from_end(mask, mu, reverse(line.path))
                terms.append((back._replace(patched=field > 0), field * count + k))
        for k, line in enumerate(staples):
            terms.append((line._replace(patched=True), fields * count + k))
        b_terms = [(line, rows.shape[1] + k) for line, k in terms]
        r_terms = [(line, rows.size + k) for k, line in enumerate(staples)]
        return [terms, b_terms, r_terms]

    weights = jnp.concatenate([rows.ravel(), chosen])[None]
    sums = frozen._sums(at_link, weights, smearing_weights(params))
    a_and_b, r = jax.lax.split(sums, [2, 1], 1)
    (x,) = trace_step(r[:, 0], a_and_b, jnp.array([[1, 0, 0, 1]], rows.dtype), False)
    bounded = x * jax.lax.rsqrt(1 + (x * x).sum(1, keepdims=True) / _LARGEST_NORM**2)
    return exp_times(bounded, r[:, 0])
