"""`lqflow temper`, `--flow-time` and `--no-layers`."""

import json

import numpy as np
import pytest

import lqflow
from tests import reference
from tests.helpers import U1_DEFECT, assert_close

THEORY = "--group", "u1", "--lattice", "6x6", "--beta", 4, "--thermalisation", 20, "--seed", 1
TEMPER = "temper", *THEORY, "--defect", 1, "--replicas", 3, "--flow-time", 0


def test_temper_has_the_keys_of_heatbath_extends_its_job_and_gets_a_report(as_json, tmp_path):
    whole = as_json(*TEMPER, "-n", 60)
    assert whole.keys() > as_json("heatbath", *THEORY, "-n", 8).keys()
    assert len(whole["swap_acceptance"]) == 2
    assert isinstance(whole["round_trips"], int)
    assert whole["chi"] == pytest.approx(whole["flowed_charge_squared"] / 36)

    as_json(*TEMPER, "-n", 25, "--save", tmp_path)
    extended = as_json(*TEMPER, "-n", 60, "--save", tmp_path)
    assert extended == whole
    stored = as_json("measure", tmp_path, "--measure", "charge_squared")
    assert stored["charge_squared"] == pytest.approx(whole["flowed_charge_squared"])

    assert stored["charge_squared_error"] == pytest.approx(whole["flowed_charge_squared_error"])

    page = lqflow.write_report(tmp_path).read_text("utf-8")
    assert f"3 replicas, {whole['round_trips']} round trips" in page
    assert "The history and histogram of Q" in page


@pytest.mark.slow
def test_temper_chooses_what_is_left_out_and_its_job_keeps_that(as_json, lqflow_cli, tmp_path):
    theory = "--group", "u1", "--lattice", "12x12", "--beta", 11, "--flow-time", 0, "--seed", 0
    status, _, said = lqflow_cli("temper", *theory, "-n", 10, "--rounds", 5, "--save", tmp_path)
    assert status == 0
    status, out, again = lqflow_cli("temper", "--save", tmp_path, "-n", 1000, "--json")
    found = json.loads(out)
    assert "trial" not in again
    assert found["tempering"]["rounds"] == 5
    assert all(f"--{name} {value}" in said for name, value in found["tempering"].items())
    assert 0.1 < min(found["swap_acceptance"]) < max(found["swap_acceptance"]) < 0.6
    assert found["warnings"] == []
    exact = reference.charge_squared_2d(11.0, 144)
    assert abs(found["flowed_charge_squared"] - exact) < 3.5 * found["flowed_charge_squared_error"]


@pytest.mark.slow
def test_a_trial_in_which_no_charge_entered_says_so(lqflow_cli):
    theory = "--group", "su2", "--lattice", "4^4", "--beta", 4, "--thermalisation", 6
    status, _, said = lqflow_cli("temper", *theory, "-n", 2, "--seed", 0)
    assert (status, "the charge never changed in the trial" in said) == (0, True), said


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (["--kappa", 0.1], "a trial needs a heatbath"),
        (["--replicas", 1], "2 or more replicas"),
        (["--defect", 7], "does not fit the lattice 6x6"),
    ],
)
def test_a_trial_names_bad_input(lqflow_cli, more, message):
    status, _, err = lqflow_cli("temper", *THEORY, *more)
    assert (status, message in err) == (2, True), err


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (["--defect", 7], "does not fit the lattice 6x6"),
        (["--replicas", 1], "2 or more replicas"),
        (["--open-time"], "periodic theory"),
        (["--flow", "su3-4d-defect"], "the flow is for SU(3)"),
    ],
)
def test_temper_names_bad_input(lqflow_cli, more, message):
    status, _, err = lqflow_cli(*TEMPER, *more)
    assert (status, message in err) == (2, True), err


@pytest.mark.slow
def test_a_running_chain_measures_what_measure_finds_in_its_files(as_json, lqflow_cli, tmp_path):
    chain = "heatbath", "--lattice", "4^4", "--beta", 5, "-n", 12, "--save", tmp_path
    flow = "--flow-time", 0.8, "--flow-step", 0.1
    running = as_json(*chain, *flow)
    stored = as_json("measure", tmp_path, *flow, "--measure", "charge_squared")
    assert running["flowed_charge_squared"] == pytest.approx(stored["flow"]["charge_squared"])
    assert_close([running["t0"], running["t0_error"]], [stored["t0"], stored["t0_error"]], 1e-8)
    assert running["t0_squared_chi"] == pytest.approx(running["t0"] ** 2 * running["chi"])
    status, _, err = lqflow_cli(*chain, "--flow-time", 0.79, "--flow-step", 0.1)
    assert (status, "differs in wilson_flow" in err) == (2, True)


@pytest.mark.slow
def test_a_trained_flow_serves_sample_and_temper_and_can_be_left_out(as_json, lqflow_cli, tmp_path):
    settings = [*U1_DEFECT, "flow.stochastic={levels=4, margin=1}", "train.steps=3"]
    model = lqflow.train_run("su3-4d-defect", tmp_path, settings).model
    ours, plain = (
        as_json("sample", tmp_path, "-n", 16, "--seed", 0, *flag) for flag in ([], ["--no-layers"])
    )
    assert ours["lipschitz"] > plain["lipschitz"] == 0
    bare = lqflow.StochasticFlow(None, 4, region=model.flow.region)
    lqflow.save(tmp_path / "bare", lqflow.Model(bare, (), model.prior, model.action, (8, 8)))
    assert plain["log_z"] == as_json("sample", tmp_path / "bare", "-n", 16, "--seed", 0)["log_z"]
    tempered = as_json("temper", *THEORY[2:], "--defect", 2, "--replicas", 3, "--flow", tmp_path)
    assert np.min(tempered["swap_acceptance"]) > 0.1
    status, _, err = lqflow_cli("sample", "su3-4d", "--no-layers")
    assert (status, "needs a stochastic flow" in err) == (2, True)
