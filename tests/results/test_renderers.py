from html.parser import HTMLParser

import pytest

import hevfast as hf
from hevfast.results._report import TextTable, decimals
from support.choice_frames import long_data
from support.inside import fitted_data

LABELS = {"air": "<b>", "car": "a|b", "train": "50%_x"}


@pytest.fixture(scope="module")
def fit():
    frame = hf.datasets.corridor(800)
    return hf.MNL("cost | income | ivt", base="a|b").fit(long_data(frame.assign(alt=frame.alt.map(LABELS))))


REPORTS = {
    "summary": lambda fit: fit.summary(),
    "success": lambda fit: fit.success_table(),
    "compare": lambda fit: hf.compare(dict.fromkeys(LABELS.values(), fit), stars=True),
    "wald": lambda fit: hf.wald_test(fit, [f"ivt[{label}]" for label in LABELS.values()]),
    "hausman": lambda fit: hf.hausman_mcfadden(fit, "a|b"),
    "segments": lambda fit: hf.fit_segments(fit.model, fitted_data(fit), "income > 50"),
}


@pytest.fixture(params=REPORTS)
def report(request, fit):
    return REPORTS[request.param](fit)


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data


def test_text_shows_labels_as_they_are(report):
    assert all(label in str(report) for label in LABELS.values())


def test_html_shows_labels_and_makes_no_tags_of_them(report):
    page = Page(report.as_html())
    assert "b" not in page.tags
    assert all(label in page.text for label in LABELS.values())


def test_markdown_escapes_labels_and_keeps_its_columns(report):
    text = report.as_markdown()
    assert all(escaped in text for escaped in ("&lt;b&gt;", r"a\|b", r"50%\_x"))
    assert "<b>" not in text
    for block in text.split("\n\n"):
        assert len({line.replace(r"\|", "").count("|") for line in block.splitlines()}) == 1


def test_latex_escapes_labels(report):
    text = report.as_latex()
    assert all(escaped in text for escaped in (r"\textless{}b\textgreater{}", r"a\textbar{}b", r"50\%\_x"))
    assert not set(text.replace(r"\%", "").replace(r"\_", "")) & set("%_<>|")


def test_titles_captions_and_notes_are_escaped_too():
    text = "<i>\\input{x} $a$ [l](u)\n\x1b[31m"
    report = hf.Report(text, [TextTable([[text, "1"]], ["", text], text)], [text])
    assert "i" not in Page(report.as_html()).tags
    assert "\\input" not in report.as_latex()
    assert report.as_markdown().count(r"\$a\$ \[l\](u)") == 5
    assert "\x1b" not in report.as_text() + report.as_markdown() + report.as_latex()


def test_a_number_that_rounds_to_zero_has_no_sign():
    assert [decimals(x, 2) for x in (-1e-9, -0.5, float("nan"))] == ["0.00", "-0.50", ""]
