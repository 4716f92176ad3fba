import json

import jax
import numpy as np
import pytest

import lqflow
from tests.helpers import python
from tests.kernels.compare import native_paths, using


def test_info_names_the_kernels_in_use(lqflow_cli):
    for wanted, used in {"": native_paths()[0], "baseline": "baseline", "JAX": "jax"}.items():
        with using(wanted):
            status, output, _ = lqflow_cli("info", "--json")
            assert f"kernels  {used}" in lqflow_cli("info")[1]
        found = json.loads(output)
        assert (status, found["kernels"], len(found["devices"])) == (0, used, 2)
    assert (
        found["versions"].items() >= {"lqflow": lqflow.__version__, "jax": jax.__version__}.items()
    )


def test_an_unknown_path_is_refused(lqflow_cli):
    with using("fast"):
        status, _, error = lqflow_cli("info")
    assert status == 2
    assert "LQFLOW_KERNELS is one of" in error


TRAINING = "train su3-2d --out {} --set target.group=u1 --set train.steps=1 --set flow.sweeps=1"


@pytest.mark.parametrize(
    ("command", "devices"),
    [
        ("heatbath --group u1 --lattice 2x2 --beta 1 -n 8 --chains 1", 1),
        (TRAINING + " --set train.batch=2", 2),
        ("correlate {}/field.npy", 1),
    ],
    ids=["heatbath", "train", "correlate"],
)
def test_a_command_gets_no_more_devices_than_fields(command, devices, tmp_path):
    if "field.npy" in command:
        np.save(tmp_path / "field.npy", np.ones((4, 4, 4, 3, 1, 1), complex))
    code = f"""
import os, jax
from lqflow.cli.main import main
from lqflow.runtime.devices import cores_per_device

os.sched_getaffinity = lambda _: range(6)
try:
    main({[word.format(tmp_path) for word in command.split()]})
finally:
    print(jax.device_count(), cores_per_device())
"""
    assert python("-c", code).stdout.splitlines()[-1] == f"{devices} 6"
