"""An ensemble of gauge files as a prior."""

import functools
from dataclasses import KW_ONLY, dataclass
from pathlib import Path

import jax
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Complex, Int, PRNGKeyArray

from lqflow.errors import InputError
from lqflow.extents import Lattice
from lqflow.io.gauge.formats import read_gauge
from lqflow.io.gauge.links import HostField
from lqflow.io.gauge.listing import Paths, chain_order, gauge_files, path_names
from lqflow.lattice.derivatives import FieldFunction, for_each_field
from lqflow.lattice.geometry import Field, PerField
from lqflow.sampling.priors import Chains, StoredPrior

_CACHE_BYTES = 1 << 30


@dataclass(frozen=True)
class GaugeFiles(StoredPrior):
    """Gauge files that were drawn from exp(-`action`). `paths` are files or folders.

    Training picks files at random. Sampling takes each once, in the order of the numbers in their
    names, which must be that of their Markov chain. Under an action with `open_time`, the links
    that close the time direction are drawn afresh from the Haar measure.
    """

    action: FieldFunction
    paths: Paths
    _: KW_ONLY
    remove_sign: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.action):
            raise InputError(f"an action is a function such as Wilson(6.0), not {self.action!r}")
        object.__setattr__(self, "paths", path_names(self.paths))

    @functools.cached_property
    def files(self) -> list[Path]:
        """The files, in order. They are first looked for here, so a model opens without them."""
        files = sorted(gauge_files(self.paths), key=chain_order)
        if len({file.resolve() for file in files}) < len(files):
            raise InputError("a gauge file is named twice, and would count twice")
        return files

    @property
    def count(self) -> int:
        return len(self.files)

    @functools.cached_property
    def _cache(self) -> dict[tuple[int, Lattice], HostField]:
        return {}

    def fields(
        self, numbers: Int[np.ndarray, " batch"], lattice: Lattice
    ) -> Complex[np.ndarray, "batch ... d n n"]:
        return np.stack([self._field(int(k), tuple(lattice)) for k in numbers])

    def _field(self, k: int, lattice: Lattice) -> HostField:
        if (k, lattice) in self._cache:
            return self._cache[k, lattice]
        u = read_gauge(
            self.files[k], lattice=lattice, group=self.group, remove_sign=self.remove_sign
        )
        if u.nbytes * self.count <= _CACHE_BYTES:
            self._cache[k, lattice] = u
        return u

    def draw(
        self, keys: PRNGKeyArray, chains: Chains, lattice: Lattice, dtype: DTypeLike
    ) -> tuple[Chains, Field]:
        _, u = super().draw(keys, chains, lattice, dtype)
        if getattr(self.action, "open_time", False):
            free = jax.vmap(lambda key: self.group.haar(key, lattice[:-1], dtype))(keys)
            u = u.at[..., -1, -1, :, :].set(free)
        return None, u

    @property
    def _action(self) -> FieldFunction:
        return self.action

    def log_density(self, u: Field) -> PerField:
        return -for_each_field(self.action, u)
