"""Estimates as tables, in text and in HTML."""

import abc
import html
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from lqflow.analysis.estimates import UNRELIABLE, Estimate

Rows = Sequence[Sequence[object]]

# The labels of the two parts of var(log w), if the weights are noisy estimates.
FROM_SOURCES = "  from the random sources"
WITHOUT_NOISE = "  without that noise"


class Tabular(abc.ABC):
    """A result that prints as a table, and shows as one in a notebook."""

    @abc.abstractmethod
    def rows(self) -> Rows:
        """The cells of that table: labels, texts and estimates."""

    def __str__(self) -> str:
        return aligned(self.rows())

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        rows = [html_row("td", row, ' style="text-align: left"') for row in self.rows()]
        warnings = getattr(self, "warnings", ())
        notes = [f"<p>Warning: {html.escape(warning)}.</p>" for warning in warnings]
        return f"<table>{''.join(rows)}</table>{''.join(notes)}"


def html_row(tag: str, cells: Iterable[object], attributes: str = "") -> str:
    texts = [html.escape(cell_text(cell)) for cell in cells]
    elements = [f"<{tag}{attributes}>{text}</{tag}>" for text in texts]
    return f"<tr>{''.join(elements)}</tr>"


def aligned(rows: Rows) -> str:
    """Rows of equal length as a table. An estimate with a warning is marked."""
    cells = [[cell_text(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def cell_text(cell: object) -> str:
    if isinstance(cell, Estimate) and cell.warnings:
        return str(cell).removesuffix(UNRELIABLE) + UNRELIABLE
    return str(cell)


def diagnostics(found: Estimate) -> str:
    """τ_int, and R̂ if there are chains."""
    r_hat = "" if found.r_hat is None else f"  R̂ {found.r_hat:.2f}"
    return f"τ_int {found.tau_int:.2f}{r_hat}"


def real_parts(estimates: Mapping[str, Estimate]) -> dict[str, Estimate]:
    """Each entry of an array, and each part of a complex number, under a name of its own."""
    parts: dict[str, Estimate] = {}
    for name, each in estimates.items():
        if np.ndim(each.value):
            parts |= real_parts({f"{name}[{k}]": each[k] for k in range(len(each.value))})
        elif np.iscomplexobj(each.value):
            parts |= {f"{name}.real": each.real, f"{name}.imag": each.imag}
        else:
            parts[name] = each
    return parts
