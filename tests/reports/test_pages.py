import base64
import html.parser

import numpy as np
import pytest
import scipy.signal

import lqflow
from lqflow.analysis.history import History
from lqflow.lattice.exact import exact_values
from lqflow.reports.plots import history_figure, training_figure
from tests import reference
from tests.helpers import TINY_RUN, assert_close


@pytest.mark.parametrize(
    ("n", "beta", "lattice", "plaquette", "log_z"),
    [
        (1, 5.0, (64, 64), 0.893383137, 3.304681776),
        (2, 2.7, (64, 64), 0.532970734, 0.803862564),
        (3, 6.0, (64, 64), 0.422531740, 1.235890092),
        (3, 1.0, (8, 8, 8, 8), 0.0601302, 0.02930999),
        (3, 1.5, (4, 4, 4, 4), 0.0934774, 0.0676256),
    ],
)
def test_exact_values_are_the_known_ones(n, beta, lattice, plaquette, log_z):
    found = exact_values(n, beta, lattice)
    count = lattice[0] ** len(lattice) * (1 if len(lattice) == 2 else 6)
    assert (found.plaquette, found.log_z / count) == pytest.approx((plaquette, log_z), abs=1e-7)


def test_no_exact_value_is_claimed_beyond_the_series():
    assert exact_values(3, 6.0, (8,) * 4) is exact_values(3, 1.0, (2,) * 4) is None


class Page(html.parser.HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


def test_the_report_is_self_contained_and_keeps_users_text_as_text(tmp_path):
    folder = tmp_path / "<script>run & more"
    lqflow.train_run("su3-4d", folder, [*TINY_RUN, "target.beta=0.5"])
    with (folder / "config.toml").open("a") as file:
        file.write("# </pre><img src=x onerror=alert(1)>\n")
    page = Page(lqflow.write_report(folder, n=64))
    assert "<script>run & more" in page.text
    assert "# </pre><img src=x" in page.text
    assert not {"script", "link", "a"} & {tag for tag, _ in page.tags}
    sources = [attributes["src"] for _, attributes in page.tags if "src" in attributes]
    assert [base64.b64decode(s.removeprefix("data:image/png;base64,"))[1:4] for s in sources] == [
        b"PNG"
    ] * 2
    exact = reference.log_z_2d(1, 0.5, 16) - reference.log_z_2d(1, 0.3, 16)
    assert f"{exact:.7g}" in page.text

    with pytest.raises(lqflow.InputError, match=r"\.html"):
        lqflow.write_report(folder, folder / "model.safetensors")


def test_a_run_shows_its_lipschitz_bound_and_no_constant_curve():
    rising, flat = np.linspace(0.1, 0.5, 9), np.ones(9)
    metrics = {"step": np.arange(9), "loss": rising, "ess": flat, "lipschitz": rising}
    figure = training_figure(metrics | {"log_weight_variance": rising, "alpha": flat}, None)
    assert [panel.get_title()[:4] for panel in figure.axes] == ["loss", "var(", "Lips"]


def test_chains_show_their_autocorrelation():
    noise = np.random.default_rng(0).normal(size=(20_000, 2))
    values = scipy.signal.lfilter([1], [1, -0.8], noise, 0).ravel()
    _, panel = history_figure({"x": values}, History(len(values), 2)).axes
    assert_close(panel.lines[-1].get_ydata()[:10], 0.8 ** np.arange(10), 0.03)
