import numpy as np
import pandas as pd
import pytest
from numpy.linalg import inv
from numpy.testing import assert_allclose

import hevfast as hf
from support.samples import UTILITY, assert_same_fit, from_long, long_frame

MODEL = hf.MNL(UTILITY)
KINDS = ["hessian", "bhhh", "robust", "cluster"]


def test_every_kind_follows_its_definition():
    frame = long_frame()
    data = from_long(frame, weights="weight", cluster="person")
    fit, likelihood = MODEL.fit(data), MODEL.bind(data)
    cases = frame.groupby("case").first()
    bread, scores = inv(-likelihood.hessian(fit.params)), likelihood.scores(fit.params)
    by_person = pd.DataFrame(scores).groupby(cases.person).sum().to_numpy()
    expected = {
        "hessian": bread,
        "bhhh": inv((scores.T / cases.weight.to_numpy()) @ scores),
        "robust": bread @ scores.T @ scores @ bread,
        "cluster": bread @ by_person.T @ by_person @ bread,
    }
    for kind, matrix in expected.items():
        assert_allclose(fit.cov_params(kind), matrix, rtol=1e-5, atol=1e-9)
        assert_allclose(MODEL.fit(data, cov=kind).cov_params(), fit.cov_params(kind), rtol=1e-13)


@pytest.mark.parametrize(
    ("roles", "kind"),
    [
        ({}, "hessian"),
        ({"frequency": "copies"}, "hessian"),
        ({"weights": "weight"}, "robust"),
        ({"cluster": "person"}, "cluster"),
    ],
)
def test_the_default_suits_the_data(roles, kind):
    assert MODEL.fit(from_long(long_frame(), **roles)).cov_type == kind


def test_none_gives_no_errors_until_asked():
    fit = MODEL.fit(from_long(long_frame()), cov="none")
    assert fit.bse.isna().all()
    assert fit.cov_params("robust").notna().all(axis=None)


def assert_same_in_every_result(one, other):
    assert_same_fit(one, other)
    assert one.nobs == other.nobs
    assert_allclose(one.bic, other.bic, rtol=1e-12)
    assert_allclose(one.shares(by="region"), other.shares(by="region"), rtol=1e-9)
    for kind in KINDS:
        assert_allclose(one.cov_params(kind), other.cov_params(kind), rtol=1e-5, atol=1e-10)


def test_a_frequency_equals_copies():
    frame = long_frame()
    frame.loc[frame.copies == 0, "region"] = "nowhere"
    copies = pd.concat(
        frame[frame.copies > k].assign(case=lambda f, k=k: f.case + 1000 * k) for k in range(3)
    )
    roles = {"weights": "weight", "cluster": "person"}
    one, other = (
        MODEL.fit(from_long(frame, frequency="copies", **roles)),
        MODEL.fit(from_long(copies, **roles)),
    )
    assert_same_in_every_result(one, other)
    by_region = hf.MNL("cost | region")
    one, other = by_region.fit(from_long(frame, frequency="copies")), by_region.fit(from_long(copies))
    assert_same_fit(one, other)
    assert_allclose(one.shares(), other.shares(), rtol=1e-9)


def test_grouped_counts_equal_their_choices_one_by_one(rng):
    frame = long_frame(150).assign(choice=lambda f: f.choice + rng.integers(0, 2, len(f)))
    picks = frame.loc[frame.index.repeat(frame.choice), ["case", "alt"]].reset_index(drop=True).reset_index()
    single = picks.merge(frame, on="case", suffixes=("_chosen", ""))
    single = single.assign(case=single["index"], choice=single.alt == single.alt_chosen)
    roles = {"weights": "weight", "cluster": "person"}
    assert_same_in_every_result(
        MODEL.fit(from_long(frame, outcome="counts", **roles)), MODEL.fit(from_long(single, **roles))
    )


def test_weights_to_shares_reproduce_those_shares():
    shares = {"air": 0.1, "bus": 0.2, "car": 0.45, "train": 0.25}
    fit = MODEL.fit(from_long(long_frame()).weight_to_shares(shares))
    assert fit.cov_type == "robust"
    assert_allclose(fit.shares(), list(shares.values()), atol=1e-10)


def test_the_size_of_the_weights_changes_no_estimate_or_robust_error():
    frame = long_frame()
    usual, tiny = (
        MODEL.fit(from_long(frame.assign(weight=frame.weight * k), weights="weight")) for k in (1, 1e-9)
    )
    assert_allclose(tiny.llf, usual.llf * 1e-9, rtol=1e-12)
    assert_allclose(tiny.params, usual.params, rtol=1e-9)
    assert_allclose(tiny.bse, usual.bse, rtol=1e-9)
    assert np.isfinite(usual.bse).all()
