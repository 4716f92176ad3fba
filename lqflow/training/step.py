"""One training step, as a pure function."""

import typing
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Int, PRNGKeyArray

from lqflow.errors import InputError
from lqflow.flows.layer import Params, from_haar, shrunk
from lqflow.lattice.extents import Lattice
from lqflow.lattice.geometry import Field, PerField
from lqflow.lattice.interpolation import Interpolation
from lqflow.models.model import Model, field_bytes, fitting_lattice, protocol_of
from lqflow.models.priors import Haar, on_devices
from lqflow.models.protocols import Level, Protocol, Weighted
from lqflow.models.source_flow import SourceProtocol, slice_volume
from lqflow.models.sources import Chains
from lqflow.runtime import devices
from lqflow.runtime.memory import check_memory
from lqflow.runtime.precision import Precision, enabled_dtype
from lqflow.training.estimators import (
    Moments,
    Scalar,
    control_variate,
    path_gradient,
    reinforce_factors,
    reinforce_gradient,
    total_gradient,
)

Estimator = Literal["path", "total", "control", "reinforce"]

_FIELDS_IN_FLIGHT = 8
# Larger and more numerous samples reach further than a batch does, so training keeps a margin.
_CEILING = 0.8
_PULL = 0.5
_LARGEST_EXCESS = 0.25


class TrainState(NamedTuple):
    """All that changes in training. `streak` counts the steps skipped since the last good one."""

    step: Int[Array, ""]
    skipped: Int[Array, ""]
    streak: Int[Array, ""]
    params: Params
    opt_state: optax.OptState
    moments: Moments
    chains: Chains


class Metrics(NamedTuple):
    """What one batch showed. `loss` is the mean of log q + S: the KL divergence minus ln Z.

    `alpha` is the weight of the control variate: 0 in the total gradient, 1 in the path gradient.
    For a `SourceFlow`, `log_weight_variance` is var(R) and `loss` is var(R) - var(Q), per site.
    """

    loss: Scalar
    ess: Scalar
    log_weight_variance: Scalar
    gradient_norm: Scalar
    lipschitz: Scalar
    alpha: Scalar


class _Batch(NamedTuple):
    """One device's fields from the prior, with their keys and their numbers in the whole batch."""

    keys: PRNGKeyArray
    start: Field
    numbers: Int[Array, " samples"]
    axis_name: str | None


class _Estimated(NamedTuple):
    """The gradients that an estimator needs, and the `Metrics` that a batch gives directly."""

    gradients: list[Params]
    loss: Scalar
    ess: Scalar
    log_weight_variance: Scalar
    lipschitz: Scalar

    @classmethod
    def of(cls, gradients: list[Params], log_weights: PerField, bounds: PerField) -> "_Estimated":
        weights = jnp.exp(log_weights - log_weights.max())
        ess = weights.mean() ** 2 / (weights**2).mean()
        return cls(gradients, -log_weights.mean(), ess, _variance(log_weights), bounds.max())


def _variance(values: Array) -> Scalar:
    return values.var(ddof=int(values.size > 1))


@dataclass(frozen=True, eq=False)
class Trainer:
    """The pure functions `init` and `step` that minimise a model's reverse KL divergence.

    `batch` counts the samples of all devices. Each device works through its share `microbatch`
    samples at a time, which bounds the memory and leaves the gradient the same. `estimator` is the
    `"path"` gradient, the `"total"` gradient, the total one with a `"control"` variate, or
    `"reinforce"`, which needs no force and so survives the zeros of a determinant. That one can
    minimise the Rényi divergence of another `order`: 1 is the forward KL divergence, and 2
    maximises the ESS.

    Over the first `ramp` steps the action moves evenly from the prior's to the model's, so that a
    flow learns its tails before they become rare. The metrics are those of each step's action.
    """

    model: Model
    optimizer: optax.GradientTransformation
    lattice: str | Sequence[int] | None = None
    _: KW_ONLY
    batch: int = 8
    microbatch: int | None = None
    estimator: Estimator = "path"
    precision: Precision = "single"
    ramp: int = 0
    order: float = 0.0

    def __post_init__(self) -> None:
        if self.estimator not in (known := typing.get_args(Estimator)):
            raise InputError(f"the estimator is one of {known}, not {self.estimator!r}")
        if self.batch < 1 or (self.microbatch is not None and self.microbatch < 1):
            raise InputError("batch and microbatch must be 1 or more")
        if self.ramp < 0:
            raise InputError(f"ramp is a number of steps, 0 or more, not {self.ramp}")
        if self._is_for_source and (self.ramp or self.estimator != "path"):
            raise InputError('a flow for a source takes the estimator "path", and no ramp')
        if self.ramp and not protocol_of(self.model).invertible:
            raise InputError("a stochastic flow takes no ramp: give it more levels")
        if not 0 <= self.order <= 2:
            raise InputError(f"the order of a divergence lies between 0 and 2, not {self.order}")
        if self.estimator == "reinforce":
            if self.batch < 2:
                raise InputError("reinforce compares samples, and needs a batch of 2 or more")
            if not protocol_of(self.model).invertible:
                raise InputError(
                    "reinforce needs an invertible flow, and the model's is stochastic"
                )
        elif self.order:
            raise InputError('only the estimator "reinforce" takes an order')
        in_flight = self.batch + _FIELDS_IN_FLIGHT * min(self.batch, self.microbatch or self.batch)
        needed = in_flight * field_bytes(self.model, self._extents, self.precision)
        check_memory(needed, "training")

    @property
    def _extents(self) -> Lattice:
        return fitting_lattice(self.model, self.lattice)

    @property
    def _is_for_source(self) -> bool:
        return isinstance(protocol_of(self.model), SourceProtocol)

    @property
    def _dtype(self) -> Any:
        return enabled_dtype(self.precision)

    def init(self, key: PRNGKeyArray, axis_name: str | None = None) -> TrainState:
        """The state at the model's parameters, with the prior's chains thermalised."""
        keys = devices.sample_keys(key, devices.share(self.batch, axis_name))
        prior = on_devices(self.model.prior, self.batch, axis_name)
        return self._state(prior.start(keys, self._extents, self._dtype))

    def _state(self, chains: Chains) -> TrainState:
        params = jax.tree.map(jnp.asarray, self.model.params)
        zero = jnp.zeros((), jnp.int32)
        return TrainState(
            step=zero,
            skipped=zero,
            streak=zero,
            params=params,
            opt_state=self.optimizer.init(params),
            moments=Moments(*jnp.zeros(2, jnp.float32)),
            chains=chains,
        )

    def step(
        self, key: PRNGKeyArray, state: TrainState, axis_name: str | None = None
    ) -> tuple[TrainState, Metrics]:
        """One update. Under `jax.pmap` or `jax.shard_map`, name the axis and give all one key.

        A batch with a non-finite gradient or a broken Lipschitz bound is skipped and counted.
        Residual layers that come near that bound are drawn back towards the identity.
        """
        numbers = devices.share(self.batch, axis_name)
        keys = devices.sample_keys(key, numbers)
        prior = on_devices(self.model.prior, self.batch, axis_name)
        chains, start = prior.draw(keys, state.chains, self._extents, self._dtype)
        batch = _Batch(keys, start, numbers, axis_name)
        found = self._estimate(state, batch)
        gradients = found.gradients

        if self.estimator == "control":
            alpha = state.moments.alpha
            gradient, moments = control_variate(gradients[0], gradients[1], state.moments)
        else:
            alpha = jnp.float32(self.estimator == "path")
            gradient = gradients[0]
            moments = state.moments
        updates, opt_state = self.optimizer.update(gradient, state.opt_state, state.params)
        params = optax.apply_updates(state.params, updates)

        metrics = Metrics(
            loss=found.loss,
            ess=found.ess,
            log_weight_variance=found.log_weight_variance,
            gradient_norm=optax.tree.norm(gradient),
            lipschitz=found.lipschitz,
            alpha=alpha,
        )
        finite = jnp.isfinite(metrics.loss + metrics.gradient_norm + optax.tree.norm(params))
        good = finite & (metrics.lipschitz < 1)
        params, opt_state, moments = optax.tree.where(
            good, (params, opt_state, moments), (state.params, state.opt_state, state.moments)
        )
        excess = jnp.nan_to_num(jnp.clip(metrics.lipschitz / _CEILING - 1, 0, _LARGEST_EXCESS))
        params = shrunk(protocol_of(self.model).whole.layer, params, 1 - _PULL * excess)
        counts = state.step + 1, state.skipped + ~good, jnp.where(good, 0, state.streak + 1)
        return TrainState(*counts, params, opt_state, moments, chains), metrics

    def _estimate(self, state: TrainState, batch: _Batch) -> _Estimated:
        if self._is_for_source:
            return self._for_source(state, batch)
        if self.estimator == "reinforce":
            return self._by_reinforce(state, batch)
        return self._through_fields(state, batch)

    def _shares(self, batch: _Batch) -> PerField:
        """The part that each field has in the gradient. Padding has none."""
        return ((batch.numbers < self.batch) / self.batch).astype(batch.start.real.dtype)

    def _protocol_at(self, step: Int[Array, ""]) -> Protocol:
        model = self.model
        protocol = protocol_of(model)
        # Layers that hold their loops fixed have the right gradient only through the fields.
        if type(model.prior) is Haar and protocol.invertible and self.estimator != "reinforce":
            model = replace(model, flow=from_haar(protocol.whole.layer))
        if self.ramp:
            fraction = jnp.minimum((step + 1).astype(jnp.finfo(self._dtype).dtype) / self.ramp, 1)
            actions = Interpolation(protocol.whole.before, protocol.whole.after)
            model = replace(model, action=actions.at(fraction))
        return protocol_of(model)

    def _through_fields(self, state: TrainState, batch: _Batch) -> _Estimated:
        """For the estimators that differentiate the flowed fields."""
        protocol = self._protocol_at(state.step)
        estimators = {
            "path": [path_gradient],
            "total": [total_gradient],
            "control": [total_gradient, path_gradient],
        }[self.estimator]

        def measure(keys: PRNGKeyArray, start: Field, shares: PerField) -> tuple:
            # Each level of a stochastic flow learns from its own weight, and not from later ones.
            def carry(level: Level, keys: PRNGKeyArray, params: Params, start: Field) -> Weighted:
                results = [
                    estimator(level, keys, params, start, shares) for estimator in estimators
                ]
                return results[-1]._replace(gradients=[result.gradients for result in results])

            seen = protocol.run(keys, state.params, start, carry)
            return seen.gradients, (seen.log_weights, seen.lipschitz)

        shares = self._shares(batch)
        gradients, seen = self._in_microbatches(measure, batch.keys, batch.start, shares)
        # Every exchange makes the devices wait, so the weights ride along with the gradient.
        gradients, (log_weights, lipschitz) = self._over_devices(batch, gradients, seen)
        return _Estimated.of(gradients, log_weights, lipschitz)

    def _for_source(self, state: TrainState, batch: _Batch) -> _Estimated:
        """A flow of first order has even weights, and no bound to keep."""
        protocol = protocol_of(self.model)
        assert isinstance(protocol, SourceProtocol)

        def measure(keys: PRNGKeyArray, u: Field, shares: PerField) -> tuple[Params, list[Array]]:
            gradient, remainders, change = protocol.path_gradient(keys, state.params, u, shares)
            return gradient, [change, *remainders.T]

        shares = self._shares(batch)
        gradient, seen = self._in_microbatches(measure, batch.keys, batch.start, shares)
        gradient, (change, *of_slices) = self._over_devices(batch, gradient, seen)
        remainders = jnp.stack(of_slices)
        sites = slice_volume(batch.start)
        if not protocol.flow.source.per_slice:
            sites *= len(remainders)
            remainders = remainders.mean(0)
        variance = sites * _variance(remainders)
        one = jnp.ones_like(variance)
        return _Estimated([gradient], change.mean(), one, variance, 0 * one)

    def _by_reinforce(self, state: TrainState, batch: _Batch) -> _Estimated:
        """The weights of the whole batch come first, since each sample's factor needs them all."""
        protocol = self._protocol_at(state.step)

        def draw(keys: PRNGKeyArray, start: Field) -> tuple[None, tuple]:
            return None, protocol.run(keys, state.params, start)[:3]

        def differentiate(keys: PRNGKeyArray, u: Field, factors: PerField) -> tuple[Params, None]:
            return reinforce_gradient(protocol.whole, keys, state.params, u, factors), None

        _, (u, *seen) = self._in_microbatches(draw, batch.keys, batch.start)
        _, (log_weights, lipschitz) = self._over_devices(batch, None, seen)
        factors = reinforce_factors(log_weights, self.order)
        own_factors = factors.at[batch.numbers].get(mode="fill", fill_value=0)
        gradient, _ = self._in_microbatches(differentiate, batch.keys, u, own_factors)
        if batch.axis_name is not None:
            gradient = jax.lax.psum(gradient, batch.axis_name)
        return _Estimated.of([gradient], log_weights, lipschitz)

    def _in_microbatches(self, function: Callable[..., tuple], *arrays: Array) -> tuple[Any, Any]:
        """The sum of the function's first results, and its second ones for all samples."""
        count = len(arrays[0])
        size = max(k for k in range(1, (self.microbatch or count) + 1) if count % k == 0)
        if size == count:
            return function(*arrays)
        function = jax.jit(function)  # which traces it once for both uses

        def add(total: Any, part: tuple[Array, ...]) -> tuple[Any, Any]:
            term, of_samples = function(*part)
            return optax.tree.add(total, term), of_samples

        parts = tuple(a.reshape(-1, size, *a.shape[1:]) for a in arrays)
        shapes, _ = jax.eval_shape(function, *(a[0] for a in parts))
        total, of_samples = jax.lax.scan(add, optax.tree.zeros_like(shapes), parts)
        return total, jax.tree.map(lambda a: a.reshape(count, *a.shape[2:]), of_samples)

    def _over_devices(
        self, batch: _Batch, terms: Any, of_samples: Sequence[PerField]
    ) -> tuple[Any, Any]:
        """The sum of all devices' `terms`, and their numbers for the samples of the whole batch."""
        if batch.axis_name is None:
            return terms, of_samples
        rows = jnp.zeros((len(of_samples), self.batch), of_samples[0].dtype)
        rows = rows.at[:, batch.numbers].set(jnp.stack(of_samples), mode="drop")
        return jax.lax.psum((terms, rows), batch.axis_name)
