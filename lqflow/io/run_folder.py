"""The files of a training run."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lqflow.errors import InputError
from lqflow.io.log import Log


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
