"""From the columns that `topology` measures to those of χ and t₀²χ."""

from collections.abc import Mapping

import numpy as np

from lqflow.analysis.doubts import announce
from lqflow.analysis.estimates import Values
from lqflow.analysis.history import Series
from lqflow.analysis.scales import linearised_t0
from lqflow.errors import InputError
from lqflow.lattice.topology import CHARGE, CHI, ENERGY, TIME
from lqflow.sampling.measurements import WATCHED


def with_susceptibility(
    values: Mapping[str, Values], log_weights: Series, dims: int
) -> dict[str, Values]:
    """Columns whose weighted means are the estimates. Those of the scale are linearised."""
    if not values.keys() >= {CHARGE, CHI}:
        return dict(values)
    charge, chi = values[CHARGE], values[CHI]
    found = {name: a for name, a in values.items() if name not in (CHARGE, CHI, ENERGY, TIME)}
    # A smoothed charge still trembles about the integer at which it is stuck.
    found |= {WATCHED: np.round(charge), CHARGE: charge, f"{CHARGE}_squared": charge**2, CHI: chi}
    if dims != 4 or not values.keys() >= {ENERGY, TIME}:
        return found
    times = np.linspace(0, values[TIME][0], values[ENERGY].shape[1])
    try:
        each = linearised_t0(times, values[ENERGY], log_weights)
    except InputError as error:
        announce([f"there is no t0: {error}"], stacklevel=5)
        return found
    weights = np.exp(log_weights - log_weights.max())
    t0, mean = (np.average(a, weights=weights) for a in (each, chi))
    return found | {"t0": each, "t0_squared_chi": t0**2 * chi + 2 * t0 * mean * (each - t0)}
