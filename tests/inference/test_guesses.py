"""A guess about the data reaches every estimator and study, once."""

import warnings

import pandas as pd
import pytest

import hevfast as hf
from support.every_model import long_data

LOGIT = hf.MNL("cost + ivt")
STUDIES = {
    "least squares": lambda data: [hf.least_squares(LOGIT, data)],
    "berkson-theil": lambda data: [hf.berkson_theil(LOGIT, data)],
    "classes": lambda data: hf.select_classes(LOGIT, data, [1, 2], starts=1).fit,
    "nestings": lambda data: hf.search_nestings(LOGIT, data, covariates="large_city").fit,
    "segments": lambda data: hf.fit_segments(LOGIT, data, "large_city").fits.values(),
    "validation": lambda data: hf.validate(LOGIT, data, folds=3).fits,
}


@pytest.mark.parametrize("name", STUDIES)
def test_a_guess_about_the_data_is_issued_once_and_kept_by_each_fit(name):
    trips = hf.datasets.corridor(200)
    data = long_data(trips.assign(choice=5 * trips.choice + pd.Series(range(len(trips))) % 4))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fits = STUDIES[name](data)
    (guess,) = [str(warning.message) for warning in caught if "outcome=" in str(warning.message)]
    assert all(guess in fit.warnings for fit in fits)
