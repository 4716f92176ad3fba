"""Weighted sums of products of links along paths, and the reading and writing of single links.

A path is a sequence of steps: `μ + 1` goes forward along axis μ and `-(μ + 1)` goes back. A line is
the product of the links along a path, that is, a Wilson line.
"""

import functools
import itertools
import math
import operator
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from lqflow.kernels import dispatch
from lqflow.kernels.carried import flat
from lqflow.kernels.images import image_labels, plan_of_images, space_in_lanes
from lqflow.kernels.layouts import Layout
from lqflow.kernels.planar import Field, from_planar, to_planar
from lqflow.kernels.products import sum_products
from lqflow.kernels.program import NO_WEIGHT, Factor, Term, pullback_program, sums_program
from lqflow.kernels.sites import Offset, Sites, Sublattice, flat_planar, from_flat_planar
from lqflow.kernels.stencil import Link, Stencil, Sublattices, link_numbers
from lqflow.kernels.terms import Product, Read, Stack

Path = tuple[int, ...]
Gathered = Complex[Array, "n n links sites"]
Weights = Float[Array, "terms #sites"]
Coordinates = Int[Array, "axes sites"]
Word = tuple[Read, ...]  # the factors of a product

_LONGEST_PRODUCT = 6  # a gradient forms a product anew for each factor, so longer ones are cut
_READS_FOR_A_COPY = 3  # of each link, from which the native kernel first puts a field in lanes


class Line(NamedTuple):
    """A path that starts at the offset `start` from a site.

    If `patched`, it reads a link from the `Patch` wherever that has one, and else from the field.
    """

    start: Offset
    path: Path
    patched: bool = False

    @property
    def links(self) -> list[Link]:
        """The links that the path runs along, in either sense."""
        site = list(self.start)
        links = []
        for step in self.path:
            axis = abs(step) - 1
            if step < 0:
                site[axis] -= 1
            links.append(Link(tuple(site), axis))
            if step > 0:
                site[axis] += 1
        return links

    def reads(self, origin: Offset) -> Word:
        """The line's factors in a field that is stack 0, for the sites at the offset `origin`."""
        moved = self._replace(start=tuple(map(operator.add, self.start, origin)))
        steps = zip(moved.links, self.path, strict=True)
        return tuple(
            Read(0, link.direction, link.offset, step < 0, step < 0) for link, step in steps
        )


Sums = tuple[tuple[Line, ...], ...]


class Patch(NamedTuple):
    """New values for some sublattices of a field, which avoids a changed copy of the field."""

    where: Sublattices
    values: Gathered


def reverse(path: Path) -> Path:
    return tuple(-step for step in reversed(path))


def link_line(link: Link, patched: bool = False) -> Line:
    return Line(link.offset, (link.direction + 1,), patched)


@dispatch.traced_once
def line_sums(
    u: Field,
    sites: Sites,
    sums: Sequence[Sequence[Line]],
    weights: Weights | None = None,
    layout: Layout = Layout.PLANAR,
    patch: Patch | None = None,
) -> Array:
    """Σ weight · line for each of `sums` at each site. A line in several sums is formed once.

    The `weights` belong to the lines in order, and any further lines have the weight 1. The result
    has the given layout, with the axes (sums, sites), or (sites, sums) for `ROWS`. For `TRACES`,
    the lines must be closed.
    """
    all_sums = tuple(map(tuple, sums))
    where = patch.where if patch else None

    sublattice = sites.sublattice

    def in_jax(listed: Coordinates, weights: Weights, u: Field, *values: Gathered) -> tuple[Array]:
        sites = Sites(listed, sublattice)
        own_patch = Patch(where, *values) if where else None
        found = _sums(u, sites, own_patch, all_sums, weights, layout == Layout.TRACES)
        if layout == Layout.TRACES:
            return (found[0, 0],)
        return (
            found.transpose(3, 2, 0, 1) if layout == Layout.ROWS else layout.from_planar(found),
        )

    return _run(in_jax, u, sites, all_sums, weights, layout, patch)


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

    return _run(in_jax, u, sites, sums)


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


@functools.lru_cache(1024)
def lines_plan(
    shape: tuple[int, ...],
    sites: int,
    sums: Sums,
    weights: int,
    patch: Sublattices | None = None,
    also: tuple[Link, ...] = (),
    wanted: tuple[bool, ...] | None = None,
) -> Int[np.ndarray, " plan"]:
    """The native kernel's plan: a stencil, the program for the sums, and the links `also`.

    With `wanted`, the program is the pullback's. It says which of the field, any patch and the
    weights need a cotangent, in that order.
    """
    stencil = Stencil(shape, sites, patch)
    terms: list[Term] = []
    for number, lines in enumerate(sums):
        for line in lines:
            steps = zip(line.links, line.path, strict=True)
            word = [Factor(*stencil.find(link, line.patched), step < 0) for link, step in steps]
            weight = len(terms) if len(terms) < weights else NO_WEIGHT
            terms.append(Term(tuple(word), number, weight))
    if wanted is None:
        program = sums_program(terms, len(sums))
    else:
        program = pullback_program(terms, np.flatnonzero(wanted[:-1]), wanted[-1])
    further = [stencil.find(link)[1] for link in also]
    return stencil.plan([len(sums), weights, *program, *further])


def _run(
    in_jax: dispatch.Function,
    u: Field,
    sites: Sites,
    sums: Sums,
    weights: Weights | None = None,
    layout: Layout = Layout.PLANAR,
    patch: Patch | None = None,
) -> Array:
    """Run `in_jax(coordinates, weights, u, *patch_values)`, or the same sums in C++."""
    u = jnp.asarray(u)
    count = sites.size
    if weights is None:
        weights = jnp.zeros((0, 1), jnp.finfo(u.dtype).dtype)
    where = patch.where if patch else None
    plan = functools.partial(lines_plan, u.shape, count, sums, len(weights), where)
    axes = (count, len(sums)) if layout == Layout.ROWS else (len(sums), count)
    result = layout.native_array(u.shape[-1], axes, u)

    def native_inputs(
        sites: Coordinates, weights: Weights, u: Field, *values: Gathered
    ) -> list[Array]:
        return [sites, flat(u), *map(from_planar, values), weights]

    def images(*copied: Array) -> tuple[list[int], list[jax.ShapeDtypeStruct]]:
        """The plan and the space for copies of these arrays in lanes, where those pay."""
        links = len({link for lines in sums for line in lines for link in line.links})
        matrices = math.prod(u.shape[:-2]) + (len(where.links) * count if where else 0)
        pays = links * count >= _READS_FOR_A_COPY * matrices
        labels = image_labels([sites.sublattice], u.dtype) if pays else None
        space = space_in_lanes([array.size for array in copied], u.dtype)
        return plan_of_images(labels), [space] if labels else []

    def native(*inputs: Array) -> Sequence[Array]:
        arrays = native_inputs(*inputs)
        of_images, space = images(*arrays[1:-1])
        full_plan = np.append(plan(), [*of_images, layout])
        found, *_ = dispatch.call("line_sums", full_plan, arrays, [result, *space])
        return [layout.from_native(found)]

    def pullback(inputs: Sequence[Array], cotangents: Sequence[Any], wanted: Any) -> list[Any]:
        arrays = native_inputs(*inputs)
        flags = (*wanted[2:], wanted[1])  # in the order of `arrays`, where the weights come last
        outputs = list(itertools.compress(arrays[1:], flags))
        if not wanted[1] and all(len(line.path) == 1 for each in sums for line in each):
            arrays[1] = jnp.zeros(0, u.dtype)  # not read, and so it need not be stored
        of_images, space = images(*arrays[1:-1], *outputs[: sum(flags[:-1])])
        full_plan = np.append(plan(wanted=flags), [*of_images, layout, *flags])
        arrays.append(layout.to_native(cotangents[0]))
        results = dispatch.call("line_sums_pullback", full_plan, arrays, outputs + space)
        found = iter(results[: len(outputs)])
        by_field = next(found).reshape(inputs[2].shape) if wanted[2] else None
        by_patch = [to_planar(next(found)) if each else None for each in wanted[3:]]
        by_weights = next(found, None)
        return [None, by_weights, by_field, *by_patch]

    inputs = [sites.coordinates, weights, u]
    if patch:
        inputs.append(patch.values)
    # The native kernel finds the links of a patch only in the usual order of sites.
    fits = count > 0 and any(sums) and not (sites.sublattice and sites.sublattice.time_first)
    return dispatch.run(inputs, in_jax, native, pullback, fits=fits)[0]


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
