import codecs
import itertools

import jax
import numpy as np
import pytest

import lqflow
from lqflow.config.catalogue import preset_text, presets
from lqflow.config.reading import config_text, parse_config, read_config
from lqflow.io.user_modules import import_modules
from lqflow.lattice.extents import parse_lattice
from lqflow.lattice.loops import turned
from tests.helpers import KEY, OWN_CONFIG, OWN_MODULE

TEXT = "# β, à la Wilson\n" + preset_text("su3-4d")

SAVED_AS = {
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "CRLF": TEXT.replace("\n", "\r\n").encode(),
    "CR": TEXT.replace("\n", "\r").encode(),
    "UTF-16": TEXT.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 big-endian": codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
    "UTF-16 unmarked": TEXT.encode("utf-16-le"),
    "UTF-32": TEXT.encode("utf-32"),
    "code page": TEXT.encode("cp1252", "replace"),
    "no-break spaces": TEXT.replace(" = ", "\xa0=\xa0").encode(),
    "SU(3)": TEXT.replace('"su3"', '"SU(3)"').encode(),
    "list of extents": TEXT.replace('"4x4x4x4"', "[4, 4, 4, 4]").encode(),
    "whole beta": TEXT.replace("beta = 1.0", "beta = 1").encode(),
    "capitals": TEXT.replace('"path"', '"Path"').replace('"staple"', '"Staple"').encode(),
}


@pytest.mark.parametrize("variant", SAVED_AS)
def test_a_config_reads_the_same_however_it_was_saved(variant, tmp_path):
    (tmp_path / "c.toml").write_bytes(SAVED_AS[variant])
    assert read_config(tmp_path / "c.toml") == read_config("su3-4d")


@pytest.mark.parametrize("name", presets())
@pytest.mark.slow
def test_presets_survive_being_resolved_and_give_a_flow(name, tmp_path):
    config = read_config(name)
    (tmp_path / "c.toml").write_text(config_text(config))
    assert read_config(tmp_path / "c.toml") == config
    flow, lattice = config.build_flow(), parse_lattice(config.train.lattice)
    n = lqflow.Group(config.target.group).n
    u = jax.ShapeDtypeStruct((*lattice, len(lattice), n, n), np.complex64)
    assert jax.eval_shape(flow.watch, jax.eval_shape(flow.init, KEY), u).u.shape == u.shape


def test_the_papers_presets_have_its_depths_and_periods():
    spectral, residual = (
        read_config(f"paper-{name}").build_flow() for name in ("spectral", "residual")
    )
    assert (len(spectral.masks), len(spectral.masks) * spectral.sweeps) == (48, 288)
    assert [len(mask.orientations) for mask in spectral.masks] == [1, 4] * 24
    lqflow.check_coverage(spectral.masks[::2])
    assert (len(residual.masks), residual.depth) == (8, 128)


def test_every_plaquette_gets_two_turns_in_two_periods_of_the_papers_direction_couplings():
    stack, lattice, turns = read_config("paper-spectral").build_flow(), (4, 4, 4, 4), 0
    for sweep, frame, layer in itertools.product((0, 1), stack.frames, stack.layer.layers[::2]):
        loops = [turned(loop, frame.rotation, 4) for loop in layer.choices[sweep]]
        links = layer.mask.placed(frame).links(lattice)
        turns += lqflow.loop_masks(links, "plaquette", loops).active.astype(int)
    np.testing.assert_array_equal(turns, np.full((*lattice, 6), 2))


@pytest.mark.parametrize(
    ("layer", "message"),
    [
        ("choice='all'", "flow.sweeps must be 6 or more"),
        ("choice=[0, 6]", "active loops 0 to 5, not 6"),
        ("choice=1, loops=[[1, 2, -1, -2]]", "not both"),
        ("smearing=2", "only for active loops that are learned"),
        ("mask={even_extents=true, width=2}", "takes no other key"),
    ],
)
def test_a_spectral_layer_that_cannot_be_built_is_refused(layer, message):
    with pytest.raises(lqflow.InputError, match=message):
        read_config("su3-4d", [f"flow.layers.0={{kind='spectral', {layer}}}"]).build_flow()


def test_overrides_apply_in_order_and_reach_into_lists():
    overrides = [
        "train.steps=5",
        "train.steps = 50",
        "train.lattice=8x8",
        "flow.layers.0.mask.width=2",
    ]
    config = read_config("su3-4d", overrides)
    assert (config.train.steps, config.train.lattice) == (50, "8x8")
    assert config.build_flow().layer.mask == lqflow.LinkMask(2, width=2)


def test_the_second_alternation_scheme_turns_the_active_direction():
    mask = "flow.layers.0.mask={orientations=[2], shift_axes=[1, 0], shifts=[1, 2]}"
    flow = read_config("su3-4d", [mask, "flow.alternation=lead"]).build_flow()
    assert flow.masks == lqflow.LinkMask(4, (2,), 4, 0, (1, 0), (1, 2)).alternation("lead")


@pytest.mark.parametrize(
    ("overrides", "target", "prior"),
    [
        (["target.c1=-1.4088"], -1.4088, -1.4088),
        (["target.c1=-1.4088", "prior.action=wilson"], -1.4088, 0),
        (["target.action=iwasaki", "prior.c1=0.1"], -0.331, 0.1),
    ],
)
def test_the_target_and_the_prior_take_any_c1(overrides, target, prior):
    config = read_config("su3-4d", ["prior.beta=0.5", *overrides])
    assert config.target.build(()).c1 == target
    assert config.prior.build(config.target, ()).action == lqflow.GaugeAction(0.5, prior)


def test_a_prior_with_the_users_action_runs_hmc(tmp_path):
    (tmp_path / "mine.py").write_text(OWN_MODULE)
    config = parse_config(OWN_CONFIG, "own", ["prior={beta=0.2, hmc_steps=7}"])
    kernel = config.prior.build(config.target, import_modules(tmp_path / "mine.py")).kernel
    assert (kernel.steps, kernel.action.keywords) == (7, {"factor": 2, "beta": 0.2})


def test_network_factor_slows_the_networks_alone():
    config = read_config("mixed-4d", ["optimizer={learning_rate=1, network_factor=0.1, warmup=0}"])
    params = {"context": {"bias": 0.0, "readout": 0.0, "network": {"bias": 0.0}}, "sums": 0.0}
    optimizer, gradient = config.optimizer.build(10), jax.tree.map(lambda _: -1.0, params)
    updates, _ = optimizer.update(gradient, optimizer.init(params), params)
    np.testing.assert_allclose(jax.tree.leaves(updates), [1, 0.1, 0.1, 1], 1e-5)


def test_schedules():
    def rates(*overrides):
        settings = ["optimizer={learning_rate=1, warmup=0}", *(f"optimizer.{o}" for o in overrides)]
        rate = read_config("su3-4d", settings).optimizer.rate(100)
        return [rate(step) for step in (0, 49, 50, 100)]

    stepwise = rates("schedule=stepwise", "drops=[[50, 0.5], [70, 0.1]]")
    np.testing.assert_allclose(stepwise, [1, 1, 0.5, 0.1])
    np.testing.assert_allclose(rates("final_fraction=0.2"), [1, 0.6126, 0.6, 0.2], atol=1e-4)
    np.testing.assert_allclose(rates("schedule=constant", "warmup=99"), [0.01, 0.5, 0.51, 1], 1e-5)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("train.stpes=5", "unknown key 'train.stpes': did you mean 'steps'"),
        ("trian.steps=5", "unknown key 'trian': did you mean 'train'"),
        ("beta=5", "did you mean 'target.beta'"),
        ("flow.layers.0.mask.widht=2", "'flow.layers.0.mask.widht': did you mean 'width'"),
        ("flow.layers.0.smeering=2", "'flow.layers.0.smeering': did you mean 'smearing'"),
        ("flow.layers.0.kind=stapel", "flow.layers.0.*staple"),
        ("flow.layers.0={kind='spectral', bin=3}", "'flow.layers.0.bin': did you mean 'bins'"),
        ("flow.context.loops=[3]", "flow.context.loops.0: should be"),
        ("flow.context.chanels=[3]", "did you mean 'channels'"),
        ("flow.layers.3.smearing=2", "entries 0 to 0"),
        ("train.steps=-1", "train.steps: should be greater than or equal to 1, not -1"),
        ("train.steps=2.5", "train.steps: should be a valid integer"),
        ("train.steps=true", "train.steps: should be a number"),
        ("train.steps.x=1", "train.steps is a value"),
        ("target.beta=nan", "target.beta: should be a finite number"),
        ("target.beta=1,5", "target.beta: should be a valid number"),
        ("target.group=so3", "target.group: unknown group"),
        ("target={}", "'target.group' is missing"),
        ("train=3", "should be a table"),
        ("train.lattice=4x", "train.lattice: cannot read the lattice"),
        ("train.estimator=exact", "'path', 'total', 'control' or 'reinforce'"),
        ("optimizer.drops=[[5, 0.1]]", "stepwise"),
        ("format=2", "newer than this lqflow"),
        ("steps", "write it as train.steps=50"),
    ],
)
def test_mistakes_name_the_key(override, message):
    with pytest.raises(lqflow.InputError, match=message):
        read_config("su3-4d", [override])


def test_a_mistake_is_traced_to_the_override_or_the_file_that_made_it(tmp_path):
    with pytest.raises(lqflow.InputError, match=r"^su3-4d with train.stpes=5: unknown key"):
        read_config("su3-4d", ["train.stpes=5", "train.batch=2"])
    (tmp_path / "c.toml").write_text("[train]\nstpes = 5\n")
    with pytest.raises(lqflow.InputError, match=r"c.toml: unknown key"):
        read_config(tmp_path / "c.toml", ["train.batch=2"])


def test_unreadable_configs_are_refused(tmp_path):
    with pytest.raises(lqflow.InputError, match="did you mean 'su3-4d'"):
        read_config("su3_4d")
    (tmp_path / "c.toml").write_text("[train]\nlattice = 4x4\n")
    with pytest.raises(lqflow.InputError, match=r"not valid TOML.*line 2"):
        read_config(tmp_path / "c.toml")


@pytest.mark.parametrize(
    "text", ["a = " + "[" * 5000 + "]" * 5000, "a" + ".a" * 99 + " = 1"], ids=len
)
def test_deep_nesting_is_refused(text, tmp_path):
    (tmp_path / "c.toml").write_text(text)
    for arguments in (tmp_path / "c.toml",), ("su3-4d", [text]):
        with pytest.raises(lqflow.InputError, match="nested too deeply"):
            read_config(*arguments)
