"""Nothing that ranks or tests models depends on the units of the weights. All samples are simulated."""

import functools
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hevfast as hf
from support.every_model import MODELS, long_data, panel_frame

pytestmark = pytest.mark.filterwarnings("ignore::hevfast.HevfastWarning")

SAVED = Path(__file__).parents[1] / "results" / "version_1"
LOGIT, WIDER = hf.MNL("cost + ivt"), hf.MNL("cost + ivt + ovt")
CRITERIA = ["aic", "bic", "rho2_zero_adjusted", "rho2_constants_adjusted"]


@functools.cache
def frame():
    """The heavier people made fewer choices."""
    trips = panel_frame(900)
    return trips[(trips.weight < 1.5) | (trips.case % 4 < 2)]


def weighted(factor):
    return long_data(frame().assign(weight=frame().weight * factor), weights="weight", panel="person")


def assert_free_of_units(figures, rtol=1e-6):
    expected = figures(weighted(1))
    for factor in (1e3, 1e-3):
        assert_allclose(figures(weighted(factor)), expected, rtol=rtol)


@pytest.mark.parametrize(
    "name", ["mnl", "hev", "nested", "covnl", "cross_nested", "latent_class_nested", "mixed"]
)
def test_every_model(name):
    def figures(data):
        fit = MODELS[name][0]().fit(data, **MODELS[name][2] | {"cov": None})
        return [*fit.fit_measures()[CRITERIA], fit.converged, len(fit.warnings)]

    assert_free_of_units(figures)


def a_test(test):
    return [test.statistic, test.pvalue]


def segments(data):
    found = hf.fit_segments(LOGIT, data, "person % 2")
    return [*found.fit_measures()[[*CRITERIA, "rho2_zero_favorable"]], *a_test(found.test)]


STUDIES = {
    "compare": lambda data: hf.compare(LOGIT.fit(data), WIDER.fit(data)).measures.loc[CRITERIA],
    "classes": lambda data: hf.select_classes(LOGIT, data, [1, 2], starts=4)[["aic", "bic", "half_bic"]],
    "nestings": lambda data: hf.search_nestings(LOGIT, data)[["aic", "bic"]],
    "segments": segments,
    "ratio": lambda data: a_test(hf.lr_test(LOGIT.fit(data), WIDER.fit(data))),
    "nonnested": lambda data: a_test(hf.nonnested_test(hf.MNL("log(cost) + ivt").fit(data), WIDER.fit(data))),
    "wald": lambda data: a_test(hf.wald_test(WIDER.fit(data), "ivt = ovt")),
    "hausman": lambda data: a_test(hf.hausman_mcfadden(WIDER.fit(data), "air")),
    "classical hausman": lambda data: a_test(hf.hausman_mcfadden(WIDER.fit(data), "air", cov="hessian")),
    "validation": lambda data: hf.validate(LOGIT, data, folds=2).measures.drop(columns=["llf", "ll_zero"]),
    "least squares": lambda data: [(fit := hf.least_squares(LOGIT, data)).bic, *fit.bse],
    "berkson-theil": lambda data: [(fit := hf.berkson_theil(LOGIT, data, by="person // 12")).bic, *fit.bse],
}


@pytest.mark.parametrize("name", STUDIES)
def test_every_study(name):
    assert_free_of_units(STUDIES[name])


def test_equal_weights_give_the_unweighted_criteria_and_keep_llf():
    plain, heavy = LOGIT.fit(long_data(frame())), LOGIT.fit(long_data(frame().assign(w=50), weights="w"))
    assert_allclose([heavy.aic, heavy.bic, heavy.llf / 50], [plain.aic, plain.bic, plain.llf])
    assert "mean weight, 50" in str(heavy.summary())


def test_frequencies_are_observations_and_weights_of_0_are_none():
    plain = LOGIT.fit(long_data(frame(), where="case > 400"))
    marked = frame().assign(w=(frame().case > 400) * 3)
    assert_allclose(LOGIT.fit(long_data(marked, weights="w")).bic, plain.bic)
    thrice = LOGIT.fit(long_data(marked, frequency="w"))
    assert_allclose(thrice.bic, -6 * plain.llf + 4 * np.log(3 * plain.nobs))


def test_a_mixture_and_a_logit_share_one_scale():
    assert_allclose(hf.LatentClass(LOGIT, 1).fit(weighted(1000)).aic, LOGIT.fit(weighted(1000)).aic)


@pytest.mark.parametrize("kind", ["hessian", "bhhh"])
def test_errors_that_take_weights_for_counts_warn(kind):
    assert LOGIT.fit(weighted(1), cov=kind).warnings == []
    for factor in (1e3, 1e-3):
        with pytest.warns(hf.HevfastWarning, match="weights for counts"):
            LOGIT.fit(weighted(factor), cov=kind)
        with pytest.warns(hf.HevfastWarning, match="weights for counts"):
            LOGIT.fit(weighted(factor)).cov_params(kind)


def test_a_file_without_the_mean_weight_gives_it_away_if_all_sets_are_full():
    saved = hf.load(SAVED / "mnl_restricted.json")
    scaled = -2 * saved.llf / 1.25 + 12
    assert saved.aic == -2 * saved.llf + 12
    assert f"{scaled:.3f}" in str(saved.summary())
    assert hf.compare(saved).measures.loc["aic"].item() == pytest.approx(scaled)


def test_a_file_without_its_sample_keeps_its_numbers_and_says_what_they_are():
    by_choice, by_person = (hf.load(SAVED / f"mnl_panel_by_{unit}.json") for unit in ("choice", "person"))
    assert_allclose(
        [by_choice.bse["cost"], by_choice.aic], [0.0017048482964741542, 2207.4136462244483], rtol=1e-12
    )
    assert_allclose(
        [by_person.bse["cost"], by_person.aic], [0.0017917425126440405, 1767.5309169795587], rtol=1e-12
    )
    text = " ".join(str(by_choice.summary()).split())
    assert "choices as independent" in text
    assert "lacks the mean weight" in text
    assert "(sandwich), by person" not in text
    assert "(sandwich), by person" in str(by_person.summary())
    assert "lacks the number of clusters" in str(hf.load(SAVED / "mnl.json").summary())
    with pytest.raises(hf.DataError, match="Fit again"):
        by_choice.cov_params("cluster")
    with pytest.warns(hf.HevfastWarning, match="lack the mean weight"):
        hf.compare(by_choice)
    assert_allclose(hf.compare(by_choice, by_person).measures.loc["bic"], by_person.bic)
