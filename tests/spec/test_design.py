import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hevfast as hf
from support.samples import MODES, UTILITY, assert_same_fit, from_long, long_frame


@pytest.fixture(scope="module")
def frame():
    return long_frame()


def names(utility, frame, **options):
    return hf.MNL(utility, **options).bind(from_long(frame)).names


@pytest.mark.parametrize(
    ("utility", "expected"),
    [
        ("cost + I(time / 2) + cost:time | 0", ["cost", "I(time/2)", "cost:time"]),
        ("offset(cost)", ["asc[air]", "asc[bus]", "asc[train]"]),
        ("0 | 0 + income", ["income[air]", "income[bus]", "income[train]"]),
        ("0 | 0 | cost", [f"cost[{mode}]" for mode in MODES]),
        ("cost:region | 0", ["cost:region[east]", "cost:region[north]", "cost:region[west]"]),
        ("cost + cost:C(region, base='west') | 0", ["cost", "cost:C(region)[east]", "cost:C(region)[north]"]),
        ("C(alt) | 0", ["C(alt)[bus]", "C(alt)[car]", "C(alt)[train]"]),
    ],
)
def test_parameter_names(frame, utility, expected):
    assert names(utility, frame, base="car") == expected


def test_categories_equal_dummies_made_by_hand(frame):
    by_hand = frame.assign(north=(frame.region == "north") * 1, west=(frame.region == "west") * 1)
    expected = hf.MNL("cost | north + west").fit(from_long(by_hand))
    codes = frame.region.map({"east": 10, "north": 20.0, "west": 30})
    for utility, column in [
        ("region", frame.region),
        ("region", frame.region.astype("category")),
        ("C(region)", codes),
    ]:
        assert_same_fit(hf.MNL(f"cost | {utility}").fit(from_long(frame.assign(region=column))), expected)


def test_an_offset_equals_a_coefficient_fixed_at_one(frame):
    data = from_long(frame)
    offset, fixed = (
        hf.MNL("cost + offset(-time)").fit(data),
        hf.MNL("cost + time").fit(data, fixed={"time": -1}),
    )
    assert_allclose(offset.llf, fixed.llf, rtol=1e-13)
    assert_allclose(offset.logsums(), fixed.logsums(), atol=1e-9)


def test_a_mapping_on_wide_data_equals_a_formula_on_long(frame):
    wide = frame.pivot(index="case", columns="alt", values=["cost", "time"])
    wide.columns = [f"{name}_{mode}" for name, mode in wide.columns]
    wide = wide.join(frame[frame.choice == 1].set_index("case")[["alt", "income"]])
    wide = wide.assign(**{f"has_{mode}": wide[f"cost_{mode}"].notna() for mode in MODES})
    available = {mode: f"has_{mode}" for mode in MODES}
    data = hf.ChoiceData.from_wide(wide, choice="alt", alternatives=MODES, available=available)
    utility = {mode: {"cost": f"cost_{mode}", "time": f"time_{mode}"} for mode in MODES}
    for mode in MODES[1:]:
        utility[mode] |= {f"asc[{mode}]": 1, f"income[{mode}]": "income"}
    mapped, formula = hf.MNL(utility).fit(data), hf.MNL(UTILITY).fit(from_long(frame))
    assert_allclose(mapped.params[formula.params.index], formula.params, atol=1e-10)
    assert_allclose(mapped.predict(), formula.predict(), atol=1e-10)


@pytest.mark.parametrize("utility", ["x | 0", "x + offset(z) + I(alt == 3) | 0"])
def test_small_sets_from_many_alternatives_equal_the_dense_form(rng, utility):
    zones = np.array([rng.choice(40, 4, replace=False) for _ in range(400)])
    x, z = rng.standard_normal((2, 400, 4))
    choice = (x + rng.gumbel(size=x.shape)).argmax(axis=1)[:, None] == np.arange(4)
    columns = {"alt": zones, "x": x, "z": z, "choice": choice}
    frame = pd.DataFrame({"case": np.arange(1600) // 4} | {k: v.ravel() for k, v in columns.items()})
    frame = frame[frame.choice | (rng.random(1600) < 0.8)]
    fit = hf.MNL(utility).fit(from_long(frame))
    picked = frame[frame.choice]
    assert_allclose(fit.llf, np.log(fit.predict().to_numpy()[picked.case, picked.alt]).sum(), rtol=1e-12)


def test_small_sets_with_a_term_for_one_alternative(rng):
    frame = pd.DataFrame(
        {"case": np.arange(900) // 3, "x": rng.standard_normal(900), "choice": np.arange(900) % 3 == 0}
    )
    frame["alt"] = np.concatenate([rng.choice(12, 3, replace=False) for _ in range(300)])
    utility = {zone: {"x": "x"} for zone in range(12)} | {5: {"x": "x", "five": 1}}
    mapped, formula = (hf.MNL(u).fit(from_long(frame)) for u in (utility, "x + I(alt == 5) | 0"))
    assert_same_fit(mapped, formula)


def test_the_coding_of_the_fit_serves_other_data(frame):
    fit = hf.MNL("cost | region").fit(from_long(frame))
    west = frame[frame.region == "west"].drop(columns="choice")
    assert_allclose(fit.predict(west), fit.predict().loc[west.case.unique()], rtol=1e-13)
    with pytest.raises(hf.DataError, match="'region' is 'south' for case 0.*'east', 'north', 'west'"):
        fit.predict(frame.assign(region="south"))


def test_values_of_unavailable_alternatives_may_be_missing():
    full = long_frame(ragged=False)
    full["offered"] = (full.choice == 1) | (np.arange(len(full)) % 3 > 0)
    holes = full.assign(**{name: full[name].where(full.offered) for name in ("cost", "time", "income")})
    model = hf.MNL(UTILITY)
    assert_same_fit(
        model.fit(from_long(holes, available="offered")), model.fit(from_long(full[full.offered]))
    )


def test_missing_values_are_counted_by_column_or_dropped_on_request(frame):
    holes = frame.assign(
        cost=frame.cost.mask(frame.case.isin([7, 9])), time=frame.time.mask(frame.case == 30)
    )
    with pytest.raises(
        hf.DataError, match="'cost' in 2 cases, 'time' in 1 case.*term 'cost', for case 7.*drop"
    ):
        hf.MNL(UTILITY).fit(from_long(holes))
    fit = hf.MNL(UTILITY).fit(from_long(holes, missing="drop"))
    assert_same_fit(fit, hf.MNL(UTILITY).fit(from_long(frame[~frame.case.isin([7, 9, 30])])))
    assert "3 cases dropped for missing values" in str(fit.summary())


@pytest.mark.parametrize(
    ("utility", "error", "message"),
    [
        ("cots", hf.DataError, "'cots'.*Did you mean 'cost'"),
        ("I(cost / (case - 4))", hf.DataError, r"'I\(cost/\(case-4\)\)' is -?inf for case 4"),
        ("cost | I(1 / (case - 4))", hf.DataError, "inf for case 4"),
        ("cost + income", hf.SpecificationError, "'income' does not vary within cases"),
        (
            "cost + time + I(cost - 3 * time)",
            hf.SpecificationError,
            r"'cost', 'time', 'I\(cost-3\*time\)' are coll",
        ),
        ("cost | 1 | income", hf.SpecificationError, r"'income\[air\]'.*collinear"),
        ("1 | income | income", hf.SpecificationError, r"Two parameters would be named 'income\[bus\]'"),
        ({"air": {}, "bus": {}, "car": {}}, hf.SpecificationError, "nothing of 'train'"),
        ({"trian": {}}, hf.SpecificationError, "Did you mean 'train'"),
        ({mode: {"b": "region"} for mode in MODES}, hf.DataError, "'region'.*text"),
        ({mode: {"b": 1} for mode in MODES}, hf.SpecificationError, "'b' does not vary"),
        (
            {mode: {"b": f"income + {0 * j}.{'0' * j}"} for j, mode in enumerate(MODES)},
            hf.SpecificationError,
            "'b' does not vary",
        ),
    ],
)
def test_a_bad_utility_names_its_cause(frame, utility, error, message):
    with pytest.raises(error, match=message):
        hf.MNL(utility).fit(from_long(frame))


def test_a_term_that_cancels_in_every_choice_set_is_refused(frame):
    pairs = frame[frame.case.isin(frame.case[frame.alt == "air"]) == frame.alt.isin(["air", "bus", "car"])]
    pairs = pairs[pairs.groupby("case").choice.transform("sum") == 1]
    utility = {mode: {"b": "income", "c": "cost"} for mode in MODES} | {"train": {"c": "cost"}}
    with pytest.raises(hf.SpecificationError, match="'b' does not vary"):
        hf.MNL(utility).fit(from_long(pairs))


def test_a_category_of_ids_is_refused_before_any_allocation():
    with pytest.raises(hf.SpecificationError, match="'case' has more than 2,000 levels"):
        hf.MNL("cost | C(case)").fit(from_long(long_frame(2500)))


def test_a_design_too_large_for_memory_is_refused(monkeypatch):
    monkeypatch.setattr("hevfast.spec._pack._machine_memory", lambda: 2**28)
    with pytest.raises(hf.DataError, match="The design needs 0.4 GB"):
        hf.MNL(" + ".join(f"sin({k} * cost)" for k in range(1, 601))).fit(from_long(long_frame(30_000)))
