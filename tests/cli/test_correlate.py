"""From an anisotropic ensemble through training to a correlator, by commands alone."""

import numpy as np
import pytest

import lqflow
from tests.helpers import assert_close

SMALL = [
    "target={group='u1', beta=0.8, anisotropy=1.5}",
    "flow={source={}, layers=[{mask={width=2}, smearing=0}]}",
    "train={lattice='4x4', steps=60, batch=8}",
    "prior.thermalisation=10",
]


@pytest.mark.slow
def test_a_trained_flow_cuts_the_noise(as_json, lqflow_cli, tmp_path):
    files, run, out = (tmp_path / name for name in ("files", "run", "out"))
    theory = "--group", "u1", "--beta", 0.8, "--anisotropy", 1.5
    as_json("heatbath", *theory, "--lattice", "4x8", "-n", 200, "--save", files, "--seed", 0)
    as_json("train", "su3-4d-slice", "--out", run, *(w for each in SMALL for w in ("--set", each)))
    found = as_json("correlate", files, "--flow", run, "--out", out)
    plain = as_json("correlate", files)
    assert found["warnings"] == []
    assert_close(found["correlator_without_flow"], plain["correlator"])
    assert np.median(found["gain"][2:7]) > 2.5
    assert len(found["effective_mass"]) == 4
    assert as_json("correlate", files, "--out", out) == found
    assert as_json("correlate", files, "--flow", run, *theory[2:]) == found
    assert "do not follow" in lqflow_cli("correlate", files, "--flow", run, "--beta", 2)[2]
    for folder in run, out:
        assert as_json("report", folder) == {"report": str(folder / "report.html"), "warnings": []}
    wrong = [*SMALL, f"prior={{files='{files}'}}", "target.beta=1", "train.lattice='4x8'"]
    settings = (word for each in [*wrong, "train.steps=1"] for word in ("--set", each))
    error = lqflow_cli("train", "su3-4d-slice", "--out", tmp_path / "wrong", *settings)[2]
    assert "trained for the wrong fields" in error
    status, _, error = lqflow_cli("sample", run)
    assert (status, "lqflow correlate" in error) == (2, True)


def test_the_default_is_the_spatial_plaquette_of_each_slice(as_json, tmp_path):
    rng = np.random.default_rng(0)
    fields = np.exp(1j * rng.normal(0, 0.5, (40, 2, 2, 4, 3, 1, 1)))
    for k, u in enumerate(fields):
        lqflow.write_gauge(tmp_path / f"{k}.npy", u)
    found = as_json("correlate", tmp_path)
    x, y = np.moveaxis(fields[..., :2, 0, 0], -1, 0)
    slices = (x * np.roll(y, -1, 1) / np.roll(x, -1, 2) / y).real.mean((1, 2))
    plain = [np.mean(np.roll(slices, d, 1) * slices) - slices.mean() ** 2 for d in range(4)]
    assert_close(found["correlator"], plain, 0.2 * min(found["correlator_error"]))


@pytest.mark.parametrize(
    ("override", "message"),
    [("prior.beta=5.9", "leave beta out of [prior]"), ("flow.sweeps=2", "at first order")],
)
def test_a_config_for_a_source_refuses_what_it_cannot_use(override, message, lqflow_cli, tmp_path):
    status, _, error = lqflow_cli("train", "su3-4d-slice", "--out", tmp_path, "--set", override)
    assert status == 2
    assert message in error
