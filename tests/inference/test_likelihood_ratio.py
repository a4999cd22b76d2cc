import numpy as np
import pytest
from scipy import stats

import hevfast as hf
from support.choice_frames import long_data
from support.study_data import CORRIDOR, UTILITY, copied, ragged, travellers

SMALL, LARGE = hf.MNL("cost + ivt + ovt", base="car"), hf.MNL(UTILITY, base="car")


@pytest.fixture(scope="module")
def data():
    return long_data(ragged())


def test_hev_against_mnl_on_the_corridor():
    logit, hev = (kind(CORRIDOR, base="car").fit(travellers()) for kind in (hf.MNL, hf.HEV))
    test = hf.lr_test(logit, hev)
    assert (test.statistic, test.df, test.warnings) == (pytest.approx(15.611, abs=5e-4), 2, [])
    assert hev.success_table().success_index == pytest.approx(0.24590, abs=5e-6)


def test_statistic_is_twice_the_gain(data):
    small, large = SMALL.fit(data), LARGE.fit(data)
    test = hf.lr_test(small, large)
    assert (test.statistic, test.df, test.warnings) == (2 * (large.llf - small.llf), 2, [])
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 2))
    assert f"{test.statistic:.3f}" in str(test)
    with pytest.raises(hf.SpecificationError, match="restricted fit first"):
        hf.lr_test(large, small)
    with pytest.raises(hf.SpecificationError, match="model.fit"):
        hf.lr_test(SMALL, large)


def test_repeats_equal_copies():
    frame = ragged()
    repeats, copies = (
        hf.lr_test(SMALL.fit(data), LARGE.fit(data))
        for data in (long_data(frame, frequency="repeats"), long_data(copied(frame)))
    )
    assert repeats.statistic == pytest.approx(copies.statistic)


@pytest.mark.parametrize("function", [hf.lr_test, hf.nonnested_test, hf.compare])
def test_other_data_is_refused_but_another_order_is_not(data, function):
    frame, small = ragged(), SMALL.fit(data)
    others = [
        data.where("case > 1"),
        long_data(frame, weights="weight"),
        long_data(frame.drop(frame.index[frame.choice == 0][:1])),
        LARGE.fit(data).simulate(seed=1),
    ]
    for other in others:
        with pytest.raises(hf.DataError, match="different data"):
            function(small, LARGE.fit(other))
    function(small, LARGE.fit(long_data(frame.sample(frac=1, random_state=0))))


@pytest.mark.parametrize(("role", "column"), [("weights", "weight"), ("cluster", "person")])
def test_weights_and_clusters_are_flagged(role, column):
    data = long_data(ragged(), **{role: column})
    with pytest.warns(hf.HevfastWarning, match=role):
        test = hf.lr_test(SMALL.fit(data), LARGE.fit(data))
    assert "wald_test" in str(test)


def test_boundaries_are_flagged(data):
    held = LARGE.fit(data, fixed={"ivt": 0})
    with pytest.warns(hf.HevfastWarning, match="puts 'ivt' on a boundary"):
        hf.lr_test(held, LARGE.fit(data, bounds={"ivt": (None, 0)}))
    with pytest.warns(hf.HevfastWarning, match="full fit has 'cost' on a boundary"):
        hf.lr_test(held, LARGE.fit(data, bounds={"cost": (-0.02, None)}))


def test_a_full_model_that_fits_worse_is_flagged(data):
    with pytest.warns(hf.HevfastWarning, match="fits worse"):
        assert hf.lr_test(SMALL.fit(data), hf.MNL("0 | income + dist").fit(data)).pvalue == 1


def test_nonnested_bound(data):
    first, second = hf.MNL("cost + ovt | dist").fit(data), hf.MNL("cost + ivt + ovt").fit(data)
    a, b = first.fit_measures(), second.fit_measures()
    lead = b["rho2_zero_adjusted"] - a["rho2_zero_adjusted"]
    bound = stats.norm.cdf(-np.sqrt(-2 * lead * a["ll_zero"] + second.df_model - first.df_model))
    test, mirrored = hf.nonnested_test(first, second), hf.nonnested_test(second, first)
    assert (test.preferred, mirrored.preferred) == ("second", "first")
    assert (test.statistic, test.pvalue, mirrored.pvalue) == pytest.approx((lead, bound, bound))
    assert hf.nonnested_test(first, first).pvalue == 1
