"""Weighted sums of products of links along paths, and the reading and writing of single links."""

import functools
import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from lqflow.kernels import dispatch
from lqflow.kernels.carried import flat
from lqflow.kernels.layouts import Layout
from lqflow.kernels.line_stages import Stage, labels_for, run_stages
from lqflow.kernels.paths import (
    Coordinates,
    Gathered,
    Line,
    Patch,
    SummedPatch,
    Sums,
    Weights,
    Word,
    link_line,
)
from lqflow.kernels.planar import Field, from_planar, to_planar
from lqflow.kernels.products import sum_products
from lqflow.kernels.sites import Sites, Sublattice, flat_planar, from_flat_planar
from lqflow.kernels.stencil import Link, Stencil, link_numbers
from lqflow.kernels.terms import Product, Read, Stack

_LONGEST_PRODUCT = 6  # a gradient forms a product anew for each factor, so longer ones are cut


@dispatch.traced_once
def line_sums(
    u: Field,
    sites: Sites,
    sums: Sequence[Sequence[Line]],
    weights: Weights | None = None,
    layout: Layout = Layout.PLANAR,
    patch: Patch | SummedPatch | None = None,
) -> Array:
    """Σ weight · line for each of `sums` at each site. A line in several sums is formed once.

    The `weights` belong to the lines in order, and any further lines have the weight 1. The result
    has the given layout, with the axes (sums, sites), or (sites, sums) for `ROWS`. For `TRACES`,
    the lines must be closed.
    """
    u = jnp.asarray(u)
    all_sums = tuple(map(tuple, sums))
    weights = _no_weights(u) if weights is None else weights
    stages, all_weights, values = _in_stages(all_sums, weights, patch)
    if isinstance(patch, SummedPatch) and not labels_for(u, sites, stages):
        formed = line_sums(u, sites, patch.sums, patch.weights, patch=patch.before)
        stages, all_weights, values = _in_stages(all_sums, weights, Patch(patch.where, formed))
    sublattice = sites.sublattice

    def in_jax(listed: Coordinates, *arrays: Array) -> tuple[Array]:
        sites = Sites(listed, sublattice)
        u, *values = arrays[len(stages) :]
        for k, stage in enumerate(stages):
            own_patch = Patch(stage.patch, *values) if stage.patch else None
            traced = layout == Layout.TRACES and k + 1 == len(stages)
            values = [_sums(u, sites, own_patch, stage.sums, arrays[k], traced)]
        (found,) = values
        if layout == Layout.TRACES:
            return (found[0, 0],)
        return (
            found.transpose(3, 2, 0, 1) if layout == Layout.ROWS else layout.from_planar(found),
        )

    return run_stages(in_jax, stages, sites, all_weights, u, values, layout)


def line_sums_at_all_sites(
    u: Field, sums: Sequence[Sequence[Line]], weights: Weights | None = None
) -> Complex[Array, "... sums n n"]:
    """`line_sums` at every site, with the axes of the batch and the lattice in front."""
    whole = Sublattice.of(u)
    rows = line_sums(u, Sites.on(whole), sums, weights, Layout.ROWS)
    return from_flat_planar(rows.transpose(2, 3, 1, 0), u.shape[:-3], whole.time_first)


def line_products(
    u: Field, sites: Sites, lines: Sequence[Line], patch: Patch | None = None
) -> Gathered:
    """The product of links along each line at each site."""
    return line_sums(u, sites, [[line] for line in lines], patch=patch)


def line_products_saving_memory(u: Field, sites: Sites, lines: Sequence[Line]) -> Gathered:
    """`line_products`, such that a gradient stores only the lines' own links and not `u`."""

    def product(line: Line) -> Gathered:
        # The links at each site become a field of their own, with one site and an axis for each.
        dims = len(line.path)
        rows = line_sums(u, sites, [[link_line(link)] for link in line.links], layout=Layout.ROWS)
        fields = rows.reshape(-1, *(1,) * dims, dims, *u.shape[-2:])
        own = Sites.on(Sublattice.of(fields))
        path = tuple(axis if step > 0 else -axis for axis, step in enumerate(line.path, 1))
        return line_products(fields, own, [Line((0,) * dims, path)])

    return jnp.concatenate([product(line) for line in lines], 2)


@dispatch.traced_once
def take_links(u: Field, sites: Sites, links: Sequence[Link]) -> Gathered:
    """Each of `links` at each site."""
    sums = tuple((link_line(link),) for link in links)
    sublattice = sites.sublattice

    def in_jax(listed: Coordinates, _: Weights, u: Field) -> tuple[Gathered]:
        return (_take(u, Sites(listed, sublattice), links),)

    return run_stages(in_jax, [Stage(sums, None)], sites, [_no_weights(u)], jnp.asarray(u))


@dispatch.traced_once
def put_links(u: Field, sites: Sites, links: Sequence[Link], values: Gathered) -> Field:
    """`u` with distinct links replaced by `values`."""
    sublattice = sites.sublattice

    def exchange(sites: Coordinates, u: Field, values: Gathered, old: bool = False) -> list[Array]:
        """The changed field, and with `old` also the links that were replaced."""
        stencil = Stencil(u.shape, sites.shape[1])
        for link in links:
            stencil.find(link)
        inputs = [sites, flat(u), from_planar(values)]
        outputs = inputs[1:] if old else inputs[1:2]
        plan = stencil.plan([old])
        changed, *taken = dispatch.call("put_links", plan, inputs, outputs, in_place={1: 0})
        return [changed.reshape(u.shape), *map(to_planar, taken)]

    def pullback(inputs: Sequence[Array], cotangents: Sequence[Field], _: Any) -> list[Any]:
        return [None, *exchange(inputs[0], cotangents[0], jnp.zeros_like(inputs[2]), old=True)]

    def in_jax(listed: Coordinates, u: Field, values: Gathered) -> tuple[Field]:
        return (_put(u, Sites(listed, sublattice), links, values),)

    return dispatch.run([sites.coordinates, u, values], in_jax, exchange, pullback)[0]


def copies(u: Field, count: int) -> Sequence[Field]:
    """`count` times `u`. A native kernel adds up their cotangents, which XLA does slowly."""

    def add(a: Array, b: Array) -> Array:
        return dispatch.call("add", [], [a, b], [a], in_place={0: 0})[0]

    def pullback(_: Any, cotangents: Sequence[Any], __: Any) -> list[Field]:
        given = (flat(each) for each in cotangents if each is not None)
        return [functools.reduce(add, given).reshape(u.shape)]

    def same(u: Field) -> list[Field]:
        return [u] * count

    return dispatch.run([u], same, same, pullback, fits=jnp.iscomplexobj(u))


def _no_weights(u: Field) -> Weights:
    return jnp.zeros((0, 1), jnp.finfo(u.dtype).dtype)


def _in_stages(
    sums: Sums, weights: Weights, patch: Patch | SummedPatch | None
) -> tuple[list[Stage], list[Weights], list[Gathered]]:
    """The stages that end with these sums, their weights, and the values of any first patch."""
    stage = Stage(sums, patch.where if patch else None)
    if not isinstance(patch, SummedPatch):
        return [stage], [weights], [patch.values] if patch else []
    stages, earlier_weights, values = _in_stages(patch.sums, patch.weights, patch.before)
    return [*stages, stage], [*earlier_weights, weights], values


def _put(u: Field, sites: Sites, links: Sequence[Link], values: Gathered) -> Field:
    sublattice = sites.sublattice
    if sublattice is None:
        rows = u.reshape(-1, *u.shape[-2:]).at[link_numbers(u, sites.coordinates, links)]
        changed = rows.set(
            from_planar(values),
            mode="promise_in_bounds",
            unique_indices=True,
            wrap_negative_indices=False,
        )
        return changed.reshape(u.shape)
    if any(any(link.offset) for link in links):
        # Each value first moves to the cell in which its link starts.
        zero = (0,) * u.shape[-3]
        moves = [Product(k, link.offset, (Read(0, k, zero),)) for k, link in enumerate(links)]
        values = sum_products([values], sublattice, moves, len(links))
    field = flat_planar(u, sublattice.time_first)
    for link, new in zip(links, jnp.unstack(values.astype(u.dtype), axis=2), strict=True):
        in_direction = np.arange(u.shape[-3])[:, None] == link.direction
        chosen = in_direction & sublattice.holds(link.offset)
        for_each_direction = jnp.broadcast_to(new[:, :, None], (*field.shape[:3], sites.size))
        field = jnp.where(chosen, sublattice.fill_cells(for_each_direction), field)
    return from_flat_planar(field, u.shape[:-3], sublattice.time_first)


def _take(u: Field, sites: Sites, links: Sequence[Link]) -> Gathered:
    if sites.sublattice is not None:
        sums = tuple((link_line(link),) for link in links)
        return _sums(u, sites, None, sums, jnp.zeros((0, 1)), traced=False)
    numbers = link_numbers(u, sites.coordinates, links)
    options: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}

    def from_one_field(rows: Array) -> Array:
        return rows.at[numbers].get(**options)

    def from_a_copy_for_each(rows: Array) -> Array:
        """No number is read twice, so a gradient adds up in a fixed order. XLA makes no copy."""
        each = np.arange(len(links), dtype=np.int32)[:, None]
        copies = jnp.broadcast_to(rows, (len(links), *rows.shape))
        return copies.at[each, numbers].get(unique_indices=True, **options)

    rows = u.reshape(-1, *u.shape[-2:])
    return to_planar(
        jax.lax.platform_dependent(rows, cpu=from_one_field, default=from_a_copy_for_each)
    )


def _factors(
    u: Field, sites: Sites, patch: Patch | None, lines: Sequence[Line]
) -> tuple[Sublattice, list[Stack], list[Word]]:
    """Stacks that hold the links of the lines, and where in them the factors of each line lie."""
    sublattice = sites.sublattice
    listed = list(dict.fromkeys(link for line in lines for link in line.links))
    if sublattice is None:
        # The links at a list of sites are read first. Those sites then form a lattice of one axis.
        assert patch is None
        stacks = [_take(u, sites, listed)]
        sublattice = Sublattice((1, sites.size), (1, 1), (), time_first=False)
    else:
        stacks = [flat_planar(u, sublattice.time_first), *([patch.values] if patch else [])]

    def located(read: Read, patched: bool) -> Read:
        link = Link(read.at, read.row)
        if sites.sublattice is None:
            return read._replace(row=listed.index(link), at=(0,))
        place = patch.where.find(link) if patch and patched else None
        return read if place is None else read._replace(stack=1, row=place[0], at=place[1])

    origin = (0,) * u.shape[-3]
    words = [tuple(located(read, line.patched) for read in line.reads(origin)) for line in lines]
    return sublattice, stacks, words


def _sums(
    u: Field, sites: Sites, patch: Patch | None, sums: Sums, weights: Weights, traced: bool
) -> Stack:
    """The JAX implementation of `line_sums`, in the planar layout."""
    lines = list(itertools.chain(*sums))
    if not lines or sites.size == 0:
        n = 1 if traced else u.shape[-1]
        return jnp.zeros((n, n, len(sums), sites.size), u.dtype)
    sublattice, stacks, words = _factors(u, sites, patch, lines)
    here = (0,) * (len(sublattice.cell) - 1)

    def form_first(parts: Iterable[Word], traced: bool) -> dict[Word, Read]:
        """Form each of these products once, in a new stack."""
        distinct = list(dict.fromkeys(parts))
        products = [Product(k, here, word) for k, word in enumerate(distinct)]
        stacks.append(sum_products(stacks, sublattice, products, len(distinct), traced))
        return {word: Read(len(stacks) - 1, k, here) for k, word in enumerate(distinct)}

    while max(map(len, words)) > _LONGEST_PRODUCT:
        formed = form_first(itertools.chain(*map(_pieces, words)), traced=False)
        words = [tuple(formed[piece] for piece in _pieces(word)) for word in words]
    long_words = [word for word in words if len(word) > 1]
    if len(set(long_words)) < len(long_words):
        formed = form_first(words, traced)
        stacks = stacks[-1:]
        words = [(formed[word]._replace(stack=0),) for word in words]

    weighted = len(weights) > 0
    if weighted:
        with_one = jnp.pad(
            weights, ((0, int(len(weights) < len(lines))), (0, 0)), constant_values=1
        )
        stacks.append(with_one.astype(u.dtype)[None, None])
    targets = [k for k, each in enumerate(sums) for _ in each]
    products = []
    for number, (target, word) in enumerate(zip(targets, words, strict=True)):
        weight = Read(len(stacks) - 1, min(number, len(weights)), here)
        products.append(Product(target, here, word, (weight,) if weighted else ()))
    return sum_products(stacks, sublattice, products, len(sums), traced)


def _pieces(word: Word) -> list[Word]:
    return [word[k : k + _LONGEST_PRODUCT] for k in range(0, len(word), _LONGEST_PRODUCT)]
