"""The examples and the Python code of the docs run as they are written."""

import re
import runpy
import subprocess
from pathlib import Path

import nbformat
import numpy as np
import pytest
import typer.main

import lqflow
from docs.tools import tutorials
from lqflow.cli.main import app
from lqflow.config.catalogue import presets, shipped_models
from lqflow.config.reading import read_config
from lqflow.config.values import Section
from tests import reference
from tests.helpers import assert_agrees, python, python_code, slow

ROOT = Path(__file__).parents[1]
API = ROOT / "docs" / "api.md"
PAGES = [ROOT / "README.md", *sorted({*(ROOT / "docs").glob("*.md")} - {API})]
SLOW_PAGES = {
    "actions",
    "correlators",
    "ensembles",
    "errors",
    "flows",
    "hybrid",
    "layers",
    "own",
    "quark-flows",
    "quarks",
    "topology",
    "training",
}


@pytest.fixture(autouse=True)
def usual_compiler(monkeypatch):
    monkeypatch.delenv("XLA_FLAGS", raising=False)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def test_the_quickstart_example_is_the_readmes_and_finds_log_z():
    script = ROOT / "examples" / "quickstart.py"
    (code,) = blocks(ROOT / "README.md", "python")
    assert script.read_text().endswith(code)
    result = python(script)
    assert (result.returncode, result.stderr) == (0, "")
    log_z, error = map(float, re.search(r"ln Z +(\S+) ± (\S+)", result.stdout).groups())
    assert abs(log_z - reference.STRONG_COUPLING[1.0][1] * 6 * 512) < 3.5 * error < 0.15


@pytest.mark.parametrize(
    "preset", sorted(presets().keys() - shipped_models().keys() | {"spectral-4d"})
)
@pytest.mark.slow
def test_each_preset_has_an_example_that_runs(preset, tmp_path, monkeypatch, capsys):
    """The flow is swapped for a small one: the presets' own are traced in test_config.py."""
    lattice = "2x2x2" if "3d" in preset else "2x2"
    small = [
        "flow={layers=[{smearing=0, mask={width=2}}]}",
        "target={group='u1', beta=0.05}",
        f"train={{lattice='{lattice}', steps=2, batch=2}}",
        "optimizer.learning_rate=1e-4",
        "prior={}",
    ]
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", ["example", *small])
    runpy.run_path(f"{ROOT}/examples/{preset.replace('-', '_')}.py")
    assert float(re.search(r"ESS +(\S+)", capsys.readouterr().out)[1]) > 0.8
    assert (tmp_path / "runs" / preset / "model.safetensors").exists()


def test_the_pmap_example_finds_log_z(capsys):
    runpy.run_path(f"{ROOT}/examples/own_pmap.py")
    log_z = re.search(r"ln Z (\S+) ± (\S+)", capsys.readouterr().out).groups()
    assert_agrees(lqflow.Estimate(*map(float, log_z)), reference.log_z_2d(1, 0.5, 16), 0.02)


@pytest.mark.slow
def test_the_freezing_example_finds_the_charge_where_the_heatbath_is_warned_of():
    result = python_code((ROOT / "examples" / "topological_freezing.py").read_text("utf-8"), 4000)
    assert (result.returncode, result.stderr) == (0, "")
    exact, _, heatbath, *others = result.stdout.splitlines()
    assert float(exact.split()[-1]) == pytest.approx(reference.charge_squared_2d(7, 256), abs=1e-4)
    assert "charge hardly moved" in heatbath
    assert len(others) == 3
    for line in others:
        found = lqflow.Estimate(*map(float, re.search(r"= (\S+) ± (\S+)", line).groups()))
        assert_agrees(found, float(exact.split()[-1]), 0.1)


@pytest.mark.slow
def test_the_shipped_shift_model_beats_plain_reweighting(tmp_path):
    result = python_code((ROOT / "examples" / "su3_4d_shift.py").read_text("utf-8"), cwd=tmp_path)
    assert (result.returncode, result.stderr) == (0, "")
    ours, plain = re.search(r"var\(log w\) +(\S+) ± \S+ +(\S+)", result.stdout).groups()
    assert float(ours) < float(plain) / 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "samples", "row", "expected"),
    [
        ("schwinger", 2000, "condensate, reweighted", 1.50918),
        ("qcd_4d", 128, "plaquette, reweighted", 0.060765),
        ("qcd_4d_shift", 24, "β, in the files", 5.6),
    ],
)
def test_the_examples_with_quarks_find_the_known_values(name, samples, row, expected, tmp_path):
    code = (ROOT / "examples" / f"{name}.py").read_text("utf-8")
    result = python_code(code, samples, cwd=tmp_path)
    assert result.returncode == 0
    found = re.search(rf"{row} +(\S+) ± (\S+)", result.stdout).groups()
    assert_agrees(lqflow.Estimate(*map(float, found)), expected, expected / 20)


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.sh")), ids=lambda p: p.name)
def test_launch_scripts_parse_and_use_real_flags(script):
    assert subprocess.run(["bash", "-n", script]).returncode == 0
    commands = re.findall(
        r"lqflow (train|sample|temper|apply) (.*)", script.read_text().replace("\\\n", "")
    )
    assert len(commands) == 2
    known = typer.main.get_command(app).commands
    for name, arguments in commands:
        assert set(re.findall(r" (--?[a-z-]+)", arguments)) <= {
            p.opts[0] for p in known[name].params
        }


@pytest.mark.parametrize(
    "page",
    [slow(p) if p.stem in SLOW_PAGES else p for p in PAGES[1:] if blocks(p, "python")],
    ids=lambda p: p.name,
)
def test_python_in_the_docs_runs(page, tmp_path):
    result = python_code("\n".join(blocks(page, "python")), cwd=tmp_path)
    assert (result.returncode, result.stderr) == (0, "")


@pytest.mark.parametrize("page", tutorials.PAGES, ids=lambda p: p.stem)
def test_each_notebook_is_its_tutorial(page):
    assert nbformat.read(page.with_suffix(".ipynb"), 4) == tutorials.notebook(page)


@pytest.mark.parametrize("page", tutorials.PAGES, ids=lambda p: p.stem)
@pytest.mark.slow
def test_each_tutorial_runs_and_prints_the_estimates_on_its_page(page):
    shown = [each for cell in tutorials.outputs(tutorials.notebook(page)) for each in cell]
    # Chains differ between machines, and a sound one is warned of now and then.
    complaints = [each.text for each in shown if each.get("name") == "stderr"]
    assert [text for text in complaints if "StatisticsWarning" not in text] == []
    texts = "".join(each.get("text", "") for each in shown), "".join(blocks(page, "text"))
    now, then = (np.array(re.findall(r"(-?[\d.]+) ± ([\d.]+)", text), float) for text in texts)
    assert now.shape == then.shape != (0,)
    # Training amplifies rounding, so a flow's own quality moves a little between machines.
    assert (abs(now - then)[:, 0] < 5 * np.hypot(now, then)[:, 1] + 0.03).all()


@pytest.mark.parametrize("text", [text for page in PAGES for text in blocks(page, "toml")])
def test_configs_in_the_docs_build(text, tmp_path):
    (tmp_path / "c.toml").write_text(text)
    assert read_config(tmp_path / "c.toml").build_flow().depth > 0


def test_every_config_key_and_public_name_is_documented():
    def sections(kind):
        return [kind, *(each for child in kind.__subclasses__() for each in sections(child))]

    keys = {key for section in sections(Section) for key in section.model_fields}
    config_page = (ROOT / "docs" / "config.md").read_text("utf-8")
    assert [key for key in keys if not re.search(rf"[`\[.]{key}[`\].]", config_page)] == []
    manual = "".join(page.read_text("utf-8") for page in PAGES)
    assert [name for name in lqflow.__all__ if not re.search(rf"[`.]{name}\b", manual)] == []


def test_the_api_reference_lists_each_public_name_once_with_its_summary():
    rows = re.findall(r"^\| `(\w+)` \| (.*) \|$", API.read_text("utf-8"), re.M)
    docstrings = {name: getattr(lqflow, name).__doc__ or f"{name}(" for name in lqflow.__all__}
    assert [name for name, text in docstrings.items() if text.startswith(f"{name}(")] == []
    summaries = {name: " ".join(text.split("\n\n")[0].split()) for name, text in docstrings.items()}
    assert sorted(rows) == sorted((k, text.replace("|", r"\|")) for k, text in summaries.items())


def test_links_between_pages_lead_somewhere():
    links = [
        (p, link)
        for p in [*PAGES, *tutorials.PAGES, ROOT / "examples" / "README.md"]
        for link in re.findall(r"\]\((?!http)([^)#]+)", p.read_text("utf-8"))
    ]
    assert links
    assert [link for page, link in links if not (page.parent / link).exists()] == []


def test_importing_everything_changes_no_jax_setting():
    code = """
import jax
before = dict(jax.config.values)
from lqflow import *
print({name: value for name, value in before.items() if jax.config.values[name] != value})
"""
    assert python("-c", code).stdout == "{}\n"
