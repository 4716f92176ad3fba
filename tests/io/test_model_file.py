import json
from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pytest
import safetensors
import safetensors.numpy

import lqflow
from lqflow import Chain, Frame, Inverse, LinkMask, Stack, Staple
from lqflow.io.arrays import digest
from lqflow.io.description import agree, describe
from tests import helpers
from tests.helpers import Mobius, random_params, small_model


@pytest.fixture
def path(tmp_path):
    lqflow.save(tmp_path / "model.safetensors", small_model())
    return tmp_path / "model.safetensors"


def rewrite(path, change):
    arrays = safetensors.numpy.load_file(path)
    with safetensors.safe_open(path, "numpy") as file:
        header = json.loads(file.metadata()["lqflow"])
    change(header, arrays)
    header["sha256"] = digest(arrays, header["model"])
    safetensors.numpy.save_file(arrays, path, {"lqflow": json.dumps(header)})


def test_a_nested_model_comes_back_whole(path):
    layer = Staple(LinkMask(2, (1, 0), 2, 1), smearing=0, stout=0.1, max_iterations=77)
    network = lqflow.Network("attention", [4], after=[3])
    context = lqflow.Context(network, ["plaquette", (1, 1, 2, -1, -1, -2)], "float32")
    others = lqflow.Spectral(LinkMask(2), "su5", context), lqflow.PlaquetteResidual(LinkMask(2))
    flow = Chain([Stack(Inverse(layer), 2, [Frame(1, (0, 1))]), *others])
    model = lqflow.Model(
        flow, random_params(flow, 1), lqflow.Heatbath("su5", 0.5), lqflow.Wilson(np.float32(2))
    )
    lqflow.save(path, model)
    back = lqflow.load(path)
    assert (back.flow, back.prior, back.action, back.lattice) == (
        flow,
        model.prior,
        model.action,
        None,
    )
    jax.tree.map(np.testing.assert_array_equal, back.params, model.params)
    assert [each.name for each in path.parent.iterdir()] == [path.name]


def test_own_layers_and_actions_are_asked_for_and_never_stored(path):
    flow = Stack(Mobius(LinkMask(2)))
    model = lqflow.Model(flow, random_params(flow, 1), lqflow.Haar("u1"), lqflow.plaquette)
    lqflow.save(path, model)
    with pytest.raises(lqflow.InputError, match=r"own Mobius.*--module.*flow=\.\.\."):
        lqflow.load(path)
    with pytest.raises(lqflow.InputError, match=r"own plaquette.*action=\.\.\."):
        lqflow.load(path, flow=flow)
    with pytest.raises(lqflow.InputError, match=r"shape \(8,\), not \(16,\)"):
        lqflow.load(path, flow=replace(flow, sweeps=2), action=lqflow.plaquette)
    back = lqflow.load(path, flow=flow, action=lqflow.plaquette)
    np.testing.assert_array_equal(back.params["strength"], model.params["strength"])


def test_own_parts_come_back_from_their_module_and_from_nowhere_else(path):
    flow = Stack(Mobius(LinkMask(2, phase=1)))
    model = lqflow.Model(flow, random_params(flow, 1), lqflow.Haar("u1"), lqflow.Wilson(1.0))
    lqflow.save(path, model)
    assert lqflow.load(path, modules=helpers).flow == flow

    rewrite(path, lambda h, _: h.update(model=h["model"].replace("Mobius", "dataclass")))
    with pytest.raises(lqflow.InputError, match="define no dataclass"):
        lqflow.load(path, modules=helpers)

    def python(u):  # the module has another function of this name
        return lqflow.plaquette(u)

    lqflow.save(path, replace(model, action=python))
    with pytest.raises(lqflow.InputError, match="top level"):
        lqflow.load(path, modules=helpers)


def test_a_job_that_knew_a_part_by_its_name_alone_still_agrees_with_it():
    potential = lqflow.Potential([(1, 2, -1, -2)], max, 1)
    parts = Mobius(LinkMask(2)), lqflow.GradientResidual(LinkMask(2), potential), partial(max, 1)
    assert all(agree({"custom": type(part).__name__}, describe(part)) for part in parts)
    plain, sparser = LinkMask(2), LinkMask(2, also=[(2, (1, 0))])
    assert not agree(describe(plain), describe(sparser))
    assert not agree(describe(Mobius(sparser)), describe(Mobius(plain)))


def test_no_truncation_or_flipped_bit_goes_unnoticed(path):
    sound, rng = path.read_bytes(), np.random.default_rng(0)
    for position in [0, 7, *rng.integers(len(sound), size=150)]:
        flipped = bytearray(sound)
        flipped[position] ^= 1 << rng.integers(8)
        for damaged in sound[:position], flipped:
            path.write_bytes(damaged)
            with pytest.raises(lqflow.InputError, match=path.name):
                lqflow.load(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda header, _: header.update(format=2), "newer than this lqflow"),
        (lambda h, _: h.update(model=h["model"].replace("Staple", "Popen")), "has no 'Popen'"),
        (lambda _, arrays: arrays.pop("sums"), "sums has shape None"),
        (lambda _, arrays: arrays.update(sums=arrays["sums"] * np.nan), "not finite"),
    ],
)
def test_unusable_files_are_refused_with_the_cause(path, change, message):
    rewrite(path, change)
    with pytest.raises(lqflow.InputError, match=message):
        lqflow.load(path)


def test_a_failed_save_keeps_the_old_file(path, monkeypatch):
    before = path.read_bytes()
    with pytest.raises(lqflow.InputError, match="not finite"):
        lqflow.save(path, small_model(spread=np.nan))

    def full_disk(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        lqflow.save(path, small_model(beta=2.0))
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]
