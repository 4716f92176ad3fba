"""Learned smearing of the frozen links, computed only where a layer will read it."""

from collections.abc import Iterable, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lqflow.kernels.blocks import map_blocks
from lqflow.kernels.lines import Gathered, Line, line_sums, put_links, take_links
from lqflow.kernels.planar import dagger, mul, trace
from lqflow.kernels.stencil import Link, Sites
from lqflow.lattice.geometry import Field
from lqflow.lattice.masks import LinkMask
from lqflow.lattice.paths import is_frozen, staple_lines

NONLINEAR_TERMS = 6


def _frozen_staples(mask: LinkMask, link: Link) -> dict[int, Line]:
    return {k: line for k, line in enumerate(staple_lines(link)) if is_frozen(mask, line)}


def _links_read(mask: LinkMask, lines: Iterable[Line]) -> list[Link]:
    """One link for each sublattice, a direction and a phase, that the lines touch."""
    read = {(mask.phase_of(link.offset), link.direction) for line in lines for link in line.links}
    return [Link(mask.phase_sites[phase], direction) for phase, direction in sorted(read)]


def smear(
    mask: LinkMask,
    weights: Float[Array, "rounds d phases terms"],
    u: Field,
    sites: Sites,
    wanted: Sequence[Line],
) -> Field:
    """Add to each link its frozen staples, once for each round, as far as `wanted` can see.

    `weights` counts a link's direction from the mask's first orientation, and its phase from the
    active one. The terms are the staples, and then any `NONLINEAR_TERMS`.
    """
    if len(weights) == 0:
        return u
    staples = {link: _frozen_staples(mask, link) for link in _links_read(mask, wanted)}
    staples = {link: lines for link, lines in staples.items() if lines}
    lines = [line for each in staples.values() for line in each.values()]
    u = smear(mask, weights[:-1], u, sites, [*wanted, *lines])
    if not lines:
        return u
    links, counts = list(staples), [len(each) for each in staples.values()]
    turned = np.array([(link.direction - mask.orientations[0]) % mask.dims for link in links])
    own = weights[-1, turned, np.array([mask.phase_of(link.offset) for link in links])]
    which = np.repeat(range(len(links)), counts), np.concatenate([*map(list, staples.values())])
    change = line_sums(
        [u], sites, [[*each.values()] for each in staples.values()], own[which][:, None]
    )
    if len(factors := own[:, 2 * (mask.dims - 1) :].T):
        per_site = change, take_links(u, sites, links)
        change = map_blocks(lambda c, block: _nonlinear(*block, c), factors[..., None], per_site)
    return put_links(u, sites, links, change, add=True)


def _nonlinear(sums: Gathered, v: Gathered, c: Float[Array, "terms links 1"]) -> Gathered:
    """Σ + (c₀ + c₁ tr a + c₂ tr a† + c₃ a†) V + (c₄ a + c₅ tr a) Σ, with a = Σ V†.

    Up to c₃ these are the terms by which a link moves under stout smearing.
    """
    a = mul(sums, dagger(v))
    t = trace(a)
    on_link = (c[:3] * jnp.stack([jnp.ones_like(t), t, t.conj()])).sum(0)
    linear = (1 + 3 * c[5] * t) * sums + on_link * v
    return linear + mul(3 * c[3] * dagger(a), v) + mul(3 * c[4] * a, sums)
