import pytest
from scipy import stats

import hevfast as hf

ROLES = {"case": "case", "alt": "alt", "choice": "choice"}


def test_statistic_is_twice_the_gain():
    data = hf.ChoiceData.from_long(hf.datasets.corridor(600), **ROLES)
    small, large = hf.MNL("cost + ivt").fit(data), hf.MNL("cost + ivt | income").fit(data)
    test = hf.lr_test(small, large)
    assert (test.statistic, test.df, test.warnings) == (2 * (large.llf - small.llf), 2, [])
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 2))
    assert f"{test.statistic:.3f}" in str(test)
    with pytest.raises(hf.SpecificationError, match="restricted fit first"):
        hf.lr_test(large, small)
    with pytest.raises(hf.DataError, match="different data"):
        hf.lr_test(small, large.model.fit(data.where("case > 1")))
