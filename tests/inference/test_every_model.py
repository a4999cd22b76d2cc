"""Each analysis of evidence, for each kernel and mixture."""

import functools
import pickle

import numpy as np
import pytest

import hevfast as hf
from support.choice_frames import long_data
from support.inside import fitted_data
from support.study_data import copied, ragged

pytestmark = pytest.mark.filterwarnings("ignore::hevfast.HevfastWarning")

UTILITY = "cost + ivt"
LOGIT = hf.MNL(UTILITY, base="car")
TASTES = {"cost": -0.03, "ivt": -0.01, "asc[air]": 1.0, "asc[train]": 0.3}
CLASSES = {f"class{k}.{name}": v for k in (1, 2) for name, v in TASTES.items()} | {
    "class2.asc[air]": 6.0,
    "class2.asc[train]": 3.0,
    "class2.cost": -0.07,
    "class1.membership.const": -1.0,
    "class1.membership.odd": 3.0,
}
NESTS = {"ground": ["car", "train"], "public": ["air", "train"]}
MODELS = {
    "scaled": (hf.MNL(UTILITY, base="car", scale=hf.GroupScale("large_city")), TASTES | {"scale[1]": 1.8}),
    "hev": (hf.HEV(UTILITY, base="car"), TASTES | {"theta[air]": 0.7, "theta[train]": 1.5}),
    "nested": (
        hf.NestedLogit(UTILITY, {"ground": NESTS["ground"]}, base="car"),
        TASTES | {"lambda[ground]": 0.5},
    ),
    "cross": (
        hf.CrossNestedLogit(UTILITY, NESTS, base="car"),
        TASTES | {"lambda[ground]": 0.3, "lambda[public]": 0.4, "alpha[train,ground]": 0.5},
    ),
    "classes": (hf.LatentClass(LOGIT, classes=2, membership="odd"), CLASSES),
    "mixed": (hf.MixedLogit(LOGIT, random={"cost": "normal"}, draws=32), TASTES | {"sd[cost]": 0.03}),
}


@functools.cache
def sample(name):
    """Simulated choices of people with four cases each."""
    model, truth = MODELS[name]
    frame = ragged(2000).drop(columns="choice").assign(odd=lambda f: f.person % 2)
    frame["weight"] = frame.groupby("person").weight.transform("first")
    drawn = model.simulate(long_data(frame, choice=None, panel="person"), truth).to_frame()
    return frame.merge(drawn[["case", "alt", "choice"]].astype({"alt": str}))


@functools.cache
def fitted(name):
    return MODELS[name][0].fit(long_data(sample(name), panel="person"))


@pytest.fixture(params=MODELS)
def name(request):
    return request.param


def test_measures_and_tests(name):
    fit = fitted(name)
    logit = LOGIT.fit(fitted_data(fit))
    measures, again = fit.fit_measures(), fit.fit_measures(sample(name))
    np.testing.assert_allclose(again, measures[again.index])
    assert measures["ll_constants"] == logit.fit_measures()["ll_constants"]
    added = fit.df_model - 2
    assert measures["rho2_constants_adjusted"] == pytest.approx(
        1 - (fit.llf - added) / measures["ll_constants"]
    )
    np.testing.assert_allclose(fit.success_table().by_alternative["predicted_share"], fit.shares())
    test = hf.lr_test(logit, fit)
    assert test.pvalue < 0.01
    assert any("boundary" in warning for warning in test.warnings) == (name in ("classes", "mixed", "cross"))
    assert hf.nonnested_test(logit, fit).preferred == "second"
    assert hf.wald_test(fit, MODELS[name][1]).pvalue > 1e-3
    table = hf.compare(logit, fit)
    assert table.params.iloc[:, 1].dropna().to_dict() == fit.params.to_dict()
    assert str(pickle.loads(pickle.dumps(table))) == str(table)


def test_weights_and_repeats_equal_copies(name):
    fit, frame = fitted(name), sample(name)
    short = long_data(frame, panel="person", weights="weight", frequency="repeats")
    long = long_data(copied(frame), panel="person", weights="weight")
    np.testing.assert_allclose(fit.fit_measures(short), fit.fit_measures(long))
    np.testing.assert_allclose(fit.success_table(short).counts, fit.success_table(long).counts)


def test_validation_and_segmentation(name):
    fit = fitted(name)
    validation = hf.validate(fit.model, fitted_data(fit), folds=2)
    assert validation.measures.loc["all", "nobs"] == fit.nobs
    assert fit.llf > validation.llf > hf.validate(LOGIT, fitted_data(fit), folds=2).llf
    segments = hf.fit_segments(fit.model, fitted_data(fit), "person > 250")
    assert segments.test.df == fit.df_model
    assert 1e-3 < segments.test.pvalue < 1


def test_a_mixtures_people_cannot_be_split():
    fit = fitted("mixed")
    with pytest.raises(hf.DataError, match="fall in different segments"):
        hf.fit_segments(fit.model, fitted_data(fit), "large_city")


def test_least_squares_finds_the_least(name):
    fit = fitted(name)
    squares = hf.least_squares(fit.model, fitted_data(fit))
    chosen = sample(name).pivot(index="case", columns="alt", values="choice").fillna(0).to_numpy()
    least = squares.fit_measures()["sum_of_squares"]
    assert squares.converged
    assert least < fit.fit_measures()["sum_of_squares"]
    for parameter, step in (0.002 * squares.bse.dropna()).items():
        for value in squares.params[parameter] + np.array([-step, step]):
            assert (
                np.square(chosen - squares.with_params({parameter: value}).predict().to_numpy()).sum() > least
            )
    assert squares.cov_type == ("cluster" if name in ("classes", "mixed") else "robust")
    assert "least squares" in str(squares.summary())


def test_a_loaded_fit_gives_the_same_evidence(name, tmp_path):
    fit, logit = fitted(name), LOGIT.fit(fitted_data(fitted(name)))
    fit.save(tmp_path / "fit.json")
    loaded = hf.load(tmp_path / "fit.json")
    assert loaded.fit_measures().equals(fit.fit_measures())
    assert loaded.success_table(sample(name)).counts.equals(fit.success_table().counts)
    for function in (hf.lr_test, hf.nonnested_test, hf.compare):
        assert str(function(logit, loaded)) == str(function(logit, fit))
