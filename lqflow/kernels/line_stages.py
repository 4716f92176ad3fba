"""Sums of lines in the native kernel, in stages of which each forms the patch of the next."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from lqflow.kernels import dispatch
from lqflow.kernels.carried import flat
from lqflow.kernels.images import Labels, image_labels, plan_of_images, space_in_lanes
from lqflow.kernels.layouts import Layout
from lqflow.kernels.paths import Coordinates, Gathered, Sums, Weights
from lqflow.kernels.planar import Field, from_planar, to_planar
from lqflow.kernels.program import NO_WEIGHT, Factor, Term, pullback_program, sums_program
from lqflow.kernels.sites import Sites
from lqflow.kernels.stencil import Link, Stencil, Sublattices

_READS_FOR_A_COPY = 3  # of each link, from which the native kernel first puts a field in lanes


class Stage(NamedTuple):
    """Sums of lines in a field, and in any `patch`. Only that of the first stage is given."""

    sums: Sums
    patch: Sublattices | None

    @property
    def reads(self) -> int:
        """The number of different links that it reads at a site."""
        return len({link for lines in self.sums for line in lines for link in line.links})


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


def labels_for(u: Field, sites: Sites, stages: Sequence[Stage]) -> Labels | None:
    """Those of the images in which the native kernel would work, if a copy in lanes pays."""
    if not (_fits(sites, stages) and dispatch.is_native(u)):
        return None
    copied = math.prod(u.shape[:-2]) + _matrices_in_patches(sites, stages[:1])
    pays = sum(stage.reads for stage in stages) * sites.size >= _READS_FOR_A_COPY * copied
    return image_labels([sites.sublattice], u.dtype) if pays else None


def run_stages(
    in_jax: dispatch.Function,
    stages: Sequence[Stage],
    sites: Sites,
    weights: Sequence[Weights],
    u: Field,
    patch_values: Sequence[Gathered] = (),
    layout: Layout = Layout.PLANAR,
) -> Array:
    """Run `in_jax(coordinates, *weights, u, *patch_values)`, or the same stages in C++.

    There are weights for each stage, and values for any patch of the first. Several stages need
    `labels_for` to give some.
    """
    shape, count, n = u.shape, sites.size, u.shape[-1]
    weight_counts = list(map(len, weights))
    field_at = 1 + len(stages)  # among the inputs
    labels = labels_for(u, sites, stages)
    in_lanes = [u.size, _matrices_in_patches(sites, stages) * n * n]
    space = [space_in_lanes(in_lanes, u.dtype)] if labels else []
    sums = len(stages[-1].sums)
    result = layout.native_array(n, (count, sums) if layout == Layout.ROWS else (sums, count), u)

    def plan(wanted: Sequence[tuple[bool, ...] | None], flags: Sequence[bool] = ()) -> np.ndarray:
        plans = [
            lines_plan(shape, count, stage.sums, weight_count, stage.patch, wanted=own)
            for stage, weight_count, own in zip(stages, weight_counts, wanted, strict=True)
        ]
        return np.concatenate([[len(stages)], *plans, [*plan_of_images(labels), layout, *flags]])

    def of_stages(listed: Coordinates, *weights: Weights) -> list[Array]:
        return [array for each in weights for array in (listed, each)]

    def of_links(u: Field, *values: Gathered) -> list[Array]:
        return [flat(u), *map(from_planar, values)]

    def native(*inputs: Array) -> list[Array]:
        arrays = of_stages(*inputs[:field_at]) + of_links(*inputs[field_at:])
        full_plan = plan([None] * len(stages))
        found, *kept = dispatch.call("line_sums", full_plan, arrays, [result, *space])
        return [layout.from_native(found), *kept]

    def pullback(inputs: Sequence[Array], cotangents: Sequence[Any], wanted: Any) -> list[Any]:
        end = len(inputs) - len(space)
        links, kept = of_links(*inputs[field_at:end]), list(inputs[end:])
        by_weights, by_links = wanted[1:field_at], wanted[field_at:end]
        flags = [*by_links, *by_weights]
        outputs = list(itertools.compress([*links, *inputs[1:field_at]], flags))
        if not any(by_weights) and all(len(line.path) == 1 for s in stages[0].sums for line in s):
            links[0] = jnp.zeros(0, links[0].dtype)  # not read, and so it need not be stored
        arrays = [*of_stages(*inputs[:field_at]), *(kept or links), layout.to_native(cotangents[0])]
        full_plan = plan(_wanted_in_stages(by_links, by_weights), flags)
        results = iter(dispatch.call("line_sums_pullback", full_plan, arrays, outputs + space))
        by_field = next(results).reshape(shape) if by_links[0] else None
        by_patch = [to_planar(next(results)) if each else None for each in by_links[1:]]
        by_each_stage = [next(results) if each else None for each in by_weights]
        return [None, *by_each_stage, by_field, *by_patch, *[None] * len(kept)]

    inputs = [sites.coordinates, *weights, u, *patch_values]
    keeps = space[0] if space else None
    return dispatch.run(inputs, in_jax, native, pullback, fits=_fits(sites, stages), keeps=keeps)[0]


def _fits(sites: Sites, stages: Sequence[Stage]) -> bool:
    # The native kernel finds the links of a patch only in the usual order of sites.
    in_usual_order = not (sites.sublattice and sites.sublattice.time_first)
    return sites.size > 0 and all(any(stage.sums) for stage in stages) and in_usual_order


def _matrices_in_patches(sites: Sites, stages: Sequence[Stage]) -> int:
    return sum(len(stage.patch.links) for stage in stages if stage.patch) * sites.size


def _wanted_in_stages(links: Sequence[bool], weights: Sequence[bool]) -> list[tuple[bool, ...]]:
    """For each stage, whether the field, any patch and the weights need a cotangent."""
    found = [(*links, weights[0])]
    for own in weights[1:]:
        found.append((links[0], any(found[-1]), own))
    return found
