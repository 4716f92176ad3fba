"""A user's own layer, network, potential and action, from the command line."""

import json
import sys

import pytest

import lqflow
from tests import reference
from tests.helpers import OWN_CONFIG, OWN_MODULE, python

TRAIN = "train", "own.toml", "--out", "run"
MODULE = "--module", "mine.py"


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("own")
    (folder / "mine.py").write_text(OWN_MODULE)
    (folder / "own.toml").write_text(OWN_CONFIG)
    lqflow.train_run(folder / "own.toml", folder / "run", modules=[folder / "mine.py"])
    return folder


@pytest.fixture
def here(trained, monkeypatch):
    monkeypatch.chdir(trained)
    return trained


def test_the_model_resumes_and_is_sampled_applied_and_reported(here, lqflow_cli):
    def run(*arguments):
        status, out, err = lqflow_cli(*arguments, "--json")
        assert status == 0, err
        return json.loads(out)

    assert run(*TRAIN, *MODULE)["resumed_from"] == 30
    exact = reference.log_z_2d(1, 0.6, 16) - reference.log_z_2d(1, 0.5, 16)
    sampled = run("sample", "run", *MODULE, "-n", 400, "--seed", 0)
    assert abs(sampled["log_z"] - exact) < 3.5 * sampled["log_z_error"] < 0.03

    theory = "--group", "u1", "--lattice", "4x4", "--beta", 0.5
    run("heatbath", *theory, "--save", "files", "--seed", 0)
    applied = run("apply", "run", "files", "--out", "flowed", *MODULE)
    assert abs(applied["log_z"] - exact) < 3.5 * applied["log_z_error"] < 0.06
    assert applied["log_weight_variance"] < applied["log_weight_variance_without_flow"] / 3

    run("report", "run", *MODULE, "-n", 400, "--seed", 0)
    assert "to scaled(factor=2, beta=0.3)" in (here / "run/report.html").read_text("utf-8")


def test_a_stored_file_never_causes_an_import(here):
    (here / "imported").unlink(missing_ok=True)
    for command in TRAIN, ("sample", "run"):
        result = python("-m", "lqflow", *command)
        assert (result.returncode, "with --module" in result.stderr) == (2, True)
    assert not (here / "imported").exists()
    result = python("-m", "lqflow", "sample", "run", "--module", "mine", "--lattice", "3x3")
    assert "multiples of" in result.stderr
    assert (here / "imported").exists()


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("flow.layers.0.custom=Stoat", "did you mean 'Stout'"),
        ("flow.layers.0.custom=scaled", "derives from Layer"),
        ("flow.layers.0.custom=Unfinished", "lacks the methods init, read, step"),
        ("flow.layers.0.custom=WithArray", "could not be opened again"),
        ("flow.layers.0.options.sacle=1", "do not fit Stout.*'sacle'"),
        ("flow.layers.1.potential=Stout", "must be an lqflow.Potential"),
        ("flow.context.custom=Stout", "derives from Module"),
        ("flow.context.kernel=5", "kernel does not go with custom"),
        ("target.custom=system", "define no system"),
        ("target.c1=0.1", "c1 does not go with custom"),
        ("target.options={}", "missing a required argument: 'factor'"),
        ("prior.options={a=1}", "options go with custom"),
    ],
)
def test_mistakes_in_the_config_are_named(override, message, here):
    with pytest.raises(lqflow.InputError, match=message):
        lqflow.train_run("own.toml", "new", [override], modules="mine.py")
    assert not (here / "new").exists()


@pytest.mark.parametrize(
    ("text", "message"),
    [(None, "no such file"), ("\n1 / 0", "ZeroDivisionError: division by zero (line 2)")],
)
def test_a_module_that_does_not_import_is_named(text, message, tmp_path, lqflow_cli):
    if text:
        (tmp_path / "random.py").write_text(text)
    status, _, err = lqflow_cli("sample", "su3-4d", "--module", tmp_path / "random.py")
    assert (status, message in err, err.count("\n")) == (2, True, 1)
    assert hasattr(sys.modules["random"], "shuffle")


def test_a_sample_job_refuses_other_options_of_ones_own_part(here):
    model = lqflow.load("run", modules="mine.py")
    lqflow.sample_run(model, "samples", n=400, format="none")
    model.action.keywords["factor"] = 3
    with pytest.raises(lqflow.InputError, match="differs in action"):
        lqflow.sample_run(model, "samples", n=800, format="none")


def test_any_c1_reaches_the_chains(lqflow_cli):
    def plaquette(*arguments):
        theory = "--group", "u1", "--lattice", "4x4", "--beta", 0.1, "--c1", -1.4088
        found = json.loads(lqflow_cli(*arguments, *theory, "-n", 2000, "--seed", 0, "--json")[1])
        return found["plaquette"], found["plaquette_error"]

    (a, error), (b, other) = plaquette("heatbath"), plaquette("hmc")
    assert abs(a - b) < 3.5 * (error**2 + other**2) ** 0.5 < 0.03
    assert a > 0.3  # Wilson's action would give 0.05
