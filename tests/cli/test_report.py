import base64
import sys
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import pytest

import hevfast as hf

NESTED = 'kind = "nested"\nutility = "cost + ivt | income + region"\nnests = { ground = ["car", "train"] }'


class Page(HTMLParser):
    def __init__(self, name):
        super().__init__()
        self.tags, self.sources, self.texts = set(), [], []
        self.feed(Path(name).read_text("utf-8"))
        self.text = " ".join(self.texts)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


def test_one_file_has_estimates_diagnostics_elasticities_and_plots(run, model_file, trips):
    model_file(NESTED, rest='[report]\nwtp = [["ivt", "cost"]]')
    assert "lacks a part" not in run("fit", "m.toml", "--report", "r.html", "--out", "fit.json").err
    page, fit = Page("r.html"), hf.load("fit.json")
    assert {f"{fit.llf:.3f}", "lambda[ground]", "Measures of fit", "Diagnostics"} <= set(page.texts)
    for variable in ("cost", "ivt", "income"):
        assert " ".join(f"{value:.3f}" for value in fit.elasticities(variable, trips).iloc[0]) in page.text
    assert f"{fit.wtp('ivt', 'cost', trips)['estimate']:#.4g}" in page.texts
    assert len(page.sources) == 3
    for source in page.sources:
        kind, content = source.split(",")
        assert kind == "data:image/svg+xml;base64"
        assert ElementTree.fromstring(base64.b64decode(content)).tag.endswith("svg")


@pytest.mark.parametrize(
    ("model", "pictures"),
    [
        ('kind = "latent_class"\nclasses = 2\nstarts = 2\nmembership = "weight"', 3),
        ('kind = "mixed"\ndraws = 20\nrandom = { cost = "normal" }', 2),
    ],
)
def test_mixtures(model, pictures, run, model_file):
    model_file(model + '\nmodel = { kind = "mnl", utility = "cost + ivt" }', 'panel = "person"')
    assert "lacks a part" not in run("fit", "m.toml", "--report", "r.html").err
    assert len(Page("r.html").sources) == pictures


def test_without_the_plot_extra_it_says_so(run, model_file, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert run("fit", model_file(), "--report", "r.html").status == 0
    page = Page("r.html")
    assert "hevfast[plot]" in page.text
    assert "Elasticities" in page.texts
    assert not page.sources


def test_doubts_lead_and_labels_stay_text(run, model_file, trips):
    trips["alt"] = trips["alt"].map({"air": "<script>x</script>", "car": "$\\b$", "train": "<b>&amp;"})
    trips.to_csv("trips.csv", index=False)
    model_file(rest='[fit]\nmaxiter = 1\n[report]\ntitle = "</title><i>"\nelasticities = ["cost", "<u>"]')
    status, _, err = run("fit", "m.toml", "--report", "r.html")
    page = Page("r.html")
    assert status == 1
    assert "The report lacks a part" in err
    assert not page.tags & {"script", "b", "i", "u"}
    assert {"<script>x</script>", "asc[<b>&amp;]", "</title><i>"} <= set(page.texts)
    assert (
        page.text.index("did not converge")
        < page.text.index("Estimates")
        < page.text.index("iteration limit")
    )
