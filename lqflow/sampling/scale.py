"""The scale t₀ of an ensemble, from the Wilson flow of its fields."""

import math

import numpy as np
from numpy.typing import ArrayLike

from lqflow.errors import InputError
from lqflow.sampling.statistics import Estimate, estimate


def flow_scale(times: ArrayLike, energy: ArrayLike, reference: float = 0.3) -> Estimate:
    """The time t₀ at which t² ⟨E⟩ first reaches `reference`, in lattice units.

    `energy` has a row of `wilson_flow(...).energy` for each field, in the order of their chain.
    The error is that of the Γ-method, and NaN for a single field.
    """
    t, energies = np.asarray(times, float), np.atleast_2d(np.asarray(energy, float))
    if energies.shape[1:] != t.shape:
        raise InputError(f"{t.size} times do not fit energies of shape {energies.shape}")
    curves = t**2 * energies
    mean = curves.mean(0)
    if not (k := int(np.argmax(mean >= reference))):
        raise InputError(
            f"t² E reaches only {mean.max():.3g} by t = {t[-1]:g}, and not {reference:g}: "
            "flow for longer, or use a larger lattice"
        )
    slope = (mean[k] - mean[k - 1]) / (t[k] - t[k - 1])
    fraction = (reference - mean[k - 1]) / (mean[k] - mean[k - 1])
    at_crossing = (1 - fraction) * curves[:, k - 1] + fraction * curves[:, k]
    each = t[k - 1] + fraction * (t[k] - t[k - 1]) - (at_crossing - reference) / slope
    return estimate(each, chains=1) if len(each) > 1 else Estimate(float(each[0]), math.nan)
