"""With open boundaries, nothing depends on the links that close the time direction."""

import functools

import numpy as np
import pytest

import lqflow
from tests import reference
from tests.helpers import assert_close

U = reference.random_field(0, (2, 2, 2, 4), 2)


def flowed_energy(u, open_time):
    return lqflow.wilson_flow(u, 0.04, open_time=open_time).energy[-1]


def smeared_links(u, open_time):
    return lqflow.stout_smear(u, 0.1, 2, open_time=open_time)[..., :3, :, :]


@pytest.mark.parametrize(
    "function",
    [
        lqflow.plaquette,
        functools.partial(lqflow.wilson_loop, width=1, length=2),
        lqflow.link_trace,
        lqflow.clover_energy,
        lqflow.topological_charge,
        flowed_energy,
        smeared_links,
    ],
)
def test_the_closing_links_are_not_read(function):
    other = U.copy()
    other[..., -1, -1, :, :] = reference.random_links(1, (2, 2, 2), 2)
    assert_close(function(other, open_time=True), function(U, open_time=True))
    assert np.abs(function(other, open_time=False) - function(U, open_time=False)).max() > 1e-5


def test_the_plaquette_is_the_mean_of_the_uncut_ones():
    traces = [
        np.einsum("...ii", reference.line(U, (m, n, -m, -n)))
        .real[..., : 3 if n == 4 else 4]
        .ravel()
        for n in range(2, 5)
        for m in range(1, n)
    ]
    assert_close(lqflow.plaquette(U, open_time=True), np.concatenate(traces).mean() / 2)
    with pytest.raises(lqflow.InputError, match="no Polyakov loop"):
        lqflow.polyakov_loop(U, open_time=True)


def test_an_unstable_step_is_shortened_with_a_warning():
    smooth = lqflow.wilson_flow(U, 3.0, 0.1).u
    with pytest.warns(RuntimeWarning, match="step of 0.2 can be unstable"):
        found = lqflow.wilson_flow(smooth, 2.0, 0.2)
    assert_close(found.energy[-1], lqflow.wilson_flow(smooth, 2.0, 0.05).energy[-1], 1e-3)
    with pytest.raises(lqflow.InputError, match="too long"):
        lqflow.wilson_flow(U, 1e12)
