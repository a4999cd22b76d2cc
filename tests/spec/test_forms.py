"""However a block is stored, every pass gives what it gives on plain columns, which the NumPy twins vouch for."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hevfast as hf
from hevfast._native._types import Operation
from hevfast.analysis._follow import follow
from hevfast.likelihood._structure import KernelStructure, Structure
from hevfast.spec import _composites, _pack
from support.policy_cases import applied

pytestmark = pytest.mark.filterwarnings("ignore::hevfast.HevfastWarning")

RARE = [f"rare{k}" for k in range(26)]
MARKS = [f"mark{k}" for k in range(26)]


def long_frame(n, n_labels, most, seed=0):
    """Each case has from 1 to `most` alternatives, which lie close together. A missing value is never needed."""
    rng = np.random.default_rng(seed)
    sizes = rng.integers(1, most + 1, n)
    case = np.repeat(np.arange(n), sizes)
    span = min(n_labels, 2 * most)
    alt = np.concatenate(
        [(rng.integers(n_labels) + rng.choice(span, size, replace=False)) % n_labels for size in sizes]
    )
    rows = len(case)
    by_case = {
        "income": rng.lognormal(0, 0.4, n),
        "age": rng.integers(0, 200, n).astype(np.uint8),
        "female": rng.random(n) < 0.5,
        "region": rng.integers(0, 14, n),
        "wave": rng.integers(0, 2, n),
        "w": rng.uniform(0.5, 2, n),
        "person": np.arange(n) // 3,
    } | {name: (rng.random(n) < 0.02).astype(np.int8) for name in RARE}
    by_row = {
        "cost": rng.lognormal(0, 0.5, rows),
        "time": rng.random(rows).astype(np.float32),
        "stops": rng.integers(-128, 128, rows).astype(np.int8),
        "seats": rng.integers(0, 2**16, rows).astype(np.uint16),
        "carrier": rng.integers(0, 20, rows),
        "wait": np.where(alt % 2 == 1, rng.random(rows), np.nan),
    } | {name: (rng.random(rows) < 0.02) * 1.0 for name in MARKS}
    chosen = np.arange(rows) == np.repeat(np.cumsum(sizes) - 1 - rng.integers(0, sizes), sizes)
    columns = {name: values[case] for name, values in by_case.items()} | by_row
    return pd.DataFrame({"case": case, "alt": alt, "choice": chosen * 1} | columns)


@cache
def long_data(n_labels, most):
    frame = long_frame(203, n_labels, most)
    return hf.ChoiceData.from_long(frame, case="case", alt="alt", choice="choice", weights="w")


@cache
def zones(intrazonal):
    rng = np.random.default_rng(1)
    place = rng.uniform(0, 3, 15)
    table = pd.DataFrame({"zone": range(15), "jobs": rng.lognormal(0, 1, 15), "district": np.arange(15) // 3})
    home = rng.integers(0, 15, 99)
    people = pd.DataFrame(
        {"home": home, "work": (home + rng.integers(1, 15, 99)) % 15, "income": rng.random(99)}
    )
    pairs = {"cost": np.abs(place[:, None] - place) + 0.1 * intrazonal}
    available = None if intrazonal else "zone != home"
    return hf.ChoiceData.from_tables(
        people, table, alt="zone", choice="work", pairs=pairs, origin="home", available=available
    )


def by_group(traits):
    """Traits for groups of alternatives, one of which is shared by two groups."""
    utility = {j: {"cost": "cost", f"asc{j}": 1} for j in range(5)}
    for group, members in {"a": [1, 2], "b": [3], "c": [2, 4]}.items():
        for j in members:
            utility[j] |= {f"{trait}_{group}": trait for trait in traits[: 4 if group == "b" else None]}
    return utility


def own_terms(n_labels):
    odd = {
        j: {"cost": "cost", "wait": "wait", f"rich{j % 3}": "income", "odd": 2} for j in range(1, n_labels, 2)
    }
    return odd | {j: {"cost": "cost"} for j in range(0, n_labels, 2)}


FEW, RAGGED = (lambda: long_data(5, 5)), (lambda: long_data(48, 3))
TRAITS = ["income", "female", "age / 100", "wave", "log(income)", "region / 9"]
GENERIC = "cost + time + cost:income"
TREE = {"top": ["low", 3], "low": [1, 2]}
DISTRICTS = {f"d{k}": [*range(4 * k, 4 * k + 4)] for k in range(11)} | {"west": ["d0", "d1", "d2", "d3"]}
HALVES = {"low": [*range(24)], "high": [*range(24, 44)]}
OVERLAP = {"low": [*range(28)], "high": [*range(20, 44)]}
ZONAL = "log(jobs) + cost + log(cost) + cost:income + C(district) + jobs:income | 0"
ONE_CONSTANT = {j: {"cost": "cost"} for j in range(48)} | {1: {"cost": "cost", "first": 1}}
WAVE = hf.GroupScale("wave")

# The model, its data, and what its likelihood's block must use.
CASES = {
    "traits": (hf.MNL(by_group(TRAITS)), FEW, "composites"),
    "traits, nested": (
        hf.NestedLogit(by_group(TRAITS), TREE, covariates={"low": "income"}),
        FEW,
        "composites",
    ),
    "traits, scaled": (hf.HEV(by_group(TRAITS), scale=WAVE), FEW, "composites"),
    "case category": (hf.HEV("cost + offset(time) | C(region) + income"), FEW, "lookups"),
    "category times": (hf.MNL("cost:C(region) + time | income:C(region)", scale=WAVE), FEW, "lookups"),
    "cell category": (hf.NestedLogit("cost + C(carrier) + time:C(carrier)", TREE), FEW, "lookups"),
    "own category": (hf.MNL("cost | 1 | C(carrier)"), FEW, "lookups"),
    "rare traits": (hf.NestedLogit("cost | income + " + " + ".join(RARE), TREE), FEW, "lookups"),
    "rare marks": (hf.MNL("cost + " + " + ".join(MARKS)), FEW, "lookups"),
    "narrow": (hf.HEV("cost + time + stops + seats + I(cost > 1) | age + female"), FEW, "BYTES"),
    "splines": (
        hf.MNL(
            "cost + log(cost) + I(cost ** 2) + min(cost, 1) + abs(1 - cost)"
            " + clip(cost / income, 1, 2) + I(-sqrt(exp(cost)))"
        ),
        FEW,
        "LOGARITHM",
    ),
    "classes of categories": (hf.LatentClass(hf.MNL("cost:C(carrier) | C(region)"), 2), FEW, "EQUAL"),
    "classes of hev": (hf.LatentClass(hf.HEV("cost + C(carrier)"), 2, "income"), FEW, "EQUAL"),
    "draws of categories": (
        hf.MixedLogit(hf.MNL("cost + C(carrier)"), {"cost": "normal"}, draws=9),
        FEW,
        "EQUAL",
    ),
    "draws of nests": (
        hf.MixedLogit(hf.NestedLogit("cost + C(carrier)", TREE), {"cost": "normal"}, draws=9),
        FEW,
        "EQUAL",
    ),
    "slots": (hf.MNL(GENERIC + " + offset(time) | 0", scale=WAVE), RAGGED, "slots"),
    "slots with constants": (hf.MNL("cost + C(carrier) | income | time"), RAGGED, "slots"),
    "slots with own terms": (hf.MNL(own_terms(48)), RAGGED, "slots"),
    "slots, hev": (hf.HEV(GENERIC), RAGGED, "slots"),
    "slots, laguerre": (hf.HEV(GENERIC + " | 0", hf.Laguerre(20), scale=WAVE), RAGGED, "slots"),
    "wide slots, hev": (hf.HEV("cost | 0"), lambda: long_data(60, 14), "slots"),
    "slots, two nests": (hf.NestedLogit(GENERIC, HALVES), RAGGED, "slots"),
    "slots, covnl": (hf.NestedLogit(GENERIC + " | 0", HALVES, covariates={"low": "income"}), RAGGED, "slots"),
    "slots, many nests": (hf.NestedLogit(GENERIC + " | 0", DISTRICTS), lambda: long_data(48, 2), "slots"),
    "slots, crossed": (hf.CrossNestedLogit(GENERIC + " | 0", OVERLAP), RAGGED, "slots"),
    "slots, classes": (
        hf.LatentClass(hf.NestedLogit(GENERIC + " | 0", HALVES), 2, "income"),
        RAGGED,
        "slots",
    ),
    "slots, draws": (
        hf.MixedLogit(hf.MNL(ONE_CONSTANT), {"cost": "normal"}, draws=9),
        RAGGED,
        "slots",
    ),
    "zones": (hf.MNL(ZONAL), lambda: zones(True), "MATRIX_ROWS"),
    "other zones": (
        hf.NestedLogit(ZONAL, {"a": [0, 1, 2], "b": [3, 4]}),
        lambda: zones(False),
        "MATRIX_ROWS",
    ),
    "zones, classes": (hf.LatentClass(hf.MNL(ZONAL), 2), lambda: zones(False), "MATRIX_ROWS"),
}


def uses(block, data):
    found = (
        set() if block.storage is None else {Operation(k).name for k in block.storage.recipes["operation"]}
    )
    if block.composites is not None:
        found |= {"composites", "lookups"} if len(block.composites.lookups) else {"composites"}
    return found | ({"slots"} if block.kernel.n_alternatives < len(data.alternatives) else set())


def figures(model, data):
    """The likelihood's block, and what each kind of pass gives."""
    given = applied(model, data)
    shrunk = {
        name: value / 1e5 ** ("seats" in name) / 100 ** (name.startswith(("stops", "age[")))
        for name, value in given.params.items()
    }
    given = model.at(shrunk)
    likelihood, predictor = model.bind(data), given._application.predictor(data)
    objective, x = likelihood._objective, predictor.evaluator.x
    found = dict(zip(("value", "gradient", "hessian"), objective(x, 2), strict=True))
    utility = [k for k, parameter in enumerate(objective.structure.parameters) if parameter.in_utility]
    found |= {
        "gradient alone": likelihood.gradient(x),
        "scores": likelihood.scores(x),
        "robust": objective.outer_product(x, "robust"),
        "information": objective.information(1)[np.ix_(utility, utility)],
        "probabilities": given.predict(data),
        "conditional": given.predict(data, conditional=True),
        "conditional shares": given.shares(data, conditional=True),
        "long": given.predict(data, layout="long"),
        "utilities": given.utilities(data),
        "logsums": given.logsums(data),
        "drawn": given.simulate(data).to_frame().select_dtypes("number"),
    }
    for variable, alternatives, by in [
        ("cost", (1, 3), None),
        ("cost", (*range(5),), "income > 0.8"),
        ("income", None, None),
    ]:
        if variable in objective.structure.kernel.design.columns:
            moving, change = follow(predictor, variable, True)
            change = change._replace(alternatives=alternatives)
            found[f"totals {variable} {by}"] = moving.choices(x[None], True, by, change)[1]
    return objective.parts.first(lambda packed: packed.tasks), found


@cache
def on_plain_columns(name):
    model, data, _ = CASES[name]
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings():
        patch.setattr(Structure, "form", "plain")
        patch.setattr(KernelStructure, "form", "plain")
        block, found = figures(model, data())
    assert not uses(block, data())
    return found


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_every_form_gives_the_plain_answer(name, large, monkeypatch, instruction_set):
    (model, data, needed), expected = CASES[name], on_plain_columns(name)
    monkeypatch.setattr(_composites, "_LEAST_SPARSE_CASES", 0)
    if large:
        monkeypatch.setattr(_pack, "_LARGE_BYTES", 0)
        monkeypatch.setattr(_pack, "_MOST_LEFT", np.inf)
    block, found = figures(model, data())
    assert needed in uses(block, data()) or (needed.isupper() and not large)
    # A case's own scales may get a shorter rule than those of all alternatives, and each is within 1e-9.
    tolerance = 3e-8 if name in ("slots, hev", "wide slots, hev", "slots, laguerre") else 1e-11
    for key, values in expected.items():
        size = np.nanmax(np.abs(np.asarray(values, float)))
        assert_allclose(found[key], values, rtol=0, atol=tolerance * size, err_msg=key)


@pytest.mark.parametrize(
    ("utility", "column", "value", "message"),
    [
        ("cost + log(cost) + I(cost ** 2)", "cost", 0.0, "'log\\(cost\\)' is -inf for case"),
        ("cost + cost:income", "income", np.nan, "Values are missing: 'income'"),
        ("cost + C(carrier)", "carrier", np.nan, "Values are missing: 'carrier'"),
        ("cost | C(region)", "region", np.nan, "Values are missing: 'region'"),
    ],
)
def test_a_bad_value_is_named_whatever_the_form(utility, column, value, message, monkeypatch):
    monkeypatch.setattr(_pack, "_LARGE_BYTES", 0)
    monkeypatch.setattr(_pack, "_MOST_LEFT", np.inf)
    frame = long_frame(203, 5, 5)
    frame[column] = frame[column].where(frame.case != frame.groupby("case").size().idxmax(), value)
    with pytest.raises(hf.DataError, match=message):
        hf.MNL(utility).bind(hf.ChoiceData.from_long(frame, case="case", alt="alt", choice="choice"))


def test_an_infinite_value_that_its_terms_tame_is_no_fault(monkeypatch):
    frame = long_frame(50, 5, 5)
    frame.loc[7, "cost"] = np.inf
    model = hf.MNL("min(cost, 1) + min(cost, 2) | 0")
    data = hf.ChoiceData.from_long(frame, case="case", alt="alt", choice="choice")
    expected = model.bind(data).value([0.3, -0.5])
    monkeypatch.setattr(_pack, "_LARGE_BYTES", 0)
    assert model.bind(data).value([0.3, -0.5]) == expected


@pytest.mark.parametrize(
    "utility", [f"{GENERIC} + offset(wave * cost) + I(alt % 3) | 0", "cost + offset(alt / 9) | 0"]
)
@pytest.mark.parametrize("n_labels", [24, 29, 33])
def test_a_logit_over_many_alternatives_is_a_nested_logit_with_no_correlation(
    utility, n_labels, instruction_set
):
    """The first has a pass of its own, and the second goes through the chain."""
    data = long_data(n_labels, n_labels)
    logit, nested = hf.MNL(utility).bind(data), hf.NestedLogit(utility, {"pair": [0, 1]}).bind(data)
    x = np.linspace(-1, 0.5, len(logit.names))
    assert_allclose(logit.value(x), nested.value([*x, 1]), rtol=1e-13)
    assert_allclose(logit.gradient(x), nested.gradient([*x, 1])[:-1], rtol=1e-11)
    assert_allclose(logit.hessian(x), nested.hessian([*x, 1])[:-1, :-1], rtol=1e-10)
