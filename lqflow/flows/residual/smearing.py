"""Learned smearing of the frozen links, computed only where a layer will read it."""

import itertools
from collections.abc import Iterable, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lqflow.kernels.blocks import map_blocks
from lqflow.kernels.lines import Gathered, Line, Patch, line_products, line_sums, link_line
from lqflow.kernels.planar import dagger, mul, trace
from lqflow.kernels.stencil import Link, Sites, Sublattices
from lqflow.lattice.geometry import Field
from lqflow.lattice.masks import LinkMask
from lqflow.lattice.paths import is_frozen, staple_lines
from lqflow.lattice.sites import row_cells

NONLINEAR_TERMS = 6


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
    mask: LinkMask,
    weights: Float[Array, "rounds d phases terms"],
    u: Field,
    sites: Sites,
    wanted: Sequence[Line],
) -> Patch | None:
    """Add to each link its frozen staples, once for each round, as far as `wanted` can see.

    `weights` counts a link's direction from the mask's first orientation, and its phase from the
    active one. The terms are the staples, and then any `NONLINEAR_TERMS`.
    """
    staples = {link: _frozen_staples(mask, link) for link in _links_read(mask, wanted)}
    staples = {link: lines for link, lines in staples.items() if lines}
    if len(weights) == 0 or not staples:
        return None
    links, sums = tuple(staples), [list(each.values()) for each in staples.values()]
    before = smear(mask, weights[:-1], u, sites, [*wanted, *itertools.chain(*sums)])

    turned = np.array([(link.direction - mask.orientations[0]) % mask.dims for link in links])
    own = weights[-1, turned, np.array([mask.phase_of(link.offset) for link in links])]
    count, selves = 2 * (mask.dims - 1), [link_line(link, patched=True) for link in links]
    linear = own.shape[1] == count
    # In linear smearing the link itself is one more term of its sum, with the weight 1.
    columns = [[*each, *[count] * linear] for each in staples.values()]
    sums = [[*each, *[link] * linear] for each, link in zip(sums, selves, strict=True)]
    rows = np.repeat(range(len(links)), list(map(len, sums)))
    factors = jnp.pad(own, ((0, 0), (0, 1)), constant_values=1)[rows, np.concatenate(columns), None]
    values = line_sums(u, sites, sums, factors, patch=before)
    if not linear:
        per_site = values, line_products(u, sites, selves, before)
        values = map_blocks(
            lambda c, block: _nonlinear(block[0], block[1], c), own.T[count:, :, None], per_site
        )
    return Patch(Sublattices(links, row_cells(mask)[0], mask.axis_shifts, mask.width), values)


def _nonlinear(sums: Gathered, v: Gathered, c: Float[Array, "terms links 1"]) -> Gathered:
    """V + Σ + (c₀ + c₁ tr a + c₂ tr a† + c₃ a†) V + (c₄ a + c₅ tr a) Σ, with a = Σ V†.

    Up to c₃ these are the terms by which a link moves under stout smearing.
    """
    a = mul(sums, dagger(v))
    t = trace(a)
    on_link = (c[:3] * jnp.stack([jnp.ones_like(t), t, t.conj()])).sum(0)
    linear = (1 + 3 * c[5] * t) * sums + (1 + on_link) * v
    return linear + mul(3 * c[3] * dagger(a), v) + mul(3 * c[4] * a, sums)
