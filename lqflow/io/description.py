"""The structure of a model as plain JSON data. Reading it builds only the classes listed here."""

import dataclasses
import importlib
from typing import Any

import numpy as np

# Stored names are part of the file format. Modules are imported on demand, as some are slow.
_CLASSES = {
    "Chain": "lqflow.flows.chain",
    "Context": "lqflow.flows.context",
    "Frame": "lqflow.lattice.geometry",
    "GaugeAction": "lqflow.lattice.actions",
    "GaugeFiles": "lqflow.io.gauge.prior",
    "Group": "lqflow.groups.group",
    "Haar": "lqflow.sampling.priors",
    "HMC": "lqflow.sampling.hmc",
    "Heatbath": "lqflow.sampling.heatbath",
    "Identity": "lqflow.flows.layer",
    "Inverse": "lqflow.flows.chain",
    "Iwasaki": "lqflow.lattice.actions",
    "LinkMask": "lqflow.lattice.masks",
    "MarkovChains": "lqflow.sampling.kernel",
    "Network": "lqflow.nets.network",
    "PlaquetteResidual": "lqflow.flows.residual.polynomial",
    "Spectral": "lqflow.flows.spectral",
    "Stack": "lqflow.flows.stack",
    "Staple": "lqflow.flows.residual.staple",
    "StochasticFlow": "lqflow.sampling.stochastic",
    "Symanzik": "lqflow.lattice.actions",
    "Wilson": "lqflow.lattice.actions",
}

# Fields that format 1 began without. They are written only where they are used.
_ADDED: dict[str, dict[str, object]] = {
    "LinkMask": {"also": ()},
    "Spectral": {"choices": (), "learned": False, "smearing": 1, "nonlinear": False},
}


class CustomPartError(Exception):
    """The description names a user's own class or function, which no file can hold."""


def describe(part: Any) -> Any:
    if isinstance(part, list | tuple):
        return [describe(item) for item in part]
    if part is None or isinstance(part, bool | int | float | str):
        return part
    if np.isscalar(part) or getattr(part, "shape", None) == ():
        return np.asarray(part).item()
    kind = type(part)
    if _CLASSES.get(kind.__name__) != kind.__module__:
        return {"custom": getattr(part, "__name__", kind.__name__)}
    names = [field.name for field in dataclasses.fields(part) if field.init]
    if "parent" in names:  # Flax adds two fields of its own to each module
        names = [name for name in names if name not in ("parent", "name")]
    for name, old in _ADDED.get(kind.__name__, {}).items():
        if getattr(part, name) == old:
            names.remove(name)
    return {"class": kind.__name__, **{name: describe(getattr(part, name)) for name in names}}


def build(description: Any) -> Any:
    if isinstance(description, list):
        return tuple(map(build, description))
    if not isinstance(description, dict):
        return description
    fields = dict(description)
    if "custom" in fields:
        raise CustomPartError(fields["custom"])
    name = fields.pop("class")
    if name not in _CLASSES:
        raise ValueError(f"this lqflow has no {name!r}, so a newer one may have written the file")
    kind = getattr(importlib.import_module(_CLASSES[name]), name)
    return kind(**{field: build(value) for field, value in fields.items()})
