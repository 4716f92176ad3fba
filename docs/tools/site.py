"""MkDocs hooks that turn pages written for the repository into a site that needs no network."""

import html
import posixpath
import re
from pathlib import Path

import ziamath
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[2]
_TALLEST = 150
_OUTSIDE_DOCS = ["README.md", "CONTRIBUTING.md", "CITATION.cff", "LICENSE", "examples/*.*"]


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for path in (path for pattern in _OUTSIDE_DOCS for path in sorted(ROOT.glob(pattern))):
        name = path.relative_to(ROOT).as_posix()
        files.append(File.generated(config, name, abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    folder = Path(page.file.abs_src_path or "").parent.relative_to(ROOT).as_posix()

    def on_site(link: re.Match[str]) -> str:
        target = posixpath.normpath(posixpath.join(folder, link[1])).removeprefix("docs/")
        return "](" + posixpath.relpath(target, posixpath.dirname(page.file.src_uri) or ".")

    markdown = re.sub(r"\]\((?!https?:)([\w./-]+)(?=[#)])", on_site, markdown)
    markdown = re.sub(r"^```math\n(.*?)^```", _typeset, markdown, flags=re.M | re.S)
    if page.file.src_uri == "api.md":
        markdown = re.sub(r"(^\|.*\n)+", _with_docstrings, markdown + "\n", flags=re.M)
    return markdown


def _typeset(equation: re.Match[str]) -> str:
    """As outlines, which need neither a script nor a font."""
    latex = " ".join(equation[1].split())
    drawing = ziamath.Latex(latex, size=19, color="currentColor")
    if drawing.getsize()[1] > _TALLEST:
        raise ValueError(rf"ziamath stretches \left and \right too far: use \Big in {latex}")
    svg = drawing.svg()
    return f'<div class="equation" role="img" aria-label="{html.escape(latex)}">{svg}</div>'


def _with_docstrings(table: re.Match[str]) -> str:
    row = re.compile(r"^\| `(\w+)`", re.M)
    entries = "".join(f"\n::: lqflow.{name}\n" for name in row.findall(table[0]))
    return row.sub(r"| [`\1`](#lqflow.\1)", table[0]) + entries
