"""The structure of a model as plain JSON data.

Reading it builds only the classes listed here, and what the user's own modules offer by name.
"""

import dataclasses
import functools
import importlib
from typing import Any

import numpy as np

from lqflow.flows.residual.gradient import Potential
from lqflow.io.user_modules import Imported, look_up
from lqflow.nets.kinds import is_nnx

# Stored names are part of the file format. Modules are imported on demand, as some are slow.
_CLASSES = {
    **dict.fromkeys(["ActionSum", "DefectAction", "FunctionAction"], "lqflow.lattice.action"),
    "AutoregressivePlaquettes": "lqflow.flows.abelian.autoregressive",
    "Chain": "lqflow.flows.chain",
    "Context": "lqflow.flows.context",
    "Defect": "lqflow.lattice.defects",
    "Frame": "lqflow.lattice.geometry",
    "GaugeAction": "lqflow.lattice.actions",
    "GaugeFiles": "lqflow.io.gauge.prior",
    "GradientResidual": "lqflow.flows.residual.gradient",
    "Group": "lqflow.groups.group",
    "Haar": "lqflow.models.priors",
    "HMC": "lqflow.mcmc.hmc",
    "Heatbath": "lqflow.models.chain_priors",
    "Identity": "lqflow.flows.layer",
    "Inverse": "lqflow.flows.chain",
    "Iwasaki": "lqflow.lattice.actions",
    "LinkMask": "lqflow.lattice.masks",
    "LoopSum": "lqflow.lattice.loop_sum",
    "MarkovChains": "lqflow.models.chain_priors",
    "Network": "lqflow.nets.network",
    "PlaquetteResidual": "lqflow.flows.residual.polynomial",
    "PolyakovPhases": "lqflow.flows.abelian.polyakov",
    "Potential": "lqflow.flows.residual.gradient",
    "Quarks": "lqflow.quarks.action",
    "Region": "lqflow.lattice.defects",
    "Solver": "lqflow.quarks.solver",
    "SourceFlow": "lqflow.models.source_flow",
    "Spectral": "lqflow.flows.spectral",
    "Stack": "lqflow.flows.stack",
    "Staple": "lqflow.flows.residual.staple",
    "StochasticFlow": "lqflow.models.stochastic",
    "Symanzik": "lqflow.lattice.actions",
    "Tempering": "lqflow.models.tempering",
    "Wilson": "lqflow.lattice.actions",
    "WilsonDirac": "lqflow.quarks.dirac",
    "Window": "lqflow.flows.window",
    **dict.fromkeys(["AxialAttention", "Conv", "SeparableConv"], "lqflow.nets.blocks"),
}

# Fields that format 1 began without. A file leaves out those that have the value given here.
_ADDED: dict[str, dict[str, object]] = {
    **{
        name: {"defect": None, "anisotropy": 1.0}
        for name in ("GaugeAction", "Heatbath", "Iwasaki", "Symanzik", "Wilson")
    },
    "HMC": {"substeps": ()},
    "LinkMask": {"also": ()},
    "Quarks": {"sources": None},
    "Staple": {"loops": ()},
    "StochasticFlow": {"region": None, "schedule": (), "hmc_steps": None, "all_links_every": None},
    "Spectral": {
        "choices": (),
        "learned": False,
        "smearing": 1,
        "nonlinear": False,
        "fresh": False,
    },
}


class CustomPartError(Exception):
    """The description has a user's own class or function, which the modules do not supply."""

    def __init__(self, name: str, cause: object) -> None:
        super().__init__(f"own {name}, and a file holds no code: {cause}")


def describe(part: Any) -> Any:
    """A part of a model as JSON data, from which `build` makes it again."""
    if is_nnx(part):
        from lqflow.io.nnx_description import describe_network  # Flax is slow to import

        return {"nnx": describe_network(part, describe)}
    if isinstance(part, list | tuple):
        return [describe(item) for item in part]
    if isinstance(part, dict) and all(isinstance(key, str) for key in part):
        return {"mapping": {key: describe(value) for key, value in part.items()}}
    if isinstance(part, np.generic) or getattr(part, "shape", None) == ():
        part = np.asarray(part).item()
    if part is None or isinstance(part, bool | int | float | str):
        return part
    kind = type(part)
    if _CLASSES.get(kind.__name__) != kind.__module__:
        return {"custom": getattr(part, "__name__", kind.__name__), **_details(part)}
    unused = _ADDED.get(kind.__name__, {})
    description = {"class": kind.__name__}
    for name in _arguments(part):
        value = getattr(part, name)
        if name not in unused or value != unused[name]:
            description[name] = describe(value)
    return description


def _arguments(part: Any) -> dict[str, Any]:
    """The arguments of a dataclass, with their defaults."""
    fields = {field.name: field.default for field in dataclasses.fields(part) if field.init}
    of_flax = ("parent", "name") if "parent" in fields else ()
    return {name: default for name, default in fields.items() if name not in of_flax}


def _details(part: Any) -> dict[str, Any]:
    """What it takes, beside the name, to make a user's own part again."""
    if isinstance(part, functools.partial):
        parts = {"function": part.func, "arguments": part.args, "keywords": part.keywords}
        return {name: describe(each) for name, each in parts.items()}
    kind = type(part)
    if "<" in getattr(part, "__qualname__", kind.__qualname__):
        return {"unnamed": True}
    if not dataclasses.is_dataclass(kind) or kind.__module__.startswith("lqflow."):
        return {}
    fields = {}
    for name, default in _arguments(part).items():
        value = getattr(part, name)
        # A function that is the default, such as an initialiser, comes back with the class.
        if not (callable(value) and value is default):
            fields[name] = describe(value)
    return {"fields": fields}


def build(description: Any, modules: Imported = ()) -> Any:
    def each_of(parts: dict[str, Any]) -> dict[str, Any]:
        return {name: build(part, modules) for name, part in parts.items()}

    if isinstance(description, list):
        return tuple(build(part, modules) for part in description)
    if not isinstance(description, dict):
        return description
    fields = dict(description)
    if "nnx" in fields:
        from lqflow.io.nnx_description import build_network

        return build_network(
            fields["nnx"], lambda part: build(part, modules), lambda name: _nnx_class(name, modules)
        )
    if "mapping" in fields:
        return each_of(fields["mapping"])
    if fields.get("custom") == "partial" and "function" in fields:
        parts = each_of(fields)
        return functools.partial(parts["function"], *parts["arguments"], **parts["keywords"])
    if "custom" in fields:
        found = _own_part(fields, modules)
        return found(**each_of(fields["fields"])) if "fields" in fields else found
    name = fields.pop("class")
    if name not in _CLASSES:
        raise ValueError(f"this lqflow has no {name!r}, so a newer one may have written the file")
    return getattr(importlib.import_module(_CLASSES[name]), name)(**each_of(fields))


def _look_up(name: str, modules: Imported) -> Any:
    try:
        return look_up(name, modules)
    except LookupError as error:
        raise CustomPartError(name, error) from None


def _nnx_class(name: str, modules: Imported) -> type:
    found = _look_up(name, modules)
    if not (isinstance(found, type) and is_nnx(found)):
        raise CustomPartError(name, f"the module's {name} is no subclass of nnx.Module")
    return found


def _own_part(description: dict[str, Any], modules: Imported) -> Any:
    name = description["custom"]
    if description.get("unnamed"):
        raise CustomPartError(name, "only what stands at the top level of a module can be found")
    found = _look_up(name, modules)
    if "fields" in description:
        if isinstance(found, type) and dataclasses.is_dataclass(found):
            return found
        raise CustomPartError(name, f"the module's {name} is no dataclass")
    if isinstance(found, Potential):
        return found.function
    if isinstance(found, type) or not hasattr(found, "__name__"):
        raise CustomPartError(name, "its arguments were not stored, as those of a dataclass are")
    return found


def agree(stored: Any, wanted: Any) -> bool:
    """Whether two descriptions are equal, apart from what the stored one did not yet record."""
    if isinstance(stored, dict) and isinstance(wanted, dict):
        if stored.keys() == {"custom"}:
            return stored["custom"] == wanted.get("custom", wanted.get("class"))
        if _ADDED.get(wanted.get("class", ""), {}).keys() & (wanted.keys() - stored.keys()):
            return False
        if "mapping" in stored:
            return bool(stored == wanted)
        return all(key in wanted and agree(stored[key], wanted[key]) for key in stored)
    if isinstance(stored, list) and isinstance(wanted, list):
        return len(stored) == len(wanted) and all(map(agree, stored, wanted))
    return bool(stored == wanted)
