"""The kernels, for arrays whose first axis runs over links and whose matrix axes come last.

Layers are written in this layout. The functions here transpose to and from the kernels' planar
layout, and between two kernels XLA cancels those transpositions. An array whose first axis has
length 1 is shared by all links.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from lqflow.kernels import algebra, jacobian
from lqflow.kernels.jacobian import LinkJacobian, Operators
from lqflow.kernels.layouts import Layout
from lqflow.kernels.lines import line_products_saving_memory, line_sums, put_links, take_links
from lqflow.kernels.loop_polynomial import LoopPolynomial, trace_polynomial
from lqflow.kernels.matrices import product, small_exp
from lqflow.kernels.paths import Line, Patch, SummedPatch
from lqflow.kernels.planar import Field, PerLink, dagger, from_planar, mul, pick, to_planar
from lqflow.kernels.sites import Sites
from lqflow.kernels.spectral.transform import spectral_move
from lqflow.kernels.stencil import Link

Links = Complex[Array, "links n n"]
Paths = Complex[Array, "links paths n n"]
Vectors = Float[Array, "links generators"]
Weights = Float[Array, "#links terms"]

Sum = Sequence[tuple[Line, int | None]]
"""A sum of lines, each with the number of its weight. Lines with no weight must come last."""


def _holds_matrices(a: Array) -> bool:
    return a.ndim > 2 and jnp.iscomplexobj(a)


def _links_last(a: Array) -> Array:
    return jnp.moveaxis(to_planar(a), 2, -1) if _holds_matrices(a) else jnp.moveaxis(a, 0, -1)


def _links_first(a: Array) -> Array:
    return from_planar(jnp.moveaxis(a, -1, 2)) if _holds_matrices(a) else jnp.moveaxis(a, -1, 0)


def take(u: Field, sites: Sites, links: Sequence[Link]) -> Links:
    """Each of `links` at each site, in the order of `Sites.join_links`."""
    return from_planar(sites.join_links(take_links(u, sites, links)))


def put(u: Field, sites: Sites, links: Sequence[Link], values: Links) -> Field:
    """`u` with the links that `take` reads replaced by `values`."""
    return put_links(u, sites, links, sites.split_links(to_planar(values), len(links)))


def sums(
    u: Field,
    sites: Sites,
    each_link: Sequence[Sequence[Sum]],
    weights: Weights | None = None,
    patch: Patch | SummedPatch | None = None,
) -> Paths:
    """Sums of lines for each link, with the links in the order of `take`.

    `each_link` has a list of sums for each of the links at a site. The lists are equally long.
    """
    count = len(each_link)
    shared = weights is None or len(weights) == 1
    # The first sum of every link comes first. Each sum is paired with the number of its link.
    ordered = [pair for each in zip(*each_link, strict=True) for pair in enumerate(each)]
    lines = [[line for line, _ in terms] for _, terms in ordered]
    if not any(lines):
        return jnp.zeros((count * sites.size, len(each_link[0]), *u.shape[-2:]), u.dtype)
    if weights is not None:
        used = [(k, link) for link, terms in ordered for _, k in terms if k is not None]
        rows = weights.T if shared else sites.split_links(weights.T, count).reshape(-1, sites.size)
        weights = pick(rows, [k if shared else k * count + link for k, link in used], 0)
    found = line_sums(u, sites, lines, weights, patch=patch)
    return _links_first(sites.join_links(found.reshape(*u.shape[-2:], -1, count, sites.size)))


def lines_saving_memory(u: Field, sites: Sites, lines: Sequence[Line]) -> Links:
    """One line for each of the links at a site. A gradient stores their links, and not `u`."""
    return from_planar(sites.join_links(line_products_saving_memory(u, sites, lines)))


def coordinates(m: Complex[Array, "links ... n n"]) -> Float[Array, "links ... generators"]:
    """The coordinates of the part of `m` that lies in the algebra."""
    return jnp.moveaxis(algebra.coordinates(_links_last(m)), (0, -1), (-1, 0))


def from_coordinates(x: Vectors) -> Links:
    """The element of the algebra that has these coordinates, at each link."""
    return _links_first(algebra.from_coordinates(_links_last(x)))


def coordinates_of_one(m: Complex[Array, "... n n"]) -> Float[Array, "... generators"]:
    """`coordinates`, for use inside `for_each_link`."""
    basis = algebra.generators(m.shape[-1]).conj().astype(m.dtype)
    return jnp.tensordot(m, basis, ((-2, -1), (1, 2))).real


def times_dagger(a: Complex[Array, "links ... n n"], b: Links) -> Complex[Array, "links ... n n"]:
    """a b† at each link."""
    return _links_first(
        mul(_links_last(a), dagger(_links_last(jnp.expand_dims(b, range(1, a.ndim - 2)))))
    )


def exp_times(x: Vectors, links: Links) -> Links:
    """exp(X) U, for an X whose eigenvalues lie within `series.RADIUS`."""
    return from_planar(small_exp(x.T, to_planar(links)))


def exp_times_and_adjoint(x: Vectors, links: Links, y: Vectors) -> tuple[Links, Links]:
    """`exp_times`, and exp(X) Y exp(-X)."""
    g = small_exp(x.T)
    adjoint = product(product(g, y.T, Layout.PLANAR), g, Layout.PLANAR, "dagger")
    moved = product(g, to_planar(links), Layout.PLANAR)
    return from_planar(moved), from_planar(adjoint)


def link_jacobian(x: Vectors, d: Operators, *, operators: bool = False) -> LinkJacobian:
    """The Jacobian of U -> exp(X) U at each link: see `jacobian.link_jacobian`."""
    return jacobian.link_jacobian(x.T, d, operators=operators)


def transpose_times(m: Operators, v: Vectors) -> Vectors:
    """mᵀ v at each link."""
    return jacobian.transpose_times(m, v.T).T


def log_volume_and_inverse(m: Operators) -> tuple[PerLink, Operators]:
    """log |det m| and (m mᵀ)⁻¹. That product is positive, and so needs no pivoting."""
    log_det, inverse = jacobian.log_det_and_inverse(jacobian.times_transpose(m))
    return log_det / 2, inverse


def loop_step(
    polynomial: LoopPolynomial, links: Links, paths: Paths, weights: Weights, derivative: bool
) -> tuple[Any, ...]:
    """The coordinates x of the polynomial's part in the algebra, and if wanted their derivative."""
    x, *d = polynomial.step(
        _links_last(links), _links_last(paths), _links_last(weights), derivative
    )
    return x.T, *d


def trace_step(links: Links, paths: Paths, weights: Weights, derivative: bool) -> tuple[Any, ...]:
    """`loop_step` for a `trace_polynomial`, whose factors are linear in the loops' traces."""
    x, *d = trace_polynomial(
        _links_last(links), _links_last(paths), _links_last(weights), derivative
    )
    return x.T, *d


def move_spectra(
    links: Links, paths: Links, knots: Float[Array, "#links splines knots"], *options: Any
) -> tuple[Links, PerLink]:
    """The links after splines have moved the eigenvalues of `links @ paths`, and the log det."""
    moved, log_det = spectral_move(
        _links_last(links), _links_last(paths), _links_last(knots), *options
    )
    return from_planar(moved), log_det
