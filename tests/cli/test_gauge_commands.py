import json

import numpy as np
import pytest

import lqflow
from tests import reference
from tests.helpers import assert_close, slow, small_model


def as_json(lqflow_cli, *arguments):
    status, out, err = lqflow_cli(*arguments, "--json")
    assert status == 0, err
    return json.loads(out)


def test_convert_then_measure(lqflow_cli, tmp_path):
    u = reference.random_field(0, (2, 2, 2, 4), 3)
    lqflow.write_gauge(tmp_path / "a.openqcd", u)
    assert lqflow_cli("convert", tmp_path / "a.openqcd", tmp_path / "b", "--format", "ildg")[0] == 0
    found = as_json(lqflow_cli, "measure", tmp_path)
    assert [each["format"] for each in found["files"]] == ["openqcd", "ildg"]
    polyakov = np.einsum("...ii", reference.line(u, (4,) * 4)).mean() / 3
    for each in found["files"]:
        assert (each["lattice"], each["group"]) == ([2, 2, 2, 4], "su3")
        assert_close(each["plaquette"], reference.wilson_action(u, -1 / 192))
        assert_close(each["polyakov"], [polyakov.real, polyakov.imag])
        assert_close(each["link_trace"], np.einsum("...ii", u).real.mean() / 3)
        assert isinstance(each["topological_charge"], float)


def test_an_ensemble_is_made_measured_and_flowed(lqflow_cli, tmp_path):
    theory = ["--group", "u1", "--lattice", "4x4", "--beta", 1, "-n", 12, "--seed", 0]
    made = as_json(lqflow_cli, "heatbath", *theory, "--save", tmp_path / "ensemble")
    smoothing = ["--stout-steps", 1, "--flow-time", 0.1]
    found = as_json(lqflow_cli, "measure", tmp_path / "ensemble", *smoothing)
    assert found["plaquette"] == pytest.approx(made["plaquette"])
    assert all(
        f["plaquette"] < min(f["stout"]["plaquette"], f["flow"]["plaquette"])
        for f in found["files"]
    )
    assert "plaquette after flow" in lqflow_cli("measure", tmp_path / "ensemble", *smoothing)[1]

    model = small_model(beta=1.1, spread=0.0, prior=lqflow.Heatbath("u1", 1.0))
    lqflow.save(tmp_path / "model", model)
    command = "apply", tmp_path / "model", tmp_path / "ensemble", "--out", tmp_path / "out"
    flowed = as_json(lqflow_cli, *command, "--measure", "wilson_1x2")
    weights = 0.1 * 16 * np.array([each["plaquette"] for each in found["files"]])
    for ending in "", "_without_flow":
        assert flowed["log_weight_variance" + ending] == pytest.approx(weights.var(ddof=1))
        assert flowed["ess" + ending] == pytest.approx(
            np.exp(weights).mean() ** 2 / np.exp(2 * weights).mean()
        )
    assert flowed["wilson_1x2_derivative_error"] > 0


@pytest.mark.parametrize("through_a_flow", [False, slow(True)])
def test_hmc_gives_the_exact_plaquette(through_a_flow, lqflow_cli, tmp_path):
    lqflow.save(tmp_path / "model", small_model(beta=1.0))
    theory = ["--flow", tmp_path / "model"] if through_a_flow else ["--group", "u1", "--beta", 1]
    found = as_json(
        lqflow_cli, "hmc", *theory, "--lattice", "2x4", "--steps", 2, "-n", 2000, "--seed", 0
    )
    distance = abs(found["plaquette"] - reference.plaquette_2d(1, 1.0, 8))
    assert distance < 3.5 * found["plaquette_error"] < 0.04
    assert 0.5 < found["acceptance"] < 1
