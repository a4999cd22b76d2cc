import numpy as np
import pandas as pd
import pytest
from scipy.linalg import block_diag

import hevfast as hf
from support.choice_frames import long_data
from support.study_data import TRUTH, UTILITY, copied, grouped, in_parts, one_by_one, ragged

MODEL = hf.MNL(UTILITY, base="car")


def regression(frame, method, empty):
    """The stacked equations of the paper, with the covariance of each segment's log odds."""
    y, x, spreads, weights = [], [], [], []
    for _, rows in frame.groupby("case"):
        if empty == "drop":
            rows = rows[rows.choice > 0]
        counts = rows.choice.to_numpy() + 0.5 * (rows.choice == 0).any()
        dummies = np.array([rows.alt == "air", rows.alt == "train"], float).T
        z = np.hstack([rows[["cost", "ivt", "ovt"]], dummies, dummies * rows.income.iloc[0]])
        base = (rows.alt == "car").argmax() if (rows.alt == "car").any() else counts.argmax()
        others = np.arange(len(rows)) != base
        y += np.log(counts[others] / counts[base]).tolist()
        x += (z[others] - z[base]).tolist()
        spreads += [np.diag(1 / counts[others]) + 1 / counts[base]] * others.any().item()
        weights += [rows.weight.iloc[0]] * others.sum()
    x, spread = np.array(x), block_diag(*spreads)
    metric = np.diag(weights) @ (np.linalg.inv(spread) if method == "gls" else np.eye(len(y)))
    solver = np.linalg.solve(x.T @ metric @ x, x.T @ metric)
    return solver @ y, solver @ spread @ solver.T


@pytest.mark.parametrize("empty", ["add", "drop"])
@pytest.mark.parametrize("method", ["ols", "gls"])
def test_it_matches_the_stacked_regression(method, empty):
    frame = grouped(120, 6)
    fit = hf.berkson_theil(
        MODEL, long_data(frame, outcome="counts", weights="weight"), method=method, empty=empty
    )
    estimate, covariance = regression(frame, method, empty)
    np.testing.assert_allclose(fit.params, estimate, rtol=1e-8)
    np.testing.assert_allclose(fit.cov_params(), covariance, rtol=1e-7)
    assert f"Empty cells: {(frame.choice == 0).sum()};" in str(fit.summary())


def test_in_large_segments_it_nears_maximum_likelihood():
    data = long_data(grouped(60, 20_000), outcome="counts")
    best, plain, weighed = (
        MODEL.fit(data),
        hf.berkson_theil(MODEL, data),
        hf.berkson_theil(MODEL, data, method="gls"),
    )
    assert (np.abs(plain.params - list(TRUTH.values())) < 3.5 * plain.bse).all()
    assert (np.abs(weighed.params - best.params) < 0.1 * best.bse).all()
    np.testing.assert_allclose(weighed.bse, best.bse, rtol=0.01)


def test_clustered_errors_near_the_multinomial_ones_when_segments_are_independent():
    frame = grouped(2000, 200)
    plain, clustered = (
        hf.berkson_theil(MODEL, long_data(frame, outcome="counts", cluster=c)) for c in (None, "person")
    )
    np.testing.assert_allclose(clustered.bse, plain.bse, rtol=0.15)
    assert not np.allclose(clustered.bse, plain.bse, rtol=1e-3)


def test_gathered_cases_repeats_and_parts_equal_their_long_forms():
    frame = grouped(100, 12)
    singles, repeated = long_data(one_by_one(frame)), long_data(frame, outcome="counts", frequency="repeats")
    pairs = [
        (hf.berkson_theil(MODEL, in_parts(singles), by="segment"), long_data(frame, outcome="counts")),
        (hf.berkson_theil(MODEL, in_parts(repeated)), long_data(copied(frame), outcome="counts")),
    ]
    for fit, data in pairs:
        other = hf.berkson_theil(MODEL, data)
        np.testing.assert_allclose(fit.params, other.params, rtol=1e-8)
        np.testing.assert_allclose(fit.bse, other.bse, rtol=1e-8)


def test_weights_of_a_choice_based_sample_move_only_the_constants():
    data = long_data(grouped(60, 2000), outcome="counts")
    weighted = data.weight_to_shares({"air": 0.1, "car": 0.8, "train": 0.1})
    factors = pd.Series(dict(weighted._sample.layout.factors))
    plain, shifted = (hf.berkson_theil(MODEL, d, by="case").params for d in (data, weighted))
    expected = plain.add(np.log(factors / factors["car"]).drop("car").rename("asc[{}]".format), fill_value=0)
    np.testing.assert_allclose(shifted, expected[shifted.index], rtol=1e-7)


def test_offsets_fixed_and_equal():
    data = long_data(grouped(), outcome="counts")
    held = hf.berkson_theil(MODEL, data, fixed={"cost": -0.02}, equal=[("ivt", "ovt")])
    written = hf.berkson_theil(hf.MNL("offset(-0.02 * cost) + I(ivt + ovt) | income", base="car"), data)
    np.testing.assert_allclose(held.params[2:], written.params)
    np.testing.assert_allclose(held.bse[2:], written.bse)


def test_refusals():
    singles, counts = long_data(ragged()), long_data(grouped(120, 6), outcome="counts")
    with pytest.raises(hf.DataError, match="no odds to regress"):
        hf.berkson_theil(MODEL, singles)
    with pytest.raises(hf.DataError, match="differ in their alternatives"):
        hf.berkson_theil(MODEL, singles, by="large_city")
    with pytest.raises(hf.SpecificationError, match="do not identify"):
        hf.berkson_theil(MODEL, long_data(hf.datasets.corridor(300)), by="large_city")
    with pytest.raises(hf.DataError, match="nobody chose"):
        hf.berkson_theil(MODEL, counts, empty="raise")
    with pytest.raises(hf.SpecificationError, match="only in plain MNL"):
        hf.berkson_theil(hf.HEV(UTILITY), counts)
    with pytest.raises(hf.SpecificationError, match="method cannot be"):
        hf.berkson_theil(MODEL, counts, method="wls")


@pytest.mark.parametrize("estimator", [hf.berkson_theil, hf.least_squares])
def test_a_loaded_fit_remembers_its_estimator(estimator, tmp_path):
    fit = estimator(MODEL, long_data(grouped(), outcome="counts"))
    fit.save(tmp_path / "fit.json")
    loaded = hf.load(tmp_path / "fit.json")
    assert str(loaded.summary()) == str(fit.summary())
    with pytest.raises(hf.SpecificationError, match="needs maximum likelihood"):
        hf.nonnested_test(loaded, loaded)
