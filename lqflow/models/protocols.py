"""How a field gets from one action to another: in one level, or in many with updates between."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from lqflow.errors import InputError
from lqflow.flows.chain import Inverse
from lqflow.flows.layer import Flowed, Layer, Params
from lqflow.kernels.together import map_together
from lqflow.lattice.action import Action, action_difference
from lqflow.lattice.couplings import Number
from lqflow.lattice.defects import Region
from lqflow.lattice.extents import Lattice
from lqflow.lattice.geometry import Field, PerField, lattice_of
from lqflow.lattice.interpolation import Interpolation
from lqflow.lattice.noisy import is_noisy, noisy_difference
from lqflow.lattice.sub_lattices import cut_out, paste
from lqflow.mcmc.kernel import Kernel
from lqflow.mcmc.local import couplings_at_defect, sub_lattice
from lqflow.mcmc.updates import trial_hmc_steps, updating_kernel
from lqflow.models.stochastic import StochasticFlow, fractions


class Weighted(NamedTuple):
    """Flowed fields, their log-weights, the largest Lipschitz constant met, and any gradients.

    If the log-weights are noisy estimates, `noise` estimates the variance of each. A stochastic
    flow gives in `by_level` the log-weights that the fields had after each of its levels.
    """

    u: Field
    log_weights: PerField
    lipschitz: PerField
    gradients: Any = None
    noise: PerField | None = None
    by_level: Float[Array, "batch levels"] | None = None


def log_weights(before: Action, start: Field, after: Action, flowed: Flowed) -> PerField:
    """log w of fields that had the action `before`, and have flowed towards the action `after`."""
    return action_difference(before, start, after, flowed.u) + flowed.log_det


class Level(NamedTuple):
    """A layer between two actions. `weigh` gives the exact log w of fields before and after it."""

    layer: Layer
    before: Action
    after: Action
    weigh: Callable[[Field, Flowed], PerField]


Carry = Callable[[Level, PRNGKeyArray, Params, Field], Weighted]
"""`carry`, or a function that does the same and also takes gradients."""


def carry(level: Level, keys: PRNGKeyArray, params: Params, start: Field) -> Weighted:
    """Take a batch of fields through one level. The keys are for any noise in the weights."""
    return weighed(level, keys, start, level.layer.watch(params, start))


def weighed(level: Level, keys: PRNGKeyArray, start: Field, flowed: Flowed) -> Weighted:
    """A batch after the level's layer, with exact weights or else with unbiased estimates."""
    if not is_noisy(start, level.before, level.after):
        return Weighted(flowed.u, level.weigh(start, flowed), flowed.lipschitz)
    difference, noise = noisy_difference(keys, level.before, start, level.after, flowed.u)
    return Weighted(flowed.u, difference + flowed.log_det, flowed.lipschitz, noise=noise)


@dataclass(frozen=True, eq=False)
class Protocol:
    """An invertible flow: one level that goes the `whole` way, and no updates."""

    whole: Level

    invertible: ClassVar[bool] = True

    def check_lattice(self, lattice: Lattice) -> None:
        """Raise `InputError` if the updates cannot act on these extents."""

    def check_moves_fields(self) -> None:
        """Raise `InputError` if the flow gives no fields, and so has no samples."""

    def run(
        self, keys: PRNGKeyArray, params: Params, start: Field, carry: Carry = carry
    ) -> Weighted:
        """A batch of the prior's fields after all levels."""
        return carry(self.whole, keys, params, start)

    def first_params(self, params: Params) -> Params:
        """The parameters of the first level's layer."""
        return params

    def stochastic(self, use: str) -> "StochasticProtocol":
        raise InputError(f"{use} needs a stochastic flow: a model whose flow is a StochasticFlow")


@dataclass(frozen=True, eq=False)
class StochasticProtocol(Protocol):
    """The levels of a `StochasticFlow`. Their gradients are stacked, as their parameters are."""

    flow: StochasticFlow
    actions: Interpolation

    invertible: ClassVar[bool] = False

    def check_lattice(self, lattice: Lattice) -> None:
        kernel = updating_kernel(self.actions.at(0.5), 1, 0, self.flow.region)
        kernel.check_lattice(lattice)

    def run(
        self, keys: PRNGKeyArray, params: Params, start: Field, carry: Carry = carry
    ) -> Weighted:
        def level(u: Field, inputs: tuple[Array, Params]) -> tuple[Field, tuple[Any, ...]]:
            done = self.through_level(keys, *inputs, u, carry)
            return done.u, (done.log_weights, done.lipschitz, done.gradients, done.noise)

        def in_box(u: Field, inputs: tuple[Array, Params]) -> tuple[Field, tuple[Any, ...]]:
            box = self.sub_lattice(u.shape[-1])
            part, results = jax.lax.scan(level, cut_out(u, box), inputs)
            return paste(u, box, part), results

        def stretch(u: Field, inputs: tuple[Array, Params]) -> tuple[Field, tuple[Any, ...]]:
            u, results = in_box(u, inputs)
            return self.update_all_links(keys, inputs[0][-1], u), results

        inputs = jnp.arange(self.flow.levels, dtype=jnp.int32), params
        if every := self.flow.all_links_every:
            axes = self.flow.levels // every, every
            stretches = jax.tree.map(lambda x: x.reshape(*axes, *x.shape[1:]), inputs)
            u, results = jax.lax.scan(stretch, start, stretches)
            results = jax.tree.map(lambda x: x.reshape(self.flow.levels, *x.shape[2:]), results)
        else:
            u, results = in_box(start, inputs)
        logs, lipschitz, gradients, noise = results
        noise = None if noise is None else noise.sum(0)
        return Weighted(u, logs.sum(0), lipschitz.max(0), gradients, noise, logs.cumsum(0).T)

    def first_params(self, params: Params) -> Params:
        return at_level(params, 0)

    def stochastic(self, use: str) -> "StochasticProtocol":
        return self

    def through_level(
        self, keys: PRNGKeyArray, k: Array, params: Params, u: Field, carry: Carry = carry
    ) -> Weighted:
        """A batch after the layer of level `k`, whose parameters these are, and its updates."""
        before = self.actions.at(self._fraction(k, u))
        after = self.actions.at(self._fraction(k + 1, u))

        def weigh(start: Field, flowed: Flowed) -> PerField:
            return log_weights(before, start, after, flowed)

        keys = _keys_of_level(keys, k)
        done = carry(Level(self.whole.layer, before, after, weigh), keys, params, u)
        if self.flow.updates == 0 and self.actions.couplings is None:
            return done  # plain reweighting needs no force
        return done._replace(u=self._updated(keys, after, done.u, self.flow.region))

    def update_all_links(self, keys: PRNGKeyArray, k: Array, u: Field) -> Field:
        """A batch after the updates of level `k` have been repeated with no region."""
        after = self.actions.at(self._fraction(k + 1, u))
        return self._updated(_keys_of_level(keys, self.flow.levels + k), after, u, None)

    def kernel(self, action: Action, u: Field, updates: int, region: Region | None) -> Kernel:
        """What updates fields like `u` at an action on the way."""
        steps = self.flow.hmc_steps
        if steps is None and updates and self.actions.couplings is None:
            steps = trial_hmc_steps(self.actions, lattice_of(u), u.shape[-1], u.dtype)
        return updating_kernel(action, updates, self.flow.overrelaxation, region, steps)

    def sub_lattice(self, n: int) -> Region | None:
        return sub_lattice(couplings_at_defect(self.actions), self.flow.region, self.whole.layer, n)

    def through_layers(self, params: Params, u: Field, start: Number, end: Number) -> Flowed:
        """One field after the layers between two fractions of the way, or back through them."""
        reached = jnp.asarray(fractions(self.flow), u.real.dtype)
        first = jnp.abs(reached - start).argmin()
        last = jnp.abs(reached - end).argmin()

        def through(layer: Layer, k: Array, so_far: Flowed) -> Flowed:
            u, log_det, lipschitz = layer.watch(at_level(params, k), so_far.u)
            return Flowed(u, so_far.log_det + log_det, jnp.maximum(so_far.lipschitz, lipschitz))

        up = self.whole.layer
        down = Inverse(up)
        zero = jnp.zeros((), u.real.dtype)
        # One of the two loops is empty.
        done = jax.lax.fori_loop(first, last, lambda k, x: through(up, k, x), Flowed(u, zero, zero))
        return jax.lax.fori_loop(-first, -last, lambda k, x: through(down, -k - 1, x), done)

    def _updated(
        self, keys: PRNGKeyArray, action: Action, u: Field, region: Region | None
    ) -> Field:
        kernel = self.kernel(action, u, self.flow.updates, region)

        def relax(each: tuple[PRNGKeyArray, Field]) -> Field:
            key, u = each
            return kernel.step(key, kernel.init(u))[0].u

        return map_together(relax, (keys, u))

    def _fraction(self, k: Array, u: Field) -> Array:
        if self.flow.schedule:
            return jnp.asarray(fractions(self.flow), u.real.dtype)[k]
        return k.astype(u.real.dtype) / self.flow.levels  # stored jobs have this rounding


def _keys_of_level(keys: PRNGKeyArray, k: Array) -> PRNGKeyArray:
    # The prior has drawn with these keys, and splits or folds them as it likes.
    return jax.vmap(lambda key: jax.random.fold_in(jax.random.fold_in(key, 2**31), k))(keys)


def at_level(params: Params, k: Array | int) -> Params:
    return jax.tree.map(lambda p: jnp.asarray(p)[k], params)
