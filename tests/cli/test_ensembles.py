"""Every command sees the same chains, weights and boundary in a folder."""

import csv
import json

import numpy as np
import pytest

import lqflow
from tests import reference
from tests.cli.test_gauge_commands import as_json
from tests.helpers import KEY, assert_agrees, assert_close

U1 = "--group", "u1", "--seed", 0, "--thermalisation", "2e1", "--updates", "2e0"


def plain_model(before, after, **options):
    prior, target = lqflow.Heatbath("u1", before, **options), lqflow.Wilson(after, **options)
    return lqflow.Model(lqflow.StochasticFlow(None, 1, updates=0), (), prior, target)


def figures(found, name="plaquette"):
    return [found[name + ending] for ending in ("", "_error", "_tau_int", "_r_hat")]


def test_making_measuring_applying_and_reporting_give_one_error(lqflow_cli, tmp_path):
    folder, table = tmp_path / "beta[1.0]*", tmp_path / "table.csv"
    job = "heatbath", *U1, "--lattice", "4x4", "--beta", 1, "--save", folder
    as_json(lqflow_cli, *job, "-n", 8)
    made = as_json(lqflow_cli, *job, "-n", "2e2")
    measured = as_json(lqflow_cli, "measure", folder, "--stout-steps", 1, "--csv", table)
    lqflow.save(tmp_path / "model", plain_model(1.0, 1.05))
    flowed = as_json(lqflow_cli, "apply", tmp_path / "model", folder, "--out", tmp_path / "out")
    assert made["warnings"] == measured["warnings"] == flowed["warnings"] == []
    assert figures(measured) == pytest.approx(figures(made))
    assert figures(flowed, "plaquette_original") == pytest.approx(figures(made))
    assert figures(as_json(lqflow_cli, "measure", tmp_path / "out")) == pytest.approx(
        figures(flowed)
    )
    assert_agrees(lqflow.Estimate(flowed["beta"], flowed["beta_error"]), 1, 0.06)

    rows = list(csv.DictReader(table.read_text().splitlines()))
    assert [row["chain"] for row in rows] == [str(k // 50) for k in range(200)]
    assert_close(
        np.mean([float(r["stout_plaquette"]) for r in rows]), measured["stout"]["plaquette"]
    )
    assert lqflow_cli("measure", folder, "--csv", folder / "weights.csv")[0] == 2
    assert lqflow_cli("report", folder)[0] == 0
    assert str(lqflow.Estimate(*figures(made))) in (folder / "report.html").read_text()


def test_a_weighted_folder_keeps_its_weights_when_it_is_flowed_again(tmp_path):
    first = lqflow.sample_run(plain_model(1.0, 1.2), tmp_path / "a", "4x4", 600, seed=0)
    found = lqflow.apply_run(plain_model(1.2, 1.3), tmp_path / "a", tmp_path / "b", format="none")
    assert found.warnings == ()
    assert_close(found.original["plaquette"].value, first.reweighted["plaquette"].value)
    assert_agrees(found.beta, 1.2, 0.05)
    assert_agrees(found.reweighted["plaquette"], reference.plaquette_2d(1, 1.3, 16), 0.012)
    assert_agrees(
        found.log_z, reference.log_z_2d(1, 1.3, 16) - reference.log_z_2d(1, 1.2, 16), 0.02
    )


def test_an_open_boundary_survives_every_command(lqflow_cli, tmp_path):
    theory = "--lattice", "8x4", "--beta", 2, "--open-time", "-n", 200
    made = as_json(lqflow_cli, "heatbath", *U1, *theory, "--save", tmp_path / "a")
    uncut = reference.plaquette_2d(1, 2.0, 64)
    assert_agrees(lqflow.Estimate(*figures(made)), uncut, 0.01)
    measured = as_json(lqflow_cli, "measure", tmp_path / "a")
    assert figures(measured) == pytest.approx(figures(made))
    assert lqflow_cli("convert", tmp_path / "a/chain0_000000.npy", tmp_path / "one.npy")[0] == 0
    (alone,) = as_json(lqflow_cli, "measure", tmp_path / "one.npy")["files"]
    assert (alone["open_time"], alone["plaquette"]) == (True, measured["files"][0]["plaquette"])

    found = lqflow.apply_run(plain_model(2.0, 2.1, open_time=True), tmp_path / "a", tmp_path / "b")
    assert_agrees(found.reweighted["plaquette"], reference.plaquette_2d(1, 2.1, 64), 0.01)
    assert_agrees(found.beta, 2, 0.1)
    with pytest.raises(lqflow.InputError, match="has open boundaries"):
        lqflow.apply_run(plain_model(2.0, 2.1), tmp_path / "a", tmp_path / "c")


@pytest.mark.parametrize("format", ["nersc", "ildg", "milc", "openqcd"])
def test_each_format_records_an_open_boundary(format, lqflow_cli, tmp_path):
    u = reference.random_field(0, (2, 2, 2, 4), 3)
    lqflow.write_gauge(tmp_path / "a", u, format, open_time=True)
    assert lqflow_cli("convert", tmp_path / "a", tmp_path / "b.npy")[0] == 0
    u[..., -1, -1, :, :] = 0
    assert_close(np.load(tmp_path / "b.npy"), u, 2e-7)


def test_frozen_chains_are_marked_in_the_text_and_in_the_json(lqflow_cli):
    job = "heatbath", *U1, "--lattice", "8x8", "--beta", 20, "--measure", "charge_squared"
    status, out, err = lqflow_cli(*job)
    assert status == 0
    assert "0 ± 0 (unreliable)" in out
    assert "charge_squared: the value never changed" in err
    assert any("charge hardly moved" in each for each in as_json(lqflow_cli, *job)["warnings"])


def test_one_bad_file_costs_only_itself(lqflow_cli, tmp_path):
    for k in range(3):
        lqflow.write_gauge(tmp_path / f"conf.{k}", reference.random_field(k, (2, 2), 1), "npy")
    (tmp_path / "conf.1").write_bytes((tmp_path / "conf.1").read_bytes()[:-1])
    status, out, err = lqflow_cli("measure", tmp_path, "--json")
    found = json.loads(out)
    assert (status, len(found["files"]), len(found["failed"])) == (2, 2, 1)
    assert "conf.1: its header claims" in err


def test_arrays_and_complex_observables_are_stored_and_resume(tmp_path):
    def slices(u):
        return lqflow.wilson_line(u, (1, 2, -1, -2))[..., 0, 0].mean(0)

    prior, options = lqflow.Heatbath("u1", 1.0, thermalisation=20), {"seed": 0, "batch": 4}
    options["observables"] = {"slices": slices, "loop": lqflow.polyakov_loop}
    lqflow.ensemble_run(prior, tmp_path, "4x4", 40, **options)
    found = lqflow.ensemble_run(prior, tmp_path, "4x4", 200, **options)
    assert_close(found["slices"].value.real.mean(), found["plaquette"].value)
    assert_agrees(found["slices"][2].real, reference.plaquette_2d(1, 1.0, 16), 0.03)
    assert_agrees(found["loop"].imag, 0, 0.05)
    del options["seed"]
    samples = lqflow.sample(KEY, plain_model(1.0, 1.1), "4x4", 200, **options)
    assert_agrees(samples.metropolis["slices"][1].real, reference.plaquette_2d(1, 1.1, 16), 0.04)
    assert "slices[3].imag, reweighted" in str(samples)
