"""One self-contained HTML page about a run, or about a folder of samples."""

import itertools
import os
from collections.abc import Callable, Sequence
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

from lqflow.analysis.columns import WATCHED
from lqflow.analysis.correlators import analyse_correlator, subject_of
from lqflow.analysis.estimates import Estimate, warnings_of
from lqflow.analysis.history import History
from lqflow.analysis.means import LadderMeans, means, split_off_ladder
from lqflow.analysis.samples import Samples
from lqflow.analysis.scales import reference_note
from lqflow.analysis.susceptibility import with_susceptibility
from lqflow.analysis.tables import diagnostics, real_parts
from lqflow.analysis.warnings import raise_warnings
from lqflow.config.loading import load
from lqflow.errors import InputError
from lqflow.io.files import read_text
from lqflow.io.job_file import Job
from lqflow.io.run_folder import RunFolder
from lqflow.io.sample_folder import SampleFolder, saved_samples
from lqflow.io.theory import group_of, theory_of_job
from lqflow.io.user_modules import Modules
from lqflow.io.weights_file import Rows, ranges_text
from lqflow.jobs.correlate import JOB as CORRELATE
from lqflow.lattice.action import Action, couplings_of
from lqflow.lattice.couplings import Couplings
from lqflow.lattice.derivatives import FieldFunction
from lqflow.lattice.exact import Exact, exact_values
from lqflow.lattice.extents import Lattice, format_lattice
from lqflow.lattice.topology import CHARGE, CHI
from lqflow.models.model import Model, fitting_lattice
from lqflow.models.priors import source_of
from lqflow.models.source_flow import SourceFlow
from lqflow.reports.markup import element, image, table, warning_boxes, write_page
from lqflow.reports.plots import (
    SOURCE_CURVES,
    charge_figure,
    correlator_figure,
    history_figure,
    sampling_figure,
    training_figure,
)
from lqflow.runtime.precision import Precision
from lqflow.sampling.samples import Progress, sample


def write_report(
    run: str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    lattice: str | Sequence[int] | None = None,
    n: int = 256,
    *,
    seed: int = 0,
    precision: Precision = "double",
    progress: Progress = None,
    modules: Modules = (),
) -> Path:
    """Draw `n` samples, and write a page with them, the training curves and the config.

    `run` and `modules` are those of `load`; only a run folder has curves and a config. `out` is by
    default `report.html` in that folder, or else NAME.html here. Returns the page's path.
    For a folder of samples, the page has their means and histories, and nothing is drawn.
    For a folder of `correlate`, it has the correlator and its effective mass.
    """
    folder = RunFolder(Path(run))
    in_folder = folder.path.is_dir()
    path = Path(out or (folder.path / "report.html" if in_folder else f"{folder.path.stem}.html"))
    if path.is_dir() or path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"a report is an .html file, and {path} is not")
    if (folder.path / "job.json").is_file() and not folder.model.is_file():
        return write_page(path, folder.path, _ensemble(SampleFolder(folder.path)))
    model = load(run, modules=modules)
    if isinstance(model.flow, SourceFlow):
        about = f"{model.prior.group}, {Action.of(model.action)}: a flow for {model.flow.source}."
        curves = _training(folder, lambda history: training_figure(history, None, SOURCE_CURVES))
        return write_page(path, folder.path, [element("p", about), *curves])
    n = source_of(model.prior, fitting_lattice(model, lattice)).limited(n)
    samples = sample(
        jax.random.key(seed), model, lattice, n, precision=precision, progress=progress
    )
    exact = _exact(model, samples.lattice)
    prior = Action.of(model.prior.as_action())
    body = [
        element("p", f"{model.prior.group}, from {prior} to {Action.of(model.action)}."),
        element("h2", f"{n} samples on {format_lattice(samples.lattice)}, with seed {seed}"),
        *warning_boxes(samples.warnings),
        _summary(samples, exact),
        image(sampling_figure(samples, exact and exact.plaquette), "The weights and the chain"),
    ]
    trained = _exact(model, model.lattice or samples.lattice)
    body += _training(folder, lambda history: training_figure(history, trained and trained.log_z))
    return write_page(path, folder.path, body)


def _training(folder: RunFolder, figure: Callable[[dict[str, np.ndarray]], Figure]) -> list[str]:
    body = []
    if history := folder.history():
        body += [
            element(
                "h2",
                f"Training: {history['step'][-1]:.0f} steps, {history['skipped'][-1]:.0f} skipped",
            ),
            image(figure(history), "The curves of training"),
        ]
    if folder.config.is_file():
        body += [element("h2", "Config"), element("pre", read_text(folder.config))]
    return body


def _ensemble(folder: SampleFolder) -> list[str]:
    job = folder.job()
    rows = folder.rows(job)
    if rows is None or len(rows.samples) < 2:
        raise InputError(f"{folder.weights_file} holds fewer than two samples so far, or is gone")
    n = len(rows.samples)
    if job.get("job") == CORRELATE:
        return _correlator(job, rows)
    samples = with_susceptibility(rows.table, len(job["lattice"]), job.get("flow_reference"))
    found = means(samples)
    warnings = warnings_of(found) + _lost_samples(job, rows)
    raise_warnings(warnings, stacklevel=4)
    found, ladder = split_off_ladder(found, n)
    history = History(n, samples.chains)
    count = len(history.lengths)
    source = "from 1 chain" if count == 1 else f"from {count} chains"
    if history.independent:
        source = "independent"
    body = [
        element("p", theory_of_job(job)),
        element("h2", f"{n} samples on {format_lattice(job['lattice'])}, {source}"),
        *warning_boxes(warnings),
        table(
            ["", "mean, with any weights", ""],
            [[name, each, diagnostics(each)] for name, each in real_parts(found).items()],
        ),
    ]
    group = group_of(job)
    if "t0" in found and "flow_reference" in job and group:
        body.append(element("p", f"{reference_note(job['flow_reference'], group.n)}."))
    plain = {
        name: values
        for name, values in samples.observables.items()
        if name in job["observables"] and name not in (CHARGE, CHI)
        if values.ndim == 1 and values.dtype.kind == "f"
    }
    body.append(image(history_figure(plain, history), "The history of each observable"))
    charges = samples.observables.get(CHARGE, samples.by_products.get(WATCHED))
    if charges is not None:
        figure = charge_figure(charges, samples.log_weights, history)
        body += [element("h2", "Topology"), image(figure, "The history and histogram of Q")]
    return body + _tempering(ladder) if ladder else body


def _lost_samples(job: Job, rows: Rows) -> tuple[str, ...]:
    lost = np.setdiff1d(np.arange(max(saved_samples(job), rows.samples[-1])), rows.samples).tolist()
    if not lost:
        return ()
    return (
        f"weights.csv has lost the samples {ranges_text(lost)}. If they were chosen by their "
        "weights or their observables, all means are biased",
    )


def _correlator(job: Job, rows: Rows) -> list[str]:
    found = analyse_correlator(rows.table, tuple(job["lattice"]), _lost_samples(job, rows))
    header, *cells = found.rows()
    subject = subject_of(found, job["operators"])
    body = [element("p", f"{subject}."), *warning_boxes(found.warnings)]
    if found.has_flow:
        body.insert(0, element("p", theory_of_job(job)))
    if found.by_distance:
        body.append(image(correlator_figure(found), "The correlator and its effective mass"))
    return [*body, table(header, cells)]


def _tempering(ladder: LadderMeans) -> list[str]:
    rows = [
        [f"{low:.3f} and {high:.3f}", ladder.swap_rates[k]]
        for k, (low, high) in enumerate(itertools.pairwise(ladder.couplings))
    ]
    title = f"Tempering: {len(ladder.couplings)} replicas, {ladder.round_trips} round trips"
    return [element("h2", title), table(["between the couplings", "swaps accepted"], rows)]


def _exact(model: Model, lattice: Lattice) -> Exact | None:
    """With ln Z relative to the prior, as `sample` reports it."""

    def of(action: FieldFunction) -> Exact | None:
        couplings = couplings_of(action)
        if couplings is None or couplings != Couplings(couplings.plaquette, None, None):
            return None
        return exact_values(model.prior.group.n, float(couplings.plaquette), lattice)

    target = of(model.action)
    if target is None or model.prior.normalised:
        return target
    prior = of(model.prior.as_action())
    return prior and target._replace(log_z=target.log_z - prior.log_z)


def _summary(samples: Samples, exact: Exact | None) -> str:
    def compared(found: Estimate, name: str) -> list[object]:
        if exact is None:
            return [found]
        value = getattr(exact, name)
        sigmas = f"{(found.value - value) / found.error:+.1f} σ" if found.error else ""
        return [found, f"{value:.7g}", sigmas]

    chain = samples.metropolis["plaquette"]
    rows: list[list[object]] = [
        [
            "ln(Z_target / Z_prior)" if samples.log_z_is_ratio else "ln Z",
            *compared(samples.log_z, "log_z"),
        ],
        ["plaquette, reweighted", *compared(samples.reweighted["plaquette"], "plaquette")],
        ["plaquette, Metropolis", *compared(chain, "plaquette")],
        ["ESS", samples.ess],
        ["var(log w)", samples.log_weight_variance],
        ["acceptance", Estimate(samples.acceptance, samples.acceptance_error)],
        ["τ_int of the plaquette", f"{chain.tau_int:.2f}"],
        ["largest Lipschitz constant", f"{samples.lipschitz:.2f}"],
    ]
    return table(["", "measured", *([exact.source, "deviation"] if exact else [])], rows)
