import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hevfast as hf
from hevfast.analysis import _predictor
from support.policy_cases import (
    CROSSED,
    GROUND,
    MODES,
    SIMPLE,
    UTILITY,
    applied,
    in_parts,
    long_data,
    models,
    trips,
)

STEP = 1e-6
FRAME = trips()
DATA = long_data(FRAME)
MODELS = models()
PEOPLE = FRAME.drop_duplicates("case").set_index("case")
WEIGHT = PEOPLE.w * PEOPLE.f


def difference(function, data, variable, alt, relative=True):
    texts = (f"{variable} * {1 + h}" if relative else f"{variable} + {h}" for h in (STEP, -STEP))
    up, down = (function(data.assign(variable, text, alt=alt)) for text in texts)
    return (up - down) / (2 * STEP)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("variable", ["cost", "freq", "income", "dist"])
def test_every_model_agrees_with_finite_differences(name, variable):
    model = applied(MODELS[name], DATA)
    rows = ["all"] if variable in ("income", "dist") else MODES
    each, aggregate = model.elasticities(variable, DATA, "cases"), model.elasticities(variable, DATA)
    assert list(aggregate.index) == rows
    for row in rows:
        alt = None if row == "all" else row
        expected = difference(model.predict, DATA, variable, alt) / model.predict(DATA)
        assert_allclose(each.xs(row, level=1), expected, atol=1e-7)
        expected = WEIGHT @ (expected * model.predict(DATA)).fillna(0) / (WEIGHT @ model.predict(DATA))
        assert_allclose(aggregate.loc[row], expected, atol=1e-7)


SCALE = {"base": "car", "scale": hf.GroupScale("large_city")}
TWO_CLASSES = {"classes": 2, "membership": "income"}
NORMAL = {"cost": "normal", "ivt": "normal"}
COMPOUND = {
    "scaled covnl": hf.NestedLogit(SIMPLE, GROUND, covariates={"ground": "income"}, link="normal", **SCALE),
    "scaled crossed": hf.CrossNestedLogit(SIMPLE, CROSSED, **SCALE),
    "classes of scaled nests": hf.LatentClass(hf.NestedLogit(SIMPLE, GROUND, **SCALE), **TWO_CLASSES),
    "classes of crossed": hf.LatentClass(hf.CrossNestedLogit(SIMPLE, CROSSED), **TWO_CLASSES),
    "mixed scaled hev": hf.MixedLogit(hf.HEV(SIMPLE, **SCALE), NORMAL, draws=16),
    "mixed covnl": hf.MixedLogit(models(SIMPLE)["covnl"], {"cost": "triangular"}, draws=16),
    "correlated": hf.MixedLogit(hf.MNL(SIMPLE), NORMAL, draws=16, correlated=True),
    "error component": hf.MixedLogit(hf.MNL("ivt | income"), {"cost": "normal"}, draws=16),
}


@pytest.mark.parametrize("name", COMPOUND)
def test_compound_models_on_a_panel_agree_with_finite_differences(name):
    data = long_data(FRAME.assign(income=FRAME.groupby("person").income.transform("first")), panel="person")
    model = applied(COMPOUND[name], data)
    for variable, alt in (("cost", "train"), ("income", None)):
        expected = difference(model.predict, data, variable, alt) / model.predict(data)
        assert_allclose(model.elasticities(variable, data, "cases", alt=alt), expected, atol=1e-7)


def test_destinations_agree_with_finite_differences(rng):
    zones, people = pd.DataFrame({"jobs": rng.uniform(1, 9, 6)}), pd.DataFrame({"home": [0, 3, 3, 5]})
    data = hf.ChoiceData.from_tables(people, zones, pairs={"km": rng.uniform(1, 5, (6, 6))}, origin="home")
    nests = {"north": [0, 1, "centre"], "centre": [2, 3]}
    values = {"log(km)": -1.5, "lambda[north]": 0.8, "lambda[centre]": 0.5}
    model = hf.NestedLogit("offset(log(jobs)) + log(km) | 0", nests).at(values)
    for variable in ("jobs", "km"):
        expected = difference(model.shares, data, variable, 2) / model.shares(data)
        assert_allclose(model.elasticities(variable, data).loc[2], expected, atol=1e-7)


@pytest.mark.parametrize("name", MODELS)
def test_marginal_effects_by_group(name):
    model = applied(MODELS[name], DATA)
    for variable, alt in (("cost", "train"), ("income", None)):
        effects = model.marginal_effects(variable, DATA, by="region", alt=alt)
        each = difference(model.predict, DATA, variable, alt, relative=False).mul(WEIGHT, axis=0)
        expected = each.groupby(PEOPLE.region).sum().div(WEIGHT.groupby(PEOPLE.region).sum(), axis=0)
        assert_allclose(effects, expected, atol=1e-8)
        assert list(effects.index.get_level_values("region")) == list(expected.index)


def mean_traveller(frame):
    """Case-level means are over everyone, and an attribute's over those who have the alternative."""
    people = frame.drop_duplicates("case")

    def mean(rows, columns):
        return pd.Series(np.average(rows[columns], axis=0, weights=rows.w * rows.f), columns)

    rows = [mean(frame[frame.alt == alt], ["cost", "ivt", "ovt", "freq"]) for alt in MODES]
    single = pd.DataFrame(rows).assign(alt=MODES, case=0, **mean(people, ["income", "dist"]))
    return hf.ChoiceData.from_long(single, case="case", alt="alt")


@pytest.mark.parametrize("name", ["mnl", "hev", "covnl", "crossed", "classes", "classes of covnl", "mixed"])
@pytest.mark.parametrize("variable", ["cost", "income", "dist"])
def test_the_mean_case_is_a_case_of_means(name, variable):
    model = applied(models("cost + I(ivt / log(dist)) + cost:income | income")[name], DATA)
    expected = model.elasticities(variable, mean_traveller(FRAME), "cases")
    assert_allclose(model.elasticities(variable, DATA, "mean"), expected, atol=1e-12)


def test_each_group_has_its_own_mean_case():
    frame = FRAME[(FRAME.region != "west") | (FRAME.alt != "air")]
    frame = frame[frame.groupby("case").choice.transform("sum") == 1]
    data = long_data(frame.assign(region=frame.region.where(frame.region != "east")))
    model = applied(hf.HEV("cost + cost:I(income > 1) | income", base="car"), data)
    table = model.elasticities("cost", data, "mean", by=["region", "large_city"])
    assert table.loc["west"]["air"].isna().all()
    for region, rows in (
        ("north", table.loc["north"]),
        ("east", table[table.index.codes[0] == table.index.codes[0][-1]]),
    ):
        part = long_data(frame[(frame.region == region) & (frame.large_city == 1)])
        assert_allclose(rows.iloc[3:], model.elasticities("cost", part, "mean"), atol=1e-12)


def test_categories_and_comparisons_are_shares_at_the_mean():
    dummies = FRAME.assign(north=FRAME.region == "north", west=FRAME.region == "west", rich=FRAME.income > 1)
    coded = applied(hf.MNL("cost | region + I(income > 1)", base="car"), DATA)
    plain = applied(hf.MNL("cost | north + west + rich", base="car"), long_data(dummies))
    assert_allclose(
        coded.elasticities("cost", DATA, "mean"), plain.elasticities("cost", long_data(dummies), "mean")
    )


def test_wide_columns_are_averaged_where_their_alternative_is_available():
    wide = FRAME.pivot(index="case", columns="alt", values="cost")
    wide = wide.notna().add_prefix("has_").join(wide.fillna(0).add_prefix("cost_"))
    wide = wide.join(FRAME.groupby("case")[["w", "f"]].first())
    options = {"alternatives": MODES, "available": "has_{alt}", "weights": "w", "frequency": "f"}
    data = hf.ChoiceData.from_wide(wide, attributes={"cost": "cost_{alt}"}, **options)
    generic = hf.MNL("cost | 0").at({"cost": -2})
    mapped = hf.MNL({alt: {"b": f"cost_{alt}"} for alt in MODES}).at({"b": -2})
    for at in (None, "mean"):
        expected = generic.elasticities("cost", DATA, at).loc[["air"]]
        assert_allclose(mapped.elasticities("cost_air", data, at), expected)


@pytest.mark.parametrize("added", [False, True])
def test_a_variable_is_followed_through_assigned_columns(added):
    made = DATA.assign("burden", "cost / income").assign("burden", "burden * 2", alt="air")
    made = made.assign("squared", "burden ** 2")
    written = "cost + I((cost / income * where(alt == 'air', 2, 1)) ** 2)"
    data = DATA
    if added:
        made, data = (d.add_alternative("fast", like="air") for d in (made, data))
    through, direct = applied(hf.MNL("cost + squared"), made), applied(hf.MNL(written), data)
    for variable in ("cost", "income"):
        assert_allclose(through.elasticities(variable, made), direct.elasticities(variable, data), atol=1e-14)
        assert_allclose(
            through.marginal_effects(variable, made), direct.marginal_effects(variable, data), atol=1e-14
        )


def test_a_rescaled_column_is_one_variable():
    data = DATA.assign("cost", "cost * 100")
    ours = hf.MNL("cost | 0").at({"cost": -0.02}).marginal_effects("cost", data)
    assert_allclose(100 * ours, hf.MNL("cost | 0").at({"cost": -2}).marginal_effects("cost", DATA))


def test_a_column_made_before_a_change_is_reported():
    data = DATA.assign("burden", "cost / income").assign("cost", "cost * 2")
    with pytest.warns(hf.HevfastWarning, match="'burden' was made from 'cost' before"):
        applied(hf.MNL("cost + burden"), data).elasticities("cost", data)


def test_names_from_a_file_match_in_any_case(tmp_path):
    FRAME.rename(columns=str.upper).to_csv(tmp_path / "trips.csv", index=False)
    data = long_data(tmp_path / "trips.csv")
    loose = applied(hf.MNL("cost + COST:Income | income"), data)
    exact = applied(hf.MNL("cost + cost:income | income"), DATA)
    for at in (None, "mean"):
        expected = exact.elasticities("cost", DATA, at, by="region")
        assert_allclose(loose.elasticities("Cost", data, at, by="Region"), expected)


@pytest.mark.parametrize("name", ["classes", "classes of covnl"])
@pytest.mark.parametrize(("variable", "alt"), [("cost", "train"), ("income", None)])
def test_classes_have_their_own_elasticities_and_contribute_to_the_markets(name, variable, alt):
    model = applied(MODELS[name], DATA)

    def counts(data):
        predictor = model._application.predictor(data)
        (table,) = predictor.data.parts.map(lambda part: part)
        membership, within = predictor.structure.predict_by_class(table, predictor.evaluator.x, None)
        weight = table.weights * table.frequency
        return np.array([weight * membership[:, s] @ one.probability for s, one in enumerate(within)])

    def shares(data):
        return counts(data) / counts(data).sum(axis=1, keepdims=True)

    parts = model.elasticities(variable, DATA, alt=alt, classes="contribution")
    assert_allclose(parts, difference(counts, DATA, variable, alt) / counts(DATA).sum(axis=0), atol=1e-7)
    assert_allclose([parts.sum()], model.elasticities(variable, DATA, alt=alt))
    within = model.elasticities(variable, DATA, alt=alt, classes="within")
    assert_allclose(within, difference(shares, DATA, variable, alt) / shares(DATA), atol=1e-7)
    effects = model.marginal_effects(variable, DATA, alt=alt, classes="within")
    assert_allclose(effects, difference(shares, DATA, variable, alt, relative=False), atol=1e-7)


@pytest.mark.parametrize("name", ["hev", "classes", "mixed"])
@pytest.mark.parametrize("at", [None, "mean", "cases"])
def test_parts_and_pieces_change_nothing(name, at, monkeypatch):
    model, by = applied(MODELS[name], DATA), None if at == "cases" else "region"
    expected = model.elasticities("cost", DATA, at, by=by)
    monkeypatch.setattr(_predictor, "_PIECE_CELLS", 48)
    mapper = _predictor.Predictor.map
    monkeypatch.setattr(
        _predictor.Predictor, "map", lambda self, *job: mapper(self, *pickle.loads(pickle.dumps(job)))
    )
    pd.testing.assert_frame_equal(model.elasticities("cost", in_parts(DATA, [1, 1, 25]), at, by=by), expected)


@pytest.fixture(scope="module")
def fit():
    data = hf.ChoiceData.from_long(trips(2000), case="case", alt="alt", choice="choice")
    return hf.MNL("cost + ivt + ovt + freq | income", base="car").fit(
        data, fixed={"freq": 0.7}, equal=[["ivt", "ovt"]]
    )


def test_errors_follow_the_covariance(fit):
    def at(name, step):
        return fit.with_params({name: fit.params[name] + step}).elasticities("cost").to_numpy().ravel()

    jacobian = np.array([(at(name, STEP) - at(name, -STEP)) / (2 * STEP) for name in fit.params.index]).T
    expected = np.sqrt(np.diag(jacobian @ fit.cov_params().fillna(0).to_numpy() @ jacobian.T))
    delta = fit.elasticities("cost", errors="delta", alpha=0.1)
    assert_allclose(delta["std_error"], expected, rtol=1e-6)
    assert_allclose(delta["upper"] - delta["estimate"], 1.6448536 * expected, rtol=1e-6)
    assert delta.loc[("train", "car"), "estimate"] == fit.elasticities("cost").loc["train", "car"]
    drawn = fit.elasticities("cost", at="mean", alt="train", errors="krinsky-robb", draws=400)
    assert_allclose(drawn, fit.elasticities("cost", at="mean", alt="train", errors="delta"), rtol=0.07)


def test_a_loaded_fit_needs_only_data(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    loaded = hf.load(tmp_path / "fit.json")
    for at in (None, "mean"):
        expected = fit.elasticities("cost", FRAME, at, errors="delta")
        pd.testing.assert_frame_equal(loaded.elasticities("cost", FRAME, at, errors="delta"), expected)
    with pytest.raises(hf.DataError, match="Pass data"):
        loaded.elasticities("cost")


@pytest.mark.parametrize(
    ("variable", "options", "message"),
    [
        ("cots", {}, "Did you mean 'cost'"),
        ("large_city", {}, "does not use 'large_city'"),
        ("region", {}, "has no slope"),
        (["cost"], {}, "one column"),
        ("cost", {"at": "average"}, "at cannot be"),
        ("cost", {"at": "cases", "by": "region"}, "takes no by"),
        ("cost", {"by": "ivt"}, "one value for each case"),
        ("cost", {"alt": "boat"}, "no alternative 'boat'"),
        ("cost", {"classes": "within"}, "needs a LatentClass"),
        ("cost", {"errors": "delta"}, "covariance of a fit"),
    ],
)
def test_bad_requests_are_explained(variable, options, message):
    with pytest.raises(hf.HevfastError, match=message):
        applied(hf.MNL(UTILITY), DATA).elasticities(variable, DATA, **options)


def test_cases_without_weight_do_not_count():
    data = long_data(FRAME.assign(w=FRAME.w * (FRAME.region != "west")))
    model = applied(hf.MNL(SIMPLE), data)
    for at in (None, "mean"):
        expected = model.elasticities("cost", data.where("region != 'west'"), at, by="region")
        pd.testing.assert_frame_equal(model.elasticities("cost", data, at, by="region"), expected)
