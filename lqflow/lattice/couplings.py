"""Sums of plaquettes and rectangles: their values, differences, staples and gradients."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from lqflow.errors import InputError
from lqflow.kernels.layouts import Layout
from lqflow.kernels.lines import line_sums, line_sums_at_all_sites
from lqflow.kernels.paths import Line, Weights
from lqflow.kernels.sites import Sites, may_be_split
from lqflow.kernels.stencil import Link
from lqflow.lattice.defects import Defect, cut_weight_changes, cut_weights, sites_behind_defect
from lqflow.lattice.geometry import Field, PerField, batch_shape, lattice_of
from lqflow.lattice.link_axes import check_link_axes
from lqflow.lattice.paths import plaquette_paths, staple_lines
from lqflow.lattice.sites import all_sites, by_time_slice, merge_space_and_time
from lqflow.lattice.sums import accurate_sum
from lqflow.runtime.explicit_axes import on_any_mesh

Number = float | Float[Array, ""]
PerSite = Float[Array, "... sites"]


class Terms(NamedTuple):
    """The sum factor · Σ weight · line. If all the weights are 1, their array has no rows."""

    factor: Float[Array, ""]
    lines: tuple[Line, ...]
    weights: Weights

    def all_weights(self) -> Weights:
        """A row of weights for each line, even if they are all 1."""
        if len(self.weights):
            return self.weights
        return jnp.ones((len(self.lines), 1), self.weights.dtype)


class _Shapes(NamedTuple):
    """The lines that each of the two couplings multiplies."""

    plaquettes: list[Line]
    rectangles: list[Line]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Precise:
    """A coupling as a Python number, which keeps double precision, plus an offset.

    The offset may be traced. In single precision, β = 6.0001 has three digits of its distance
    from β = 6, while the base 6 with the offset 0.0001 has seven.
    """

    base: float = field(metadata={"static": True})
    offset: Number = 0.0

    @classmethod
    def of(cls, coupling: Number) -> "_Precise":
        if isinstance(coupling, jax.Array):
            return cls(0.0, coupling)
        return cls(float(coupling))

    def minus(self, other: "_Precise") -> Number:
        return (self.base - other.base) + (self.offset - other.offset)

    def towards(self, other: "_Precise", fraction: Number) -> "_Precise":
        step = other.minus(self)
        return self if _is_zero(step) else _Precise(self.base, self.offset + fraction * step)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Couplings:
    """The factors on Re tr / N of each plaquette and each rectangle in -S. They may be traced.

    `closure` runs from 0, for open boundaries in time, to 1 for periodic ones. If `defect` is the
    size of a defect, `closure` is the coupling of that defect alone. A `rectangle` of None means
    no rectangles, and a `closure` of None means periodic boundaries. Both save work. On an
    anisotropic lattice, the two couplings of `temporal` are added on the loops that step in time.

    `towards` fills in `precise`: the first two couplings again, with the digits that `minus` needs.
    Code that replaces one of those two couplings must therefore set `precise` to None.
    """

    plaquette: Number
    rectangle: Number | None
    closure: Number | None
    defect: int | None = field(default=None, metadata={"static": True})
    precise: tuple[_Precise, _Precise] | None = field(default=None, compare=False, repr=False)
    temporal: "Couplings | None" = None

    @classmethod
    def of(
        cls,
        beta: float,
        c1: float = 0.0,
        open_time: bool = False,
        defect: Defect | None = None,
        anisotropy: float = 1.0,
    ) -> "Couplings":
        """The couplings of the `GaugeAction` that has these arguments."""
        spatial = float(beta) / float(anisotropy)
        plaquette = spatial * (1 - 8 * float(c1))
        rectangle = spatial * float(c1) if c1 else None
        temporal = None
        if anisotropy != 1:
            temporal = cls.of(float(beta) * float(anisotropy) - spatial, c1)
        if defect:
            closure = float(defect.coupling)
            return cls(plaquette, rectangle, closure, int(defect.size), temporal=temporal)
        return cls(plaquette, rectangle, 0.0 if open_time else None, temporal=temporal)

    @property
    def periodic(self) -> "Couplings":
        """The same couplings, with no open boundary or defect."""
        return replace(self, closure=None, defect=None)

    @on_any_mesh
    def __call__(self, u: Field) -> PerField:
        check_link_axes(u)
        return _action(jax.lax.stop_gradient(self), jnp.asarray(u))

    def minus(self, u: Field, other: "Couplings", v: Field) -> PerField:
        """self(u) - other(v), with the digits of the difference and not those of each action.

        At β = 6 on 32^4 an action is 2e7, and single precision would round it to the nearest 2.
        It would also round β itself, which can spoil a small step in β. So each site contributes
        [self(u) - self(v)] + [self - other](v), and the couplings are subtracted before they are
        rounded. If `u` and `v` are one object, the loops are formed only once.
        """
        if u is v and self._differs_only_at_defect(other) and not may_be_split(v):
            return self._change_at_defect(other, jnp.asarray(v))
        if u is v:
            change = self._terms_minus(other, v, all_sites(v))
            (traces,) = _traces(v, [change])
            return -change.factor * accurate_sum(traces)
        own = self._loop_terms(u)
        (own_at_u,) = _traces(u, [own])
        if self._is_known_to_equal(other):
            (own_at_v,) = _traces(v, [self._loop_terms(v)])
            return -own.factor * accurate_sum(own_at_u - own_at_v)
        change = self._terms_minus(other, v, all_sites(v))
        own_at_v, change_at_v = _traces(v, [self._loop_terms(v), change])
        return -accurate_sum(own.factor * (own_at_u - own_at_v) + change.factor * change_at_v)

    def towards(self, other: "Couplings", fraction: Number) -> "Couplings":
        """The couplings that lie `fraction` of the way from these to `other`."""

        def mix(start: Number | None, end: Number | None, absent: float) -> Number | None:
            if start is None and end is None:
                return None
            return (1 - fraction) * _or(start, absent) + fraction * _or(end, absent)

        if not self._is_cut_like(other):
            raise InputError("no schedule joins actions that are cut in different places")
        own_plaquette, own_rectangle = self._precise()
        other_plaquette, other_rectangle = other._precise()
        temporal = None
        if self.temporal or other.temporal:
            temporal = (self.temporal or _NONE).towards(other.temporal or _NONE, fraction)
        # The heatbath reads the plain couplings, and stored jobs were drawn with their rounding.
        return Couplings(
            plaquette=(1 - fraction) * self.plaquette + fraction * other.plaquette,
            rectangle=mix(self.rectangle, other.rectangle, 0.0),
            closure=mix(self.closure, other.closure, 1.0),
            defect=other.defect if self.closure is None else self.defect,
            precise=(
                own_plaquette.towards(other_plaquette, fraction),
                own_rectangle.towards(other_rectangle, fraction),
            ),
            temporal=temporal,
        )

    def density(self, u: Field) -> PerSite:
        """The action of the loops that start at each site, in any order of the sites."""
        terms = self._loop_terms(u)
        (traces,) = _traces(u, [terms])
        return -terms.factor * traces

    def staples(self, u: Field, sites: Sites, direction: int) -> Terms:
        """The terms of the staple sum C at each site: S = -Re tr(U C†) + terms without U."""
        dims = u.shape[-3]
        link = Link((0,) * dims, direction)
        return self._terms(u, sites, _staples(link), link)

    def staple_sums(self, u: Field) -> tuple[Float[Array, ""], Field]:
        """The staple sum C at every link, as a common factor and a field."""
        sites = all_sites(u)
        return add_staples(u, [self.staples(u, sites, mu) for mu in range(u.shape[-3])])

    def _loop_terms(self, u: Field) -> Terms:
        return self._terms(u, all_sites(u), _loops(u.shape[-3]))

    def _terms(self, u: Field, sites: Sites, shapes: _Shapes, *closing_links: Link) -> Terms:
        """The lines of `shapes` with their weights. A staple and its closing link form a loop."""
        terms = _uncut_terms(u, shapes, self)
        if self.closure is None:
            return terms
        loops = [[*line.links, *closing_links] for line in terms.lines]
        return terms._replace(weights=terms.all_weights() * self._cut_weights(u, sites, loops))

    def _cut_weights(self, u: Field, sites: Sites, loops: Sequence[Sequence[Link]]) -> Weights:
        if self.closure is None:
            return jnp.ones((len(loops), 1), _real_dtype(u))
        closure = jnp.asarray(self.closure, _real_dtype(u))
        return cut_weights(loops, sites, lattice_of(u), self.defect, closure)

    def _differs_only_at_defect(self, other: "Couplings") -> bool:
        changes = jax.tree.leaves(self._coupling_changes(other))
        has_defect = bool(self.defect or other.defect)
        return has_defect and self._is_cut_like(other) and all(map(_is_zero, changes))

    def _change_at_defect(self, other: "Couplings", u: Field) -> PerField:
        """self(u) - other(u), from the few sites whose loops can hold a link of the defect."""
        size = other.defect if self.closure is None else self.defect
        assert size is not None
        sites = sites_behind_defect(size, 1 if self.rectangle is None else 2, u)
        change = self._terms_minus(other, u, sites)
        (traces,) = line_sums(u, sites, [change.lines], change.weights, Layout.TRACES)
        return -change.factor * accurate_sum(traces.real.reshape(*batch_shape(u), -1))

    def _terms_minus(self, other: "Couplings", u: Field, sites: Sites) -> Terms:
        """The loops of the action self - other that start at these sites."""
        shapes = _loops(u.shape[-3])
        changes = self._coupling_changes(other)
        change = _uncut_terms(u, shapes, changes)
        if self.closure is None and other.closure is None:
            return change
        # A loop has the weight coupling · cut. With primes for `other`, that changes by
        # (coupling - coupling') · cut' + coupling · (cut - cut').
        own_rectangle = None if changes.rectangle is None else _or(self.rectangle, 0.0)
        own = _uncut_terms(u, shapes, replace(self, rectangle=own_rectangle, precise=None))
        loops = [line.links for line in change.lines]
        from_couplings = change.factor * change.all_weights() * other._cut_weights(u, sites, loops)
        from_cuts = own.factor * own.all_weights() * self._cut_changes(other, u, sites, loops)
        return Terms(jnp.ones_like(own.factor), change.lines, from_couplings + from_cuts)

    def _cut_changes(
        self, other: "Couplings", u: Field, sites: Sites, loops: Sequence[Sequence[Link]]
    ) -> Weights:
        """The weights that the boundary or defect gives to the loops, minus those of `other`."""
        if not self._is_cut_like(other):
            return self._cut_weights(u, sites, loops) - other._cut_weights(u, sites, loops)
        size = other.defect if self.closure is None else self.defect
        start = _or(other.closure, 1.0)
        step = _or(self.closure, 1.0) - start
        real = _real_dtype(u)
        return cut_weight_changes(
            loops, sites, lattice_of(u), size, jnp.asarray(start, real), jnp.asarray(step, real)
        )

    def _is_cut_like(self, other: "Couplings") -> bool:
        """Whether the same links are cut. Periodic boundaries are any cut with the closure 1."""
        return self.closure is None or other.closure is None or self.defect == other.defect

    def _precise(self) -> tuple[_Precise, _Precise]:
        """The couplings of the plaquettes and of the rectangles."""
        return self.precise or (_Precise.of(self.plaquette), _Precise.of(_or(self.rectangle, 0.0)))

    def _coupling_changes(self, other: "Couplings") -> "Couplings":
        own_plaquette, own_rectangle = self._precise()
        other_plaquette, other_rectangle = other._precise()
        has_rectangles = self.rectangle is not None or other.rectangle is not None
        rectangle = own_rectangle.minus(other_rectangle) if has_rectangles else None
        temporal = None
        if self.temporal or other.temporal:
            temporal = (self.temporal or _NONE)._coupling_changes(other.temporal or _NONE)
        return Couplings(own_plaquette.minus(other_plaquette), rectangle, None, temporal=temporal)

    def _is_known_to_equal(self, other: "Couplings") -> bool:
        """Traced couplings cannot be compared, unless they are one object."""
        if self is other:
            return True
        numbers = jax.tree.leaves((self, other))
        return not any(isinstance(number, jax.Array) for number in numbers) and self == other


_NONE = Couplings(0.0, None, None)


def add_staples(u: Field, terms: Sequence[Terms]) -> tuple[Float[Array, ""], Field]:
    """The common factor, and the sum at every link, of the staples of each direction in turn."""
    lines = [each.lines for each in terms]
    weights = jnp.concatenate([each.weights for each in terms])
    return terms[0].factor, line_sums_at_all_sites(u, lines, weights)


def _is_zero(coupling: Number) -> bool:
    """A traced coupling is not known to be."""
    return not isinstance(coupling, jax.Array) and coupling == 0


def _or(coupling: Number | None, absent: float) -> Number:
    return absent if coupling is None else coupling


def _real_dtype(u: Field) -> DTypeLike:
    return jnp.finfo(jnp.result_type(u)).dtype


def _uncut_terms(u: Field, shapes: _Shapes, couplings: Couplings) -> Terms:
    """The terms with periodic boundaries. Equal plaquettes share a factor and need no weights."""
    real = _real_dtype(u)
    dims, n, _ = u.shape[-3:]
    if couplings.rectangle is None and couplings.temporal is None:
        factor = jnp.asarray(couplings.plaquette / n, real)
        return Terms(factor, tuple(shapes.plaquettes), jnp.ones((0, 1), real))
    lines = tuple(shapes.plaquettes + ([] if couplings.rectangle is None else shapes.rectangles))
    is_rectangle = np.arange(len(lines)) >= len(shapes.plaquettes)

    def on_lines(each: Couplings) -> Weights:
        both = each.plaquette / n, _or(each.rectangle, 0.0) / n
        return jnp.stack([jnp.asarray(one, real) for one in both])[is_rectangle.astype(int), None]

    weights = on_lines(couplings)
    if couplings.temporal:
        steps_in_time = np.array([[dims in map(abs, line.path)] for line in lines])
        weights += jnp.where(steps_in_time, on_lines(couplings.temporal), 0)
    return Terms(jnp.ones((), real), lines, weights)


def _traces(u: Field, sums: Sequence[Terms]) -> list[PerSite]:
    """Σ weight · Re tr(loop) at each site for each of `sums`, without their factors."""
    u = jnp.asarray(u)
    if any(len(each.weights) for each in sums):
        columns = max(each.weights.shape[1] for each in sums)
        lines = [each.lines for each in sums]
        rows = [jnp.broadcast_to(each.all_weights(), (len(each.lines), columns)) for each in sums]
        traces = line_sums(u, all_sites(u), lines, jnp.concatenate(rows), Layout.TRACES)
        return list(merge_space_and_time(by_time_slice(traces.real, u)))
    # Without weights, each sum is that of the plaquettes.
    traces = line_sums(u, all_sites(u), [sums[0].lines], layout=Layout.TRACES)
    return [merge_space_and_time(by_time_slice(traces[0].real, u))] * len(sums)


def _loops(dims: int) -> _Shapes:
    """The loops that start at one site."""
    origin = (0,) * dims
    planes = itertools.permutations(range(1, dims + 1), 2)
    return _Shapes(
        plaquettes=[Line(origin, path) for path in plaquette_paths(dims)],
        rectangles=[Line(origin, (m, m, n, -m, -m, -n)) for m, n in planes],
    )


def _staples(link: Link) -> _Shapes:
    """The lines that form a plaquette or a rectangle together with the link."""
    short = staple_lines(link)
    long = []
    for staple in short:
        side, along, _ = staple.path
        paths = (
            (side, side, along, -side, -side),
            (side, along, along, -side, -along),
            (-along, side, along, along, -side),
        )
        long += [Line(staple.start, path) for path in paths]
    return _Shapes(short, long)


@jax.custom_jvp
def _action(couplings: Couplings, u: Field) -> PerField:
    return accurate_sum(couplings.density(u))


@_action.defjvp
def _action_jvp(
    primals: tuple[Couplings, Field], tangents: tuple[Couplings, Field]
) -> tuple[PerField, PerField]:
    """Gathering each link's staples is quicker than scattering from each loop, and far smaller."""
    couplings, u = primals
    factor, sums = couplings.staple_sums(u)
    axes_of_field = range(len(batch_shape(u)), u.ndim)
    change = (sums.conj() * tangents[1]).real.sum(tuple(axes_of_field))
    return _action(couplings, u), -factor * change
