"""Which files make an ensemble, in which order and in which chains."""

import gzip
from pathlib import Path

import pytest

import lqflow
from lqflow.io.gauge.ensemble import read_ensemble
from lqflow.io.gauge.listing import chains_by_name, gauge_files
from tests import reference


def write(*paths):
    for path in paths:
        lqflow.write_gauge(path, reference.unit_field((2, 2), 1), "npy")


def test_files_come_in_the_order_of_their_numbers_and_once(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("conf.9", "conf.10", "conf.100", "conf.11.txt")
    Path("conf.12").touch()  # a damaged field stays in, and is refused when it is read
    Path("conf.9.gz").write_bytes(gzip.compress(Path("conf.9").read_bytes()))
    Path("latest").symlink_to("conf.100")
    with pytest.warns(lqflow.GaugeFileWarning, match="another name"):
        found = gauge_files(["conf.100", tmp_path / "conf.10", "."])
    assert [path.name for path in found] == [
        "conf.9",
        "conf.10",
        "conf.11.txt",
        "conf.12",
        "conf.100",
    ]


def test_side_files_are_skipped_with_a_note(tmp_path):
    write(tmp_path / "lat.1")
    (tmp_path / "rng.1").write_bytes(b"BEGIN_HEADER\nDATATYPE = SITMO\nEND_HEADER\n" + bytes(99))
    (tmp_path / "counter").write_text("2 2 conf.0001\n")
    (tmp_path / "state.bin").write_bytes(bytes(99))
    for name in "lat.1.info", "weights.csv", ".lock":
        (tmp_path / name).touch()
    with pytest.warns(lqflow.GaugeFileWarning, match="skipped 3 .*counter, rng.1, state.bin$"):
        assert gauge_files(tmp_path) == [tmp_path / "lat.1"]


@pytest.mark.parametrize(
    ("names", "chains"),
    [
        ("b6.0_r1n5 b6.0_r1n10 b6.0_r2n5 b6.0_r2n10", [0, 0, 1, 1]),
        ("c1_r1 c1_r2 c2_r1 c2_r2 c3_r1 c3_r2", [0, 1, 0, 1, 0, 1]),
        ("l44a.1 l44a.2 l44b.1 l44b.2", [0, 0, 1, 1]),
        ("a/conf.1 a/conf.2 b/conf.1 b/conf.2", [0, 0, 1, 1]),
        ("c_1_b6.0.lime c_2_b6.0.lime.gz c_3_b6.0.nersc", [0, 0, 0]),
        ("c_1_time17 c_2_time25 c_3_time31 c_4_time44", [0, 0, 0, 0]),
    ],
)
def test_names_show_the_chains(names, chains):
    assert chains_by_name([Path(name) for name in names.split()]) == chains


def test_a_flag_overrides_the_names(tmp_path):
    write(*(tmp_path / f"conf.{k}" for k in range(5)))
    assert read_ensemble(tmp_path, 2).chains == [0, 1, 0, 1, 0]
