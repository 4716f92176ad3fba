"""What an earlier lqflow stored still opens, and gives what it gave then."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import lqflow
from lqflow.io import model_file
from tests.helpers import assert_close
from tests.stored.make import every_layer, go_on, log_weight

FOLDERS = sorted(Path(__file__).parent.glob("format-*"))
each_format = pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)


@each_format
def test_a_model_file_flows_as_it_did(folder):
    found = log_weight(lqflow.load(folder / "every-layer.safetensors"))
    assert_close(found, np.load(folder / "outputs.npz")["every_layer"], 1e-9)


@each_format
def test_a_run_and_a_sample_job_go_on_as_they_did(folder, tmp_path):
    outputs = go_on(shutil.copytree(folder, tmp_path / "copy"))
    for name, found in outputs.items():
        assert_close(found, np.load(folder / "outputs.npz")[name], 1e-6)


def test_what_is_written_today_is_the_newest_format(tmp_path):
    """If this fails, the format has changed: raise its number, and add fixtures for it."""
    lqflow.save(tmp_path / "model", every_layer())
    stored = FOLDERS[0].with_name(f"format-{model_file.FORMAT}") / "every-layer.safetensors"
    assert (tmp_path / "model").read_bytes() == stored.read_bytes()
