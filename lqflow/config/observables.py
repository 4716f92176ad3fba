"""The observables that `--measure` can name."""

import functools
import re
from typing import TYPE_CHECKING

import jax.numpy as jnp

from lqflow.errors import InputError, suggest
from lqflow.io.user_modules import Imported, look_up
from lqflow.lattice.derivatives import FieldFunction
from lqflow.lattice.geometry import Field, PerField
from lqflow.lattice.loop_sum import LoopSum
from lqflow.lattice.loops import SHAPES
from lqflow.lattice.observables import (
    Planes,
    clover_energy,
    plaquette,
    polyakov_loop,
    topological_charge,
    wilson_loop,
)

if TYPE_CHECKING:
    from lqflow.quarks.dirac import WilsonDirac

OF_QUARKS = "pion", "rho", "condensate"
_PREFIXES: dict[str, Planes] = {"": "all", "spatial_": "spatial", "temporal_": "temporal"}


def named_observables(
    names: list[str] | None, quark: "WilsonDirac | None" = None, modules: Imported = ()
) -> dict[str, FieldFunction]:
    """lqflow's own names come first, and then the functions of the user's `modules`."""
    known: dict[str, FieldFunction] = {
        "plaquette": plaquette,
        "spatial_plaquette": functools.partial(plaquette, planes="spatial"),
        "temporal_plaquette": functools.partial(plaquette, planes="temporal"),
        "polyakov_real": _polyakov_real,
        "polyakov_abs": _polyakov_abs,
        "clover_energy": clover_energy,
        "topological_charge": topological_charge,
        "charge_squared": _charge_squared,
    }
    for name in names or ():
        if loop := re.fullmatch(r"wilson_(\d\d?)x(\d\d?)", name):
            known[name] = functools.partial(wilson_loop, width=int(loop[1]), length=int(loop[2]))
        if name in OF_QUARKS:
            if quark is None:
                raise InputError(
                    f"the {name} needs a quark, and no action here gives one: choose it with "
                    "--kappa on `lqflow hmc`, `temper` or `measure`"
                )
            known[name] = getattr(quark, name)
        if name not in known:
            known[name] = _own_observable(name, modules, [*known, "wilson_2x2", *OF_QUARKS])
    return {name: known[name] for name in names or ()}


def observables_under(
    action: FieldFunction, names: list[str] | None, modules: Imported = ()
) -> dict[str, FieldFunction]:
    """`named_observables`, with the action's first quark."""
    if not set(names or ()) & set(OF_QUARKS):
        return named_observables(names, modules=modules)
    from lqflow.quarks.action import quarks_of  # other jobs start without importing it

    quark = next((each.dirac for each in quarks_of(action)), None)
    return named_observables(names, quark, modules)


def slice_operator(name: str, modules: Imported) -> FieldFunction:
    """An operator of `lqflow correlate`: a shape of loop in some planes, or the user's own."""
    known = {
        prefix + shape: LoopSum([shape], planes=planes)
        for shape in SHAPES
        for prefix, planes in _PREFIXES.items()
    }
    return known.get(name) or _own_observable(name, modules, list(known))


def with_real_values(function: FieldFunction) -> FieldFunction:
    """The observable, with the two parts of a complex value along a last axis, as JSON needs."""

    @functools.wraps(function)
    def in_parts(u: Field, **options: bool) -> PerField:
        values = function(u, **options)
        return jnp.stack([values.real, values.imag], -1) if jnp.iscomplexobj(values) else values

    return in_parts


def _own_observable(name: str, modules: Imported, ours: list[str]) -> FieldFunction:
    try:
        found = look_up(name, modules)
    except LookupError as error:
        hint = suggest(name, ours)
        raise InputError(
            f"cannot measure {name!r}: {hint} (for your own observable, {error})"
        ) from None
    if not callable(found) or isinstance(found, type):
        raise InputError(f"cannot measure {name!r}: an observable is a function of one field")
    return found


def _polyakov_real(u: Field, open_time: bool = False) -> PerField:
    return polyakov_loop(u, open_time=open_time).real


def _polyakov_abs(u: Field, open_time: bool = False) -> PerField:
    return abs(polyakov_loop(u, open_time=open_time))


def _charge_squared(u: Field, open_time: bool = False) -> PerField:
    return topological_charge(u, open_time=open_time) ** 2
