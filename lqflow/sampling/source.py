"""Run a sampler on all devices, batch by batch."""

import math
import time
from collections.abc import Iterator, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from lqflow.analysis import history
from lqflow.errors import FlowError, InputError
from lqflow.flows.layer import NOT_FINITE, check_invertible
from lqflow.lattice.derivatives import FieldFunction
from lqflow.lattice.extents import Lattice
from lqflow.lattice.geometry import Field
from lqflow.models.model import Model, field_bytes, fitting_lattice
from lqflow.models.priors import (
    Chains,
    StoredPrior,
    chain_rows,
    has_chains,
    start_chains,
    stored_fields,
)
from lqflow.models.starts import checked_start
from lqflow.runtime import devices
from lqflow.runtime.devices import AXIS, REPLICATED, SHARDED
from lqflow.runtime.memory import check_memory
from lqflow.runtime.precision import Precision, allowing, complex_dtype
from lqflow.sampling.sampler import Batch, Sampler, SampleState

_SITES_PER_DEVICE = 4096
_FIELDS_IN_FLIGHT = 4
_FEW_CHAINS = 4
_DRAWS_PER_CHAIN = 64
_SPECS = REPLICATED, SampleState._make([REPLICATED, REPLICATED, SHARDED])


class Source:
    """What a `Stream` draws from. A job can also take it up part way, and leave out the fields."""

    def __init__(
        self,
        key: PRNGKeyArray,
        model: Model,
        lattice: str | Sequence[int] | None = None,
        n: int = 1024,
        *,
        batch: int | None = None,
        observables: Mapping[str, FieldFunction] | None = None,
        precision: Precision = "double",
        start: Field | None = None,
    ) -> None:
        self.lattice, prior = fitting_lattice(model, lattice), model.prior
        if not 1 <= n < 2**31 or (batch is not None and batch < 1):
            raise InputError(f"n and batch must lie between 1 and 2^31, not n={n}, batch={batch}")
        if isinstance(prior, StoredPrior) and n > prior.count:
            raise InputError(f"the prior holds {prior.count} fields, and cannot give {n} samples")
        size = field_bytes(model, self.lattice, precision)
        fields = max(chain_rows(prior, min(batch or 1, n)), jax.device_count())
        check_memory(_FIELDS_IN_FLIGHT * size * fields, "sampling")
        chained = has_chains(prior, self.lattice)
        self.start = None if start is None else checked_start(start, prior, self.lattice)
        # One ladder fills the devices and is dear to thermalise, and one field continues one chain.
        if chain_rows(prior, 1) > 1 or start is not None:
            batch = batch or 1
        self.n, self.batch = n, min(batch or _default_batch(self.lattice, n, chained), n)
        self.chains = self.batch if chained else 1 if isinstance(prior, StoredPrior) else None
        self.compile_seconds = 0.0
        self._keys, self.seconds, self.drawn = jax.random.split(key), 0.0, 0
        self.sampler = Sampler(
            model,
            self.lattice,
            batch=self.batch,
            observables=observables or {},
            precision=precision,
        )

    @property
    def history_chains(self) -> history.Chains:
        """The chains of the samples, as the analysis takes them."""
        prior = self.sampler.model.prior
        return prior.chain_numbers[: self.n] if isinstance(prior, StoredPrior) else self.chains

    def batches(
        self, first: int, chains: Chains, fields: bool, everywhere: bool = False
    ) -> Iterator[tuple[Batch, Chains]]:
        """The batches from sample `first` on, each with the chains as they are on the devices.

        Any `fields` reach only the first process, unless they are wanted `everywhere`.
        """
        sampler, model, (start_key, draw_key) = self.sampler, self.sampler.model, self._keys
        dtype, compiled = complex_dtype(sampler.precision), None

        def step(key: PRNGKeyArray, state: SampleState) -> tuple[SampleState, Batch]:
            state, batch = sampler.step(key, state, AXIS)
            return state, batch if fields else Batch._make([None, *batch[1:]])

        with allowing(sampler.precision):
            if chains is None:
                setting = model.prior, self.lattice, dtype, self.batch, self.start
                chains = start_chains(start_key, *setting)
            state = SampleState(jnp.int32(first), model.params, chains)
            key, state = devices.place((draw_key, state), _SPECS)
        for done in range(first, self.n, self.batch):
            with allowing(sampler.precision):
                if isinstance(model.prior, StoredPrior):
                    numbers = np.minimum(done + np.arange(self.batch), self.n - 1)
                    stored = stored_fields(model.prior, numbers, self.lattice, dtype)
                    state = state._replace(chains=stored)
                if compiled is None:
                    compiled, self.compile_seconds = devices.compile_sharded(
                        step, (key, state), _SPECS, (_SPECS[1], SHARDED)
                    )
                began = time.perf_counter()
                state, padded = compiled(key, state)
            count = min(self.batch, self.n - done)
            u = devices.fetch(padded.u, count, everywhere=everywhere)
            batch = _checked(Batch(u, *devices.fetch(padded[1:], count)))
            if isinstance(model.prior, StoredPrior) and model.prior.log_weights is not None:
                own = model.prior.log_weights[done : done + count]
                batch = batch._replace(log_weights=batch.log_weights + own)
            self.seconds += time.perf_counter() - began
            self.drawn += len(batch.log_weights)
            yield batch, state.chains


def _default_batch(lattice: Lattice, n: int, chained: bool) -> int:
    per_device = max(_SITES_PER_DEVICE // math.prod(lattice), 1)
    if not chained:
        return jax.device_count() * per_device
    # The batch is the number of chains. It follows the devices only where some would be idle.
    few = max(_FEW_CHAINS, jax.device_count())
    return max(min(_FEW_CHAINS * per_device, n // _DRAWS_PER_CHAIN), few)


def _checked(batch: Batch) -> Batch:
    check_invertible(np.fmax.reduce(batch.lipschitz))
    for name, values in {"a weight": batch.log_weights, **batch.observables}.items():
        if not np.isfinite(values).all():
            raise FlowError(f"{name} is not finite: {NOT_FINITE}")
    return batch
