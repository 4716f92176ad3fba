"""One self-contained HTML page about a run."""

import base64
import html
import io
import os
from collections.abc import Iterable, Sequence
from pathlib import Path

import jax
from matplotlib.figure import Figure

import lqflow
from lqflow.devices import Precision
from lqflow.errors import InputError
from lqflow.extents import Lattice, format_lattice
from lqflow.io.files import read_text, write_atomically
from lqflow.lattice.actions import couplings_of
from lqflow.lattice.derivatives import FieldFunction
from lqflow.runs.folder import RunFolder, load
from lqflow.runs.plots import sampling_figure, training_figure
from lqflow.sampling.analysis import Samples, sample
from lqflow.sampling.exact import Exact, exact_values
from lqflow.sampling.measure import Progress
from lqflow.sampling.model import Model
from lqflow.sampling.priors import StoredPrior
from lqflow.sampling.statistics import Estimate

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
    """
    model, folder = load(run), RunFolder(Path(run))
    in_folder = folder.path.is_dir()
    path = Path(out or (folder.path / "report.html" if in_folder else f"{folder.path.stem}.html"))
    if path.is_dir() or path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"a report is an .html file, and {path} is not")
    n = min(n, model.prior.count) if isinstance(model.prior, StoredPrior) else n
    samples = sample(
        jax.random.key(seed), model, lattice, n, precision=precision, progress=progress
    )
    exact = _exact(model, samples.lattice)
    prior = "the Haar measure" if model.prior.normalised else str(model.prior._action)
    body = [
        _element("h1", folder.path.resolve().name),
        _element("p", f"{model.prior.group}, from {prior} to {model.action}."),
        _element("h2", f"{n} samples on {format_lattice(samples.lattice)}, with seed {seed}"),
        *(_element("p", f"Warning: {doubt}.", ' class="warning"') for doubt in samples.warnings),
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
    body.append(_element("p", f"Written by lqflow {lqflow.__version__}."))
    head = (
        '<!doctype html><html lang="en"><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"{_element('title', f'lqflow: {folder.path.resolve().name}')}<style>{_STYLE}</style>"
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

    def row(tag: str, cells: Iterable[object]) -> str:
        return f"<tr>{''.join(_element(tag, cell) for cell in cells)}</tr>"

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
        ["acceptance", f"{samples.acceptance:.3f}"],
        ["τ_int of the plaquette", f"{chain.tau_int:.2f}"],
        ["largest Lipschitz constant", f"{samples.lipschitz:.2f}"],
    ]
    header = row("th", ["", "measured", *([exact.source, "deviation"] if exact else [])])
    body = "".join(row("td", cells) for cells in rows)
    return f'<div class="wide"><table>{header}{body}</table></div>'
