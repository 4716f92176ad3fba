"""The figures of a report."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lqflow.analysis.correlators import Correlator, resolved
from lqflow.analysis.history import History, Series
from lqflow.analysis.samples import Samples

_BLUE = "#1f5fa8"
_ORANGE = "#c8551b"
_POINTS = 60
_CHAIN_STEPS = 400
_CHAINS = 8
_ENTRIES = 6
_CURVES = {
    "loss": "loss: KL divergence - ln Z",
    "ess": "ESS of each batch (biased upwards)",
    "log_weight_variance": "var(log w)",
    "lipschitz": "Lipschitz bound, which must stay below 1",
    "alpha": "α: 0 is the total gradient, 1 the path gradient",
}
SOURCE_CURVES = {
    "loss": "loss: var(R) - var(Q), for each site",
    "log_weight_variance": "var(R), for each site",
}


def _panels(rows: int, columns: int) -> tuple[Figure, list[Axes]]:
    figure = Figure((9, 2.8 * rows), layout="constrained")
    panels = list(np.ravel(figure.subplots(rows, columns)))
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(alpha=0.25)
    return figure, panels


def _curve(panel: Axes, steps: Series, values: Series, title: str) -> None:
    """Each step faintly, and the means of blocks of steps."""
    known = np.isfinite(values)
    steps = steps[known]
    values = values[known]
    panel.set(xlabel="step", title=title)
    if not len(steps):
        return
    panel.plot(steps, values, color=_BLUE, alpha=0.2, linewidth=0.5)
    blocks = (np.array_split(each, min(_POINTS, len(steps))) for each in (steps, values))
    x, y = (np.array([block.mean() for block in each]) for each in blocks)
    panel.plot(x, y, color=_BLUE, marker="." if len(x) < _POINTS else "")
    if panel.get_yscale() == "log" and y.min() > 0:
        panel.set_ylim(y.min() / 3, y.max() * 3)


def training_figure(
    history: Mapping[str, Series], log_z: float | None, titles: Mapping[str, str] = _CURVES
) -> Figure:
    """The loss, and each other metric that is not constant."""

    def varies(values: Series) -> bool:
        return len(np.unique(values[np.isfinite(values)])) > 1

    names = [name for name in titles if name == "loss" or varies(history[name])]
    figure, panels = _panels(-(-len(names) // 2), 2)
    for name, panel in zip(names, panels, strict=False):
        if name == "log_weight_variance":
            panel.set_yscale("log")
        _curve(panel, history["step"], history[name], titles[name])
    if log_z is not None:
        panels[0].axhline(-log_z, color=_ORANGE, linestyle="--", label="exact -ln Z")
        panels[0].legend(frameon=False)
    for unused in panels[len(names) :]:
        unused.remove()
    return figure


def sampling_figure(samples: Samples, plaquette: float | None) -> Figure:
    figure, (weights, chain) = _panels(1, 2)
    weights.hist(
        samples.log_weights - samples.log_z.value, min(40, max(samples.n // 8, 5)), color=_BLUE
    )
    weights.set(xlabel="log w - ln Z", ylabel="samples", title="weights")
    held = samples.values["plaquette"][samples.held[:_CHAIN_STEPS]]
    chain.step(range(len(held)), held, where="post", color=_BLUE, linewidth=0.7)
    chain.set(xlabel="step", title="plaquette along the Metropolis chain")
    if plaquette is not None:
        chain.axhline(plaquette, color=_ORANGE, linestyle="--", label="exact")
        chain.legend(loc="upper right")
    return figure


def correlator_figure(found: Correlator) -> Figure:
    """Real parts up to the middle of the lattice. Of an array, the first few entries."""
    shown = [(found.correlator, found.effective_mass, _BLUE, "with the flow")]
    if found.has_flow:
        shown.append((found.without_flow, found.effective_mass_without_flow, _ORANGE, "without"))
    distances = np.arange(found.lattice[-1] // 2 + 1)
    entries = list(np.ndindex(found.correlator.value.shape[:-1]))[:_ENTRIES]
    figure, panels = _panels(len(entries), 2)
    for entry, left, right in zip(entries, panels[::2], panels[1::2], strict=True):
        for k, (correlator, mass, colour, label) in enumerate(shown):
            style: dict[str, Any] = {"fmt": "o", "color": colour, "label": label, "markersize": 4}
            part = correlator.real[*entry, : len(distances)]
            left.errorbar(distances + 0.08 * k, part.value, part.error, **style)
            right.errorbar(distances[:-1] + 0.5 + 0.08 * k, *resolved(mass[*entry, :]), **style)
        if np.isnan(resolved(found.effective_mass[*entry, :])).all():
            right.text(0.5, 0.5, "lost in the noise", ha="center", transform=right.transAxes)
        # The scale is linear within the noise, where values may be negative.
        noise = np.abs(found.correlator.error[entry]).min()
        left.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(noise or 1)))
        name = "".join(f"[{k}]" for k in entry)
        left.set(xlabel="distance d", title=f"correlator C{name}(d)")
        right.set(
            xlabel="d + 1/2", title="effective mass ln C(d)/C(d + 1)", xlim=(0, distances[-1])
        )
    if found.has_flow:
        panels[0].legend(frameon=False)
    return figure


def _histories(panel: Axes, values: Series, history: History, title: str) -> None:
    """Along the first few chains, or along independent samples."""
    labels = np.zeros_like(history.labels) if history.independent else history.labels
    for chain in range(min(labels.max() + 1, _CHAINS)):
        panel.plot(values[labels == chain], linewidth=0.7)
    panel.set_xlabel("sample")
    panel.set_title(title, parse_math=False)


def _autocorrelation(panel: Axes, values: Series, history: History) -> None:
    rho = history.autocorrelation(values)
    lags = min(max(3 * int(np.argmax(np.append(rho, 0) <= 0)), 10), len(rho))
    panel.axhline(0, color="gray", linewidth=0.7)
    panel.plot(rho[:lags], color=_BLUE, marker="." if lags < _POINTS else "")
    panel.set(xlabel="samples apart", title="autocorrelation")


def history_figure(columns: Mapping[str, Series], history: History) -> Figure:
    """Each observable's history, and in chains its autocorrelation."""
    figure, panels = _panels(len(columns), across := 1 if history.independent else 2)
    for k, (name, values) in enumerate(columns.items()):
        _histories(panels[across * k], values, history, name)
        if across == 2:
            _autocorrelation(panels[2 * k + 1], values, history)
    return figure


def charge_figure(charges: Series, log_weights: Series, history: History) -> Figure:
    """The bins are narrow, to show how near to whole numbers a flowed charge lies."""
    figure, (along, histogram) = _panels(1, 2)
    _histories(along, charges, history, "topological charge Q")
    weights = np.exp(log_weights - log_weights.max())
    edge = np.ceil(np.abs(charges).max()) + 0.5
    bins = int(2 * edge) * (5 if edge < 10 else 1)
    shares = weights / weights.sum()
    histogram.hist(charges, bins, range=(-edge, edge), weights=shares, color=_BLUE)
    histogram.set(xlabel="Q", ylabel="share, with any weights", title="histogram")
    return figure
