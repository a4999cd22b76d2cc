import numpy as np
import pytest

import hevfast as hf
from support.choice_frames import long_data
from support.study_data import UTILITY, copied, in_parts, ragged

MODEL = hf.MNL(UTILITY, base="car")


@pytest.fixture(scope="module")
def frame():
    return ragged(1500).assign(reach=lambda f: np.where(f.dist > 350, "far", "near"))


def test_each_segment_is_the_fit_to_its_cases(frame):
    data = long_data(frame)
    segments = hf.fit_segments(MODEL, data, ["reach", "income > 50"])
    assert list(segments.fits) == [("far", False), ("far", True), ("near", False), ("near", True)]
    total = 0
    for reach, rich in segments.fits:
        alone = MODEL.fit(long_data(frame[(frame.reach == reach) & ((frame.income > 50) == rich)]))
        np.testing.assert_allclose(segments.params[reach, rich], alone.params, rtol=1e-6)
        np.testing.assert_allclose(segments.bse[reach, rich], alone.bse, rtol=1e-6)
        total += alone.llf
    pooled = MODEL.fit(data)
    assert (segments.test.statistic, segments.test.df) == (pytest.approx(2 * (total - pooled.llf)), 21)
    zero, measures = pooled.fit_measures()["ll_zero"], segments.fit_measures()
    assert measures["rho2_zero_adjusted"] == pytest.approx(1 - (total - 28) / zero)
    assert measures["rho2_zero_favorable"] == pytest.approx(1 - (total - 7) / zero)
    assert segments.fit_measures(36)["rho2_zero_favorable"] == pytest.approx(1 - (total - 36) / zero)
    lead = measures["rho2_zero_adjusted"] - pooled.fit_measures()["rho2_zero_adjusted"]
    assert hf.nonnested_test(segments, pooled).statistic == pytest.approx(abs(lead))


@pytest.mark.parametrize("term", ["large_city", "C(large_city)"])
def test_the_segmenting_variable_leaves_each_segment(frame, term):
    data = long_data(frame)
    segments = hf.fit_segments(hf.MNL(f"{UTILITY} + {term}", base="car"), data, "large_city")
    crossed = "cost + ivt + ovt + large_city:cost + large_city:ivt + large_city:ovt"
    joint = hf.MNL(f"{crossed} | income + large_city + large_city:income").fit(data)
    assert (segments.df_model, segments.test.df) == (14, 5)
    assert segments.llf == pytest.approx(joint.llf)
    assert segments.params.isna().all(axis=1).sum() == 2


def test_a_segment_that_lacks_the_base(frame):
    owns = frame.case.map(frame.query("alt == 'car'").set_index("case").eval("choice == 1 or case % 2 == 0"))
    data = long_data(frame.assign(owns=owns).query("owns or alt != 'car'"))
    segments = hf.fit_segments(MODEL, data, "owns", fixed={"ivt": -0.01})
    alone = hf.MNL(UTILITY).fit(data.where("not owns"), fixed={"ivt": -0.01})
    assert (segments.fits[False].llf, segments.fits[False].df_model) == (pytest.approx(alone.llf), 4)


def test_repeats_equal_copies_and_parts_equal_the_whole(frame):
    data = long_data(frame, frequency="repeats")
    first, *others = (
        hf.fit_segments(MODEL, d, "reach") for d in (data, long_data(copied(frame)), in_parts(data))
    )
    for segments in others:
        np.testing.assert_allclose(segments.fit_measures(), first.fit_measures(), rtol=1e-7)


def test_weights_are_flagged(frame):
    with pytest.warns(hf.HevfastWarning, match="sampling weights"):
        hf.fit_segments(MODEL, long_data(frame, weights="weight"), "reach")


@pytest.mark.parametrize(
    ("by", "message"),
    [
        ("case", "makes 1,500 groups"),
        ("income > 0", "same value"),
        ("cost > 50", "one value for each case"),
        ("gap", "missing for case 7"),
        ([], "by takes"),
    ],
)
def test_bad_segments(frame, by, message):
    data = long_data(frame.assign(gap=frame.large_city.where(frame.case != 7)))
    with pytest.raises(hf.HevfastError, match=message):
        hf.fit_segments(MODEL, data, by)


def test_a_segment_that_lacks_the_base_group_of_a_scale(frame):
    data = long_data(frame)
    scaled = hf.fit_segments(hf.MNL(UTILITY, base="car", scale=hf.GroupScale("reach")), data, "reach")
    plain = hf.fit_segments(MODEL, data, "reach")
    assert (scaled.llf, scaled.df_model, scaled.test.df) == (pytest.approx(plain.llf), 14, 6)
