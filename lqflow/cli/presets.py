"""`lqflow presets`."""

from typing import Annotated

import typer

from lqflow.cli import shell
from lqflow.config import catalogue


def presets(
    name: Annotated[str | None, typer.Argument(help="Print this preset as TOML.")] = None,
    as_json: shell.Json = False,
) -> None:
    """List the presets, or print one to start your own config from."""
    if name is not None:
        text = catalogue.preset_text(name)
        shell.report(as_json, {"name": name, "toml": text}, text.rstrip())
        return
    summaries = {
        name: catalogue.preset_text(name).splitlines()[0].lstrip("# ")
        for name in catalogue.presets()
    }
    width = max(map(len, summaries))
    lines = [f"{name:{width}}  {summary}" for name, summary in summaries.items()]
    shipped = list(catalogue.shipped_models())
    lines += ["", f"Shipped already trained: {', '.join(shipped)}"]
    shell.report(as_json, {"presets": summaries, "models": shipped}, "\n".join(lines))
