import shutil
import warnings
from dataclasses import replace
from pathlib import Path

import pytest

import lqflow
from lqflow.io.gauge.listing import gauge_files
from tests import reference
from tests.helpers import KEY, TINY_RUN, assert_agrees, assert_close

SHIFT = [*TINY_RUN, "target.beta=1.1", "prior={beta=1.0}", "train.steps=80", "train.batch=8"]


@pytest.fixture(scope="module")
def ensemble(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ensemble")
    lqflow.ensemble_run(lqflow.Heatbath("u1", 1.0, thermalisation=20), folder, "4x4", 400, seed=0)
    return folder


@pytest.fixture(scope="module")
def model(ensemble, tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    files = shutil.copytree(ensemble, folder / "files")
    lqflow.train_run(
        "su3-4d", folder, [*SHIFT, f"prior.files={files}", "optimizer.learning_rate=0.003"]
    )
    shutil.rmtree(files)  # a model opens without the files that it was trained on
    return lqflow.load(folder)


def test_flowed_files_give_the_exact_target_and_derivative(model, ensemble, tmp_path):
    with warnings.catch_warnings(action="error", category=lqflow.StatisticsWarning):
        found = lqflow.apply_run(model, ensemble, tmp_path)
    before, after = (reference.plaquette_2d(1, beta, 16) for beta in (1.0, 1.1))
    log_z = reference.log_z_2d(1, 1.1, 16) - reference.log_z_2d(1, 1.0, 16)
    assert_agrees(found.log_z, log_z, 0.005)
    assert_agrees(found.log_z_without_flow, log_z, 0.02)
    assert_agrees(found.original["plaquette"], before, 0.015)
    assert_agrees(found.reweighted["plaquette"], after, 0.015)
    assert_agrees(found.derivative["plaquette"], (after - before) / 0.1, 0.012)
    assert_agrees(found.derivative_without_flow["plaquette"], (after - before) / 0.1, 0.05)
    assert found.log_weight_variance.value < found.log_weight_variance_without_flow.value / 5
    assert "plaquette, d/dβ" in str(found)

    u, flowed = (lqflow.read_gauge(gauge_files(folder)[7]) for folder in (ensemble, tmp_path))
    moved, log_det = model.flow.forward(model.params, u)
    assert_close(flowed, moved)
    work = reference.wilson_action(u, 1.0) - reference.wilson_action(flowed, 1.1) + log_det
    assert_close(found.log_weights[7], work)


@pytest.mark.slow
def test_a_stochastic_flow_carries_files_far(ensemble, tmp_path):
    prior, target = lqflow.Heatbath("u1", 1.0), lqflow.Wilson(2.0)
    found = lqflow.apply_run(
        lqflow.Model(lqflow.StochasticFlow(None, 16), (), prior, target),
        ensemble,
        tmp_path,
        format="none",
    )
    assert_agrees(
        found.log_z, reference.log_z_2d(1, 2.0, 16) - reference.log_z_2d(1, 1.0, 16), 0.05
    )


def test_a_job_takes_in_new_files_and_refuses_other_ones(model, ensemble, tmp_path):
    files = gauge_files(ensemble)
    first = lqflow.apply_run(model, files[:5], tmp_path)
    stamps, seen = [path.stat().st_mtime_ns for path in gauge_files(tmp_path)], []
    more = lqflow.apply_run(model, files[8::-1], tmp_path, progress=seen.append)
    assert (seen, more.log_weights[:5].tolist()) == ([7, 9], first.log_weights.tolist())
    assert [path.stat().st_mtime_ns for path in gauge_files(tmp_path)[:5]] == stamps
    with pytest.raises(lqflow.InputError, match="other files"):
        lqflow.apply_run(model, files[1:], tmp_path)
    with pytest.raises(lqflow.InputError, match="twice"):
        lqflow.apply_run(model, [files[0], files[0]], tmp_path)


def test_a_job_goes_on_once_a_damaged_file_is_taken_out(model, ensemble, tmp_path):
    files = [Path(shutil.copy(path, tmp_path)) for path in gauge_files(ensemble)[:7]]
    files[4].write_bytes(files[4].read_bytes()[:-1])
    with pytest.raises(lqflow.InputError, match=f"{files[4].name}.*truncated"):
        lqflow.apply_run(model, tmp_path, tmp_path / "out")
    files[4].unlink()
    seen = []
    assert lqflow.apply_run(model, tmp_path, tmp_path / "out", progress=seen.append).n == 6
    assert seen == [6]


def test_files_from_another_coupling_draw_a_warning(model, ensemble, tmp_path):
    model = replace(model, prior=lqflow.Heatbath("u1", 2.0), action=lqflow.Wilson(2.1))
    with pytest.warns(lqflow.StatisticsWarning, match="does not fit the model's prior"):
        lqflow.apply_run(model, gauge_files(ensemble)[:20], tmp_path, format="none")


def test_files_are_taken_in_the_order_of_their_numbers(tmp_path):
    for name in "conf.10", "conf.9", "conf.100", "conf.9.info", "weights.csv", ".lock":
        (tmp_path / name).touch()
    lqflow.write_gauge(tmp_path / "conf.11.txt", reference.unit_field((2, 2), 1), "npy")
    names = [path.name for path in gauge_files(tmp_path)]
    assert names == ["conf.9", "conf.10", "conf.11.txt", "conf.100"]


def test_the_free_links_of_an_open_boundary_are_drawn_afresh(tmp_path):
    for k in range(2):
        lqflow.write_gauge(tmp_path / f"{k}.npy", reference.unit_field((64, 2), 1))
    prior = lqflow.GaugeFiles("u1", lqflow.Wilson(1.0, open_time=True), tmp_path)
    found = lqflow.sample_prior(KEY, prior, "64x2", 2)
    assert found["plaquette"].value == pytest.approx(0.5, abs=0.1)
    with pytest.raises(lqflow.InputError, match="holds 2 fields"):
        lqflow.sample_prior(KEY, prior, "64x2", 3)
