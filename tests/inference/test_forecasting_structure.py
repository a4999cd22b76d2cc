import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hevfast as hf
from support.inside import fitted_data
from support.samples import from_long
from support.stated_choice import COEFFICIENTS, MODES, UTILITY, pooled_data, pooled_frame

CASE_4 = {"car": 1, "train": 2, "air": 3}
MARKET = pd.DataFrame({"case": 0, "alt": MODES, "cost": 0.0, "time": 0.0})


def pooled_model(base="car", utility=UTILITY):
    return hf.MNL(utility, base="car", scale=hf.GroupScale("group", base=base))


def fit_at(scales, **options):
    """A fit whose scales are known exactly."""
    fixed = {f"scale[{group}]": scale for group, scale in scales.items() if group != "car"}
    return pooled_model().fit(pooled_data(scales, 900), fixed=fixed, **options)


@pytest.fixture(scope="module")
def case_4():
    return fit_at(CASE_4)


@pytest.mark.parametrize(
    ("train", "air", "kind", "nests", "lambdas"),
    [
        (1, 1, hf.MNL, [], []),
        (1, 3, hf.NestedLogit, [["air", "hsr"]], [1 / 3]),
        (3, 3, hf.NestedLogit, [["air", "train", "hsr"]], [1 / 3]),
        (2, 3, hf.CrossNestedLogit, [["train", "hsr"], ["air", "hsr"]], [1 / 2, 1 / 3]),
    ],
)
def test_estimated_scales_give_the_four_structures_of_table_1(train, air, kind, nests, lambdas):
    fit = pooled_model().fit(pooled_data({"car": 1, "train": train, "air": air}, 20_000))
    found = hf.forecasting_structure(fit, "hsr", alpha=0.01)
    assert type(found.model.model) is kind
    assert list(found.nests.values()) == nests
    assert_allclose(found.model.params.filter(like="lambda"), lambdas, rtol=0.12)
    assert_allclose(found.model.params[list(COEFFICIENTS)], list(COEFFICIENTS.values()), atol=0.08)
    assert found.fit.df_model == len(COEFFICIENTS) + len(nests)


@pytest.mark.parametrize("scales", [{"car": 1, "train": 1, "air": 3}, {"car": 1, "train": 0.4, "air": 0.4}])
def test_a_nested_structure_reproduces_each_groups_binary_probabilities(scales):
    fit, frame = fit_at(scales), pooled_frame(scales, 900)
    assert_allclose(hf.forecasting_structure(fit, "hsr").model.predict(frame), fit.predict(), atol=1e-12)


def test_the_base_group_makes_no_difference():
    data = pooled_data(CASE_4, 6000)
    one, other = (hf.forecasting_structure(pooled_model(base).fit(data), "hsr") for base in ("car", "air"))
    pd.testing.assert_series_equal(one.model.params, other.model.params, rtol=1e-6)


def test_correlations_of_a_nest_are_the_papers():
    found = hf.forecasting_structure(fit_at({"car": 1, "train": 3, "air": 3}), "hsr").correlations
    r = 1 - 1 / 9
    assert list(found.index) == list(found.columns) == MODES
    assert_allclose(found, [[1, 0, r, r], [0, 1, 0, 0], [r, 0, 1, r], [r, 0, r, 1]], atol=1e-10)


def test_case_4_reports_the_implied_correlations_and_not_the_desired_ones(case_4):
    found = hf.forecasting_structure(case_4, "hsr")
    assert_allclose(found.model.allocations().loc["hsr"], 0.5)
    assert_allclose(found.correlations.loc["hsr", ["car", "train", "air"]], [0, 0.5, 0.583992], atol=1e-6)
    assert found.correlations.loc["air", "train"] == 0
    assert "0.584" in str(found)
    assert f"a share of {found.model.shares(pooled_frame(CASE_4, 900))['hsr']:.3f}" in found.assumptions[-1]
    assert "Assumption: The shares of 'hsr' in its nests are equal" in str(found)


def test_it_predicts_for_full_choice_sets_without_groups(case_4):
    frame = pd.DataFrame({"case": 0, "alt": MODES, "cost": 0.0, "time": 0.0})
    model = hf.forecasting_structure(case_4, "hsr", allocations={"train": 0.2, "air": 0.8}).model
    y = {mode: np.exp(case_4.params.get(f"asc[{mode}]", 0)) for mode in MODES}
    total = y["car"] + np.hypot(y["train"], 0.2 * y["hsr"]) + np.cbrt(y["air"] ** 3 + (0.8 * y["hsr"]) ** 3)
    assert_allclose(model.predict(frame)["car"], y["car"] / total, rtol=1e-12)


@pytest.mark.filterwarnings("ignore:The scales of")
def test_without_a_level_no_scales_merge():
    fit = pooled_model().fit(pooled_data({"car": 1, "train": 1, "air": 1}, 900), cov="none")
    found = hf.forecasting_structure(fit, "hsr", alpha=None)
    assert found.fit is fit
    assert len(found.nests) == 2
    with pytest.raises(hf.SpecificationError, match="alpha=None"):
        hf.forecasting_structure(fit, "hsr")


def test_revealed_choices_set_the_upper_scale():
    fit = fit_at({"rp": 0.5, "car": 1, "train": 1, "air": 2})
    found = hf.forecasting_structure(fit, "hsr", upper="rp")
    assert_allclose(found.model.params[["lambda[car_train_hsr]", "lambda[air_hsr]"]], [0.5, 0.25])
    assert found.model.params["cost"] == fit.params["cost"] / 2
    with pytest.raises(hf.SpecificationError, match="upper="):
        hf.forecasting_structure(fit, "hsr")
    with pytest.raises(hf.SpecificationError, match="above 1"):
        hf.forecasting_structure(fit_at({"rp": 2, "car": 1, "train": 3, "air": 3}), "hsr", upper="rp")


def test_close_scales_are_warned_of_and_shown_merged_and_unmerged():
    fit = fit_at({"rp": 1 / 3, "car": 1, "train": 0.997, "air": 1.003})
    with pytest.warns(hf.HevfastWarning, match="are close"):
        found = hf.forecasting_structure(fit, "hsr", upper="rp")
    shares = found.shares(MARKET)
    worth = np.exp([fit.params.get(f"asc[{mode}]", 0) for mode in MODES])
    assert_allclose(shares["merged"], worth / worth.sum(), rtol=1e-5)
    assert_allclose(shares["unmerged"], found.model.shares(MARKET))
    assert shares.loc["hsr", "unmerged"] < shares.loc["hsr", "merged"] / 2
    assert f"{found.shares().loc['hsr', 'merged']:.3f}" in str(found)


@pytest.mark.filterwarnings("ignore:The scales of")
def test_unmerged_shares_are_those_without_a_test():
    fit = pooled_model().fit(pooled_data({"car": 1, "train": 3, "air": 3}, 3000))
    found, untested = (hf.forecasting_structure(fit, "hsr", alpha=alpha) for alpha in (0.01, None))
    shares = found.shares(MARKET)
    assert_allclose(shares["unmerged"], untested.model.shares(MARKET))
    assert_allclose(shares["merged"], found.model.shares(MARKET))
    assert len(untested.nests) == 2 > len(found.nests)


def joint_fit(utility):
    """Revealed and stated choices with one scale, so that the structure is a plain logit."""
    frame = pooled_frame({"rp": 1, "car": 1, "train": 1, "air": 1}, 1500)
    frame["sp"], frame["zone"] = (frame.group != "rp") * 1, np.where(frame.case % 3, "north", "south")
    frame["source"] = frame.sp.map({0: "revealed", 1: "stated"})
    for mode in MODES:
        frame[f"{mode}_sp"], frame[f"{mode}_rp"] = (
            (frame.alt == mode) * frame.sp,
            (frame.alt == mode) * (1 - frame.sp),
        )
    fixed = {f"scale[{group}]": 1 for group in ("rp", "train", "air")}
    return pooled_model(utility=utility).fit(from_long(frame), fixed=fixed), frame


def by_source(stated, revealed):
    utility = {
        mode: {"cost": "cost", f"{mode}_sp": stated, f"{mode}_rp": revealed} for mode in ("air", "train")
    }
    return utility | {"car": {"cost": "cost"}, "hsr": {"cost": "cost", "hsr_sp": stated}}


@pytest.mark.filterwarnings("error::hevfast.HevfastWarning")
@pytest.mark.parametrize(
    "utility",
    [
        by_source("sp", "1 - sp"),
        by_source("group != 'rp'", "group == 'rp'"),
        by_source("source == 'stated'", "source == 'revealed'"),
        "cost + air_sp + train_sp + hsr_sp + air_rp + train_rp | 0",
    ],
)
def test_the_choice_of_constants(utility):
    fit, _ = joint_fit(utility)
    for constants, source in (("revealed", "rp"), ("stated", "sp")):
        found = hf.forecasting_structure(fit, "hsr", upper="rp", constants=constants)
        worth = np.exp([fit.params[f"air_{source}"], 0, fit.params["hsr_sp"], fit.params[f"train_{source}"]])
        assert_allclose(found.model.shares(MARKET), worth / worth.sum())
    with pytest.warns(hf.HevfastWarning, match="'hsr_sp'.*loses the stated constant"):
        found = hf.forecasting_structure(fit, "hsr", upper="rp")
    assert_allclose(found.model.predict(fitted_data(fit)), fit.predict())


@pytest.mark.filterwarnings("ignore:.*never occurs")
def test_chosen_constants_leave_the_other_terms_alone():
    fit, frame = joint_fit("cost:zone + offset(-time / 3) + time:sp + air_sp + train_sp")
    found = hf.forecasting_structure(fit, "hsr", upper="rp", constants="stated")
    stated = frame[frame.sp == 1]
    assert_allclose(found.model.predict(stated), fit.predict(stated), atol=1e-12)
    assert "'time:sp' read 'sp'" in " ".join(found.assumptions)
    with pytest.raises(hf.DataError, match="zone"):
        found.model.predict(stated.assign(zone="east"))


def test_a_loaded_fit_needs_its_data_to_choose_constants(tmp_path):
    fit, frame = joint_fit(by_source("sp", "1 - sp"))
    fit.save(tmp_path / "fit.json")
    loaded, options = hf.load(tmp_path / "fit.json"), {"new": "hsr", "upper": "rp"}
    with pytest.warns(hf.HevfastWarning, match="may differ.*'hsr_sp'"):
        hf.forecasting_structure(loaded, **options)
    with pytest.raises(hf.DataError, match="Pass data"):
        hf.forecasting_structure(loaded, **options, constants="stated")
    one, other = (
        hf.forecasting_structure(f, **options, constants="stated", data=frame) for f in (loaded, fit)
    )
    pd.testing.assert_series_equal(one.model.params, other.model.params)


def test_groups_may_have_labels_of_their_own():
    frame = pooled_frame(CASE_4, 6000)
    frame["group"] = frame["group"].map({"car": 1, "train": 2, "air": 3})
    fit = pooled_model(base=1).fit(from_long(frame))
    found = hf.forecasting_structure(fit, "hsr", current={1: "car", 2: "train", 3: "air"})
    assert list(found.nests) == ["train_hsr", "air_hsr"]


def test_a_loaded_fit_needs_its_data_to_merge_scales(tmp_path):
    scales = {"car": 1, "train": 1, "air": 3}
    fit = pooled_model().fit(data := pooled_data(scales, 3000))
    fit.save(tmp_path / "fit.json")
    loaded = hf.load(tmp_path / "fit.json")
    with pytest.raises(hf.DataError, match="Pass data"):
        hf.forecasting_structure(loaded, "hsr")
    with pytest.raises(hf.DataError, match="different data"):
        hf.forecasting_structure(loaded, "hsr", data=pooled_data(scales, 3000, seed=1))
    found = hf.forecasting_structure(loaded, "hsr", data=data)
    pd.testing.assert_series_equal(found.model.params, hf.forecasting_structure(fit, "hsr").model.params)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"new": "hst"}, "Did you mean 'hsr'"),
        ({"upper": "rp"}, "not a group"),
        ({"current": {"air": "hsr"}}, "not a current alternative"),
        ({"current": {"air": "car"}}, "share a current alternative"),
        ({"current": ["air"]}, "must map"),
        ({"allocations": {"air": 0.5}}, "sum to 1"),
        ({"allocations": {"air": 1.5, "train": -0.5}}, "sum to 1"),
        ({"allocations": {"air": 0.5, "car": 0.5}}, "in no nest"),
        ({"constants": "both"}, "Choose from 'revealed', 'stated'"),
        ({"constants": "revealed"}, "upper="),
        ({"alpha": 5}, "between 0 and 1"),
    ],
)
def test_bad_arguments(case_4, arguments, message):
    with pytest.raises(hf.SpecificationError, match=message):
        hf.forecasting_structure(case_4, **{"new": "hsr"} | arguments)


def test_fits_that_cannot_be_translated():
    data = pooled_data(CASE_4, 3000)
    with pytest.warns(hf.HevfastWarning):
        unfinished = pooled_model().fit(data, maxiter=1)
    for fit, message in [
        (hf.MNL(UTILITY).fit(data), "GroupScale"),
        (unfinished, "did not converge"),
        (pooled_model("air", "cost + offset(-time)").fit(data), "offset"),
    ]:
        with pytest.raises(hf.SpecificationError, match=message):
            hf.forecasting_structure(fit, "hsr")
