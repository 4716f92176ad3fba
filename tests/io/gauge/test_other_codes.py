"""Files that other codes wrote, and the values that those codes recorded.

They are not part of the project. LQFLOW_GAUGE_FILES names their folder, with its expected.json.
"""

import json
import os
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest

import lqflow
from lqflow.io.gauge import links
from tests.helpers import assert_close

FOLDER = Path(os.getenv("LQFLOW_GAUGE_FILES", "."))
EXPECTED = json.loads((FOLDER / "expected.json").read_text()) if Path() != FOLDER else {}
pytestmark = pytest.mark.skipif(not EXPECTED, reason="LQFLOW_GAUGE_FILES is not set")


def read(name, **options):
    with warnings.catch_warnings(action="ignore", category=lqflow.GaugeFileWarning):
        return lqflow.read_gauge(FOLDER / name, **options)


@pytest.mark.parametrize("name", EXPECTED)
def test_each_file_has_its_recorded_observables(name):
    expected, bare = EXPECTED[name], "bare" in name
    with warnings.catch_warnings(record=True, action="always") as caught:
        u = lqflow.read_gauge(FOLDER / name, lattice=expected["lattice"] if bare else None)
    unchecked = bare or "foreign" in name or "old" in name
    assert ["no checksum" in str(each.message) for each in caught] == [True] * unchecked
    n = expected["colours"]
    assert u.shape == (*expected["lattice"], 4, n, n)
    assert_close(u @ u.conj().swapaxes(-1, -2) - np.eye(n), 0, 1e-13)
    rounded = any(word in name for word in ("f32", "milc", "qdpxx", "toolbox"))
    tolerance = 3e-7 if rounded else 1e-12
    assert_close(links.plaquette(u), expected["plaquette"], tolerance)
    assert_close(lqflow.link_trace(u), expected["link_trace"], tolerance)
    polyakov = [lqflow.polyakov_loop(u, axis) for axis in range(4)]
    assert_close(polyakov, np.array(expected["polyakov_xyzt"]) @ [1, 1j], tolerance)


def test_a_bare_file_asks_for_its_extents():
    with pytest.raises(lqflow.InputError, match="give the lattice and the group"):
        read("ildg_bare_su2_f64_4x4x4x4_latticeqcdjl.ildg")


def test_wilson_flow_is_that_of_milc():
    recorded = {
        0.0: (1.05787, 1.03094, 0.0955429),
        0.1: (0.790042, 0.76505, 0.0389772),
        0.2: (0.506125, 0.481396, 0.0166373),
        0.5: (0.152452, 0.125636, 0.00570391),
        0.9: (0.0585831, 0.0404036, 0.000886915),
    }

    @jax.jit
    def measure(u):
        energies = [lqflow.clover_energy(u, planes) for planes in ("temporal", "spatial")]
        return *energies, lqflow.topological_charge(u)

    u = read("milc_4x4x4x8.milc")
    for k in range(10):
        step = lqflow.wilson_flow(u, 0.1, step=0.1)
        if k / 10 in recorded:
            np.testing.assert_allclose(measure(u), recorded[k / 10], 1e-5, 1e-7)
            assert step.energy[0] == pytest.approx(sum(recorded[k / 10][:2]), 1e-5)
        u = step.u


def test_stout_smearing_is_that_of_milc():
    u = read("milc_old_4x4x4x4_instanton.milc")
    smear = jax.jit(lambda u: lqflow.stout_smear(u, 0.15))
    found = [3 * links.plaquette(np.asarray(v)) for v in (u, smear(u), smear(smear(u)))]
    assert_close(found, [2.973028, 2.975931, 2.977070], 1e-6)
    assert_close(jax.jit(lqflow.topological_charge)(u), 0.458697, 1e-6)


@pytest.mark.parametrize(
    ("name", "recorded", "tolerance"),
    [
        ("nersc_2row_f32be_4x4x4x4_szin.nersc", (0.0441657, 0.0323189), 1e-7),  # Chroma
        (
            "ildg_f64_4x4x4x8_pyquda_weak_field.lime",
            (0.9947985783413031, 0.9948096861920964),
            1e-13,
        ),
    ],
)
def test_spatial_and_temporal_plaquettes(name, recorded, tolerance):
    split = jax.jit(lambda u: [lqflow.plaquette(u, planes) for planes in ("spatial", "temporal")])
    assert_close(split(read(name)), recorded, tolerance)


def test_our_openqcd_writer_reproduces_their_bytes(tmp_path):
    name = "openqcd_f64le_t12_8x8x4_beta6.openqcd"
    lqflow.write_gauge(tmp_path / "copy", read(name), "openqcd")
    ours, theirs = (path.read_bytes() for path in (tmp_path / "copy", FOLDER / name))
    assert (ours[:16], ours[24:]) == (theirs[:16], theirs[24:])
    plaquettes = [np.frombuffer(data, "<f8", 1, 16) for data in (ours, theirs)]
    assert_close(*plaquettes, np.sqrt(6 * 3072) * 2.2e-16)  # what openQCD demands on import
