"""The standard observables of one field, in three stages: as it is, smeared, and flowed."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from lqflow.errors import InputError
from lqflow.lattice import observables
from lqflow.lattice.derivatives import FieldFunction, checked_observable
from lqflow.lattice.geometry import Field, lattice_of
from lqflow.lattice.link_axes import with_checked_axes
from lqflow.lattice.smoothing import stout_smear, wilson_flow
from lqflow.runtime import devices
from lqflow.runtime.memory import Program
from lqflow.runtime.precision import Precision, allowing, complex_dtype

UNSMOOTHED = ""
STAGES = {UNSMOOTHED: "", "stout": " after stout", "flow": " after flow"}
"""The key of each stage's observables in a result, and what follows their names in text."""

# The other keys in the results of a file and of an ensemble.
_RESERVED = {
    *("file", "chain", "log_weight", "format", "group", "lattice", "open_time", "stout", "flow"),
    *("times", "energies", "polyakov", "t0", "w0", "files", "failed", "warnings"),
}

Result = dict[str, Any]
"""The JSON of one field. The unsmoothed observables stand at its top level."""


@dataclass(frozen=True, eq=False)
class Measurement:
    """What to measure. The smearing and the flow each start from the field itself."""

    extra: Mapping[str, FieldFunction]
    stout_steps: int = 0
    rho: float = 0.1
    flow_time: float | None = None
    flow_step: float = 0.02
    flow_reference: float = 0.3
    precision: Precision = "double"

    def __post_init__(self) -> None:
        if not isinstance(self.extra, Mapping) or not all(map(callable, self.extra.values())):
            raise InputError(f"observables are a dict of functions by name, not {self.extra!r}")
        if taken := _RESERVED & self.extra.keys():
            raise InputError(f"an observable cannot be called {taken.pop()!r}: choose another name")

    def of_fields(
        self, read: devices.ReadSlices, shape: tuple[int, ...], open_time: bool
    ) -> list[Result]:
        """The result for each field of a batch of this `shape`, with one on each device."""
        count, *lattice, _, n, _ = shape
        with allowing(self.precision):
            u = devices.place_fields(read, shape, complex_dtype(self.precision))
            if (shape[1:], open_time) not in self._compiled:
                self._compiled[shape[1:], open_time] = self._compile(u, open_time)
            values = devices.fetch(self._compiled[shape[1:], open_time](u), count)
        about = {
            "group": "u1" if n == 1 else f"su{n}",
            "lattice": tuple(lattice),
            "open_time": open_time,
        }
        return [about | _row(values, k) for k in range(count)]

    @functools.cached_property
    def _compiled(self) -> dict[tuple[tuple[int, ...], bool], Callable[[Field], Result]]:
        """The program for each shape of a field and its boundary."""
        return {}

    def _compile(self, fields: Field, open_time: bool) -> Callable[[Field], Result]:
        def measure(batch: Field) -> Result:
            (u,) = batch
            found = self._observables(u, open_time)
            if self.stout_steps:
                smeared = stout_smear(u, self.rho, self.stout_steps, open_time=open_time)
                found["stout"] = self._observables(smeared, open_time)
            if self.flow_time is not None:
                flow = wilson_flow(u, self.flow_time, self.flow_step, open_time=open_time)
                curve = {"times": flow.times, "energies": flow.energy}
                found["flow"] = self._observables(flow.u, open_time) | curve
            return jax.tree.map(lambda value: jnp.asarray(value)[None], found)

        program = Program(
            "measuring", len(fields), fields.dtype, (lattice_of(fields), fields.shape[-1])
        )
        spec = devices.SHARDED
        return devices.compile_sharded(measure, (fields,), (spec,), spec, program)[0]

    def _observables(self, u: Field, open_time: bool) -> Result:
        """The standard observables and the extra ones. One that the field lacks is None."""
        dims = u.shape[-3]
        functions: dict[str, FieldFunction | None] = {
            "plaquette": observables.plaquette,
            "spatial_plaquette": functools.partial(observables.plaquette, planes="spatial"),
            "temporal_plaquette": functools.partial(observables.plaquette, planes="temporal"),
            "link_trace": observables.link_trace,
            "polyakov": _polyakov_parts,
            "clover_energy": observables.clover_energy,
            "topological_charge": observables.topological_charge,
        }
        if dims == 2:
            functions["spatial_plaquette"] = None
        if open_time:
            functions["polyakov"] = None
        if open_time and lattice_of(u)[-1] < 3:
            functions["clover_energy"] = None
        if not observables.has_topological_charge(dims, u.shape[-1]):
            functions["topological_charge"] = None
        functions.update(self.extra)
        found: Result = dict.fromkeys(functions)
        for name, function in functions.items():
            if function is not None:
                function = with_checked_axes(observables.with_boundary(function, open_time))
                values = checked_observable(name, function(u))
                # A count or a truth has a mean too.
                found[name] = values.astype(jnp.result_type(values, u.real.dtype))
        return found


def _row(values: Result, k: int) -> Result:
    return jax.tree.map(lambda array: array[k].tolist(), values)


def stages_of(result: Result) -> dict[str, Result]:
    """The observables of each stage that was measured."""
    return {UNSMOOTHED: result} | {stage: result[stage] for stage in STAGES if stage in result}


def numbers_of(values: Result) -> dict[str, float | complex]:
    """The observables of one stage. Each entry of a correlator has a name such as `pion[0]`."""
    found: dict[str, float | complex] = {}
    for name, value in values.items():
        if isinstance(value, float):
            found[name] = value
        elif name == "polyakov" and value:
            found[name] = complex(*value)
        elif isinstance(value, list) and name not in ("times", "energies"):
            found |= numbers_of({f"{name}[{k}]": entry for k, entry in enumerate(value)})
    return found


def _polyakov_parts(u: Field) -> Float[Array, "2"]:
    loop = observables.polyakov_loop(u)
    return jnp.stack([loop.real, loop.imag])
