"""No change to a valid file gives a traceback, a hang, or other links without a warning."""

import gzip
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lqflow
from tests import reference
from tests.io.gauge.test_quirks import hirep

U = reference.random_field(0, (2, 2, 2, 2), 3)
FORMATS = ["nersc", "ildg", "scidac", "milc", "openqcd", "npy", "hirep", "gzip"]


@pytest.fixture(scope="module", params=FORMATS)
def valid(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("mutations") / "conf"
    lqflow.write_gauge(path, U, request.param if request.param in FORMATS[:6] else "nersc")
    others = {"hirep": hirep(U), "gzip": gzip.compress(path.read_bytes(), mtime=0)}
    return path, others.get(request.param, path.read_bytes())


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(data=st.data())
def test_a_changed_file_is_refused_flagged_or_the_same(valid, data):
    path, whole = valid
    near_an_end = st.integers(0, 1300) | st.integers(len(whole) - 400, len(whole))
    place = data.draw(near_an_end | st.integers(0, len(whole)))
    new = data.draw(st.binary(max_size=4) | st.text("0123456789-.", max_size=3).map(str.encode))
    removed = data.draw(st.sampled_from([len(new), len(new), 0, 1, len(whole)]))
    path.write_bytes(whole[:place] + new + whole[place + removed :])
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            found = lqflow.read_gauge(path)
        except lqflow.InputError:
            return
    assert {each.category for each in caught} <= {lqflow.GaugeFileWarning}
    if not caught:
        single = whole[20:27] == b"written"
        np.testing.assert_allclose(found, U, rtol=0, atol=2e-7 if single else 1e-9)
