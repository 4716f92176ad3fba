"""Sweeps of the heatbath and of overrelaxation: Cabibbo-Marinari for SU(N)."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Complex, Float, PRNGKeyArray

from lqflow.kernels import dispatch
from lqflow.kernels.carried import flat
from lqflow.kernels.haar import is_default_key
from lqflow.kernels.images import image_labels, plan_of_images, space_in_lanes
from lqflow.kernels.line_stages import lines_plan
from lqflow.kernels.lines import line_sums, put_links, take_links
from lqflow.kernels.matrices import orthonormal_entries, orthonormalise, stack_entries
from lqflow.kernels.paths import Line, Weights, link_line
from lqflow.kernels.planar import Field, Links, PerLink, dagger, mul
from lqflow.kernels.products import sum_chosen_products
from lqflow.kernels.sites import Sites, Sublattice, flat_planar, from_flat_planar
from lqflow.kernels.stencil import Link
from lqflow.kernels.terms import Product, Read

Rows = Complex[Array, "k links"]
"""The first row of an element of U(1) or SU(2), which is a point on a sphere."""

Uniform = Callable[[PRNGKeyArray, int, float], Float[Array, "rows links"]]
"""`uniform(key, rows, low)` draws so many numbers between `low` and 1 for each link."""


class Colour(NamedTuple):
    """Links that share no loop, and so can be updated at once, like a colour of a checkerboard.

    There is one `link` at each of `sites`, and its staples are lines with the given weights.
    """

    link: Link
    staples: tuple[Line, ...]
    sites: Sites
    weights: Weights


@dispatch.traced_once
def sweep(
    key: PRNGKeyArray,
    u: Field,
    colours: Sequence[Colour],
    factor: Float[Array, ""],
    sweeps: int,
    period: int,
) -> Field:
    """Update each colour in turn, for the density exp(`factor` Re tr U staples†).

    The first sweep of each `period` is a heatbath, and the others are overrelaxation. There is a
    whole number of periods.
    """
    count = len(colours)
    impl = jax.random.key_impl(key)
    shapes = [(colour.link, colour.staples) for colour in colours]

    sublattices = [colour.sites.sublattice for colour in colours]

    def in_jax(words: Array, u: Field, factor: Array, *arrays: Array) -> tuple[Field]:
        key = jax.random.wrap_key_data(words, impl=impl)
        own = [
            Colour(link, staples, Sites(arrays[c], sublattices[c]), arrays[count + c])
            for c, (link, staples) in enumerate(shapes)
        ]
        return (_sweep_in_jax(key, u, own, factor, sweeps // period, period),)

    def native(words: Array, u: Field, factor: Array, *arrays: Array) -> tuple[Field]:
        plan = [count]
        inputs = []
        for (link, staples), sites, weights in zip(shapes, arrays, arrays[count:], strict=False):
            plan += list(
                lines_plan(u.shape, sites.shape[1], (staples,), len(weights), also=(link,))
            )
            inputs += [sites, weights]
        control = jnp.array([*jax.lax.bitcast_convert_type(words, jnp.int32), sweeps], np.int32)
        inputs += [flat(u), factor, control]
        labels = image_labels(sublattices, u.dtype)
        plan += [*plan_of_images(labels), period]
        outputs = [inputs[-3], *([space_in_lanes([u.size], u.dtype)] if labels else [])]
        links, *_ = dispatch.call("heatbath", plan, inputs, outputs, in_place={2 * count: 0})
        return (links.reshape(u.shape),)

    arrays = [colour.sites.coordinates for colour in colours]
    arrays += [colour.weights for colour in colours]
    inputs = [jax.random.key_data(key), u, factor, *arrays]
    return dispatch.run(inputs, in_jax, native, fits=is_default_key(key))[0]


def _sweep_in_jax(
    key: PRNGKeyArray, u: Field, colours: Sequence[Colour], factor: Array, updates: int, period: int
) -> Field:
    count = len(colours)
    access = (
        _AtLists(colours) if colours[0].sites.sublattice is None else _OnSublattices(u, colours)
    )

    def update(refresh: bool, first: Array, step: Array, state: Array) -> Array:
        c = step % count
        links, sums = access.read(c, state)
        # Whether XLA knows the factor depends on the number of devices, and a chain amplifies
        # any change of rounding. Scaling last, and each part alone, rounds the same either way.
        staples = jax.lax.complex(factor * sums.real, factor * sums.imag)
        uniform = functools.partial(access.uniform, c, links[0, 0].real)
        own_key = jax.random.fold_in(key, first + step)
        return access.write(c, state, update_links(own_key, links, staples, refresh, uniform))

    def one_period(number: Array, state: Array) -> Array:
        first = number * period * count
        state = jax.lax.fori_loop(0, count, functools.partial(update, True, first), state)
        if period == 1:
            return state
        reflect = functools.partial(update, False, first)
        return jax.lax.fori_loop(count, period * count, reflect, state)

    return access.field(jax.lax.fori_loop(0, updates, one_period, access.state(u)))


class _AtLists:
    """For lists of sites: how a sweep holds the field as its `state`, and accesses colour `c`."""

    def __init__(self, colours: Sequence[Colour]) -> None:
        self._colours = colours

    def state(self, u: Field) -> Array:
        return u

    def field(self, state: Array) -> Field:
        return state

    def read(self, c: Array, state: Array) -> tuple[Links, Links]:
        """The links of one colour, and the sums of their staples."""

        def read(colour: Colour, u: Field) -> tuple[Links, Links]:
            links = take_links(u, colour.sites, [colour.link])
            sums = line_sums(u, colour.sites, [colour.staples], colour.weights)
            return links[:, :, 0], sums[:, :, 0]

        return jax.lax.switch(c, [functools.partial(read, each) for each in self._colours], state)

    def write(self, c: Array, state: Array, links: Links) -> Array:
        def put(colour: Colour, u: Field) -> Field:
            return put_links(u, colour.sites, [colour.link], links[:, :, None])

        return jax.lax.switch(c, [functools.partial(put, each) for each in self._colours], state)

    def uniform(self, c: Array, like: PerLink, key: PRNGKeyArray, rows: int, low: float) -> Array:
        return _uniform(None, like, key, rows, low)


class _OnSublattices:
    """`_AtLists` for sublattices. The state is planar, and a colour changes one direction of it."""

    def __init__(self, u: Field, colours: Sequence[Colour]) -> None:
        self._site_shape = u.shape[:-3]
        self._directions = jnp.array([colour.link.direction for colour in colours], np.int32)
        self._sublattices = [each.sites.sublattice for each in colours if each.sites.sublattice]
        self._time_first = self._sublattices[0].time_first
        assert not any(any(colour.link.offset) for colour in colours)
        # Colours whose sublattices differ only by an offset form a family, and share their code.
        families: dict[tuple[Sublattice, int], list[Colour]] = {}
        places = []
        for colour, own in zip(colours, self._sublattices, strict=True):
            first = next(each for each in self._sublattices if each.origin_of(own) is not None)
            family = families.setdefault((first, len(colour.staples)), [])
            places.append((list(families).index((first, len(colour.staples))), len(family)))
            family.append(colour)
        self._readers = [_reader(first, family, u.dtype) for (first, _), family in families.items()]
        self._places = jnp.array(places, np.int32)

    def state(self, u: Field) -> Array:
        return flat_planar(u, self._time_first)

    def field(self, state: Array) -> Field:
        return from_flat_planar(state, self._site_shape, self._time_first)

    def read(self, c: Array, state: Array) -> tuple[Links, Links]:
        family, member = self._places[c]
        return jax.lax.switch(family, self._readers, member, state)

    def write(self, c: Array, state: Array, links: Links) -> Array:
        origin = (0,) * state.shape[2]
        chosen = jax.lax.select_n(c.astype(np.int32), *(s.holds(origin) for s in self._sublattices))
        new = self._for_cell(c, lambda sublattice: sublattice.fill_cells(links))
        old = jax.lax.dynamic_index_in_dim(state, self._directions[c], 2)
        changed = jnp.where(chosen, new[:, :, None], old)
        return jax.lax.dynamic_update_index_in_dim(state, changed, self._directions[c], 2)

    def uniform(self, c: Array, like: PerLink, key: PRNGKeyArray, rows: int, low: float) -> Array:
        if not self._time_first:
            return _uniform(None, like, key, rows, low)
        return self._for_cell(c, lambda sublattice: _uniform(sublattice, like, key, rows, low))

    def _for_cell(self, c: Array, function: Callable[[Sublattice], Array]) -> Array:
        """A function of the cells of colour `c`. Most actions have one kind, and so no branch."""
        one_of_each = {sublattice.cell: sublattice for sublattice in self._sublattices}
        kinds = [list(one_of_each).index(sublattice.cell) for sublattice in self._sublattices]
        branches = [functools.partial(function, each) for each in one_of_each.values()]
        return jax.lax.switch(jnp.array(kinds, np.int32)[c], branches)


def _reader(
    sublattice: Sublattice, colours: Sequence[Colour], dtype: DTypeLike
) -> Callable[[Array, Array], tuple[Links, Links]]:
    """`read` for colours that lie at offsets from one sublattice, by their number among these."""
    count = len(colours[0].staples)
    columns = max(colour.weights.shape[1] for colour in colours)
    tables = []
    links = []
    staples: list[list[Product]] = []
    for number, colour in enumerate(colours):
        table = jnp.pad(
            colour.weights, ((0, count - len(colour.weights)), (0, 0)), constant_values=1
        )
        tables.append(jnp.broadcast_to(table, (count, columns)))
        origin = sublattice.origin_of(colour.sites.sublattice or sublattice)
        assert origin is not None
        links.append([Product(0, origin, link_line(colour.link).reads(origin))])
        staples.append([])
        for row, line in enumerate(colour.staples, number * count):
            staples[-1].append(Product(0, origin, line.reads(origin), (Read(1, row, origin),)))
    weights = jnp.concatenate(tables).astype(dtype)[None, None]

    def read(number: Array, field: Array) -> tuple[Links, Links]:
        own = sum_chosen_products(number, [field], sublattice, links)
        sums = sum_chosen_products(number, [field, weights], sublattice, staples)
        return own[:, :, 0], sums[:, :, 0]

    return read


def _uniform(
    order: Sublattice | None, like: Float[Array, " links"], key: PRNGKeyArray, rows: int, low: float
) -> Float[Array, "rows links"]:
    """A `Uniform`. With an `order`, a link gets the same numbers whether or not time is first."""
    if order is None:
        return jax.random.uniform(key, (rows, len(like)), like.dtype, low, 1)
    return order.flatten(jax.random.uniform(key, (rows, *order.cells), like.dtype, low, 1))


def update_links(
    key: PRNGKeyArray, links: Links, staples: Links, refresh: bool, uniform: Uniform | None = None
) -> Links:
    """New links for the density exp(Re tr U staples†): by heatbath if `refresh`, else reflected."""
    n = len(links)
    w = mul(links, dagger(staples))

    def rotation(key: PRNGKeyArray, row: Sequence[Array]) -> list[Array]:
        """For the density exp(Re (r m)_00), an element r of U(1) or SU(2). Both are first rows."""
        strength = jnp.sqrt(functools.reduce(jnp.add, (z.real**2 + z.imag**2 for z in row)))
        scale = 1 / jnp.where(strength > 0, strength, 1)
        to_pole = [jnp.where(strength > 0, row[0].conj() * scale, 1)]
        to_pole += [jnp.where(strength > 0, -z * scale, 0) for z in row[1:]]
        drawn = list(von_mises_fisher(key, strength, len(row), uniform)) if refresh else to_pole
        if n == 1:
            return [drawn[0] * to_pole[0]]
        return [
            drawn[0] * to_pole[0] - drawn[1] * to_pole[1].conj(),
            drawn[0] * to_pole[1] + drawn[1] * to_pole[0].conj(),
        ]

    if n == 1:
        return orthonormalise(rotation(key, [w[0, 0]])[0] * links)

    def in_subgroup(key: PRNGKeyArray, upper: Any, lower: Any, i: Any, j: Any) -> list[Array]:
        """The rotation of the SU(2) subgroup of the rows i and j, which `upper` and `lower` are."""
        return rotation(key, [upper[i] + lower[j].conj(), upper[j] - lower[i].conj()])

    def in_loop(both: Array, inputs: tuple[PRNGKeyArray, Array]) -> tuple[Array, None]:
        key, (i, j) = inputs
        upper, lower = _rotate(in_subgroup(key, both[i], both[j], i, j), both[i], both[j])
        rows = jnp.arange(n)[:, None, None]
        return jnp.where(rows == i, upper, jnp.where(rows == j, lower, both)), None

    # W and U stand side by side, since the same rotations act on both.
    pairs = list(itertools.combinations(range(n), 2))

    def by_loop(w: Links, links: Links) -> Links:
        inputs = jax.random.split(key, len(pairs)), jnp.array(pairs, np.int32)
        both, _ = jax.lax.scan(in_loop, jnp.concatenate([w, links], 1), inputs)
        return orthonormalise(both[:, n:])

    def by_entries(w: Links, links: Links) -> Links:
        """With an array for each entry, an accelerator does a whole reflection in one pass."""
        rows = [[m[i, j] for m in (w, links) for j in range(n)] for i in range(n)]
        for i, j in pairs:
            first_row = in_subgroup(key, rows[i], rows[j], i, j)
            for k in range(2 * n):
                rows[i][k], rows[j][k] = _rotate(first_row, rows[i][k], rows[j][k])
        return stack_entries(orthonormal_entries([row[n:] for row in rows]))

    if refresh or n not in dispatch.TUNED:
        return by_loop(w, links)
    return jax.lax.platform_dependent(w, links, cpu=by_loop, default=by_entries)


def _rotate(first_row: Sequence[Array], upper: Array, lower: Array) -> tuple[Array, Array]:
    """An element of SU(2) times a column."""
    a, b = first_row
    return a * upper + b * lower, a.conj() * lower - b.conj() * upper


def von_mises_fisher(
    key: PRNGKeyArray, kappa: Float[Array, " links"], size: int, uniform: Uniform | None = None
) -> Rows:
    """Unit vectors z of 1 or 2 complex entries, with density exp(κ Re z_0), for any κ ≥ 0.

    This is Wood's rejection method, which accepts at least 65% of its proposals at any κ. It is
    written in y = 1 - Re z_0, which keeps its digits at large κ.
    """
    uniform = uniform or functools.partial(_uniform, None, kappa)
    m = 2 * size - 1
    b = m / (2 * kappa + jnp.hypot(2 * kappa, m))
    mode = 2 * b / (1 + b)

    def propose(state: tuple[PRNGKeyArray, Array, Array]) -> tuple[PRNGKeyArray, Array, Array]:
        key, y, missing = state
        key, draw_key = jax.random.split(key)
        threshold, angle, *radius = uniform(draw_key, size + 1, 0)
        # One coordinate of a uniform point on the sphere, mapped to [0, 1].
        z = (1 + jnp.cos(np.pi * angle) * (jnp.sqrt(radius[0]) if radius else 1)) / 2
        new = 2 * b * z / (1 - z + b * z)
        log_ratio = kappa * (mode - new) + m * jnp.log(
            (mode + new - mode * new) / (mode * (2 - mode))
        )
        # Written so that NaN counts as accepted: it must reach the caller, not loop for ever.
        return key, jnp.where(missing, new, y), missing & (log_ratio < jnp.log(threshold))

    key, direction_key = jax.random.split(key)
    start = key, jnp.zeros_like(kappa), jnp.ones_like(kappa, bool)
    _, y, _ = jax.lax.while_loop(lambda state: state[2].any(), propose, start)

    height, azimuth = uniform(direction_key, 2, -1)
    across = jnp.sqrt(jnp.maximum(y * (2 - y), 0))
    if size == 1:
        return jax.lax.complex(1 - y, jnp.where(height < 0, -across, across))[None]
    second = across * jnp.sqrt(1 - height**2) * jnp.exp(1j * np.pi * azimuth)
    return jnp.stack([jax.lax.complex(1 - y, across * height), second])
