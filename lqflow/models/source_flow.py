"""The first order of a flow that switches on a source, and the part of the source that it leaves.

For a source Q and any field F in the algebra, integration by parts gives

    ⟨O Q⟩_c = ⟨F·∇O⟩ + ⟨O R⟩_c,   with the remainder R = Q + div F - F·∇S.

A flow from S to S - λQ has the log-weight λR, to first order in λ. Training makes var(R) small.
"""

import math
import numbers
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, PRNGKeyArray

from lqflow.errors import InputError
from lqflow.flows.layer import Layer, Params
from lqflow.flows.stack import Stack
from lqflow.flows.velocity import check_has_velocity, velocity
from lqflow.lattice.action import Action, defect_size
from lqflow.lattice.derivatives import to_gradient
from lqflow.lattice.extents import Lattice
from lqflow.lattice.geometry import Field, PerField, lattice_of
from lqflow.lattice.interpolation import Interpolation
from lqflow.lattice.loop_sum import LoopSum, slice_means, weighted_paths
from lqflow.lattice.noisy import noisy_force
from lqflow.lattice.sums import accurate_mean
from lqflow.models.protocols import Protocol

PerSlice = Float[Array, "batch time"]

_LONGEST_REACH = 8
# Priors and noisy forces draw with the same keys, and fold them with other numbers.
_OF_SIGNS = 2**31 + 3


@dataclass(frozen=True)
class SourceFlow:
    """A model's flow that cuts the noise of correlators with `source`, for `correlate`.

    It is the first order of a flow from the action S to S - λ `source`, and so it moves no field
    and need not be invertible. `layer` is a `Residual`, such as `Staple`, or a `Chain` of them. It
    has parameters of its own for each direction of link, and for each distance in time from the
    source's slice up to `reach`. Those distances cost one pass over the field each, and serve all
    slices. The default reach is 1, and a source on all sites has none.
    """

    layer: Layer
    source: LoopSum = field(default_factory=LoopSum)
    reach: int | None = None

    def __post_init__(self) -> None:
        check_has_velocity(self.layer)
        if not isinstance(self.source, LoopSum):
            raise InputError(f"a source is a sum of loops such as LoopSum(), not {self.source!r}")
        weighted_paths(self.source, self._dims)
        reach = int(self.source.per_slice) if self.reach is None else self.reach
        if not (isinstance(reach, numbers.Integral) and 0 <= reach <= _LONGEST_REACH):
            raise InputError(f"the reach is 0 to {_LONGEST_REACH} time slices, not {reach!r}")
        if reach and not self.source.per_slice:
            raise InputError("a source on all sites has no distance from it: leave out the reach")
        object.__setattr__(self, "reach", int(reach))

    def init(self, key: PRNGKeyArray) -> Params:
        """The layer's parameters, with a first axis over the distances and, within, directions."""
        copies = len(self._distances) * self._dims
        return jax.vmap(self.layer.init)(jax.random.split(key, copies))

    def check_lattice(self, lattice: Lattice) -> None:
        """Raise `InputError` if the layer cannot act on these extents."""
        Stack(self.layer).check_lattice(lattice)

    @property
    def _dims(self) -> int:
        return self.layer.masks[0].dims

    @property
    def _distances(self) -> range:
        assert self.reach is not None
        return range(-self.reach, self.reach + 1)


class Remainders(NamedTuple):
    """For a source on each slice in turn: R as a mean over the slice's sites, and what made it.

    `velocities[k]` is F at every link, as if the source lay the k-th distance before that link.
    Those belong to the sum of the source over a slice, and so do not depend on the volume.
    """

    values: PerSlice
    velocities: Complex[Array, "distances batch *lattice d n n"]
    without_action: PerSlice


@dataclass(frozen=True, eq=False)
class SourceProtocol(Protocol):
    """What follows from a `SourceFlow`. Fields have one batch axis, and a key for each."""

    flow: SourceFlow

    invertible: ClassVar[bool] = False

    def check_lattice(self, lattice: Lattice) -> None:
        _, before, after, _ = self.whole
        check_alike_slices(after)
        loops = Interpolation(before, after).couplings
        if loops and loops[0] != loops[1]:
            raise InputError(
                f"a flow for a source takes fields of its own action, {after}, and not of {before}"
            )

    def check_moves_fields(self) -> NoReturn:
        raise InputError(
            f"this flow is for correlators with {self.flow.source}, and moves no field: use it "
            "with `lqflow correlate ENSEMBLE --flow RUN`, or `lqflow.correlate`"
        )

    def first_params(self, params: Params) -> Params:
        return jax.tree.map(lambda p: p[0], self._params_of_stacks(params))

    def remainders(self, keys: PRNGKeyArray, params: Params, u: Field) -> Remainders:
        """With noisy quarks the values are unbiased estimates, whose noise the keys decide."""
        velocities, divergences = self._velocities(params, u)
        source = slice_means(self.flow.source, u)
        without_action = source + self._from_all_distances(_slice_means(divergences))
        found = Remainders(without_action, velocities, without_action)
        return self.with_new_noise(keys, found, u)

    def with_new_noise(self, keys: PRNGKeyArray, found: Remainders, u: Field) -> Remainders:
        """The same remainders, with the force of the action that these keys give."""
        force = noisy_force(keys, self.whole.after, u)
        return found._replace(values=found.without_action - self.along(found.velocities, force))

    def with_gradient(
        self, keys: PRNGKeyArray, params: Params, u: Field
    ) -> tuple[Remainders, PerSlice, Field]:
        """The remainders, a sign for each slice, and the gradient of Σ sign · R over all sites.

        Random signs let one gradient serve all slices: multiply by a slice's sign again, and the
        terms of the other slices have the mean 0. A source on all sites has the signs 1.
        """
        signs = jnp.ones((len(u), u.shape[-4]), u.real.dtype)
        if self.flow.source.per_slice:
            sign_keys = jax.vmap(jax.random.fold_in, (0, None))(keys, _OF_SIGNS)
            signs = jax.vmap(lambda key: jax.random.rademacher(key, signs.shape[1:]))(sign_keys)
            signs = signs.astype(u.real.dtype)

        def signed_sum(u: Field) -> tuple[Array, Remainders]:
            found = self.remainders(keys, params, u)
            return slice_volume(u) * (signs * found.values).sum(), found

        cotangent, found = jax.grad(signed_sum, has_aux=True)(u)
        return found, signs, to_gradient(u, cotangent)

    def along(self, velocities: Array, gradient: Field) -> PerSlice:
        """F·`gradient` for a source on each slice in turn, over the number of sites in a slice."""
        products = (velocities.conj() * gradient).real.sum((-2, -1))
        return self._from_all_distances(_slice_means(products))

    def velocity_for(self, velocities: Array, strengths: PerSlice) -> Field:
        """F for a source that has these strengths on the slices, and is summed over all sites."""
        shape = len(strengths), *[1] * (velocities.shape[-3] - 1), -1, 1, 1, 1
        pairs = zip(self.flow._distances, velocities, strict=True)
        return sum(jnp.roll(strengths, k, 1).reshape(shape) * each for k, each in pairs)  # type: ignore[return-value]

    def path_gradient(
        self, keys: PRNGKeyArray, params: Params, u: Field, shares: PerField
    ) -> tuple[Params, PerSlice, PerField]:
        """The gradient of var(R) for each site, R itself, and an estimate of var(R) - var(Q).

        The identity turns both the gradient 2⟨R ∂R⟩ and that difference into sums of local terms,
        whose noise falls with the volume: -2⟨∂F·∇R⟩, and -⟨F·∇Q⟩ - ⟨F·∇R⟩.
        """
        found, signs, of_remainder = self.with_gradient(keys, params, u)

        def overlap(velocities: Array, gradient: Field) -> PerField:
            return (signs * self.along(velocities, gradient)).mean(1)

        def with_same_gradient(params: Params) -> Array:
            return -2 * (shares * overlap(self._velocities(params, u)[0], of_remainder)).sum()

        def signed_source(u: Field) -> Array:
            return slice_volume(u) * (signs * slice_means(self.flow.source, u)).sum()

        of_source = to_gradient(u, jax.grad(signed_source)(u))
        change = -overlap(found.velocities, of_source + of_remainder)
        return jax.grad(with_same_gradient)(params), found.values, change

    def _params_of_stacks(self, params: Params) -> Params:
        """With axes over the distances and the frames. Translated frames share their parameters."""
        shape = len(self.flow._distances), self.flow._dims
        if any(jnp.shape(leaf)[:1] != (math.prod(shape),) for leaf in jax.tree.leaves(params)):
            raise InputError(f"the parameters are not those of a reach of {self.flow.reach}")
        rotations = np.array([frame.rotation for frame in Stack(self.flow.layer).frames])
        copies = len(rotations) // shape[1]
        assert (rotations == np.repeat(range(shape[1]), copies)).all()
        return jax.tree.map(
            lambda p: jnp.repeat(jnp.reshape(p, shape + jnp.shape(p)[1:]), copies, 1), params
        )

    def _velocities(self, params: Params, u: Field) -> tuple[Array, Array]:
        stack = Stack(self.flow.layer)
        return jax.lax.map(lambda own: velocity(stack, own, u), self._params_of_stacks(params))

    def _from_all_distances(self, terms: Float[Array, "distances batch time"]) -> PerSlice:
        """For each slice of the source, the sum of the terms of the slices around it."""
        pairs = zip(self.flow._distances, terms, strict=True)
        return jnp.stack([jnp.roll(each, -distance, 1) for distance, each in pairs]).sum(0)


def slice_volume(u: Field) -> int:
    return math.prod(lattice_of(u)[:-1])


def _slice_means(
    values: Float[Array, "distances batch *lattice d"],
) -> Float[Array, "distances batch time"]:
    """The sum over a site's links, as a mean over each time slice."""
    at_sites = values.sum(-1)
    return accurate_mean(at_sites.reshape(*values.shape[:2], -1, values.shape[-2]).mT)


def check_alike_slices(action: Action) -> None:
    if action.open_time or defect_size(action):
        raise InputError(
            f"a correlator is averaged over all time slices, and those differ under {action}: it "
            "needs periodic boundaries"
        )
