"""Groups of equally many members, spread one by one over all devices."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PRNGKeyArray, Shaped

from lqflow.runtime.devices import share


@dataclass(frozen=True)
class Seats:
    """A device holds its `share` of the members, and apart from that its `share` of the groups.

    A seat that is padding repeats one of the first, and nothing hears from it.
    """

    groups: int
    members: int
    axis_name: str | None = None

    @property
    def _numbers(self) -> Int[Array, " seats"]:
        return share(self.groups * self.members, self.axis_name)

    @property
    def _group(self) -> Int[Array, " seats"]:
        return self._numbers // self.members % self.groups

    @property
    def member(self) -> Int[Array, " seats"]:
        """The number of each seat within its group."""
        return self._numbers % self.members

    def keys(self, keys: PRNGKeyArray) -> PRNGKeyArray:
        """From the keys of this device's groups, that of each seat's group."""
        words = self._everywhere(jax.random.key_data(keys))[self._group]
        return jax.random.wrap_key_data(words, impl=jax.random.key_impl(keys))

    def peers(self, values: Shaped[Array, " seats"]) -> Shaped[Array, "seats members"]:
        """For each seat, the values of its whole group."""
        whole = self._everywhere(values)[: self.groups * self.members]
        return whole.reshape(self.groups, self.members)[self._group]

    def total(
        self, values: Shaped[Array, "seats *shape"], chosen: Bool[Array, " seats"]
    ) -> Shaped[Array, "groups *shape"]:
        """For each of this device's groups, the sum over its chosen members."""
        counted = chosen & (self._numbers < self.groups * self.members)
        sums = jnp.zeros((self.groups, *values.shape[1:]), values.dtype)
        sums = sums.at[jnp.where(counted, self._group, self.groups)].add(values, mode="drop")
        if self.axis_name is None:
            return sums
        return jax.lax.psum(sums, self.axis_name)[share(self.groups, self.axis_name) % self.groups]

    def _everywhere(self, values: Array) -> Array:
        if self.axis_name is None:
            return values
        return jax.lax.all_gather(values, self.axis_name, tiled=True)
