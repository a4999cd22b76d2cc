import numpy as np
import pytest
from numpy.testing import assert_allclose

import hevfast as hf
from support.policy_cases import CROSSED, GROUND, MODES, SIMPLE, applied, long_data, models, trips

FRAME = trips()
DATA = long_data(FRAME)
FAST = DATA.add_alternative("fast", like="train", attributes={"ivt": "ivt / 2"})
MODELS = models()


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("like", ["train", "car"])
def test_a_copy_is_interchangeable_with_its_original(name, like):
    model = applied(MODELS[name], DATA)
    copied = DATA.add_alternative("copy", like=like).add_alternative("third", like="copy")
    together = model.predict(copied)
    assert_allclose(together["copy"], together[like], rtol=1e-9)
    assert_allclose(together["third"], together[like], rtol=1e-9)
    alone = hf.ChoiceData.from_long(FRAME, case="case", alt="alt").add_alternative("copy", like=like)
    alone = model.forecast(alone.drop_alternatives([like]), alone.drop_alternatives(["copy"]))
    assert alone.loc["copy", "scenario"] == pytest.approx(alone.loc[like, "base"], rel=1e-9)


def test_a_fit_extends_to_the_model_that_one_would_write():
    data = long_data(trips(1500), weights=None, frequency=None)
    fit = hf.NestedLogit(SIMPLE, GROUND, base="car").fit(data, fixed={"lambda[ground]": 0.5})
    written = hf.NestedLogit(SIMPLE, {"ground": ["car", "train", "fast"]}, base="car")
    params = fit.params.to_dict() | {"asc[fast]": 0.3, "income[fast]": fit.params["income[train]"]}
    assert_allclose(fit.with_params({"asc[fast]": 0.3}).predict(FAST), written.at(params).predict(FAST))
    # The copied parameters are as uncertain as their originals, and vary with them.
    table = fit.forecast(data.add_alternative("copy", like="train"), errors="delta").xs("scenario", level=1)
    assert_allclose(table.loc["copy"], table.loc["train"], rtol=1e-6)


def test_scales_and_allocations_can_be_overridden():
    for name, parameter in (
        ("hev", "theta[fast]"),
        ("crossed", "alpha[fast,ground]"),
        ("classes", "class2.asc[fast]"),
    ):
        model = applied(MODELS[name], DATA)
        source = model.params[parameter.replace("fast", "train")]
        assert_allclose(model.with_params({parameter: source}).shares(FAST), model.shares(FAST))
        assert abs(model.with_params({parameter: 0.99}).shares(FAST) - model.shares(FAST))["fast"] > 1e-3
    with pytest.raises(hf.SpecificationError, match="Did you mean 'class2.asc\\[fast\\]'"):
        model.with_params({"class2.asc[fats]": 1}).shares(FAST)


def test_a_model_that_names_the_alternative_decides_its_nest():
    params = {"cost": -1, "asc[air]": 0, "asc[train]": 0.2, "lambda[ground]": 0.3}
    model, twin = hf.NestedLogit("cost", GROUND, base="car"), DATA.add_alternative("fast", like="train")
    nested = model.at(params).with_params({"asc[fast]": 0.2}).shares(twin)
    apart = model.at(params | {"asc[fast]": 0.2}).shares(twin)
    assert nested["fast"] == pytest.approx(nested["train"])
    assert apart["fast"] > 1.1 * apart["train"]
    listed = hf.CrossNestedLogit("cost | 0", {name: [*members, "fast"] for name, members in CROSSED.items()})
    with pytest.raises(hf.SpecificationError, match="no value for 'alpha\\[fast,ground\\]'"):
        listed.at({"cost": -1, "lambda[ground]": 1, "lambda[public]": 1, "alpha[train,ground]": 0.5}).shares(
            twin
        )


@pytest.mark.parametrize("like", ["train", "car"])
def test_a_mapping_gets_a_constant_and_any_coefficient_of_its_own(like):
    utility = {alt: {"b": "cost"} | ({} if alt == "car" else {f"c_{alt}": 1}) for alt in MODES}
    model = hf.MNL(utility).at({"b": -1, "c_air": 0.5, "c_train": -0.7})
    data, cost = DATA.add_alternative("new", like=like).where("case == 1"), FRAME.cost[MODES.index(like)]

    def log_odds(params):
        shares = model.with_params(params).shares(data)
        return np.log(shares["new"] / shares[like])

    assert log_odds({}) == pytest.approx(0)
    assert log_odds({"asc[new]": 1}) == pytest.approx(1.7 if like == "train" else 1)
    assert log_odds({"b[new]": -3}) == pytest.approx(-2 * cost)


def test_terms_that_name_the_original_apply_to_the_copy():
    twin = DATA.add_alternative("fast", like="train")
    for utility in ("cost + I(ivt * (alt == 'train'))", "C(alt):ivt"):
        shares = applied(hf.MNL(utility), DATA).shares(twin)
        assert shares["fast"] == pytest.approx(shares["train"])


def test_a_random_constant_is_shared_about_a_mean_of_its_own():
    model = applied(MODELS["mixed"], DATA)
    shifted = model.with_params({"asc[fast]": model.params["asc[train]"] + 1})
    shares = shifted.shares(DATA.add_alternative("fast", like="train"))
    assert shares["fast"] / shares["train"] == pytest.approx(np.e)


@pytest.mark.parametrize("name", ["hev", "covnl", "crossed", "classes of hev", "mixed"])
def test_a_new_alternative_is_calibrated_and_has_elasticities(name):
    target = {"air": 0.3, "car": 0.4, "train": 0.05, "fast": 0.25}
    model = applied(MODELS[name], DATA).calibrate(target, FAST)
    assert model.shares().to_dict() == pytest.approx(target, rel=1e-8)
    assert model.forecast(FAST, DATA).loc["fast", ["base", "scenario"]].tolist() == pytest.approx([0, 0.25])
    up, down = (model.shares(FAST.assign("cost", f"cost * {1 + h}", alt="fast")) for h in (1e-6, -1e-6))
    assert_allclose(model.elasticities("cost").loc["fast"], (up - down) / 2e-6 / model.shares(), atol=1e-7)
