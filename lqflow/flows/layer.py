"""The contract that every layer keeps. A flow is a layer too."""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from lqflow.errors import FlowError, InputError
from lqflow.lattice.defects import Region
from lqflow.lattice.derivatives import to_cotangent, to_gradient
from lqflow.lattice.extents import Lattice
from lqflow.lattice.geometry import Field, PerField, batch_shape, lattice_of
from lqflow.lattice.masks import LinkMask, check_periods, common_periods

Params: TypeAlias = PyTree[Array]

NOT_FINITE = (
    "look for NaN in the parameters, the field or the action. A Coupling of your own also gives "
    "NaN where a link leaves the group, or where move_back does not undo move"
)


class Flowed(NamedTuple):
    """A flowed field, log|det ∂U'/∂U|, and the largest Lipschitz constant of any residual step.

    The flow is invertible, and `log_det` gives its density, only while `lipschitz` is below 1.
    """

    u: Field
    log_det: PerField
    lipschitz: PerField


class Layer(abc.ABC):
    """An invertible map of gauge fields.

    Subclass it as a frozen dataclass and write `init`, `forward` and `inverse`. Fields may have
    leading batch axes, and `log_det` has those axes. The other methods have working defaults.
    """

    @abc.abstractmethod
    def init(self, key: PRNGKeyArray) -> Params:
        """Fresh parameters, which do not depend on the lattice's extents."""

    @abc.abstractmethod
    def forward(self, params: Params, u: Field) -> tuple[Field, PerField]:
        """The flowed field U' and log|det ∂U'/∂U| with respect to the Haar measure."""

    @abc.abstractmethod
    def inverse(self, params: Params, u: Field) -> tuple[Field, PerField]:
        """The field that `forward` maps to `u`, and minus the `log_det` of that map."""

    @property
    def masks(self) -> tuple[LinkMask, ...]:
        """The masks that a lattice must fit: by default the attribute `mask`, if there is one."""
        mask = getattr(self, "mask", None)
        return (mask,) if isinstance(mask, LinkMask) else ()

    def check_lattice(self, lattice: Lattice) -> None:
        """Raise `InputError` if the layer cannot act on these extents."""
        if masks := self.masks:
            check_periods(lattice, common_periods(masks))

    def watch(self, params: Params, u: Field) -> Flowed:
        """`forward` with its Lipschitz constant, which is 0 for a layer that needs no bound."""
        moved, log_det = self.forward(params, u)
        if jnp.shape(log_det) != batch_shape(u):
            raise InputError(
                f"{type(self).__name__}.forward must return one log_det for each field, of shape "
                f"{batch_shape(u)}, not {jnp.shape(log_det)}"
            )
        return Flowed(moved, log_det, jnp.zeros_like(log_det))

    def push_score(self, params: Params, u: Field, score: Field) -> tuple[Flowed, Field]:
        """`watch`, and the score of the flowed density at U', given that of the old one at `u`.

        A score is the `field_gradient` of a log density. The default differentiates `inverse`.
        """
        flowed = self.watch(params, u)
        (_, log_det), pull = jax.vjp(lambda moved: self.inverse(params, moved), flowed.u)
        (cotangent,) = pull((to_cotangent(u, score), jnp.ones_like(log_det)))
        return flowed, to_gradient(flowed.u, cotangent)

    @property
    def _lean(self) -> bool:
        """Whether its gradient stores so little that recomputing the layer is no gain."""
        return False

    def _shrunk(self, params: Params, factor: Array) -> Params:
        return params

    def _from_haar(self) -> "Layer":
        return self

    def _footprint(self, n: int, halo: int) -> list[Region] | None:
        return None

    def _in_sweep(self, params: Params, sweep: Int[Array, ""]) -> Params:
        """The parameters, with whatever the layer needs to know of its sweep in a `Stack`."""
        return params

    def _flowed_field(self, params: Params, u: Field) -> Field:
        return self.watch(params, u).u

    def _score_path(self, params: Params, u: Field, score: Field) -> tuple[Flowed, Field]:
        push = jax.custom_jvp(self.push_score)

        @push.defjvp
        def along_path(
            primals: tuple[Params, Field, Field], tangents: tuple[Params, Field, Field]
        ) -> tuple[tuple[Flowed, Field], tuple[Flowed, Field]]:
            result = self.push_score(*primals)
            _, moved = jax.jvp(self._flowed_field, primals[:2], tangents[:2])
            flowed, score = jax.tree.map(jnp.zeros_like, result)
            return result, (flowed._replace(u=moved), score)

        return push(params, u, score)


@dataclass(frozen=True)
class Identity(Layer):
    """No flow at all."""

    def init(self, key: PRNGKeyArray) -> Params:
        return ()

    def forward(self, params: Params, u: Field) -> tuple[Field, PerField]:
        return u, jnp.zeros(batch_shape(u), u.real.dtype)

    inverse = forward

    def _footprint(self, n: int, halo: int) -> list[Region] | None:
        return []


class GuardedLayer(Layer):
    """A layer whose `forward` and `inverse` are compiled, and never return a wrong density.

    Called directly they raise `FlowError`. Under a JAX transformation, where nothing can be
    raised, `log_det` is NaN instead.
    """

    @abc.abstractmethod
    def watch(self, params: Params, u: Field) -> Flowed: ...

    @abc.abstractmethod
    def _undo(self, params: Params, u: Field) -> Flowed:
        """The inverse map, with a NaN `log_det` where it was not found."""

    def forward(self, params: Params, u: Field) -> tuple[Field, PerField]:
        return self._guarded(type(self).watch, params, u, NOT_FINITE)

    def inverse(self, params: Params, u: Field) -> tuple[Field, PerField]:
        cause = "an inverse did not converge, a layer is not invertible, or the input holds NaN"
        return self._guarded(type(self)._undo, params, u, cause)

    def _check_params(self, params: Params) -> None:
        def fresh() -> tuple[Params, Params]:
            params = self.init(jax.random.key(0))
            return params, self._in_sweep(params, jnp.int32(0))

        expected, in_stack = jax.tree.map(jnp.shape, jax.eval_shape(fresh))
        if jax.tree.map(jnp.shape, params) not in (expected, in_stack):
            raise InputError(f"the parameters are not those of {self}, with shapes {expected}")

    def _guarded(
        self, method: Callable[..., Flowed], params: Params, u: Field, cause: str
    ) -> tuple[Field, PerField]:
        self.check_lattice(lattice_of(u))
        moved, log_det, lipschitz = _compiled(_ByIdentity(self), method, params, u)
        if not isinstance(log_det, jax.core.Tracer):
            check_invertible(float(jnp.nanmax(lipschitz)))
            if not jnp.isfinite(log_det).all():
                raise FlowError(f"log_det is not finite: {cause}")
        return moved, jnp.where(lipschitz < 1, log_det, jnp.nan)


class _ByIdentity:
    """A static argument for `jax.jit` that stays hashable when a user's layer is not."""

    def __init__(self, layer: Layer) -> None:
        self.layer = layer

    def __hash__(self) -> int:
        return id(self.layer)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.layer is self.layer


_compiled = jax.jit(lambda key, method, p, u: method(key.layer, p, u), static_argnums=(0, 1))


def check_invertible(lipschitz: float) -> None:
    if lipschitz >= 1:
        raise FlowError(
            f"the flow may not be invertible: a layer's Lipschitz constant reaches {lipschitz:.3g} "
            "and must stay below 1. Use more layers (flow.sweeps), or train with a smaller "
            "learning rate (optimizer.learning_rate)"
        )


def score_path(layer: Layer, params: Params, u: Field, score: Field) -> tuple[Flowed, Field]:
    """`push_score`, differentiable in the flowed field alone, as the path gradient needs."""
    return layer._score_path(params, u, score)


def from_haar(layer: Layer) -> Layer:
    """The same map, with derivatives that may be right only on average over the Haar measure."""
    return layer._from_haar()


def shrunk(layer: Layer, params: Params, factor: Array) -> Params:
    """Parameters for which any Lipschitz constant is smaller by about `factor`."""
    return layer._shrunk(params, factor)


def footprint(layer: Layer, n: int, halo: int) -> list[Region] | None:
    """Boxes that hold all that the layer reads, and a `halo` round all it moves, if it is local."""
    return layer._footprint(n, halo)
