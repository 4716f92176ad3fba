"""Correlators against exact values and plain sums, their errors, and their folders."""

import functools
import warnings
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lqflow
from lqflow import LinkMask, LoopSum, SourceFlow, Staple
from lqflow.analysis.columns import WATCHED, Table
from lqflow.analysis.correlators import analyse_correlator
from lqflow.io.sample_folder import SampleFolder
from tests import reference
from tests.helpers import assert_close, random_params

ALL = LoopSum(planes="all")
LATTICE = (2, 4)
BETA = 2.0


@functools.cache
def flow_for(group="u1", source=ALL):
    """Its parameters are random, since an estimate must be exact for any."""
    flow = SourceFlow(Staple(LinkMask(2, width=2), smearing=0), source)
    prior = lqflow.Heatbath(group, BETA, thermalisation=20)
    return lqflow.Model(flow, random_params(flow, 0.15), prior, lqflow.Wilson(BETA))


def assert_all_agree(found, exact, largest_error):
    assert 0 < np.min(found.error) <= np.max(found.error) < largest_error
    assert (abs(found.value - exact) < 3.5 * found.error).all()


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")
    lqflow.ensemble_run(flow_for().prior, folder, LATTICE, 200, batch=2, seed=1)
    return folder


def paths_in(folder):
    return sorted(folder.glob("*.npy"))


@pytest.mark.slow
@pytest.mark.parametrize("group", ["u1", "su2"])
def test_each_estimate_finds_the_exact_correlator_and_its_errors_cover(group, tmp_path, optimised):
    flow = flow_for(group)
    found = lqflow.correlate(flow.prior, flow, lattice=LATTICE, n=40000, chains=400, out=tmp_path)
    exact = reference.slice_correlator_2d(flow.prior.group.n, BETA, LATTICE)
    for each in found.correlator, found.at_one_end, found.without_flow:
        assert_all_agree(each, exact, exact[0] / 30)

    folder = SampleFolder(tmp_path)
    table = folder.rows(folder.job()).table
    table.by_products.pop(WATCHED, None)  # a short chain is rightly told that its charge is rare
    with warnings.catch_warnings(action="ignore", category=lqflow.StatisticsWarning):
        runs = [analyse_correlator(table.select(table.chains == k), LATTICE) for k in range(400)]
    assert np.mean([bool(run.warnings) for run in runs]) < 0.05
    for name in "correlator", "at_one_end", "without_flow":
        estimates = [getattr(run, name) for run in runs]
        pulls = np.array([(each.value - exact) / each.error for each in estimates])
        assert 0.62 < np.mean(abs(pulls) < 1) < 0.77
        assert np.mean(abs(pulls) < 2) > 0.92


@pytest.mark.filterwarnings("ignore::lqflow.StatisticsWarning")
def test_the_subtraction_of_the_means_leaves_no_bias():
    """Among 5 fields of one slice's worth of noise, it would be a fifth of the correlator."""
    values = np.random.default_rng(0).normal(size=(20, 5, 1)).repeat(2, -1)

    def of(values):
        columns = {"source": values, "plaquette": values.mean(1)}
        table = Table.of(None, np.arange(5), columns)
        return analyse_correlator(table, (2, 2)).correlator.value[1]

    assert_close([of(each) for each in values], values[..., 0].var(1, ddof=1))


def shifted_loops(u):
    """A complex array with no symmetry in time: a shifted plaquette, and its square."""
    p = lqflow.wilson_line(u, (1, 2, -1, -2))[..., 0, 0]
    return jnp.stack([jnp.roll(p, 1, 1).mean(0), (p * p).mean(0)])


@pytest.mark.slow
def test_any_observable_gets_its_own_distances(optimised):
    flow = flow_for()
    options = {"lattice": LATTICE, "n": 40000, "chains": 400}
    found = lqflow.correlate(flow.prior, flow, observable=shifted_loops, **options)
    exact = np.roll(reference.slice_correlator_2d(1, BETA, LATTICE), 1)
    assert_all_agree(found.correlator[0].real, exact, exact.max() / 30)
    difference = found.correlator - found.without_flow
    assert_all_agree(difference.real, 0, exact.max() / 10)
    assert_all_agree(difference.imag, 0, exact.max() / 10)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("per_slice", "observable"),
    [(True, lqflow.plaquette), (False, lqflow.plaquette), (False, None)],
)
def test_without_slices_it_is_a_derivative_by_the_coupling(per_slice, observable, optimised):
    flow = flow_for(source=replace(ALL, per_slice=per_slice))
    options = {"lattice": LATTICE, "n": 20000, "chains": 200}
    found = lqflow.correlate(flow.prior, flow, observable=observable, **options)
    exact = reference.slice_correlator_2d(1, BETA, LATTICE).mean()
    assert not found.by_distance
    assert_all_agree(found.correlator, exact, exact / 20)
    assert "with the flow" in str(found)


def test_files_without_a_flow_give_the_plain_sum(files):
    found = lqflow.correlate(files, observable=shifted_loops, source=ALL)
    fields = np.array([np.load(path) for path in paths_in(files)])
    first, second = np.asarray(jax.vmap(shifted_loops)(fields)), np.asarray(ALL(fields))[:, None]
    products = np.stack([(np.roll(first, -d, -1) * second).mean((0, -1)) for d in range(4)], -1)
    plain = products - first.mean((0, -1))[:, None] * second.mean()
    assert_close(found.correlator.value, plain, 0.1 * abs(found.correlator.error).min())
    assert not found.has_flow


def test_a_job_resumes_takes_in_more_files_and_has_a_report(files, tmp_path):
    flow = flow_for()
    whole = lqflow.correlate(files, flow)
    exact = reference.slice_correlator_2d(1, BETA, LATTICE)
    assert_all_agree(whole.correlator, exact, exact[0] / 2)
    lqflow.correlate(paths_in(files)[:141], flow, out=tmp_path)
    done = []
    again = lqflow.correlate(files, flow, out=tmp_path, progress=done.append)
    assert done[0] == 143
    assert_close(again.correlator.value, whole.correlator.value, 1e-14)
    assert_close(again.correlator.error, whole.correlator.error, 1e-14)
    page = lqflow.write_report(tmp_path).read_text()
    assert str(whole.correlator[1]) in page
    assert "effective mass" in page
    with pytest.raises(lqflow.InputError, match="parameters of the model"):
        lqflow.correlate(files, replace(flow, params=random_params(flow.flow, 0.1)), out=tmp_path)


@pytest.mark.slow
def test_the_files_own_action_counts_and_a_wrong_one_is_warned_of(files):
    flow = flow_for()
    other = replace(flow, prior=lqflow.Heatbath("u1", 1.0), action=lqflow.Wilson(1.0))
    assert_close(*(lqflow.correlate(files, each).correlator.value for each in (flow, other)))
    with pytest.warns(lqflow.StatisticsWarning) as caught:
        found = lqflow.correlate(files, flow, action=lqflow.Wilson(4.0))
    for cause in "do not follow the action", "folder records":
        assert any(cause in str(each.message) for each in caught)
    assert "unreliable" in str(found)
    assert not found.without_flow.warnings


@pytest.mark.slow
def test_an_observable_with_steps_is_warned_of(optimised):
    def steps(u):
        return jnp.round(4 * ALL(u))

    flow = flow_for()
    with pytest.warns(lqflow.StatisticsWarning, match="no steps in it"):
        lqflow.correlate(flow.prior, flow, observable=steps, lattice=LATTICE, n=20000, chains=200)


@pytest.mark.slow
def test_weighted_files_count_with_their_weights(tmp_path, optimised):
    near = lqflow.Model(None, (), lqflow.Heatbath("u1", 1.6), lqflow.Wilson(BETA))
    lqflow.sample_run(near, tmp_path, LATTICE, 3000, seed=0)
    exact = reference.slice_correlator_2d(1, BETA, LATTICE)
    found = lqflow.correlate(tmp_path, flow_for())
    assert_all_agree(found.without_flow, exact, exact[0] / 20)
    assert_all_agree(found.correlator, exact, exact[0] / 10)


@pytest.mark.slow
@pytest.mark.parametrize("csw", [0.0, 1.0])
def test_noisy_quarks_give_the_correlator_of_the_exact_determinant(csw, tmp_path, optimised):
    dirac = lqflow.WilsonDirac(0.2, csw)
    exact, noisy = (lqflow.Wilson(1.0) + lqflow.Quarks(dirac, sources=k) for k in (None, 2))
    prior = lqflow.MarkovChains("u1", lqflow.HMC(exact), thermalisation=20)
    lqflow.ensemble_run(prior, tmp_path, LATTICE, 3000, batch=20, seed=0)
    first, second = (lqflow.correlate(tmp_path, flow_for(), action=each) for each in (exact, noisy))
    size = first.correlator.value[0]
    assert_all_agree(first.correlator - first.without_flow, 0, size / 10)
    assert_all_agree(second.correlator - first.correlator, 0, size / 30)
    assert_all_agree(second.at_one_end - first.at_one_end, 0, size / 30)


def test_an_effective_mass_is_that_of_an_exponential():
    rng = np.random.default_rng(0)
    decay = np.exp(-0.7 * np.minimum(np.arange(32), 32 - np.arange(32)))
    modes = np.fft.fft(rng.normal(size=(2000, 32))) * np.sqrt(np.fft.fft(decay).real)
    values = np.fft.ifft(modes).real
    columns = {"source": values, "plaquette": values.mean(1)}
    found = analyse_correlator(Table.of(None, range(2000), columns), (2, 32))
    assert_all_agree(found.effective_mass[:3], 0.7, 0.05)
    assert not found.effective_mass[0].warnings
    assert found.effective_mass[14].warnings
    assert [bool(row[-1]) for row in found.rows()[1:]][::14] == [True, False, False]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"flow": lqflow.Model(None, (), lqflow.Haar("u1"), lqflow.Wilson(1))}, "SourceFlow"),
        ({"flow": flow_for("su2")}, "the flow is for SU"),
        ({"flow": flow_for(), "source": lqflow.plaquette}, "leave out the source"),
        ({"flow": flow_for(), "action": lqflow.Wilson(1, open_time=True)}, "periodic"),
        ({"flow": flow_for(), "observable": lambda u: (u.real > 0).sum()}, "smooth"),
        ({"observable": "plaquette"}, "an operator is a function"),
        ({"action": lqflow.Wilson(2.0)}, "only a flow needs"),
        ({"n": 5}, "list those"),
    ],
)
def test_bad_options_are_refused(options, message, files):
    with pytest.raises(lqflow.InputError, match=message):
        lqflow.correlate(files, **options)
