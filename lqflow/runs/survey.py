"""The standard observables of gauge files, as `lqflow measure` reports them."""

import functools
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lqflow import devices
from lqflow.errors import InputError, StatisticsWarning
from lqflow.groups.group import Group
from lqflow.io.gauge.formats import read_stored
from lqflow.lattice import observables
from lqflow.lattice.derivatives import FieldFunction
from lqflow.lattice.geometry import Field, lattice_of
from lqflow.lattice.smoothing import stout_smear, wilson_flow
from lqflow.sampling.scale import flow_scale
from lqflow.sampling.statistics import Estimate, estimate

Result = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Survey:
    """Smearing and the flow each start from the field of the file."""

    extra: Mapping[str, FieldFunction]
    stout_steps: int
    rho: float
    flow_time: float | None
    flow_step: float
    precision: devices.Precision

    def of_file(
        self, path: Path, lattice: str | None, group: str | None, remove_sign: bool
    ) -> Result:
        u, format, *_ = read_stored(path, lattice, group, remove_sign)
        name = Group(f"su{u.shape[-1]}" if u.shape[-1] > 1 else "u1").name
        with devices.allowing(self.precision):
            found = self._compiled(jnp.asarray(u, devices.complex_dtype(self.precision)))
        about = {"file": str(path), "format": format, "group": name, "lattice": lattice_of(u)}
        return about | jax.tree.map(lambda a: np.asarray(a).tolist(), found)

    @functools.cached_property
    def _compiled(self) -> Callable[[Field], Result]:
        def measure(u: Field) -> Result:
            found = self._observables(u)
            if self.stout_steps:
                found["stout"] = self._observables(stout_smear(u, self.rho, self.stout_steps))
            if self.flow_time is not None:
                flowed, times, energy = wilson_flow(u, self.flow_time, self.flow_step)
                found["flow"] = self._observables(flowed) | {"times": times, "energies": energy}
            return found

        return jax.jit(measure)

    def _observables(self, u: Field) -> Result:
        dims, polyakov = u.shape[-3], observables.polyakov_loop(u)
        charged = observables.has_topological_charge(dims, u.shape[-1])
        return {
            "plaquette": observables.plaquette(u),
            "spatial_plaquette": observables.plaquette(u, "spatial") if dims > 2 else None,
            "temporal_plaquette": observables.plaquette(u, "temporal"),
            "link_trace": observables.link_trace(u),
            "polyakov": jnp.stack([polyakov.real, polyakov.imag]),
            "clover_energy": observables.clover_energy(u),
            "topological_charge": observables.topological_charge(u) if charged else None,
            **{name: function(u) for name, function in self.extra.items()},
        }

    def of_ensemble(self, results: list[Result]) -> dict[str, Estimate]:
        """Means and t0, if the files have one lattice and group, and so may be one chain."""
        if len({(each["group"], each["lattice"]) for each in results}) > 1:
            return {}
        names = ["plaquette", *self.extra] if len(results) > 1 else []
        summary = {name: estimate([each[name] for each in results], chains=1) for name in names}
        if self.flow_time is not None:
            energies = [each["flow"]["energies"] for each in results]
            try:
                summary["t0"] = flow_scale(results[0]["flow"]["times"], energies)
            except InputError as error:
                warnings.warn(f"there is no t0: {error}", StatisticsWarning, stacklevel=2)
        return summary
