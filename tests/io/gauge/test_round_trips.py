import errno
import re
import tracemalloc
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lqflow
from tests import reference
from tests.helpers import assert_close, python

FORMATS = ["nersc", "ildg", "scidac", "milc", "openqcd", "npy"]
FIELD = reference.random_field(0, (2, 4, 2, 6), 3)
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=60)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("gauge")
    for format in FORMATS:
        lqflow.write_gauge(folder / f"whole.{format}", FIELD)
    return folder


@seeded
@given(format=st.sampled_from(FORMATS), single=st.booleans(), data=st.data())
def test_what_is_written_is_read_back(folder, format, single, data):
    dims = data.draw(st.integers(2, 5)) if format == "npy" else 4
    extents = st.sampled_from([2, 4] if format == "openqcd" else [1, 2, 3])
    n = 3 if format in ("milc", "openqcd") else data.draw(st.integers(2 - (format == "npy"), 5))
    u = reference.random_field(
        data.draw(st.integers(0, 99)), data.draw(st.tuples(*[extents] * dims)), n
    )
    lqflow.write_gauge(folder / "misleading.name", u.astype("c8") if single else u, format)
    with warnings.catch_warnings(action="error"):
        found = lqflow.read_gauge(folder / "misleading.name")
    assert found.dtype == np.complex128
    assert_close(found, u, 3e-7 if single or format == "milc" else 0)
    assert_close(found @ reference.dagger(found) - np.eye(n), 0, 1e-14)


@settings(seeded, max_examples=400)
@given(format=st.sampled_from(FORMATS), data=st.data())
def test_damage_is_refused_by_name_or_leaves_the_field_as_it_was(folder, format, data):
    damaged = bytearray((folder / f"whole.{format}").read_bytes())
    at = data.draw(st.integers(0, 900) | st.integers(0, len(damaged) - 1))
    removed = data.draw(st.sampled_from([0, 1, 1, 1, 8, len(damaged)]))
    damaged[at : at + removed] = data.draw(
        st.binary(min_size=removed == 0, max_size=removed % 9 or 1)
    )
    (folder / "damaged").write_bytes(damaged)
    try:
        with warnings.catch_warnings(action="ignore", category=lqflow.GaugeFileWarning):
            found = lqflow.read_gauge(folder / "damaged")
    except lqflow.InputError as error:
        found, message = None, str(error)
    if found is None:
        assert re.fullmatch(rf"cannot read {folder / 'damaged'}: .{{10,}}", message)
    else:  # without a checksum, the last digits of a number can change unseen
        assert_close(found, FIELD, 1e-4 if format in ("npy", "openqcd") else 2e-7)


def test_latqcdtools_reads_our_nersc(tmp_path):
    lqflow.write_gauge(tmp_path / "conf.nersc", u := reference.random_field(1, (2, 2, 2, 4), 3))
    # In a process of its own, since importing it changes NumPy's error handling.
    code = """
import numpy as np
from latqcdtools.interfaces.confReader import NERSCReader
np.save("theirs.npy", np.array(NERSCReader(Ns=2, Nt=4, nproc=1).readConf("conf.nersc").field))
"""
    result = python("-c", code, cwd=tmp_path)
    assert result.returncode == 0, result.stdout + result.stderr
    assert_close(np.load(tmp_path / "theirs.npy").transpose(3, 2, 1, 0, 4, 5, 6), u, 1e-14)


def test_nersc_is_written_as_strict_readers_want_it(folder):
    header = (folder / "whole.nersc").read_bytes().split(b"END_HEADER\n")[0].decode()
    lines = dict(re.fullmatch(r"(\w+) = (\S+)", line).groups() for line in header.split("\n")[1:-1])
    assert (lines["DATATYPE"], lines["FLOATING_POINT"]) == ("4D_SU3_GAUGE_3x3", "IEEE64BIG")
    assert int(lines["SEQUENCE_NUMBER"]) == 1
    assert_close(float(lines["PLAQUETTE"]), reference.wilson_action(FIELD, -1) / 576, 1e-14)


@pytest.mark.parametrize("format", FORMATS)
def test_reading_takes_little_more_memory_than_the_field(format, tmp_path):
    u = np.tile(FIELD[:, :, :, :4], (2, 1, 2, 8, 1, 1, 1))
    lqflow.write_gauge(tmp_path / "conf", u, format)
    tracemalloc.start()
    lqflow.read_gauge(tmp_path / "conf")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert u.nbytes < peak < 1.6 * u.nbytes


@pytest.mark.parametrize(
    ("u", "format", "message"),
    [
        (FIELD, "hdf5", "format is one of"),
        (FIELD, None, "format is one of"),
        (FIELD[None], "npy", "not a batch"),
        (FIELD.real, "npy", "complex"),
        (FIELD * 1.01, "nersc", "outside SU"),
        (FIELD * 1j, "nersc", "outside SU"),
        (FIELD * np.nan, "npy", "outside SU"),
        (FIELD[:1], "openqcd", "even extents"),
        (reference.unit_field((2, 2, 2, 2), 2), "milc", r"only SU\(3\)"),
        (reference.unit_field((2, 2), 3), "ildg", "four dimensions"),
    ],
)
def test_writers_are_strict(u, format, message, tmp_path):
    with pytest.raises(lqflow.InputError, match=message):
        lqflow.write_gauge(tmp_path / "conf", u, format)
    assert not list(tmp_path.iterdir())


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    (tmp_path / "conf.milc").write_text("old")
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match=r"No space left.*conf\.milc"):
        lqflow.write_gauge(tmp_path / "conf.milc", FIELD)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
