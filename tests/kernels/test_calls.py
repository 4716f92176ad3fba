"""What all native kernels share: checks on their buffers, and threads."""

import collections
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lqflow
from lqflow.kernels import dispatch
from lqflow.kernels.matrices import unitarise
from lqflow.kernels.planar import to_planar
from lqflow.kernels.smearing import TERMS, smearing_step
from lqflow.lattice.action import couplings_of
from lqflow.mcmc.heatbath import sweeps
from lqflow.runtime import devices
from tests import reference
from tests.helpers import KEY, random_params
from tests.kernels.compare import native

Call = collections.namedtuple("Call", "name plan inputs outputs")
MASK = lqflow.LinkMask(2, width=2)
POTENTIAL = lqflow.Potential([(1, 2, -1, -2)], lambda c, traces: c[0] * traces[0].real, size=1)
FLOW = lqflow.Chain(
    [
        lqflow.Stack(lqflow.Staple(MASK)),
        lqflow.Spectral(MASK, "su3"),
        lqflow.GradientResidual(MASK, POTENTIAL),
    ]
)


def every_kernel(params, lattice):
    u = lqflow.Group("su3").haar(KEY, (*lattice, 2))
    flowed, pull = jax.vjp(lambda *both: FLOW.watch(*both)[:2], params, u)
    cooled = unitarise(lqflow.stout_smear(u, 0.1))
    heated = sweeps(KEY, u, couplings_of(lqflow.Wilson(2.0)), 1, 1)
    links = to_planar(u.reshape(2, -1, 3, 3))
    smeared, back = jax.vjp(smearing_step, links, links, jnp.full((2, TERMS), 0.1))
    force = lqflow.field_gradient(lqflow.plaquette, u)
    spinor = lqflow.WilsonDirac(0.1)(u, u[..., 0, :])
    return flowed, pull(flowed), cooled, heated, force, back(smeared), spinor


@pytest.fixture(scope="module")
def calls():
    """A valid call of each kernel, with zeros for its inputs."""
    found = {}
    call = dispatch.call

    def record(name, plan, inputs, outputs, in_place=None):
        zeros = [np.zeros(a.shape, a.dtype) for a in inputs]
        shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in outputs]
        found[name] = Call(name, [int(k) for k in plan], zeros, shapes)
        return call(name, plan, inputs, outputs, in_place)

    # No other test asks for seven threads, so no kernel reuses an earlier trace.
    threads = mock.patch.object(devices, "cores_per_device", return_value=7)
    with native(), threads, mock.patch.object(dispatch, "call", record):
        jax.eval_shape(lambda params: every_kernel(params, (2, 2)), random_params(FLOW, 0.05))
    assert len(found) == 24
    # A kernel that holds images in its lanes needs sites that have such.
    found["gradient_flow"].inputs[0][:] = np.indices((1, 2, 2)).reshape(3, -1)
    return found


def run(call):
    with native():
        return jax.block_until_ready(
            jax.jit(lambda a: dispatch.call(*call._replace(inputs=a)))(call.inputs)
        )


def assert_refused(call, cause):
    with pytest.raises(
        jax.errors.JaxRuntimeError, match=f"lqflow's kernel {call.name}: .*({cause})"
    ):
        run(call)


def replaced(items, k, item):
    return [*items[:k], item, *items[k + 1 :]]


def test_each_buffer_of_each_kernel_is_checked(calls):
    for call in calls.values():
        run(call)
        for k, a in enumerate(call.inputs):
            wrong = np.zeros(a.size + 101, a.dtype)
            assert_refused(call._replace(inputs=replaced(call.inputs, k, wrong)), "wrong size")
        for k, a in enumerate(call.outputs):
            wrong = jax.ShapeDtypeStruct((a.size + 101,), a.dtype)
            assert_refused(call._replace(outputs=replaced(call.outputs, k, wrong)), "wrong size")
        wrong = np.zeros(call.inputs[-1].shape, np.int8)
        assert_refused(call._replace(inputs=[*call.inputs[:-1], wrong]), "wrong type")
        assert_refused(call._replace(inputs=[*call.inputs, wrong]), "too many")
        if call.plan:
            assert_refused(call._replace(plan=call.plan[:-1]), "too short|out of range")


@pytest.mark.parametrize("coordinate", [-1, 2])
def test_a_site_outside_the_lattice_is_refused(calls, coordinate):
    for name in "line_sums", "line_sums_pullback", "put_links", "heatbath":
        sites, *rest = calls[name].inputs
        outside = jnp.asarray(sites).at[-1, -1].set(coordinate)
        assert_refused(calls[name]._replace(inputs=[outside, *rest]), "outside the lattice")


@pytest.mark.parametrize("number", [-2, 1 << 23])
def test_a_table_of_lanes_that_leaves_the_lattice_is_refused(calls, number):
    for name, k in ("to_lanes", 0), ("from_lanes", 0), ("hopping", 0), ("hopping", 1):
        call = calls[name]
        wrong = jnp.asarray(call.inputs[k]).at[-1].set(number)
        assert_refused(
            call._replace(inputs=replaced(call.inputs, k, wrong)), "outside|out of range"
        )


@pytest.mark.parametrize("number", [-1, 1 << 23])
def test_a_circuit_that_leaves_its_registers_or_its_terms_is_refused(calls, number):
    call = calls["circuit"]
    for k in range(3):
        wrong = jnp.asarray(call.inputs[k]).at[-1].set(number)
        assert_refused(call._replace(inputs=replaced(call.inputs, k, wrong)), "out of range")


@pytest.mark.slow
def test_a_plan_with_any_number_changed_runs_or_is_refused(calls):
    """Under the sanitizers, this shows that no plan leads outside a buffer."""
    rng = np.random.default_rng(0)
    refusals = []
    for call in 40 * [call for call in calls.values() if call.plan]:
        k = rng.integers(len(call.plan))
        number = rng.choice([-1, 0, 1, call.plan[k] - 1, call.plan[k] + 1, 2**31 - 1])
        try:
            run(call._replace(plan=replaced(call.plan, k, number)))
        except jax.errors.JaxRuntimeError as error:
            refusals.append(str(error))
    assert 400 < len(refusals) < 820
    assert [text for text in refusals if "lqflow's kernel" not in text] == []


def test_results_do_not_depend_on_the_number_of_threads():
    params = random_params(FLOW, 0.02)
    results = []
    for threads in 1, 5:
        with native(), mock.patch.object(devices, "cores_per_device", return_value=threads):
            lowered = jax.jit(lambda params: every_kernel(params, (128, 130))).lower(params)
        assert f"threads = {threads} " in lowered.as_text()
        results.append(lowered.compile()(params))
    jax.tree.map(np.testing.assert_array_equal, *results)
    u = np.asarray(results[0][0][0])
    np.testing.assert_allclose(u @ reference.dagger(u) - np.eye(3), 0, atol=1e-12)
