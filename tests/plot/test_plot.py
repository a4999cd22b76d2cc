import io
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from matplotlib.text import Text
from numpy.testing import assert_allclose

import hevfast as hf
from support.policy_cases import SIMPLE, applied, long_data, models, trips

FRAME = trips(600)
DATA = long_data(FRAME, weights=None, frequency=None)
MODELS = models(SIMPLE)
# As mathematics it would not parse, and a legend would hide it.
AWKWARD = r"_a $\oops$"


@pytest.fixture(scope="module")
def fit():
    return hf.MNL(SIMPLE, base="car").fit(DATA, fixed={"ivt": -1})


@pytest.fixture
def ax():
    return Figure().add_subplot()


def texts(ax):
    ax.figure.savefig(io.BytesIO(), format="png", dpi=20)
    return [text.get_text() for text in ax.figure.findobj(Text)]


def test_coefficients_show_estimates_and_intervals(fit, ax):
    assert hf.plot.coefficients(fit, ["ivt", "cost"], alpha=0.1, ax=ax) is ax
    assert [label.get_text() for label in ax.get_yticklabels()] == ["ivt", "cost"]
    assert_allclose(ax.collections[0].get_segments()[0][:, 0], fit.conf_int(0.1).loc["cost"])
    estimated, fixed = ax.lines[1:]
    assert (estimated.get_xdata(), fixed.get_xdata()) == (fit.params["cost"], -1)


def test_convergence_ends_at_the_estimate(fit, ax):
    hf.plot.convergence(fit, against="passes", ax=ax)
    assert_allclose(ax.lines[0].get_xydata().T, [fit.history["passes"], fit.llf - fit.history["llf"]])


def test_shares_follow_a_variable_into_the_columns_made_from_it(ax):
    data = DATA.assign("burden", "cost / income").add_alternative("fast", like="train")
    hf.plot.shares(hf.MNL("burden | 0").at({"burden": -1}), "cost", "fast", [0.2, 2], data=data, ax=ax)
    written = hf.MNL("I(cost / income) | 0").at({"I(cost/income)": -1})
    expected = [written.shares(data.assign("cost", cost, alt="fast")) for cost in (0.2, 2)]
    assert_allclose([line.get_ydata() for line in ax.lines], np.transpose(expected))


def test_shares_against_a_change_in_per_cent(fit, ax):
    hf.plot.shares(fit, "cost", "train", ax=ax)
    expected = fit.shares(DATA.assign("cost", "cost * 1.5", alt="train"))
    assert_allclose([line.get_xydata()[-1] for line in ax.lines[:3]], [[50, share] for share in expected])


def test_the_heat_map_holds_the_elasticities(fit, ax):
    hf.plot.elasticities(fit, "cost", at="mean", by="large_city", ax=ax)
    assert_allclose(ax.images[0].get_array(), fit.elasticities("cost", at="mean", by="large_city"))
    assert "large_city = 1: train" in texts(ax)


def test_observed_against_predicted(fit, ax):
    hf.plot.observed_predicted(fit, "region", ax=ax)
    observed = (
        FRAME[FRAME.choice == 1].assign(air=lambda rows: rows.alt == "air").groupby("region").air.mean()
    )
    assert_allclose(ax.collections[0].get_offsets().T, [fit.shares(by="region")["air"], observed])


def test_segment_profiles_are_in_standard_deviations(ax):
    model = applied(MODELS["classes"], DATA)
    hf.plot.segment_profiles(model, ["dist", "region"], data=DATA, ax=ax)
    means = model.class_profiles("dist", DATA).loc["dist"]
    expected = (means.iloc[:2] - means["all"]) / FRAME.drop_duplicates("case").dist.std(ddof=0)
    assert_allclose([bars[0].get_width() for bars in ax.containers], expected)
    assert "region[west]" in texts(ax)


@pytest.mark.parametrize("name", ["nested", "covnl", "crossed", "classes of covnl", "mixed crossed"])
def test_the_nest_tree_names_everything(name, ax):
    model = applied(MODELS[name], DATA)
    data = DATA.add_alternative("fast", like="train")
    shown = "|".join(texts(hf.plot.nest_tree(model, data=data, ax=ax)))
    assert all(label in shown for label in ("air", "car", "train", "fast", "ground"))
    if name == "covnl":
        assert f"{model.lambdas(data)['ground'].mean():.3g}" in shown
    elif "classes" not in name:
        assert f"{model.params['lambda[ground]']:.3g}" in shown


def test_labels_are_never_mathematics():
    frame = FRAME.replace({"alt": {"train": AWKWARD}}).assign(**{"a$b$": FRAME.income})
    data = long_data(frame)
    nested = hf.NestedLogit("cost | `a$b$`", {AWKWARD + "s": ["car", AWKWARD]}, base="car")
    fit = nested.fit(data, fixed={f"lambda[{AWKWARD}s]": 0.7})
    classes = applied(hf.LatentClass(hf.MNL("cost"), classes=2), data)
    pictures = [
        hf.plot.coefficients({AWKWARD: fit}),
        hf.plot.convergence({AWKWARD: fit}),
        hf.plot.shares(fit, "cost", AWKWARD),
        hf.plot.elasticities(fit, "a$b$"),
        hf.plot.observed_predicted(fit),
        hf.plot.nest_tree(fit),
        hf.plot.segment_profiles(classes, "a$b$", data=data),
    ]
    for picture in pictures:
        texts(picture)
        with_dollars = [
            text
            for text in picture.figure.findobj(Text)
            if "a $" in text.get_text() or "a$" in text.get_text()
        ]
        assert with_dollars
        assert not any(text.get_parse_math() for text in with_dollars)
        pyplot.close(picture.figure)


def test_a_loaded_fit_is_drawn_without_data(tmp_path):
    model = hf.NestedLogit(SIMPLE, {"ground": ["car", "train"]}, covariates={"ground": "0 + income"})
    model.fit(DATA, fixed={"lambda[ground].income": 1}).save(tmp_path / "fit.json")
    loaded = hf.load(tmp_path / "fit.json")
    for draw, word in (
        (hf.plot.coefficients, "cost"),
        (hf.plot.convergence, "newton"),
        (hf.plot.nest_tree, "varies"),
    ):
        assert word in "|".join(texts(draw(loaded, ax=Figure().add_subplot())))


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda fit: hf.plot.coefficients(fit.with_params({})), "needs a fit"),
        (lambda fit: hf.plot.coefficients(fit, "cots"), "Did you mean 'cost'"),
        (lambda fit: hf.plot.convergence(fit, against="hours"), "against must"),
        (lambda fit: hf.plot.shares(fit, "ovt"), "does not use 'ovt'"),
        (lambda fit: hf.plot.elasticities(fit, "cost", at="cases"), "heat map takes neither"),
        (lambda fit: hf.plot.observed_predicted(fit, data=FRAME.drop(columns="choice")), "no choices"),
        (hf.plot.nest_tree, "nested or cross-nested"),
        (hf.plot.segment_profiles, "LatentClass"),
    ],
)
def test_bad_requests_are_explained_and_open_no_figure(fit, draw, message):
    figures = pyplot.get_fignums()
    with pytest.raises(hf.HevfastError, match=message):
        draw(fit)
    assert pyplot.get_fignums() == figures


def test_a_missing_extra_is_named(fit, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(hf.HevfastError, match="hevfast\\[plot\\]"):
        hf.plot.coefficients(fit)


def test_matplotlib_loads_only_when_something_is_drawn():
    script = "import sys, hevfast.plot; sys.exit('matplotlib' in sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(hf.__file__).parents[1])
