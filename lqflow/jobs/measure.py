"""The standard observables of gauge files, as `lqflow measure` reports them."""

import csv
import functools
import io
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lqflow.analysis.doubts import announce
from lqflow.analysis.estimates import Estimate, revised, warnings_of
from lqflow.analysis.scales import flow_scale, flow_scale_w0
from lqflow.errors import InputError
from lqflow.groups.group import Group
from lqflow.io.gauge.payload import Stored
from lqflow.lattice import observables
from lqflow.lattice.derivatives import FieldFunction
from lqflow.lattice.geometry import Field, lattice_of
from lqflow.lattice.smoothing import stout_smear, wilson_flow
from lqflow.runtime.precision import Precision, allowing, complex_dtype
from lqflow.sampling.measurements import WATCHED, charge_doubts, means

STAGES = {"": "", "stout": " after stout", "flow": " after flow"}
"""Where a result keeps the observables of each stage, and what follows their names in text."""

Result = dict[str, Any]

_SCALES = {"t0": flow_scale, "w0": flow_scale_w0}


@dataclass(frozen=True, eq=False)
class Survey:
    """Smearing and the flow each start from the field of the file."""

    extra: Mapping[str, FieldFunction]
    stout_steps: int
    rho: float
    flow_time: float | None
    flow_step: float
    precision: Precision

    def of_field(self, stored: Stored, open_time: bool) -> Result:
        u, open_time = stored.u, open_time or stored.open_time
        name = Group(f"su{u.shape[-1]}" if u.shape[-1] > 1 else "u1").name
        with allowing(self.precision):
            found = self._compiled(jnp.asarray(u, complex_dtype(self.precision)), open_time)
        about = {"format": stored.format, "group": name, "lattice": lattice_of(u)}
        found = jax.tree.map(lambda a: np.asarray(a).tolist(), found)
        return about | {"open_time": open_time} | found

    @functools.cached_property
    def _compiled(self) -> Callable[[Field, bool], Result]:
        def measure(u: Field, open_time: bool) -> Result:
            found = self._observables(u, open_time)
            if self.stout_steps:
                smeared = stout_smear(u, self.rho, self.stout_steps, open_time=open_time)
                found["stout"] = self._observables(smeared, open_time)
            if self.flow_time is not None:
                flow = wilson_flow(u, self.flow_time, self.flow_step, open_time=open_time)
                curve = {"times": flow.times, "energies": flow.energy}
                found["flow"] = self._observables(flow.u, open_time) | curve
            return found

        return jax.jit(measure, static_argnums=1)

    def _observables(self, u: Field, open_time: bool) -> Result:
        dims, o = u.shape[-3], observables
        functions = {
            "plaquette": o.plaquette,
            "spatial_plaquette": dims > 2 and functools.partial(o.plaquette, planes="spatial"),
            "temporal_plaquette": functools.partial(o.plaquette, planes="temporal"),
            "link_trace": o.link_trace,
            "polyakov": not open_time and _polyakov_parts,
            "clover_energy": not (open_time and u.shape[-4] < 3) and o.clover_energy,
            "topological_charge": o.has_topological_charge(dims, u.shape[-1])
            and o.topological_charge,
            **self.extra,
        }
        return {
            name: o.with_boundary(function, open_time)(u) if callable(function) else None
            for name, function in functions.items()
        }

    def of_ensemble(self, results: list[Result]) -> dict[str, dict[str, Estimate]]:
        """The means of each stage, and the scales beside those of the first. Announces doubts."""
        if len({(each["group"], each["lattice"], each["open_time"]) for each in results}) > 1:
            announce(["there are no means: the files differ in group, lattice or boundary"])
            return {}
        chains, first = [each["chain"] for each in results], results[0]
        logs = None if first["log_weight"] is None else np.array([r["log_weight"] for r in results])
        stages = [stage for stage in STAGES if stage in ("", *first)] if len(results) > 1 else []
        summary = {stage: self._means(results, stage, chains, logs) for stage in stages} or {"": {}}
        for name, scale in _SCALES.items() if self.flow_time is not None else ():
            curves = first["flow"]["times"], [each["flow"]["energies"] for each in results]
            try:
                summary[""][name] = scale(*curves, chains=chains, log_weights=logs, warn=False)
            except InputError as error:
                announce([f"there is no {name}: {error}"])
        announce(warnings_of(labelled(summary)))
        return summary

    def _means(
        self, results: list[Result], stage: str, chains: list[int], log_weights: np.ndarray | None
    ) -> dict[str, Estimate]:
        rows, first = [each[stage] if stage else each for each in results], results[0]
        values = {name: np.array([r[name] for r in rows]) for name in ("plaquette", *self.extra)}
        if first["topological_charge"] is None or first["open_time"]:
            return means(values, log_weights, chains)
        # A smoothed charge still trembles about the integer at which it is stuck.
        charges = np.round([row["topological_charge"] for row in rows])
        if len(first["lattice"]) == 2:
            return means(values | {WATCHED: charges}, log_weights, chains)
        frozen = charge_doubts(charges, chains) if stage else []
        found = means(values, log_weights, chains)
        return {name: revised(each, frozen * ("charge" in name)) for name, each in found.items()}


def labelled(summary: Mapping[str, Mapping[str, Estimate]]) -> dict[str, Estimate]:
    """All means in one list. Beside smoothed ones, the others say that they are not."""
    endings = STAGES | {"": " before smoothing" * (len(summary) > 1)}
    return {
        name + endings[stage] * (name not in _SCALES): each
        for stage, found in summary.items()
        for name, each in found.items()
    }


def as_csv(results: Sequence[Result]) -> bytes:
    """A row for each file, with its chain, any weight, and the observables of each stage."""
    rows = []
    for result in results:
        row = {name: result[name] for name in ("file", "chain", "log_weight")}
        for stage in STAGES:
            for name, value in (result.get(stage, {}) if stage else result).items():
                label = f"{stage}_{name}" if stage else name
                if name == "polyakov" and value:
                    row |= {f"{label}.real": value[0], f"{label}.imag": value[1]}
                elif isinstance(value, float):
                    row[label] = value
        rows.append(row)
    columns = list(dict.fromkeys(name for row in rows for name in row))
    writer = csv.DictWriter(text := io.StringIO(), columns, lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue().encode(errors="surrogateescape")


def _polyakov_parts(u: Field) -> jax.Array:
    loop = observables.polyakov_loop(u)
    return jnp.stack([loop.real, loop.imag])
