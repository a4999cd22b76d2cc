"""What a key of `random` means: a coefficient, each dummy of a category, or an error component."""

import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hevfast as hf
from hevfast.optimize import _checkpoint

pytestmark = pytest.mark.filterwarnings("error::hevfast.HevfastWarning")
FOLDER = Path(__file__).parents[1] / "results" / "version_1"
COMPONENT = "random takes '{}' for an error component"


def shelves(people=150):
    rng, row = np.random.default_rng(0), np.arange(people * 6 * 3)
    frame = pd.DataFrame({"person": row // 18, "case": row // 3, "alt": np.array(["x", "y", "z"])[row % 3]})
    frame["price"], frame["code"] = rng.uniform(1, 4, len(row)), rng.integers(1, 4, len(row))
    frame["brand"] = frame["own brand"] = np.array(["", "a", "b", "c d"])[frame.code]
    frame["tier"] = pd.Categorical(frame.code)
    frame["b"], frame["c"] = frame.code == 2, frame.code == 3
    frame["income"], frame["region"] = frame.person % 7, np.array(["east", "west"])[frame.person % 2]
    taste = rng.normal(0.5, 1, (people, 4))[frame.person, frame.code]
    utility = taste - frame.price + rng.gumbel(size=len(row))
    return frame.assign(choice=utility == utility.groupby(frame.case).transform("max"))


def long(frame):
    return hf.ChoiceData.from_long(frame, case="case", alt="alt", choice="choice", panel="person")


DATA = long(shelves())


def mixed(utility, random, draws=16, **options):
    random = dict.fromkeys([random], "normal") if isinstance(random, str) else random
    return hf.MixedLogit(hf.MNL(utility), random, draws, **options)


def spreads(model, data=DATA):
    return [p.name for p in model.bind(data)._objective.structure.parameters if p.role == "spread"]


@pytest.mark.parametrize(
    ("term", "key", "dummies"),
    [
        ("brand", "brand", ["brand[b]", "brand[c d]"]),
        ("tier", "tier", ["tier[2]", "tier[3]"]),
        ("`own brand`", "own brand", ["own brand[b]", "own brand[c d]"]),
        ("C(code)", "code", ["C(code)[2]", "C(code)[3]"]),
        ("C(code)", "C(code)", ["C(code)[2]", "C(code)[3]"]),
        ("C(code, base=2)", "C(code, base=2)", ["C(code)[1]", "C(code)[3]"]),
        ("C(code, base=2)", "C( code )", ["C(code)[1]", "C(code)[3]"]),
        ("brand + price:brand", "brand", ["brand[b]", "brand[c d]"]),
        ("brand + price:brand", "brand : price", ["price:brand[b]", "price:brand[c d]"]),
        ("brand + price:brand", "price : brand[c d]", ["price:brand[c d]"]),
        ("brand", "brand[c d]", ["brand[c d]"]),
        ("brand | region", "region", ["region[west][y]", "region[west][z]"]),
    ],
)
def test_a_key_finds_its_dummies(term, key, dummies):
    assert spreads(mixed(f"price + {term}", key)) == [f"sd[{name}]" for name in dummies]


@pytest.mark.parametrize("correlated", [False, True, ["brand"]])
@pytest.mark.parametrize(
    "draws", [None, 24, np.random.default_rng(1).normal(size=(24, 3))], ids=["adaptive", "made", "given"]
)
def test_a_category_is_fitted_as_its_dummies_are(correlated, draws, tmp_path):
    fit = mixed("price + brand | 0", {"brand": "normal", "price": "normal"}, draws, correlated=correlated)
    by_hand = ["b", "c"] if isinstance(correlated, list) else correlated
    twin = mixed("price + b + c | 0", dict.fromkeys(["b", "c", "price"], "normal"), draws, correlated=by_hand)
    warnings.filterwarnings("ignore", "With 24 plain draws")
    fit, twin = fit.fit(DATA), twin.fit(DATA)
    assert_allclose(fit.params, twin.params, atol=1e-9)
    assert list(fit.distributions().index) == ["brand[b]", "brand[c d]", "price"]
    assert ("chol[brand[c d],brand[b]]" in fit.params) == bool(correlated)
    fit.save(tmp_path / "fit.json")
    assert_allclose(hf.load(tmp_path / "fit.json").predict(DATA), twin.predict(), atol=1e-9)
    assert_allclose(fit.model.at(fit.params).predict(DATA), twin.predict(), atol=1e-9)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (mixed("brand", "brand", np.zeros((5, 1))), r"1 column, .* order: 'brand\[b\]', 'brand\[c d\]'"),
        (mixed("price", "price", np.zeros((5, 2))), "2 columns, .* order: 'price'"),
        (mixed("brand", {"brand": "normal", "brand[b]": "uniform"}), r"names 'brand\[b\]' twice"),
        (mixed("log(price)", {"price": "-lognormal"}), r"Name the coefficient instead: 'log\(price\)'"),
        (mixed("price", "Price"), r"neither a coefficient nor a column. Did you mean 'price'"),
        (mixed("1 | 1 | log(price)", "log(price)"), r"Did you mean 'log\(price\)\[x\]', "),
    ],
)
def test_refusals(model, message):
    with pytest.raises(hf.SpecificationError, match=message):
        model.bind(DATA)


@pytest.mark.parametrize(
    ("utility", "key", "hint"),
    [
        ("log(price)", "price", r"in 'log\(price\)'"),
        ("price:income", "price", "in 'price:income'"),
        ("1 | 1 | price", "price", r"in 'price\[x\]', 'price\[y\]', 'price\[z\]'"),
        ("b + offset(price)", "price", r"in 'offset\(price\)'"),
        ("in_cents", "price", "in 'in_cents'"),
        ({alt: {"b_price": "price / 10"} for alt in "xyz"}, "price", "in 'b_price'"),
        ("price + price:tier", "tier", r"in 'price:tier\[2\]'"),
        ("price", "tier", "codes count as amounts"),
    ],
)
def test_a_doubtful_component_is_warned_of(utility, key, hint):
    with pytest.warns(hf.HevfastWarning, match=f"{COMPONENT.format(key)}.*{hint}"):
        assert spreads(mixed(utility, key), DATA.assign("in_cents", "100 * price")) == [f"sd[{key}]"]


def test_text_is_no_component():
    with pytest.raises(
        hf.DataError, match=r"holds text. Name the coefficients that vary, 'price:brand\[b\]'"
    ):
        mixed("price + price:brand", "brand").bind(DATA)
    with pytest.raises(hf.DataError, match="holds text. Add it to the utility"):
        mixed("price", "brand").bind(DATA)


def test_the_warning_is_kept_and_its_remedy_gives_the_same_fit_in_silence():
    model = mixed("log(price) | 0", "price")
    with pytest.warns(hf.HevfastWarning, match=r"data.assign\('component', '`price` \* 1'\)"):
        fit = model.fit(DATA)
    assert COMPONENT.format("price") in fit.warnings[0]
    with pytest.warns(hf.HevfastWarning, match=COMPONENT.format("price")):
        model.at(fit.params)
    meant = mixed("log(price) | 0", "component").fit(DATA.assign("component", "`price` * 1"))
    assert_allclose(meant.params, fit.params)
    meant.model.at(meant.params)


def test_a_header_in_another_letter_case_is_the_same_column(tmp_path):
    shelves(20).rename(columns={"price": "Price"}).to_csv(tmp_path / "shelves.csv", index=False)
    with pytest.warns(hf.HevfastWarning, match=f"{COMPONENT.format('Price')}.* in 'price'"):
        mixed("price", "Price").bind(long(tmp_path / "shelves.csv"))


def test_a_held_spread_does_not_make_a_coefficient_a_component():
    fit = mixed("price | 0", "price").fit(DATA, fixed={"sd[price]": 0.1})
    assert list(fit.model.at(fit.params).params.index) == ["price", "sd[price]"]


class TestVersion1:
    """Files of hevfast 0.1, in which `band` is one error component beside `C(band)`. The data is simulated."""

    expected = json.loads((FOLDER / "mixed_components.expected.json").read_text())
    model = mixed("log(price) + ovt + C(band)", {"band": "normal", "price": "normal"}, 30)

    @pytest.fixture
    def data(self):
        data = long(FOLDER / "sample.csv.gz")
        return data.assign("price", "cost / 100").assign("band", "(ivt > 100) + (ivt > 300)")

    def test_a_saved_fit_opens_predicts_and_is_saved_again(self, data, tmp_path):
        hf.load(FOLDER / "mixed_components.json").save(tmp_path / "again.json")
        for path in (FOLDER / "mixed_components.json", tmp_path / "again.json"):
            fit = hf.load(path)
            assert fit.params.to_dict() == self.expected["params"]
            assert_allclose(fit.predict(FOLDER / "long.csv"), self.expected["predict"], rtol=1e-9)
            found = fit.predict(FOLDER / "long.csv", conditional=True)
            assert_allclose(found, self.expected["conditional"], rtol=1e-9)
        shares = fit.shares(data.add_alternative("fast", like="train"))
        assert shares["fast"] == pytest.approx(shares["train"])

    def test_a_checkpoint_resumes(self, data, tmp_path, monkeypatch):
        monkeypatch.setattr(_checkpoint, "__version__", "a later one")
        checkpoint = shutil.copy(FOLDER / "mixed_components.checkpoint", tmp_path)
        with pytest.warns(hf.HevfastWarning) as caught:
            fit = self.model.fit(data, checkpoint=checkpoint)
        assert "goes on from its best point" in str(caught[0].message)
        assert any("unless a checkpoint or an option names" in warning for warning in fit.warnings)
        assert fit.llf == pytest.approx(self.expected["llf"], rel=1e-9)
        assert list(fit.params.index) == list(self.expected["params"])

    def test_a_program_that_names_the_one_spread_keeps_its_meaning(self, data):
        params = self.expected["params"]
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit, given = self.model.fit(data, start=params), self.model.at(params)
        assert sum(COMPONENT.format("band") in str(warning.message) for warning in caught) == 2
        assert fit.llf == pytest.approx(self.expected["llf"], rel=1e-9)
        assert_allclose(given.shares(data), fit.shares(), rtol=1e-5)
