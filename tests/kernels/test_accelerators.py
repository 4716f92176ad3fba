"""What can be shown of GPUs and TPUs without one: the programs lower, and keep their digits."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import PartitionSpec

import lqflow
from lqflow.kernels import jacobian
from lqflow.kernels.carried import as_carried, as_field
from lqflow.kernels.frames import Move, reframe
from lqflow.kernels.jacobian import log_det_and_inverse
from lqflow.kernels.lines import line_sums
from lqflow.kernels.paths import Line
from lqflow.kernels.sites import Sites
from tests import reference
from tests.helpers import KEY, assert_close, assert_trees_close, random_params, slow
from tests.runtime.on_devices import CONTEXT, MASK, POTENTIAL

LAYERS = {
    "staple": lambda group: lqflow.Staple(MASK, nonlinear=True),
    "spectral": lambda group: lqflow.Spectral(MASK, group),
    "residual": lambda group: lqflow.PlaquetteResidual(MASK),
    "network": lambda group: lqflow.PlaquetteResidual(MASK, CONTEXT),
    "gradient": lambda group: lqflow.GradientResidual(MASK, POTENTIAL),
    "stochastic": lambda group: lqflow.Staple(MASK, 0),
}


def programs(model, optimizer, platform):
    """The sharded training step and the sampler, in single precision, as StableHLO."""
    trainer = lqflow.Trainer(model, optimizer, batch=2, estimator="control")
    sampler = lqflow.Sampler(
        model, batch=2, observables={"p": lqflow.plaquette}, precision="single"
    )
    for each in trainer, sampler:
        whole = jax.shard_map(
            lambda key, each=each: each.step(key, each.init(key, "all"), "all"),
            mesh=jax.make_mesh((2,), ("all",), axis_types=(jax.sharding.AxisType.Auto,)),
            in_specs=PartitionSpec(),
            out_specs=PartitionSpec(),
            check_vma=False,
        )
        yield jax.export.export(jax.jit(whole), platforms=[platform])(KEY).mlir_module()


@pytest.mark.parametrize("platform", ["tpu", slow("cuda")])
@pytest.mark.parametrize(
    ("kind", "group"),
    [
        *((kind, "su3") for kind in LAYERS if kind not in ("spectral", "stochastic")),
        *(slow("spectral", group) for group in ("u1", "su2", "su3", "su4")),
        slow("stochastic", "su3"),
    ],
)
def test_training_and_sampling_lower(kind, group, platform):
    flow = lqflow.Stack(LAYERS[kind](group))
    flow = lqflow.StochasticFlow(flow, 2) if kind == "stochastic" else flow
    prior = lqflow.Heatbath(group, 0.5) if kind == "stochastic" else lqflow.Haar(group)
    with jax.enable_x64(False):
        optimizer = (lqflow.soap if kind == "staple" else optax.adam)(0.01)
        params = jax.tree.map(lambda p: np.zeros(p.shape, p.dtype), jax.eval_shape(flow.init, KEY))
        for text in programs(
            lqflow.Model(flow, params, prior, lqflow.Wilson(1.0), (4, 4)), optimizer, platform
        ):
            assert "complex<f32>" in text
            assert not re.search(
                r"callback|infeed|outfeed|lapack|f64|bf16", re.sub(r"#loc.*|loc\(.*", "", text)
            )
            # At its default precision, a product would be TF32 or bfloat16. A network may.
            products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
            assert any("HIGHEST" not in line for line in products) == (kind == "network")


def as_on(platform, function, *arguments):
    """The program that a platform would get, as text, and its results when a CPU runs it."""
    anywhere = [jax.export.DisabledSafetyCheck.platform()]
    exporter = jax.export.export(jax.jit(function), platforms=[platform], disabled_checks=anywhere)
    exported = exporter(*arguments)
    return exported.mlir_module(), exported.call(*arguments)


@pytest.mark.parametrize(
    ("kind", "platform"),
    [
        ("staple", "cuda"),
        slow("staple", "tpu"),
        slow("network", "cuda"),
        slow("spectral", "tpu"),
    ],
)
def test_an_accelerators_gradient_is_that_of_a_cpu_and_scatters_nothing(kind, platform):
    flow = lqflow.Stack(LAYERS[kind]("su2"), frames=MASK.frames()[3:5])
    u = np.stack([reference.random_field(seed, (4, 4), 2) for seed in range(2)])

    def loss(params, u):
        moved, log_det = flow.forward(params, u)
        return (lqflow.Wilson(1.0)(moved) - log_det).sum()

    function = jax.value_and_grad(loss, (0, 1))
    params = random_params(flow, 0.1)
    text, found = as_on(platform, function, params, u)
    assert_trees_close(found, jax.jit(function)(params, u), 1e-9)
    scatters = re.findall(r'"stablehlo\.scatter".*', text)
    assert all("unique_indices = true" in line for line in scatters)


def test_the_gradient_at_a_list_of_sites_writes_no_number_twice():
    u = reference.random_field(0, (4, 4), 2)
    sites = Sites(np.array([[0, 0], [1, 1], [1, 2]], np.int32))  # two plaquettes with a common link
    loop = Line((0, 0), (1, 2, -1, -2))
    gradient = jax.grad(lambda u: (line_sums(u, sites, [[loop]]) ** 2).real.sum())
    text, found = as_on("cuda", gradient, u)
    assert_close(found, jax.jit(gradient)(u), 1e-13)
    assert set(re.findall(r'"stablehlo\.scatter".*unique_indices = (\w+)', text)) == {"true"}


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_an_accelerator_moves_a_field_into_the_frame_that_is_chosen(platform):
    u = np.stack([reference.random_field(seed, (2, 3, 5), 2) for seed in range(2)])
    frames = [lqflow.Frame(0, (1, 0, -1)), lqflow.Frame(1, (-1, 7, 1)), lqflow.Frame(2, (3, 1, 2))]
    moves = [Move((2, 3, 5), frame.rotation, frame.origin) for frame in frames]

    def in_each_frame(u):
        moved = jax.vmap(lambda k: reframe(as_carried(u, False), moves, k))(jnp.arange(3))
        return [as_field(moved[k], (2, *moves[k].new_lattice), False) for k in range(3)]

    _, found = as_on(platform, in_each_frame, u)
    assert_trees_close(found, [frame.view(jnp.asarray(u)) for frame in frames], 0)


@pytest.mark.parametrize("size", [1, 3, 8])
def test_an_accelerators_elimination_agrees_with_numpy(size):
    m = np.eye(size) + 0.2 * np.random.default_rng(0).normal(size=(5, size, size))

    def both_ways(m):
        return *log_det_and_inverse(m), jacobian._eliminate(False, m.transpose(1, 2, 0))[0]

    _, (log_det, inverse, log_det_alone) = as_on("cuda", both_ways, m)
    assert_close(inverse, np.linalg.inv(m), 1e-12)
    assert_close([log_det, log_det_alone], 2 * [np.log(np.linalg.det(m))], 1e-12)


@pytest.mark.parametrize("platform", ["cuda", slow("tpu")])
def test_chains_that_run_together_draw_what_they_do_in_turn(platform):
    prior = lqflow.Heatbath("su2", 2.0, updates=1)
    u = np.stack([reference.random_field(seed, (2, 4), 2) for seed in range(3)])

    def draw(u):
        return prior.draw(jax.random.split(KEY, 3), u, (2, 4), u.dtype)[1]

    text, found = as_on(platform, draw, u)
    assert_close(found, jax.jit(draw)(u), 1e-10)
    assert "tensor<3x2x2x2x8xcomplex<f64>>" in text  # all three chains, in the planar layout


def test_double_precision_on_a_tpu_is_refused(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    with pytest.raises(lqflow.InputError, match="ask for 'single'"):
        lqflow.sample(KEY, lqflow.load("su3-4d"))


@pytest.mark.parametrize("kind", ["staple", slow("spectral"), slow("residual")])
def test_single_precision_stays_unitary_and_accurate_through_288_layers(kind):
    flow = lqflow.Stack(LAYERS[kind]("su3"), sweeps=36)
    params = random_params(flow, 0.1)
    u = reference.random_field(0, (8, 8), 3)
    (single, log_det), (double, exact) = (flow.forward(params, u.astype(t)) for t in ("c8", "c16"))
    assert (flow.depth, single.dtype) == (288, jnp.complex64)
    assert np.abs(double - u).max() > 0.1
    single = np.asarray(single, complex)
    assert_close(single @ reference.dagger(single) - np.eye(3), 0, 2e-5)
    assert_close(np.linalg.det(single), 1, 2e-5)
    assert_close(log_det, exact, 2e-3)
