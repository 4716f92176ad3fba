"""What the commands print of their results: as JSON, and as text."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lqflow.analysis.columns import FORCE_SIZE, LADDER, SOLVER_DIAGNOSTICS, STEP_SIZE, SWAPS
from lqflow.analysis.correlators import Correlator, resolved
from lqflow.analysis.estimates import Estimate
from lqflow.analysis.means import split_off_ladder
from lqflow.analysis.reweighting import Reweighting
from lqflow.analysis.samples import Samples
from lqflow.analysis.scales import reference_note, usual_reference
from lqflow.analysis.stages import Means, labelled
from lqflow.analysis.tables import aligned, diagnostics, real_parts
from lqflow.io.gauge.ensemble import Ensemble
from lqflow.lattice.extents import Lattice, format_lattice
from lqflow.lattice.stages import STAGES, UNSMOOTHED, Result, numbers_of, stages_of

if TYPE_CHECKING:
    from lqflow.quarks.dirac import WilsonDirac


class Summary(NamedTuple):
    data: dict[str, Any]
    text: str

    def then(self, other: "Summary") -> "Summary":
        return Summary(self.data | other.data, f"{self.text}\n{other.text}")


def of_samples(samples: Samples) -> Summary:
    overall = _of_weights(samples)
    chain = {f"metropolis_{name}": each for name, each in real_parts(samples.metropolis).items()}
    lists = {name: each for name, each in samples.reweighted.items() if _is_real_array(each)}
    data = {
        "n": samples.n,
        "lattice": list(samples.lattice),
        **_with_errors(overall | real_parts(samples.reweighted) | chain | lists),
        "log_z_is_ratio": samples.log_z_is_ratio,
        "acceptance": samples.acceptance,
        "acceptance_error": _finite(samples.acceptance_error),
        "tau_int": samples.metropolis["plaquette"].tau_int,
        "lipschitz": samples.lipschitz,
        "seconds_per_sample": samples.seconds_per_sample,
        "compile_seconds": samples.compile_seconds,
    }
    if samples.log_z_by_level:
        data |= _with_errors({"log_z_by_level": samples.log_z_by_level})
        data["fractions"] = _finite(samples.fractions)
    return Summary(data, str(samples))


def of_chains(means: dict[str, Estimate], n: int, lattice: Lattice) -> Summary:
    means, ladder = split_off_ladder(means, n)
    data = {
        "n": n,
        "lattice": list(lattice),
        **_with_errors(means),
        "tau_int": means["plaquette"].tau_int,
        "r_hat": _finite(means["plaquette"].r_hat),
    }
    # These follow from each chain's tuned steps, so their τ_int would only look alarming.
    of_steps = {name: means[name] for name in means if name in {STEP_SIZE, *SOLVER_DIAGNOSTICS}}
    others = {name: means[name] for name in means if name not in of_steps}
    table = [(name, mean, diagnostics(mean)) for name, mean in real_parts(others).items()]
    table += [(name, mean, "") for name, mean in real_parts(of_steps).items()]
    text = aligned(table)
    if FORCE_SIZE in means:
        text += "\nThe time scales go from the longest, [0], to the gauge action's."
    if ladder is None:
        return Summary(data, text)
    data |= {
        SWAPS: ladder.swap_rates.value.tolist(),
        f"{SWAPS}_error": ladder.swap_rates.error.tolist(),
        LADDER: ladder.couplings.tolist(),
        "round_trips": ladder.round_trips,
    }
    rows = [
        ("ladder", *(f"{coupling:.3f}" for coupling in ladder.couplings)),
        ("swaps accepted", *(f"{rate:.3f}" for rate in ladder.swap_rates.value), ""),
    ]
    return Summary(data, f"{text}\n{aligned(rows)}\n{ladder.round_trips} round trips")


def of_reweighting(found: Reweighting) -> Summary:
    estimates = {f"{name}_original": value for name, value in found.original.items()}
    if found.beta:
        estimates["beta"] = found.beta
    for ending in "", "_without_flow":
        estimates |= _of_weights(found, ending)
        for table, label in ("reweighted", ""), ("derivative", "_derivative"):
            values = getattr(found, table + ending)
            estimates |= {name + label + ending: value for name, value in values.items()}
    data = {"n": found.n, "lattice": list(found.lattice), "parameter": found.parameter}
    return Summary(data | _with_errors(estimates), str(found))


def of_correlator(found: Correlator) -> Summary:
    estimates = {"correlator": found.correlator}
    if found.has_flow:
        estimates["correlator_without_flow"] = found.without_flow
    if found.at_one_end:
        estimates["correlator_at_one_end"] = found.at_one_end
    data = {"n": found.n, "lattice": list(found.lattice), **_with_errors(estimates)}
    if found.has_flow:
        data["gain"] = _finite(found.gain)
    if found.by_distance:
        masses, errors = resolved(found.effective_mass)
        data |= {"effective_mass": _finite(masses), "effective_mass_error": _finite(errors)}
    return Summary(data, str(found))


def of_files(
    ensemble: Ensemble, results: list[Result], failures: dict[str, str], means: Means
) -> Summary:
    data: dict[str, Any] = {"files": results, "failed": failures}
    for stage, estimates in means.items():
        if stage == UNSMOOTHED:
            data |= _with_errors(estimates)
        else:
            data[stage] = _with_errors(estimates)
    blocks = [_describe_file(result) for result in results]
    if any(means.values()):
        blocks.append(_describe_means(ensemble, results, means))
    return Summary(data, "\n".join(blocks))


def of_reference(reference: float, n: int) -> Summary:
    """The value that defines t₀ and w₀, and the one that is usual for N = `n`."""
    data = {"flow_reference": reference, "usual_flow_reference": usual_reference(n)}
    return Summary(data, reference_note(reference, n))


def of_valence_quark(dirac: "WilsonDirac") -> Summary:
    data = {name: getattr(dirac, name) for name in ("kappa", "csw", "twist", "periodic")}
    return Summary({"valence_quark": data}, f"The valence quark has {dirac}.")


def _of_weights(found: Samples | Reweighting, ending: str = "") -> dict[str, Estimate]:
    """Only noisy weights have the last two of these."""
    names = "ess", "log_z", "log_weight_variance"
    of_noise = "log_weight_noise", "log_weight_variance_without_noise"
    estimates = {name + ending: getattr(found, name + ending) for name in (*names, *of_noise)}
    return {name: each for name, each in estimates.items() if each is not None}


def _is_real_array(estimate: Estimate) -> bool:
    return np.ndim(estimate.value) > 0 and np.isrealobj(estimate.value)


def _with_errors(estimates: Mapping[str, Estimate]) -> dict[str, Any]:
    """Each estimate under its name, and with `_error`, `_tau_int` and `_r_hat`."""
    data = {}
    for name, estimate in estimates.items():
        data[name] = _finite(estimate.value)
        for part in "error", "tau_int", "r_hat":
            data[f"{name}_{part}"] = _finite(getattr(estimate, part))
    return data


def _finite(number: Any) -> Any:
    """Strict JSON has no NaN. An array becomes a list, and so do the parts of a complex number."""
    if np.ndim(number):
        return [_finite(each) for each in np.asarray(number).tolist()]
    if isinstance(number, complex):
        return [_finite(number.real), _finite(number.imag)]
    return number if number is not None and math.isfinite(number) else None


def _describe_means(ensemble: Ensemble, results: list[Result], means: Means) -> str:
    count = len(results)
    chains = len({result["chain"] for result in results})
    title = [f"weighted mean of {count}" if ensemble.log_weights else f"mean of {count}"]
    if chains == 1:
        title.append("in 1 chain")
    elif chains == count:
        title.append("independent")
    else:
        title.append(f"in {chains} chains")
    if ensemble.action:
        title.append(str(ensemble.action))
    elif results[0]["open_time"]:
        title.append("open in time")
    entries = real_parts(labelled(means))
    rows = [(f"  {name}", mean, diagnostics(mean)) for name, mean in entries.items()]
    return f"{', '.join(title)}\n{aligned(rows)}"


def _describe_file(result: Result) -> str:
    """A title, then a row for each number."""
    facts = [result["format"], result["group"], format_lattice(result["lattice"])]
    if result["open_time"]:
        facts.append("open in time")
    rows = []
    for stage, values in stages_of(result).items():
        for name, value in numbers_of(values).items():
            digits = 8 if isinstance(value, complex) else 10
            # Adding 0 turns -0 into 0.
            rows.append((f"  {name}{STAGES[stage]}", f"{value + 0:.{digits}g}"))
    return f"{result['file']}: {', '.join(facts)}\n{aligned(rows)}"
