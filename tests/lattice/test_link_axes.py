"""A field that has lost the links of one direction is refused, and a true batch is not."""

import jax.numpy as jnp
import numpy as np
import pytest

import lqflow
from tests import reference
from tests.helpers import KEY, assert_close


def smooth(seed, lattice, n):
    """Rough enough to have a plaquette of about a half, and in a random gauge."""
    u = reference.random_field(seed, lattice, n)
    for _ in range(3):
        u = reference.stout(u, np.ones(u.shape[:-2], bool), 0.12 * min(n, 2))
    return u


@pytest.mark.parametrize(("lattice", "n"), [((4, 4, 4, 4), 3), ((6, 6, 8), 2), ((8, 8, 8), 1)])
@pytest.mark.parametrize(
    "function",
    [
        lqflow.plaquette,
        lqflow.polyakov_loop,
        lqflow.Wilson(1.0),
        lambda u: lqflow.ape_smear(u, 0.5),
        lambda u: lqflow.stout_smear(u, 0.1),
    ],
)
def test_spatial_links_on_the_whole_lattice_are_refused(lattice, n, function):
    with pytest.raises(lqflow.InputError, match="time_slices"):
        function(smooth(0, lattice, n)[..., :-1, :, :])


def test_true_batches_pass():
    u = smooth(0, (4, 4, 4), 2)
    assert_close(lqflow.plaquette(lqflow.time_slices(u)).mean(), lqflow.plaquette(u, "spatial"))
    x, _ = np.indices((4, 4))
    flux = np.stack([np.ones((4, 4)), 1j**x], -1)[..., None, None]
    rough = reference.random_field(0, (4, 4), 1)
    axial = np.stack([np.ones_like(rough[..., 0, :, :]), rough[..., 1, :, :]], -3)
    for field in flux, rough, axial:
        batch = np.stack([field] * 4)
        assert_close(lqflow.plaquette(batch), float(lqflow.plaquette(field)))


def test_an_observable_that_drops_links_is_refused_within_a_sampler():
    def run(function):
        return lqflow.sample_prior(KEY, lqflow.Haar("u1"), "6x6x6", 16, observables={"p": function})

    with pytest.raises(lqflow.InputError, match="time_slices"):
        run(lambda u: lqflow.plaquette(u[..., :2, :, :]))
    own = run(lambda u: lqflow.plaquette(jnp.moveaxis(u[..., :2, :, :], 2, 0)))
    assert own["p"].value.shape == (6,)
