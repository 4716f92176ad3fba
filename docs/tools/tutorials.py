"""Run tutorials as notebooks, and write what they print and draw back into their pages.

python -m docs.tools.tutorials [PAGE.md]...
"""

import base64
import re
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbformat import NotebookNode, v4
from traitlets.config import Config

PAGES = sorted(Path(__file__).parents[1].glob("tutorials/*.md"))

# Code, then what it printed, then its picture.
_CELL = re.compile(
    r"^```python\n(?P<code>.*?)\n```\n(\n```text\n.*?^```\n)?"
    r"(?P<picture>\n!\[[^\]]*\]\((?P<file>[^)]+)\)\n)?",
    re.M | re.S,
)


def notebook(page: Path) -> NotebookNode:
    """The page's prose and code, with no output."""
    text, cells, end = page.read_text("utf-8"), [], 0
    for cell in _CELL.finditer(text):
        cells += [v4.new_markdown_cell(text[end : cell.start()]), v4.new_code_cell(cell["code"])]
        end = cell.end()
    cells = [cell for cell in [*cells, v4.new_markdown_cell(text[end:])] if cell.source.strip()]
    for k, cell in enumerate(cells):
        cell.id = f"cell-{k}"
        cell.source = re.sub(r"```math\n(.*?)```", r"$$\n\1$$", cell.source.strip(), flags=re.S)
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    return v4.new_notebook(cells=cells, metadata={"kernelspec": kernel})


def outputs(book: NotebookNode) -> list[list[NotebookNode]]:
    """Those of each code cell, from a fresh kernel in an empty folder."""
    with tempfile.TemporaryDirectory() as folder:
        local = Config(KernelManager={"transport": "ipc", "ip": f"{folder}/kernel"})
        resources = {"metadata": {"path": folder}}
        NotebookClient(book, timeout=900, resources=resources, config=local).execute()
    return [cell.outputs for cell in book.cells if cell.cell_type == "code"]


def refresh(page: Path) -> None:
    results = iter(outputs(notebook(page)))

    def filled(cell: re.Match[str]) -> str:
        shown = next(results)
        text = "".join(each.get("text", "") for each in shown)
        if cell["picture"]:
            (picture,) = {each.get("data", {}).get("image/png") for each in shown} - {None}
            (page.parent / cell["file"]).write_bytes(base64.b64decode(picture))
        printed = f"\n```text\n{text}```\n" if text else ""
        return f"```python\n{cell['code']}\n```\n{printed}{cell['picture'] or ''}"

    page.write_text(_CELL.sub(filled, page.read_text("utf-8")), "utf-8")
    nbformat.write(notebook(page), page.with_suffix(".ipynb"))


if __name__ == "__main__":
    for each in map(Path, sys.argv[1:] or PAGES):
        refresh(each)
