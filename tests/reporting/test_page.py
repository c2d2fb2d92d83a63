import base64
import re
import warnings
from html.parser import HTMLParser
from xml.etree import ElementTree

import pytest
import torch
from matplotlib import rcParams
from matplotlib.figure import Figure

from torchssm import HMM, LinearGaussianSSM, SequenceClassifier, emissions
from torchssm.data import Table
from torchssm.models import VAR
from torchssm.reporting import report_run
from torchssm.reporting._parameters import labelled_parameters
from torchssm.training import Outcome, SequenceDataModule
from torchssm.training._run.run import Fit

NAMES = ['<b title="x">&amp; {{ 1 }}', r"_$\cost$ 気温"]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, text):
        self.texts.append(text)

    def figures(self):
        sources = [attributes["src"] for tag, attributes in self.tags if tag == "img"]
        return [ElementTree.fromstring(base64.b64decode(uri.split(",")[1])) for uri in sources]


def table_of(columns, length=40, **fields):
    y = torch.randn(1, length, len(columns), generator=torch.Generator().manual_seed(0)).double()
    return Table(y, torch.tensor([length]), None, None, columns)._replace(**fields)


def report(folder, model, table, config):
    fits = {"em": Fit(model, {"test/nll": 2.5}), "other": Fit(model, {"test/nll": 1.5})}
    curves = {"em": {"objective": [-9.0, -4.0]}}
    outcome = Outcome(fits, SequenceDataModule(table), folder, config=config, curves=curves)
    report_run(outcome, dpi=60)
    return Page(folder / "report.html")


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    config = {"data": {"path": "<i>.csv", "columns": NAMES}}
    model, folder = HMM(emissions.Gaussian(2, 2)), tmp_path_factory.mktemp("run")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("torchssm.reporting._text._fallback_fonts", lambda text: [])
        with pytest.warns(UserWarning, match="No installed font"):
            return report(folder, model, table_of(NAMES), config)


def test_page_needs_no_other_file(page):
    addresses = [a[key] for _, a in page.tags for key in ("src", "href") if key in a]
    for figure in page.figures():
        addresses += [v for e in figure.iter() for k, v in e.items() if k.endswith("href")]
    assert len(page.figures()) == 3  # states, forecast and learning curve
    assert all(address.startswith(("data:", "#")) for address in addresses)
    assert not re.search(r"url\(|@import", "".join(page.texts))


def test_names_stay_text_in_the_page_and_its_figures(page):
    assert {tag for tag, _ in page.tags}.isdisjoint({"b", "i", "script"})
    assert {*NAMES, "HMM fitted to <i>.csv"} <= set(page.texts)
    for figure in page.figures()[:2]:
        assert set(NAMES) <= set(figure.itertext())


def test_the_better_score_is_marked(page):
    cells = [attributes.get("class") for tag, attributes in page.tags if tag == "td"]
    assert cells[1:3] == [None, "best"]
    assert {"2.5000", "1.5000"} <= set(page.texts)


def test_a_large_run_has_a_small_page_that_says_why_it_has_no_forecast(tmp_path, monkeypatch):
    model = HMM(emissions.Gaussian(20, 250, "diagonal"))
    model.network = torch.nn.Linear(1000, 1000, bias=False)
    monkeypatch.setattr(HMM, "forecast", lambda self, *_, **__: self._cannot("forecast"))
    table = table_of([f"{'long ' * 200}{index}" for index in range(250)], length=500)
    text = "".join(report(tmp_path, model, table, {"center": [0.1] * 100_000}).texts)
    assert (tmp_path / "report.html").stat().st_size < 600_000
    assert "1,000,000 network weights" in text
    assert "cannot answer `forecast`" in text


def cells(model, table, name):
    (parameter,) = (p for p in labelled_parameters(model, table)[0] if p.name == name)
    return {
        (grid.caption, row, column): value
        for grid in parameter.grids
        for row, values in zip(grid.rows, grid.values, strict=True)
        for column, value in zip(grid.columns, values, strict=True)
    }


def test_axes_of_equal_size_get_the_right_names():
    table = table_of(["a", "b"], schema={"inputs": ["u", "v"]})
    linear, var = LinearGaussianSSM(2, 2, input_dim=2), VAR(2, 2)
    linear.observation = linear.transition = linear.observation_input = [[1.0, 2.0], [3.0, 4.0]]
    var.lag_weights = torch.arange(8.0).view(2, 4)
    assert cells(linear, table, "observation")["", "b", "state 0"] == 3
    assert cells(linear, table, "observation_input")["", "a", "v"] == 2
    assert cells(linear, table, "transition")["", "to state 0", "from state 1"] == 2
    assert cells(var, table, "lag_weights")["", "b", "a, lag 2"] == 6


def test_symbols_labels_and_classes_are_named():
    symbols = {"a": ("no", "yes"), "b": ("dry", "wet")}
    table = table_of(["a", "b"], symbols=symbols, label_names=("calm", "storm"))
    model = HMM(emissions.Categorical(2, 2, dim=2))
    model.emission.probs = [[[0.1, 0.9], [0.2, 0.8]], [[0.3, 0.7], [0.4, 0.6]]]
    assert cells(model, table, "emission.probs")["b", "calm", "wet"] == pytest.approx(0.8)
    classifier = SequenceClassifier([HMM(emissions.Categorical(2, 2, dim=2)), model])
    found = cells(classifier, table, "class storm: emission.probs")
    assert found["a", "state 1", "no"] == pytest.approx(0.3)
    assert cells(classifier, table, "class_probs")["", "storm", "value"] == pytest.approx(0.5)


def test_a_report_leaves_settings_that_threads_share_alone(tmp_path, monkeypatch):
    seen, draw = [], Figure.draw

    def watched(figure, renderer):
        seen.append((rcParams["svg.fonttype"], rcParams["svg.hashsalt"], warnings.filters))
        return draw(figure, renderer)

    monkeypatch.setattr(Figure, "draw", watched)
    report(tmp_path, HMM(emissions.Gaussian(2, 2)), table_of(["a", "b"]), {})
    assert {entry[:2] for entry in seen} == {("path", None)}
    assert all(entry[2] is warnings.filters for entry in seen)
