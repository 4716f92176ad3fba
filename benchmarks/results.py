"""Tables of measurements, stored with the hardware and versions that gave them."""

import contextlib
import json
import platform
import re
from dataclasses import asdict, dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import psutil
from matplotlib.figure import Figure

from lqflow import Estimate
from lqflow.io.files import write_atomically
from lqflow.kernels import library


@dataclass(frozen=True)
class Table:
    """`plot` names a column of `Estimate`s, to be drawn against the first column."""

    title: str
    rows: list[dict[str, Any]]
    plot: str | None = None

    def __str__(self) -> str:
        columns = list(dict.fromkeys(name for row in self.rows for name in row))
        cells = [[_text(row.get(name, "")) for name in columns] for row in self.rows]
        lines = [columns, ["---"] * len(columns), *cells]
        return f"## {self.title}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines)

    def figure(self, column: str) -> Figure:
        rows = [row for row in self.rows if column in row]
        figure = Figure((6.5, 1.2 + 0.3 * len(rows)), layout="constrained")
        axes = figure.subplots()
        labels = [str(next(iter(row.values()))) for row in rows]
        values, errors = ([getattr(row[column], k) for row in rows] for k in ("value", "error"))
        axes.errorbar(values, labels, xerr=errors, fmt="o")
        axes.set(xlabel=column, xscale="log" if max(values) > 10 * min(values) else "linear")
        axes.invert_yaxis()
        axes.grid(alpha=0.3)
        figure.suptitle(self.title, fontsize="medium")
        return figure


def _text(cell: object) -> str:
    return f"{cell:.3g}" if isinstance(cell, float) else str(cell)


def machine() -> dict[str, Any]:
    processor = platform.processor()
    with contextlib.suppress(OSError, IndexError):
        processor = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    return {
        "processor": processor,
        "cores": psutil.cpu_count(),
        "memory_gb": round(psutil.virtual_memory().total / 1e9),
        "devices": f"{jax.device_count()} x {jax.devices()[0].device_kind}",
        "kernels": library.path(),
        "python": platform.python_version(),
        **{name: version(name) for name in ("lqflow", "jax", "jaxlib", "numpy")},
    }


class Results:
    """The files of one section, which are written anew after each table."""

    def __init__(self, folder: Path, name: str, quick: bool) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._path, self._tables = folder / name, list[Table]()
        self._about = machine() | {"quick": quick}
        self._title = f"# {name}\n\n" + ", ".join(f"{k}: {v}" for k, v in self._about.items())
        print(self._title + "\n", flush=True)

    def add(self, table: Table) -> None:
        print(table, flush=True)
        self._tables.append(table)
        data = {"machine": self._about, "tables": {each.title: each.rows for each in self._tables}}
        text = json.dumps(data, indent=1, ensure_ascii=False, default=_plain)
        write_atomically(self._path.with_suffix(".json"), text.encode())
        page = "\n\n".join([self._title, *map(str, self._tables)])
        write_atomically(self._path.with_suffix(".md"), page.encode())
        if table.plot:
            table.figure(table.plot).savefig(f"{self._path}-{len(self._tables)}.png", dpi=110)


def _plain(value: Any) -> Any:
    return asdict(value) if isinstance(value, Estimate) else value.item()
