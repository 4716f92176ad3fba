"""Estimates as text."""

from collections.abc import Mapping, Sequence

import numpy as np

from lqflow.analysis.estimates import Estimate


def aligned(rows: Sequence[Sequence[object]]) -> str:
    """Rows of equal length as a table. An estimate with a warning is marked."""
    cells = [[cell_text(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def cell_text(cell: object) -> str:
    return f"{cell} (unreliable)" if isinstance(cell, Estimate) and cell.warnings else str(cell)


def diagnostics(found: Estimate) -> str:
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
