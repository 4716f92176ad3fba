"""What `sample` and the commands for chains share: drawing fields, in memory or into a folder."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import typer

from lqflow.cli import flags, observables, shell
from lqflow.errors import InputError

Result = TypeVar("Result")


@dataclass(frozen=True)
class Drawing:
    """The options that these commands have in common."""

    context: typer.Context
    lattice: str | None
    n: int
    batch: int | None
    measure: list[str] | None
    save: Path | None
    format: str | None
    precision: str
    seed: int | None
    flow_time: float | None
    flow_step: float

    def __post_init__(self) -> None:
        if self.format and not self.save:
            raise InputError("--format needs --save, the folder to write to")

    def run(
        self,
        activity: str,
        source: object,
        in_memory: Callable[..., Result],
        into_folder: Callable[..., Result],
        waiting: str = "compiling",
        **more: Any,
    ) -> tuple[Result, int]:
        """The result of whichever function `--save` asks for, and the seed that it got."""
        import jax

        from lqflow.jobs.sample import choose_seed
        from lqflow.lattice.topology import topology

        measured = observables.named(self.measure)
        if self.flow_time is not None:
            measured |= topology(self.flow_time, self.flow_step)
        seed, size = choose_seed(self.seed, self.save), (self.lattice, self.n)
        with shell.progress_bar(activity, waiting) as update:
            options: dict[str, Any] = {
                "batch": self.batch,
                "observables": measured,
                "precision": self.precision,
                "progress": lambda done: update(done, self.n),
                **more,
            }
            if not self.save:
                return in_memory(jax.random.key(seed), source, *size, **options), seed
            progress = flags.remembering(self.context, self.save, options["progress"])
            options |= {"seed": seed, "format": self.format, "progress": progress}
            return into_folder(source, self.save, *size, **options), seed
