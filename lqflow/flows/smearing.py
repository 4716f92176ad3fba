"""Learned smearing of the frozen links, computed only where a layer will read it.

A round adds to each link V a weighted sum Σ of its frozen staples. Nonlinear smearing also adds

    (c₀ + c₁ tr a + c₂ tr a† + 3 c₃ a†) V + 3 (c₄ a + c₅ tr a) Σ,   a = Σ V†.

Up to c₃ these are the terms by which a link moves under stout smearing.
"""

import itertools
from collections.abc import Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from lqflow.errors import InputError
from lqflow.flows.layer import Params
from lqflow.kernels.lines import line_products, line_sums
from lqflow.kernels.paths import Line, Patch, SummedPatch, link_line
from lqflow.kernels.planar import take_repeatably
from lqflow.kernels.sites import Sites
from lqflow.kernels.smearing import TERMS, smearing_step
from lqflow.kernels.stencil import Link
from lqflow.lattice.geometry import Field
from lqflow.lattice.masks import LinkMask, phase_count
from lqflow.lattice.paths import is_frozen, staple_lines
from lqflow.lattice.sites import sublattices

Smearing = Float[Array, "rounds d phases terms"]

_SCALE = 0.3  # on the parameters, so that one learning rate suits these and a layer's others
_NONLINEAR_SCALES = np.array([1, 1, 1, 3, 3, 3])


def check_rounds(rounds: int) -> None:
    if rounds < 0:
        raise InputError(f"smearing is a number of rounds, 0 or more, not {rounds}")


def init_smearing(key: PRNGKeyArray, mask: LinkMask, rounds: int, nonlinear: bool) -> Params:
    """Small weights for each direction, and if `nonlinear` more for each sublattice."""
    staples = 2 * (mask.dims - 1)
    params = {"smear": 0.01 * jax.random.normal(key, (rounds, mask.dims, staples), jnp.float32)}
    if nonlinear:
        shape = rounds, mask.dims, phase_count(mask), staples + TERMS
        noise = jax.random.normal(jax.random.fold_in(key, 1), shape, jnp.float32)
        params["sublattices"] = 0.01 * noise
    return params


def smearing_weights(params: Params) -> Smearing:
    weights = _SCALE * params["smear"][:, :, None]
    if "sublattices" not in params:
        return weights
    return (_SCALE * params["sublattices"]).at[..., :-TERMS].add(weights)


def _frozen_staples(mask: LinkMask, link: Link) -> dict[int, Line]:
    lines = enumerate(staple_lines(link))
    return {k: line._replace(patched=True) for k, line in lines if is_frozen(mask, line)}


def _links_read(mask: LinkMask, lines: Iterable[Line]) -> list[Link]:
    """One link for each sublattice, a direction and a phase, that the lines touch.

    They start from neighbouring sites where they can, so that their staples share links.
    """
    read = {(mask.phase_of(link.offset), link.direction) for line in lines for link in line.links}
    row = [(*(0,) * (mask.dims - 1), x) for x in (-1, 1, 0)]
    sites = mask.phase_sites | {mask.phase_of(site): site for site in row}
    return sorted(Link(sites[phase], direction) for phase, direction in read)


def smear(
    mask: LinkMask, weights: Smearing, u: Field, sites: Sites, wanted: Sequence[Line]
) -> Patch | SummedPatch | None:
    """The links after all rounds, as far as `wanted` can see.

    `weights` counts a link's direction from the mask's first orientation, and its phase from the
    active one. The terms are the staples, and then any c₀ to c₅.
    """
    staples = {link: _frozen_staples(mask, link) for link in _links_read(mask, wanted)}
    staples = {link: lines for link, lines in staples.items() if lines}
    if len(weights) == 0 or not staples:
        return None
    links = tuple(staples)
    sums = [list(each.values()) for each in staples.values()]
    before = smear(mask, weights[:-1], u, sites, [*wanted, *itertools.chain(*sums)])

    directions = np.array([(link.direction - mask.orientations[0]) % mask.dims for link in links])
    phases = np.array([mask.phase_of(link.offset) for link in links]) % weights.shape[2]
    kinds = directions * weights.shape[2] + phases
    terms = weights.shape[-1]
    count = 2 * (mask.dims - 1)
    selves = [link_line(link, patched=True) for link in links]
    numbers = [
        [kind * terms + k for k in each] for kind, each in zip(kinds, staples.values(), strict=True)
    ]
    if terms == count:
        # The link itself is one more term of its sum. Its weight is a 1 that follows all others.
        numbers = [[*each, weights[-1].size] for each in numbers]
        sums = [[*each, link] for each, link in zip(sums, selves, strict=True)]
    table = jnp.pad(weights[-1].ravel(), (0, 1), constant_values=1)
    factors = take_repeatably(table, np.concatenate(numbers))
    where = sublattices(mask, links)
    if terms == count:
        return SummedPatch(where, tuple(map(tuple, sums)), factors[:, None], before)
    assert not isinstance(before, SummedPatch)
    values = line_sums(u, sites, sums, factors[:, None], patch=before)
    c = take_repeatably(table, (kinds[:, None] * terms + np.arange(count, terms)).ravel())
    c = c.reshape(len(links), -1) * _NONLINEAR_SCALES.astype(c.dtype)
    return Patch(where, smearing_step(values, line_products(u, sites, selves, before), c))
