import numpy as np
import pytest

import hevfast as hf
from support.choice_frames import long_data
from support.study_data import TRUTH, UTILITY, copied, grouped, in_parts, one_by_one, ragged, travellers

MODEL = hf.MNL(UTILITY, base="car")


@pytest.mark.parametrize(("drop", "expected"), [("air", 165.99), ("train", 55.65), ("car", -14.01)])
def test_corridor_figures_whatever_the_base(drop, expected):
    for base in ("car", "air"):
        fit = hf.MNL("freq + cost + ivt + ovt | urban + income", base=base).fit(travellers())
        test = hf.hausman_mcfadden(fit, drop)
        assert (test.statistic, test.df) == (pytest.approx(expected, abs=0.005), 7)
    assert ("The statistic is negative" in str(test)) == (test.pvalue == 1) == (expected < 0)


def test_a_dropped_base_is_re_expressed():
    data = long_data(ragged())
    compared = hf.hausman_mcfadden(MODEL.fit(data), "car").coefficients
    rebased = hf.MNL(UTILITY, base="train")
    assert compared.index.tolist()[3:] == ["asc[air] - asc[train]", "income[air] - income[train]"]
    restricted = rebased.fit(data.drop_alternatives(["car"])).params
    np.testing.assert_allclose(compared["restricted"], restricted, rtol=1e-6)
    np.testing.assert_allclose(compared["full"], rebased.fit(data).params[restricted.index], rtol=1e-6)


def test_mappings_and_restrictions():
    data = long_data(ragged())
    shared = {"cost": "cost", "time": "ivt + ovt"}
    mapping = {"car": shared, "air": shared | {"a": 1}, "train": shared | {"t": 2}}
    mapped = hf.MNL(mapping).fit(data, fixed={"cost": -0.03})
    written = hf.MNL("cost + ivt + ovt").fit(data, fixed={"cost": -0.03}, equal=[("ivt", "ovt")])
    first, second = (hf.hausman_mcfadden(fit, ["car"]) for fit in (mapped, written))
    assert (first.statistic, first.df) == (pytest.approx(second.statistic, rel=1e-5), 2)
    assert first.coefficients.index.tolist() == ["time", "a - 2 * t"]


@pytest.mark.parametrize("role", [{"weights": "weight"}, {"weights": "weight", "cluster": "person"}])
def test_the_robust_statistic_follows_from_both_fits_scores(role):
    frame = ragged()
    data = long_data(frame, **role)
    effects, estimates = [], []
    for sample in (data, data.drop_alternatives(["air"])):
        fit = MODEL.fit(sample)
        scores = np.asarray(MODEL.bind(sample).scores(fit.params.to_numpy()))
        effects.append((scores @ fit.cov_params("hessian")).set_axis(sample.cases))
        estimates.append(fit.params)
    names = estimates[1].index
    difference = effects[1].sub(effects[0][names], fill_value=0)
    difference = difference.groupby(difference.index // (4 if "cluster" in role else 1)).sum()
    gap = estimates[1] - estimates[0][names]
    expected = gap @ np.linalg.solve(difference.T @ difference, gap)
    for sample in (data, in_parts(data)):
        assert hf.hausman_mcfadden(MODEL.fit(sample), "air").statistic == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("cov", ["hessian", "robust"])
def test_repeats_and_counts_equal_copies(cov):
    frame, counts = ragged(), grouped()
    pairs = [
        (long_data(frame, frequency="repeats"), copied(frame)),
        (long_data(counts, outcome="counts"), one_by_one(counts)),
    ]
    for short, long in pairs:
        tests = [hf.hausman_mcfadden(MODEL.fit(data), "train", cov=cov) for data in (short, long_data(long))]
        assert tests[0].statistic == pytest.approx(tests[1].statistic, rel=1e-5)


def test_the_robust_statistic_is_chi_squared_under_a_true_logit():
    data = long_data(hf.datasets.corridor(1000))
    fits = (MODEL.fit(MODEL.simulate(data, TRUTH, seed)) for seed in range(30))
    statistics = [hf.hausman_mcfadden(fit, "air", cov="robust").statistic for fit in fits]
    assert np.mean(statistics) == pytest.approx(5, abs=3 * np.sqrt(10 / 30))


def test_refusals():
    data = long_data(ragged())
    fit = MODEL.fit(data)
    with pytest.raises(hf.DataError, match="Did you mean 'train'"):
        hf.hausman_mcfadden(fit, "trian")
    for drop in ([], ["air", "car"]):
        with pytest.raises(hf.SpecificationError, match="keep at least two"):
            hf.hausman_mcfadden(fit, drop)
    with pytest.raises(hf.SpecificationError, match="only an MNL"):
        hf.hausman_mcfadden(hf.HEV(UTILITY).fit(data), "air")
    with pytest.raises(hf.SpecificationError, match="cannot differ"):
        hf.hausman_mcfadden(hf.MNL("0 | 1").fit(long_data(hf.datasets.corridor(300))), "air")
    with pytest.warns(hf.HevfastWarning, match="sampling weights"):
        hf.hausman_mcfadden(MODEL.fit(long_data(ragged(), weights="weight")), "air", cov="hessian")
