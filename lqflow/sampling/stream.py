"""Weighted samples from a model, batch by batch, on all devices."""

import math
import time
from collections.abc import Iterator, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from lqflow import devices
from lqflow.analysis import history
from lqflow.devices import AXIS, REPLICATED, SHARDED, Precision
from lqflow.errors import FlowError, InputError
from lqflow.extents import Lattice
from lqflow.flows.layer import check_invertible
from lqflow.lattice.derivatives import FieldFunction
from lqflow.sampling.model import Model, field_bytes, fitting_lattice
from lqflow.sampling.priors import Chains, StoredPrior, has_chains, start_chains, stored_fields
from lqflow.sampling.sampler import Batch, Sampler, SampleState

_SITES_PER_DEVICE = 4096
_FIELDS_IN_FLIGHT = 4
_FEW_CHAINS = 4
_DRAWS_PER_CHAIN = 64
_SPECS = REPLICATED, SampleState._make([REPLICATED, REPLICATED, SHARDED])


class Stream:
    """An iterable of `Batch`es of NumPy arrays that hold `n` samples in all.

    Memory does not grow with `n`. With the Haar prior, sample k depends on `key` and k alone,
    whatever the batch and the devices. A heatbath prior runs one chain for each place in the batch,
    and `chains` is their number. A flow that breaks its Lipschitz bound, or a weight that
    is not finite, raises `FlowError`. In a job of several processes, each gets every batch.
    """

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
    ) -> None:
        self.lattice, prior = fitting_lattice(model, lattice), model.prior
        if not 1 <= n < 2**31 or (batch is not None and batch < 1):
            raise InputError(f"n and batch must lie between 1 and 2^31, not n={n}, batch={batch}")
        if isinstance(prior, StoredPrior) and n > prior.count:
            raise InputError(f"the prior holds {prior.count} fields, and cannot give {n} samples")
        size = field_bytes(model, self.lattice, precision)
        devices.check_memory(
            _FIELDS_IN_FLIGHT * size * max(min(batch or 1, n), jax.device_count()), "sampling"
        )
        chained = has_chains(prior, self.lattice)
        self.n, self.batch = n, min(batch or _default_batch(self.lattice, n, chained), n)
        self.chains = self.batch if chained else 1 if isinstance(prior, StoredPrior) else None
        self.compile_seconds = 0.0
        self._keys, self._seconds, self._drawn = jax.random.split(key), 0.0, 0
        self._sampler = Sampler(
            model,
            self.lattice,
            batch=self.batch,
            observables=observables or {},
            precision=precision,
        )

    @property
    def _history(self) -> history.Chains:
        prior = self._sampler.model.prior
        return prior._chain_numbers[: self.n] if isinstance(prior, StoredPrior) else self.chains

    def __iter__(self) -> Iterator[Batch]:
        return (batch for batch, _ in self._batches(0, None, fields=True, everywhere=True))

    def _batches(
        self, first: int, chains: Chains, fields: bool, everywhere: bool = False
    ) -> Iterator[tuple[Batch, Chains]]:
        """The batches from sample `first` on, each with the chains as they are on the devices.

        Any `fields` reach only the first process, unless they are wanted `everywhere`.
        """
        sampler, model, (start_key, draw_key) = self._sampler, self._sampler.model, self._keys
        dtype, compiled = devices.complex_dtype(sampler.precision), None

        def step(key: PRNGKeyArray, state: SampleState) -> tuple[SampleState, Batch]:
            state, batch = sampler.step(key, state, AXIS)
            return state, batch if fields else Batch._make([None, *batch[1:]])

        with devices.allowing(sampler.precision):
            if chains is None:
                chains = start_chains(start_key, model.prior, self.lattice, dtype, self.batch)
            state = SampleState(jnp.int32(first), model.params, chains)
            key, state = devices.place((draw_key, state), _SPECS)
        for done in range(first, self.n, self.batch):
            with devices.allowing(sampler.precision):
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
            if isinstance(model.prior, StoredPrior) and model.prior._log_weights is not None:
                own = model.prior._log_weights[done : done + count]
                batch = batch._replace(log_weights=batch.log_weights + own)
            self._seconds += time.perf_counter() - began
            self._drawn += len(batch.log_weights)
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
            raise FlowError(f"{name} is not finite: look for NaN in the parameters or the action")
    return batch
