import numpy as np
import pytest

import hevfast as hf
from support.choice_frames import long_data
from support.study_data import UTILITY, grouped, in_parts, ragged

MODEL = hf.MNL(UTILITY, base="car")


def test_each_fold_is_judged_by_a_fit_that_never_saw_it():
    frame = ragged()
    validation = hf.validate(MODEL, long_data(frame, weights="weight", frequency="repeats"), folds=3)
    fold, counts = frame.case.map(validation.folds), 0
    for k in (1, 2, 3):
        rest, held = (
            long_data(frame[rows], weights="weight", frequency="repeats") for rows in (fold != k, fold == k)
        )
        fit = MODEL.fit(rest)
        names = ["nobs", "llf", "ll_zero", "rho2_zero"]
        np.testing.assert_allclose(validation.measures.loc[k, names], fit.fit_measures(held)[names])
        hits = fit.success_table(held, rule="highest").proportion_correct
        assert validation.measures.loc[k, "hit_rate"] == pytest.approx(hits)
        counts += fit.success_table(held).counts
    np.testing.assert_allclose(validation.success_table().counts, counts)
    assert validation.llf == pytest.approx(validation.measures["llf"].drop("all").sum())
    assert validation.measures.loc["all", "nobs"] == frame.query("choice == 1").repeats.sum()


@pytest.mark.parametrize(
    ("roles", "whole"),
    [
        ({"panel": "person"}, "person"),
        ({"cluster": "person"}, "person"),
        ({"panel": "person", "cluster": "family"}, "family"),
        ({"panel": "family", "cluster": "person"}, "family"),
    ],
)
def test_people_stay_together(roles, whole):
    frame = ragged().assign(family=lambda f: f.person // 2)
    folds = frame.case.map(hf.validate(MODEL, long_data(frame, **roles)).folds).groupby(frame[whole])
    assert (folds.nunique() == 1).all()
    assert np.ptp(folds.first().value_counts().to_numpy()) <= 1


def test_the_split_follows_the_seed_and_not_the_order():
    frame = ragged()
    data = long_data(frame, panel="person")
    first = hf.validate(MODEL, data, folds=2)
    for same in (long_data(frame.sample(frac=1, random_state=1), panel="person"), in_parts(data)):
        again = hf.validate(MODEL, same, folds=2)
        assert again.folds.sort_index().equals(first.folds.sort_index())
        assert again.llf == pytest.approx(first.llf)
    assert 0.3 < (hf.validate(MODEL, data, folds=2, seed=1).folds == first.folds).mean() < 0.7


def test_holdout_with_counts_and_fit_options():
    validation = hf.validate(
        MODEL, long_data(grouped(80, 40), outcome="counts"), holdout=0.25, fixed={"ovt": -0.01}
    )
    assert validation.folds.value_counts().to_dict() == {0: 60, 1: 20}
    (fit,) = validation.fits
    assert (fit.nobs, validation.measures.loc["all", "nobs"], fit.params["ovt"]) == (2400, 800, -0.01)


def test_overfitting_shows():
    data = long_data(ragged().assign(noise=lambda f: f.case % 10))
    plain, wasteful = (hf.validate(hf.MNL(UTILITY + more), data) for more in ("", " + C(noise)"))
    assert wasteful.llf < plain.llf
    assert wasteful.measures.loc["all", "rho2_zero_fitted"] > plain.measures.loc["all", "rho2_zero_fitted"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": 1}, "from 2 up"),
        ({"folds": 601}, "only 600 cases"),
        ({"holdout": 20}, "between 0 and 1"),
        ({"holdout": 1e-5}, "too few"),
        ({"holdout": 0.2, "folds": 3}, "not both"),
        ({"fold": 3}, "no option 'fold'"),
        ({"checkpoint": "x"}, "follows one fit"),
        ({"fixed": {"cots": 1}}, "In the fit without fold 1"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(hf.HevfastError, match=message):
        hf.validate(MODEL, long_data(ragged()), **options)
