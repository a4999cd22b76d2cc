"""Fits of models that are not linear in their parameters."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hevfast as hf
from hevfast.cli import main
from support import hev_twin
from support.nonlinear import arbitrary_values, nonlinear_models
from support.policy_cases import long_data, trips
from support.samples import MODES, from_long, long_frame

FRAME = long_frame(1500).assign(time=lambda f: np.exp(f.time / 2), rich=lambda f: (f.income > 0) * 1)
DATA = from_long(FRAME)
NESTS = {"public": ["bus", "train"]}
KERNELS = {
    "mnl": hf.MNL,
    "hev": hf.HEV,
    "nested": lambda utility, **options: hf.NestedLogit(utility, NESTS, **options),
    "crossed": lambda utility, **options: hf.CrossNestedLogit(
        utility, NESTS | {"land": ["car", "air"]}, **options
    ),
}
pytestmark = pytest.mark.filterwarnings("ignore:.*above 1:hevfast.HevfastWarning")


@pytest.mark.parametrize("kernel", KERNELS.values(), ids=KERNELS)
@pytest.mark.parametrize("unit", [1e-6, 1, 1e7])
def test_money_space_is_preference_space(kernel, unit):
    data = from_long(FRAME.assign(cost=FRAME.cost * unit), weights="weight")
    money, plain = (
        kernel("time | income", wtp_space="cost").fit(data),
        kernel("cost + time | income").fit(data),
    )
    assert money.converged
    assert_allclose(money.llf, plain.llf, rtol=1e-12)
    assert_allclose(money.params["wtp_scale"], -plain.params["cost"], rtol=1e-7)
    value = plain.wtp("time", "cost")
    assert_allclose([-money.params["time"], money.bse["time"]], value[["estimate", "std_error"]], rtol=1e-6)
    assert_allclose(money.wtp("time", "cost"), value, rtol=1e-6)
    dearer = data.assign("cost", f"cost + {unit}", alt="car")
    for figure in (
        lambda fit: fit.logsums(),
        lambda fit: fit.utilities(),
        lambda fit: fit.marginal_effects("cost", errors="delta"),
        lambda fit: fit.consumer_surplus(dearer, "cost", errors="delta"),
    ):
        assert_allclose(figure(money), figure(plain), rtol=1e-6, atol=1e-7 * np.nanmax(np.abs(figure(plain))))


def test_a_price_that_people_like_is_reached_and_reported():
    with pytest.warns(hf.HevfastWarning, match="'wtp_scale' is not positive"):
        fit = hf.MNL("time", wtp_space="-cost").fit(DATA)
    assert_allclose(fit.llf, hf.MNL("cost + time").fit(DATA).llf, rtol=1e-12)
    with pytest.raises(hf.SpecificationError, match="wtp_scale reaches 0 or is negative|does not fall"):
        fit.consumer_surplus(DATA.assign("time", "time * 2"), "cost")


@pytest.mark.parametrize(
    "options", [{"fixed": {"wtp_scale": 0.5}}, {"fixed": {"time": -2}}, {"bounds": {"time": (-0.3, 0)}}]
)
def test_restrictions_in_money_space(options):
    fit = hf.MNL("time", wtp_space="cost").fit(DATA, **options)
    assert fit.converged
    if "wtp_scale" in options.get("fixed", ()):
        same = hf.MNL("cost + time").fit(DATA, fixed={"cost": -0.5})
    else:
        same = hf.MNL(f"I({fit.params['time']} * time - cost)").fit(DATA)
    assert_allclose(fit.llf, same.llf, rtol=1e-11)


@pytest.mark.parametrize("kernel", KERNELS.values(), ids=KERNELS)
def test_a_fixed_exponent_is_a_computed_column(kernel):
    fit = kernel("cost + boxcox(time, power)", parameters=["power"]).fit(DATA, fixed={"power": 0.4})
    plain = kernel("cost + boxcox(time, 0.4)").fit(DATA)
    assert_allclose(fit.llf, plain.llf, rtol=1e-12)
    assert_allclose(fit.params.drop("power"), plain.params, rtol=1e-9, atol=1e-10)
    assert_allclose(fit.bse.drop("power"), plain.bse, rtol=1e-6)


@pytest.mark.parametrize("kernel", KERNELS.values(), ids=KERNELS)
def test_a_scale_on_a_dummy_is_a_group_scale(kernel):
    fit = kernel("cost + time", scale=hf.Scale("rich")).fit(DATA)
    groups = kernel("cost + time", scale=hf.GroupScale("rich")).fit(DATA)
    assert_allclose(fit.llf, groups.llf, rtol=1e-12)
    assert_allclose(np.exp(fit.params["scale.rich"]), groups.params["scale[1]"], rtol=1e-9)
    assert_allclose(fit.logsums(), groups.logsums(), atol=1e-9)


def test_the_same_covariate_in_every_error_is_a_scale():
    errors = hf.HEV("cost + time", covariates=dict.fromkeys(MODES, "income"))
    fit = errors.fit(DATA, equal=[[f"theta[{mode}].income" for mode in MODES]])
    scaled = hf.HEV("cost + time", scale=hf.Scale("income")).fit(DATA)
    assert_allclose(fit.llf, scaled.llf, rtol=1e-9)
    assert_allclose(fit.params["theta[air].income"], -scaled.params["scale.income"], atol=1e-7)


def test_scales_by_case_are_as_exact_as_common_ones(instruction_set):
    frame = long_frame(24, ragged=False)
    values = {"cost": -3, "theta[bus]": 2, "theta[car]": 0.5, "theta[train]": 1}
    values |= {"theta[air].income": 1.2, "theta[train].time": -1.5}
    model = hf.HEV("cost | 0", covariates={"air": "income", "train": "time"}).at(values)
    cost, time, income = (frame[name].to_numpy().reshape(-1, 4) for name in ("cost", "time", "income"))
    theta = np.array([1, 2, 0.5, 1]) * np.exp([1.2, 0, 0, 0] * income + [0, 0, 0, -1.5] * time)
    expected = np.vstack(
        [hev_twin.log_probabilities(-3 * v[None], t) for v, t in zip(cost, theta, strict=True)]
    )
    with np.errstate(divide="ignore"):
        found = np.log(model.predict(from_long(frame)).to_numpy())
    assert_allclose(found[expected > -700], expected[expected > -700], atol=1e-9, rtol=1e-12)


RECOVERED = {
    "box-cox": (
        hf.MNL("cost + boxcox(time, power)", parameters=["power"]),
        {"boxcox(time,power)": -1, "power": 0.4},
    ),
    "knot": (hf.MNL("cost + max(time - k, 0) | 0", parameters={"k": 0.8}), {"max(time-k,0)": -2, "k": 1.2}),
    "shifted log": (hf.MNL("cost + log(time - k) | 0", parameters=["k"]), {"log(time-k)": -1, "k": 0.1}),
    "hev": (
        hf.HEV("cost + time | 0", covariates={"air": "income", "bus": "rich"}, scale=hf.Scale("region")),
        {"theta[air].income": 0.4, "theta[bus].rich": -0.5, "theta[bus]": 1.4, "scale.region[west]": 0.3},
    ),
    "classes": (
        hf.LatentClass(
            hf.MNL("boxcox(time, power) | 0", parameters=["power"], wtp_space="cost"),
            2,
            shared=["power"],
            starts=4,
        ),
        {
            "class1.wtp_scale": 2,
            "class2.wtp_scale": 0.4,
            "class1.boxcox(time,power)": -0.3,
            "class2.boxcox(time,power)": -5,
        }
        | {"power": 0.5, "class2.const": -0.5},
    ),
    "mixed": (
        hf.MixedLogit(
            hf.MNL({"*": "b * cost - exp(m) * time"}, parameters=["b", "m"]), {"m": "normal"}, draws=64
        ),
        {"b": -1, "m": 0.2, "sd[m]": 0.7},
    ),
    "random scale": (
        hf.MixedLogit(hf.MNL("time | 0", wtp_space="cost"), {"wtp_scale": "lognormal"}, draws=64),
        {"wtp_scale": 0.3, "sd[wtp_scale]": 0.6},
    ),
}


@pytest.mark.parametrize("name", RECOVERED)
def test_recovery(name):
    model, own = RECOVERED[name]
    frame = long_frame(9000, 1).assign(
        time=lambda f: np.exp(f.time / 2) + 0.1, rich=lambda f: (f.income > 0) * 1
    )
    data = from_long(frame, panel="person")
    likelihood = model.bind(data)
    truth = pd.Series(likelihood.start, likelihood.names)
    truth.update(pd.Series({"cost": -1, "time": -1} | own))
    fit = model.fit(model.simulate(data, truth, seed=2))
    assert fit.converged
    assert ((fit.params - truth) / fit.bse).abs().max(skipna=False) < 3.7


def test_a_subsample_may_lead_to_where_another_case_is_undefined():
    frame = long_frame(16_000, ragged=False).assign(time=lambda f: np.exp(f.time / 2) + 1)
    model = hf.MNL("cost + log(time - k) | 0", parameters=["k"])
    frame = model.simulate(from_long(frame), {"cost": -1, "log(time-k)": -2, "k": 1}).to_frame()
    frame.loc[(frame.case == 9) & (frame.choice == 0), "time"] = 0.5
    fit = model.fit(from_long(frame))
    assert fit.converged
    assert 0 < fit.params["k"] < 0.5


@pytest.mark.parametrize("options", [{}, {"scale": hf.Scale("rich")}, {"wtp_space": "km"}])
def test_size_terms_on_sampled_zones(options):
    rng = np.random.default_rng(0)
    zones = pd.DataFrame({"shops": rng.lognormal(0, 1, 150), "offices": rng.lognormal(0, 1, 150)})
    km = rng.uniform(0, 8, (150, 150))
    people = pd.DataFrame({"home": rng.integers(150, size=8000), "rich": rng.integers(2, size=8000)})
    utility = np.log(zones.shops + 3 * zones.offices).to_numpy() - 0.5 * km[people.home]
    people["work"] = (utility + rng.gumbel(size=utility.shape)).argmax(axis=1)
    terms = "log(shops + exp(g) * offices)" + " + km" * ("wtp_space" not in options) + " | 0"
    model, tables = (
        hf.MNL(terms, parameters=["g"], **options),
        {"choice": "work", "pairs": {"km": km}, "origin": "home"},
    )
    whole = model.fit(hf.ChoiceData.from_tables(people, zones, **tables))
    sampled = model.fit(
        hf.ChoiceData.from_tables(people, zones, **tables, sample=20, importance="exp(-km / 3)")
    )
    assert abs(whole.params["g"] - np.log(3)) < 3 * whole.bse["g"]
    assert ((sampled.params - whole.params) / sampled.bse).abs().max(skipna=False) < 2


@pytest.mark.filterwarnings("ignore::hevfast.HevfastWarning")
@pytest.mark.parametrize("name", nonlinear_models())
def test_streaming_saving_and_pickling(name, tmp_path):
    model, frame = nonlinear_models()[name], trips(200)
    data = long_data(frame, panel="person", weights=None)
    values = arbitrary_values(model, data)
    frame[:301].to_parquet(tmp_path / "1.parquet")
    frame[301:].to_parquet(tmp_path / "2.parquet")
    streamed = long_data(tmp_path, panel="person", weights=None, stream=True)
    assert_allclose(
        model.bind(streamed).hessian(values), model.bind(data).hessian(values), rtol=1e-9, atol=1e-9
    )
    fit = model.fit(data, start=values, maxiter=2)
    fit.save(tmp_path / "fit.json")
    for again in hf.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit)):
        assert repr(again.model) == repr(model)
        assert_allclose(again.predict(data), fit.predict(), rtol=1e-12)
        assert_allclose(again.elasticities("ivt", streamed), fit.elasticities("ivt"), rtol=1e-8)
    assert str(fit.summary())


def test_a_model_file(tmp_path):
    FRAME.to_csv(tmp_path / "trips.csv", index=False)
    (tmp_path / "model.toml").write_text("""
        data = {file = "trips.csv", layout = "long", case = "case", alt = "alt", choice = "choice"}
        [model]
        kind = "hev"
        parameters = {power = 1, k = 0}
        wtp_space = "cost"
        scale = {formula = "rich"}
        covariates = {bus = "income"}
        utility = {"*" = {time = "boxcox(time, power)"}, car = "k"}
    """)
    assert main(["fit", str(tmp_path / "model.toml"), "--out", str(tmp_path / "fit.json")]) == 0
    utility = {"*": {"time": "boxcox(time, power)"}, "car": "k"}
    options = {"wtp_space": "cost", "scale": hf.Scale("rich"), "covariates": {"bus": "income"}}
    expected = hf.HEV(utility, parameters={"power": 1, "k": 0}, **options).fit(DATA)
    assert_allclose(hf.load(tmp_path / "fit.json").params, expected.params, rtol=1e-7)


def test_studies_take_a_non_linear_fit():
    linear = hf.MNL({"*": {"cost": "cost", "time": "time"}}).fit(DATA)
    model = hf.MNL({"*": {"cost": "cost", "time": "boxcox(time, power)"}}, parameters={"power": 1})
    fit = model.fit(DATA)
    assert not hf.lr_test(linear, fit).warnings
    assert not hf.lr_test(model.fit(DATA, fixed={"power": 0}), fit).warnings
    with pytest.warns(hf.HevfastWarning, match="could not be checked"):
        hf.lr_test(hf.MNL("cost + I(time ** 2) | 0").fit(DATA), fit)
    assert hf.hausman_mcfadden(fit, ["car"]).pvalue > 0
    assert hf.fit_segments(model, DATA, "rich").llf > fit.llf
    assert ((hf.least_squares(model, DATA).params - fit.params) / fit.bse).abs().max() < 1.5
    assert np.isfinite(hf.validate(model, DATA, folds=2).llf)
    assert_allclose(model.fit(DATA, method="bfgs").params, fit.params, rtol=1e-4)
    with pytest.raises(hf.SpecificationError, match="only in plain MNL"):
        hf.berkson_theil(model, DATA)
