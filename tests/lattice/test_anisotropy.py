"""Anisotropic actions against plain sums, and in the samplers against an exact solution."""

from dataclasses import dataclass

import jax
import numpy as np
import pytest

import lqflow
from lqflow.lattice.action import action_difference, couplings_of
from lqflow.lattice.interpolation import Interpolation
from tests import reference
from tests.helpers import KEY, assert_agrees, assert_close, slow

U = reference.random_field(0, (3, 3, 4), 2)


def plain(u, action):
    u = u.copy()
    if action.defect:
        u[: action.defect.size, : action.defect.size, -1, -1] *= action.defect.coupling
    return reference.gauge_action(u, action.beta, action.c1, action.open_time, action.anisotropy)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (lqflow.Wilson(2.0, anisotropy=3.0), lqflow.Wilson(2.1)),
        (lqflow.Iwasaki(2.0, anisotropy=2.0, open_time=True), lqflow.Wilson(1.0, anisotropy=0.7)),
        slow(lqflow.Wilson(2, anisotropy=2, defect=lqflow.Defect(2, 0.3)), lqflow.Symanzik(1)),
    ],
)
def test_values_forces_differences_and_mixtures(first, second):
    omega = 1e-5 * reference.to_algebra(reference.random_field(1, (3, 3, 4), 2))
    change = (plain(U + omega @ U, first) - plain(U - omega @ U, first)) / 2
    assert_close(first(U), plain(U, first))
    assert_close((lqflow.field_gradient(first, U).conj() * omega).real.sum(), change, 1e-11)
    assert_close(action_difference(first, U, second, U), plain(U, first) - plain(U, second))
    v = reference.random_field(2, (3, 3, 4), 2)
    assert_close(action_difference(second, v, first, U), plain(v, second) - plain(U, first))


def test_sums_and_interpolations_keep_both_couplings():
    first, last = lqflow.Wilson(2.0, anisotropy=3.0), lqflow.Symanzik(1.0, anisotropy=0.5)
    assert_close(couplings_of(first + last)(U), plain(U, first) + plain(U, last))
    between = jax.jit(lambda fraction: Interpolation(first, last).at(fraction)(U))(0.25)
    assert_close(between, 0.75 * plain(U, first) + 0.25 * plain(U, last))


@pytest.mark.slow
def test_the_heatbath_and_hmc_agree_on_each_kind_of_plane():
    heatbath = lqflow.Heatbath("su2", 2.0, anisotropy=2.0)
    hmc = lqflow.MarkovChains("su2", lqflow.HMC(heatbath.action))
    observables = {"spatial": lambda u: lqflow.plaquette(u, "spatial")}
    first, second = (
        lqflow.sample_prior(KEY, prior, "2x2x4", 4000, observables=observables)
        for prior in (heatbath, hmc)
    )
    for name in "spatial", "plaquette":
        assert_agrees(first[name] - second[name], 0, 0.005)
    assert first["spatial"].value < first["plaquette"].value - 0.1


def test_a_stochastic_flow_in_the_anisotropy_has_the_exact_log_z_at_every_level():
    """In two dimensions all plaquettes are temporal, and have the coupling βξ."""
    flow = lqflow.StochasticFlow(None, 8, schedule=[0, 0.7, 1])
    model = lqflow.Model(flow, (), lqflow.Heatbath("u1", 1.0), lqflow.Wilson(1.0, anisotropy=1.6))
    found = lqflow.sample(KEY, model, "4x4", 2000)
    assert_close(found.fractions[[0, 4, 8]], [0, 0.7, 1])
    exact = np.array([reference.log_z_2d(1, 1 + 0.6 * each, 16) for each in found.fractions])
    for level in range(1, 9):
        assert_agrees(found.log_z_by_level[level], exact[level] - exact[0], 0.02)
    assert found.log_z_by_level.value[0] == 0
    assert_close(found.log_z_by_level.value[-1], found.log_z.value)
    assert_close(found.log_z_by_level.error[-1], found.log_z.error)


def test_a_subclass_applies_its_own_anisotropy_only_once():
    @dataclass(frozen=True)
    class Own(lqflow.Wilson):
        anisotropy: float = 0.0

        def __call__(self, u):
            return super().__call__(u) + self.anisotropy

    assert_close(Own(2.0, 3.0)(U), reference.wilson_action(U, 2.0) + 3)


@pytest.mark.parametrize("value", [0, -1, float("nan")])
def test_an_anisotropy_is_positive(value):
    with pytest.raises(lqflow.InputError, match="anisotropy is a positive number"):
        lqflow.Heatbath("su2", 1.0, anisotropy=value)
