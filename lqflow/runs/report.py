"""One self-contained HTML page about a run, or about a folder of samples."""

import base64
import html
import io
import os
from collections.abc import Iterable, Sequence
from pathlib import Path

import jax
from matplotlib.figure import Figure

import lqflow
from lqflow.analysis.doubts import announce
from lqflow.analysis.estimates import Estimate, warnings_of
from lqflow.analysis.history import History
from lqflow.analysis.tables import cell_text, diagnostics, real_parts
from lqflow.devices import Precision
from lqflow.errors import InputError
from lqflow.extents import Lattice, format_lattice
from lqflow.io.files import read_text, write_atomically
from lqflow.io.sample_folder import SampleFolder, chain_numbers
from lqflow.lattice.actions import couplings_of
from lqflow.lattice.derivatives import FieldFunction
from lqflow.runs.folder import RunFolder, load
from lqflow.runs.plots import history_figure, sampling_figure, training_figure
from lqflow.sampling.exact import Exact, exact_values
from lqflow.sampling.measure import WATCHED, Progress, means
from lqflow.sampling.model import Model
from lqflow.sampling.priors import StoredPrior
from lqflow.sampling.samples import Samples, sample

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1b1b1b; background: white;
       max-width: 56rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
img { width: 100%; margin-top: 1rem } h2 { margin-top: 2rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal }
th, td { text-align: left; padding: .2rem 1.5rem .2rem 0; border-bottom: 1px solid #ddd }
pre, .warning { background: #f4f4f4; padding: .6rem 1rem } pre, .wide { overflow-x: auto }
.warning { background: #fdf0e6; border-left: 4px solid #c8551b }
"""


def write_report(
    run: str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    lattice: str | Sequence[int] | None = None,
    n: int = 256,
    *,
    seed: int = 0,
    precision: Precision = "double",
    progress: Progress = None,
) -> Path:
    """Draw `n` samples, and write a page with them, the training curves and the config.

    `run` is anything that `load` opens; only a run folder has curves and a config. `out` is by
    default `report.html` in that folder, or else NAME.html here. Returns the page's path.
    For a folder of samples, the page has their means and histories, and nothing is drawn.
    """
    folder = RunFolder(Path(run))
    in_folder = folder.path.is_dir()
    path = Path(out or (folder.path / "report.html" if in_folder else f"{folder.path.stem}.html"))
    if path.is_dir() or path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"a report is an .html file, and {path} is not")
    if (folder.path / "job.json").is_file() and not folder.model.is_file():
        return _write(path, folder.path, _ensemble(SampleFolder(folder.path)))
    model = load(run)
    n = min(n, model.prior.count) if isinstance(model.prior, StoredPrior) else n
    samples = sample(
        jax.random.key(seed), model, lattice, n, precision=precision, progress=progress
    )
    exact = _exact(model, samples.lattice)
    prior = "the Haar measure" if model.prior.normalised else str(model.prior._action)
    body = [
        _element("p", f"{model.prior.group}, from {prior} to {model.action}."),
        _element("h2", f"{n} samples on {format_lattice(samples.lattice)}, with seed {seed}"),
        *_warnings(samples.warnings),
        _table(samples, exact),
        _image(sampling_figure(samples, exact and exact.plaquette), "The weights and the chain"),
    ]
    if history := folder.history():
        trained = _exact(model, model.lattice or samples.lattice)
        body += [
            _element(
                "h2",
                f"Training: {history['step'][-1]:.0f} steps, {history['skipped'][-1]:.0f} skipped",
            ),
            _image(
                training_figure(history, trained and trained.log_z), "Loss, ESS, variance and α"
            ),
        ]
    if folder.config.is_file():
        body += [_element("h2", "Config"), _element("pre", read_text(folder.config))]
    return _write(path, folder.path, body)


def _ensemble(folder: SampleFolder) -> list[str]:
    job, (log_weights, _, values) = folder.job(), folder.table()
    if (n := len(log_weights)) < 2:
        raise InputError(f"{folder.path} holds fewer than two samples so far")
    values = {name: values[name] for name in (*job["observables"], WATCHED) if name in values}
    history = History(n, chains := chain_numbers(job, n))
    found = means(values, log_weights, chains)
    announce(doubts := warnings_of(found), stacklevel=4)
    rows = [[name, each, diagnostics(each)] for name, each in real_parts(found).items()]
    source = "independent" if history.independent else f"from {len(history.lengths)} chains"
    plain = {name: a for name, a in values.items() if a.ndim == 1 and a.dtype.kind == "f"}
    return [
        _element("h2", f"{n} samples on {format_lattice(job['lattice'])}, {source}"),
        *_warnings(doubts),
        _rows(["", "mean, with any weights", ""], rows),
        _image(history_figure(plain, history), "The history of each observable"),
    ]


def _warnings(doubts: Iterable[str]) -> list[str]:
    return [_element("p", f"Warning: {doubt}.", ' class="warning"') for doubt in doubts]


def _write(path: Path, source: Path, body: list[str]) -> Path:
    name, footer = source.resolve().name, f"Written by lqflow {lqflow.__version__}."
    body = [_element("h1", name), *body, _element("p", footer)]
    head = (
        '<!doctype html><html lang="en"><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"{_element('title', f'lqflow: {name}')}<style>{_STYLE}</style>"
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, "\n".join([head, *body, "</html>\n"]).encode(errors="replace"))
    return path


def _exact(model: Model, lattice: Lattice) -> Exact | None:
    """With ln Z relative to the prior, as `sample` reports it."""

    def of(action: FieldFunction) -> Exact | None:
        couplings = couplings_of(action)
        if couplings is None or (couplings.rectangle, couplings.closure) != (None, None):
            return None
        return exact_values(model.prior.group.n, float(couplings.plaquette), lattice)

    target = of(model.action)
    if target is None or model.prior.normalised:
        return target
    prior = of(model.prior._action)
    return prior and target._replace(log_z=target.log_z - prior.log_z)


def _element(tag: str, text: object, attributes: str = "") -> str:
    return f"<{tag}{attributes}>{html.escape(str(text))}</{tag}>"


def _image(figure: Figure, description: str) -> str:
    figure.savefig(picture := io.BytesIO(), format="png", dpi=160)
    data = base64.b64encode(picture.getvalue()).decode()
    return f'<img alt="{description}" src="data:image/png;base64,{data}">'


def _table(samples: Samples, exact: Exact | None) -> str:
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
    return _rows(["", "measured", *([exact.source, "deviation"] if exact else [])], rows)


def _rows(header: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
    def row(tag: str, cells: Iterable[object]) -> str:
        return f"<tr>{''.join(_element(tag, cell_text(cell)) for cell in cells)}</tr>"

    body = "".join(row("td", cells) for cells in rows)
    return f'<div class="wide"><table>{row("th", header)}{body}</table></div>'
