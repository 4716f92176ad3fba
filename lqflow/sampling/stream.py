"""Weighted samples from a model, to iterate over."""

from collections.abc import Iterator, Mapping, Sequence

from jaxtyping import PRNGKeyArray

from lqflow.lattice.derivatives import FieldFunction
from lqflow.models.model import Model
from lqflow.runtime.precision import Precision
from lqflow.sampling.sampler import Batch
from lqflow.sampling.source import Source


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
        self._source = source = Source(
            key, model, lattice, n, batch=batch, observables=observables, precision=precision
        )
        self.lattice, self.n, self.batch = source.lattice, source.n, source.batch
        self.chains, self.compile_seconds = source.chains, 0.0

    def __iter__(self) -> Iterator[Batch]:
        for batch, _ in self._source.batches(0, None, fields=True, everywhere=True):
            self.compile_seconds = self._source.compile_seconds
            yield batch
