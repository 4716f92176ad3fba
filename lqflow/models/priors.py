"""The distributions that a flow starts from."""

import abc
from dataclasses import dataclass
from typing import ClassVar, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Complex, Float, Int, PRNGKeyArray, PyTree

from lqflow.errors import InputError
from lqflow.groups.group import Group
from lqflow.kernels.matrices import unitarise
from lqflow.lattice.derivatives import FieldFunction
from lqflow.lattice.extents import Lattice
from lqflow.lattice.geometry import Field, PerField, batch_shape
from lqflow.runtime import devices

Chains: TypeAlias = PyTree[Array]
"""What a prior remembers between draws, with one entry for each key; None if it is nothing."""


@dataclass(frozen=True)
class Prior(abc.ABC):
    """A distribution of fields that can be sampled, and whose density is known up to a constant."""

    group: Group

    normalised: ClassVar[bool] = False
    """Whether `log_density` includes its constant, so that ln Z is absolute."""

    def __post_init__(self) -> None:
        if not isinstance(self.group, Group):
            object.__setattr__(self, "group", Group(self.group))

    def check_lattice(self, lattice: Lattice) -> None:  # noqa: B027
        """Raise `InputError` if the prior cannot be sampled on these extents."""

    def start(self, keys: PRNGKeyArray, lattice: Lattice, dtype: DTypeLike) -> Chains:
        """The state of one Markov chain for each key, or None if draws are independent."""
        return None

    @abc.abstractmethod
    def draw(
        self, keys: PRNGKeyArray, chains: Chains, lattice: Lattice, dtype: DTypeLike
    ) -> tuple[Chains, Field]:
        """The chains' next state, and one field for each key."""

    @abc.abstractmethod
    def log_density(self, u: Field) -> PerField:
        """log r, relative to the normalised Haar measure."""

    def as_action(self) -> FieldFunction:
        """-`log_density`. Return a `GaugeAction` if it is one, and lqflow can do more with it."""
        return lambda u: -self.log_density(u)

    def draw_diagnostics(self, chains: Chains, u: Field) -> dict[str, PerField]:
        """Numbers about the latest draw, one for each field, to be kept beside the observables."""
        return {}

    def _start_at(self, keys: PRNGKeyArray, u: Field) -> Chains:
        raise InputError("only Heatbath, MarkovChains and Tempering can start at a given field")

    @property
    def _fields_per_chain(self) -> int:
        return 1

    def _on_devices(self, batch: int, axis_name: str | None) -> "Prior":
        return self


@dataclass(frozen=True)
class Haar(Prior):
    """Independent Haar-distributed links, with log r = 0. `Haar("su3")`."""

    normalised: ClassVar[bool] = True

    def draw(
        self, keys: PRNGKeyArray, chains: Chains, lattice: Lattice, dtype: DTypeLike
    ) -> tuple[Chains, Field]:
        return None, jax.vmap(lambda k: self.group.haar(k, (*lattice, len(lattice)), dtype))(keys)

    def log_density(self, u: Field) -> PerField:
        return jnp.zeros(batch_shape(u), u.real.dtype)


@dataclass(frozen=True)
class StoredPrior(Prior):
    """A finite list of fields from Markov chains. The host passes them in place of `chains`."""

    @property
    @abc.abstractmethod
    def count(self) -> int:
        """The number of fields."""

    @abc.abstractmethod
    def fields(
        self, numbers: Int[np.ndarray, " batch"], lattice: Lattice
    ) -> Complex[np.ndarray, "batch ... d n n"]:
        """The fields with these numbers, as a batch."""

    @property
    def chain_numbers(self) -> Int[np.ndarray, " count"]:
        """The Markov chain that each field comes from."""
        return np.zeros(self.count, int)

    @property
    def log_weights(self) -> Float[np.ndarray, " count"] | None:
        """Those of fields that follow the prior only with weights, whose mean is 1."""
        return None

    def draw(
        self, keys: PRNGKeyArray, chains: Chains, lattice: Lattice, dtype: DTypeLike
    ) -> tuple[Chains, Field]:
        if chains is None:
            raise InputError(
                "a pure step cannot read files: put prior.fields(...) into the state's `chains`"
            )
        return None, jnp.asarray(chains, dtype)


def stored_fields(
    prior: StoredPrior, numbers: Int[np.ndarray, " batch"], lattice: Lattice, dtype: DTypeLike
) -> Field:
    """A batch, sharded over all devices. Each process reads only the fields of its own."""
    shape = *lattice, len(lattice), prior.group.n, prior.group.n
    return devices.place_rows(
        lambda rows: prior.fields(numbers[rows], lattice).astype(dtype, copy=False),
        (len(numbers), *shape),
    )


def draw_one(key: PRNGKeyArray, prior: Prior, lattice: Lattice, dtype: DTypeLike) -> Field:
    start_keys, draw_keys = jax.random.split(key, (2, 1))
    return prior.draw(draw_keys, prior.start(start_keys, lattice, dtype), lattice, dtype)[1][0]


def check_prior(prior: object) -> None:
    if not isinstance(prior, Prior):
        raise InputError(f"a prior is an lqflow.Prior such as Haar('su3'), not {prior!r}")


def on_devices(prior: Prior, batch: int, axis_name: str | None) -> Prior:
    """The prior as one device runs it. The fields of one chain may lie on several."""
    return prior._on_devices(batch, axis_name)


def chain_rows(prior: Prior, batch: int) -> int:
    """The length of the first axis of so many chains."""
    return batch * prior._fields_per_chain


def has_chains(prior: Prior, lattice: Lattice) -> bool:
    """Whether the prior remembers anything between draws."""
    keys = jax.random.split(jax.random.key(0), 1)
    return jax.eval_shape(lambda: prior.start(keys, lattice, jnp.complex64)) is not None


def start_chains(
    key: PRNGKeyArray,
    prior: Prior,
    lattice: Lattice,
    dtype: DTypeLike,
    count: int,
    u: Complex[np.ndarray, "*lattice d n n"] | None = None,
) -> Chains:
    """`prior.start` for `count` chains, run on all devices. With `u`, each starts at that field."""
    if u is None and not has_chains(prior, lattice):
        return None

    def start(key: PRNGKeyArray, u: Field | None) -> Chains:
        keys = devices.sample_keys(key, devices.share(count, devices.AXIS))
        local = on_devices(prior, count, devices.AXIS)
        if u is None:
            return local.start(keys, lattice, dtype)
        return local._start_at(keys, unitarise(u.astype(dtype)))

    arguments = devices.place((key, u), specs := (devices.REPLICATED,) * 2)
    compiled, _ = devices.compile_sharded(start, arguments, specs, devices.SHARDED)
    return devices.fetch(compiled(*arguments), chain_rows(prior, count))
