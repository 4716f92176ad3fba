"""The files of a run folder, and opening the model in one."""

import json
import os
import tempfile
from dataclasses import dataclass
from pathlib import Path

import jax
import numpy as np

from lqflow import hosts
from lqflow.errors import InputError
from lqflow.flows.layer import Layer
from lqflow.io.job import Log
from lqflow.io.model_file import read_model
from lqflow.lattice.derivatives import FieldFunction
from lqflow.runs.catalogue import shipped_models, suggest
from lqflow.sampling.model import Model
from lqflow.sampling.priors import Prior


@dataclass(frozen=True)
class RunFolder:
    path: Path

    @property
    def config(self) -> Path:
        return self.path / "config.toml"

    @property
    def metrics(self) -> Path:
        return self.path / "metrics.jsonl"

    @property
    def checkpoints(self) -> Path:
        return self.path / "checkpoints"

    @property
    def model(self) -> Path:
        return self.path / "model.safetensors"

    def history(self) -> dict[str, np.ndarray]:
        """Each metric at each step so far, with NaN for one that was not finite."""
        try:
            rows = [json.loads(line) for line in Log(self.metrics).lines()]
            return {
                name: np.array([row[name] for row in rows], float) for name in (rows or [{}])[0]
            }
        except (KeyError, RecursionError, TypeError, ValueError):
            raise InputError(f"{self.metrics} is damaged") from None


def load(
    source: str | os.PathLike[str],
    *,
    flow: Layer | None = None,
    prior: Prior | None = None,
    action: FieldFunction | None = None,
) -> Model:
    """The model in a run folder or a model file, or the shipped model of that name.

    A file holds no code. If the model was saved with your own layer, prior or action, pass that
    part again; any part that you pass replaces the stored one.
    """
    parts = {"flow": flow, "prior": prior, "action": action}
    given = {name: part for name, part in parts.items() if part is not None}
    return read_model(_model_path(source), given)


def load_on_all_hosts(source: str | os.PathLike[str]) -> Model:
    """`load`, in a job where only the first process may have the file."""

    def read() -> bytes:
        load(source)  # so that an error names the real file
        return _model_path(source).read_bytes()

    if jax.process_count() == 1:
        return load(source)
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "model")).write_bytes(hosts.from_leader(read))
        return load(path)


def _model_path(source: str | os.PathLike[str]) -> Path:
    path = Path(source)
    if RunFolder(path).model.is_file():
        path = RunFolder(path).model
    elif RunFolder(path).config.is_file():
        raise InputError(f"the run {path} has no model yet: train it until its first checkpoint")
    elif not path.is_file():
        if str(source) not in shipped_models():
            raise InputError(
                f"{source} is not a run folder, a model file or a shipped model: "
                + suggest(path.name, shipped_models())
            )
        path = shipped_models()[str(source)]
    return path
