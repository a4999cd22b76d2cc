"""Expressions of parameters: their values and derivatives in a pass, and what is refused."""

import contextlib

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hevfast as hf
from hevfast.spec import _pack
from support.differences import jacobian
from support.nonlinear import PARAMETERS, arbitrary_values, nonlinear_models, random_expression, twin_utility
from support.policy_cases import long_data, trips
from support.samples import MODES, assert_derivatives, from_long, long_frame

FRAME = long_frame(43)
DATA = from_long(FRAME)
POSITIVE = FRAME.assign(time=np.exp(FRAME.time))


def twin_contributions(utility, frame):
    rows = frame.assign(odds=np.exp(utility), own=utility * frame.choice).groupby("case", sort=False)
    return (rows.own.sum() - np.log(rows.odds.sum())).to_numpy()


def check_against_twin(model, texts, values):
    """`texts` has each alternative's utility."""
    utility = np.select([FRAME.alt == alt for alt in MODES], [twin_utility(x, values, FRAME) for x in texts])
    likelihood = model.bind(DATA)
    x = np.array([values[name] for name in likelihood.names])
    assert_allclose(model.at(values).utilities(DATA, layout="long"), utility, rtol=1e-12, atol=1e-12)
    assert_allclose(likelihood.contributions(x), twin_contributions(utility, FRAME), rtol=1e-11, atol=1e-11)
    # A short step, so as to cross no kink.
    for derivative, function in (
        (likelihood.scores, likelihood.contributions),
        (likelihood.hessian, likelihood.gradient),
    ):
        found = derivative(x)
        assert_allclose(found, jacobian(function, x, 2e-6), atol=1e-7 * (1 + np.abs(found).max()))


@pytest.mark.parametrize("seed", range(40))
def test_random_expressions(instruction_set, seed):
    rng = np.random.default_rng(seed)
    common, own, term = (random_expression(rng, 4) for _ in range(3))
    common = f"{common} + 0.1 * p * q * r * cost"
    model = hf.MNL({"*": common, "bus": own, "car": {"b": term}}, parameters=PARAMETERS)
    texts = [common, f"{common} + ({own})", f"{common} + b * ({term})", common]
    check_against_twin(model, texts, dict(zip([*PARAMETERS, "b"], rng.uniform(-1, 1, 4), strict=True)))


@pytest.mark.parametrize("power", [0, 1e-300, 1e-12, -1e-7, 1e-3, 0.2, -0.45, 2.5])
def test_box_cox_is_smooth_through_0(instruction_set, power):
    times = np.exp(np.linspace(-4, 4, 33))
    frame = pd.DataFrame({"choice": "a", "x": times})
    data = hf.ChoiceData.from_wide(frame, choice="choice", alternatives=["a", "b"])
    likelihood = hf.MNL({"a": "boxcox(x, power) / 1e9", "b": 0}, parameters=["power"]).bind(data)
    # The transform and its derivatives are integrals of t^n exp(power t) up to log x.
    nodes, weights = np.polynomial.legendre.leggauss(40)
    t = np.log(times)[:, None] * (nodes + 1) / 2
    v, slope, second = ((t**n * np.exp(power * t)) @ weights * np.log(times) / 2e9 for n in range(3))
    p = 1 / (1 + np.exp(v))
    assert_allclose(likelihood.scores([power])[:, 0], p * slope, rtol=1e-13)
    assert_allclose(
        likelihood.hessian([power]).item(),
        (p * second - p * (1 - p) * slope**2).sum(),
        rtol=1e-11,
        atol=1e-20,
    )


@pytest.mark.parametrize("term", ["boxcox(time, p)", "time ** p", "sqrt(p * time)"])
def test_a_power_of_0_has_finite_derivatives(instruction_set, term):
    frame = POSITIVE.assign(time=POSITIVE.time.where(POSITIVE.cost > 0, 0))
    likelihood = hf.MNL({"*": {"b": term}}, parameters=["p"]).bind(from_long(frame))
    utility = -0.3 * twin_utility(term, {"p": 0.6}, frame)
    assert_allclose(likelihood.contributions([-0.3, 0.6]), twin_contributions(utility, frame), rtol=1e-12)
    assert_derivatives(likelihood, np.array([-0.3, 0.6]))


@pytest.mark.parametrize("name", nonlinear_models())
def test_derivatives_of_every_model(instruction_set, name):
    model, data = nonlinear_models()[name], long_data(trips(30), weights=None, panel="person")
    assert_derivatives(model.bind(data), np.array([*arbitrary_values(model, data).values()]))


def crowded_frame(n_alternatives, n_each):
    rng, n = np.random.default_rng(0), 90
    alt = rng.random((n, n_alternatives)).argsort(axis=1)[:, :n_each].ravel()
    frame = pd.DataFrame(
        {"case": np.arange(n).repeat(n_each), "alt": alt, "choice": np.arange(n * n_each) % n_each == 0}
    )
    traits = {f"z{k}": rng.random(n).repeat(n_each) for k in range(8)}
    return frame.assign(
        x=rng.random(len(frame)) + 0.1,
        y=rng.integers(1, 9, len(frame), np.int8),
        zone=frame.case % 13,
        **traits,
    )


@pytest.mark.parametrize("frugal", [False, True])
@pytest.mark.parametrize("kernel", [hf.MNL, hf.HEV])
@pytest.mark.parametrize(
    ("shape", "rest"),
    [
        ((30, 4), "| 0"),
        ((12, 3), ""),
        ((30, 30), "| 0"),
        ((4, 4), "| z0 + z1 + z2 + z3 + z4 + z5 + z6 + z7"),
        ((3, 3), "| C(zone)"),
    ],
)
def test_slots_composites_and_recipes_equal_a_computed_column(monkeypatch, frugal, kernel, shape, rest):
    if frugal:
        monkeypatch.setattr(_pack, "_LARGE_BYTES", 0)
        monkeypatch.setattr(_pack, "_MOST_LEFT", 100)
    data = from_long(crowded_frame(*shape))
    model = kernel(f"I((x + z0 * y) ** e) + offset(e * x) + y {rest}", parameters=["e"], scale=hf.Scale("z1"))
    values = arbitrary_values(model, data)
    likelihood, x = model.bind(data), np.array([*values.values()])
    e, first = values.pop("e"), values.pop("I((x+z0*y)**e)")
    plain = kernel(f"u + offset({e} * x) + y {rest}", scale=hf.Scale("z1")).at(values | {"u": first})
    computed = data.assign("u", f"(x + z0 * y) ** {e}")
    given = model.at(dict(zip(likelihood.names, x, strict=True)))
    assert_allclose(given.predict(data), plain.predict(computed), atol=1e-12)
    assert_allclose(
        given.elasticities("x", data, alt=[1, 2]), plain.elasticities("x", computed, alt=[1, 2]), atol=1e-9
    )
    assert_allclose(
        likelihood.value(x), np.log(given.predict(data, layout="long")).loc[chosen(data)].sum(), rtol=1e-9
    )
    direction = np.random.default_rng(0).standard_normal(len(x))
    along = jacobian(lambda t: np.append(*likelihood.value_and_gradient(x + t * direction)), [0.0])[:, 0]
    expected = np.append(likelihood.gradient(x) @ direction, likelihood.hessian(x) @ direction)
    assert_allclose(along, expected, atol=1e-6 * np.abs(expected).max())


def chosen(data):
    rows = data.to_frame().query("choice == 1")
    return list(zip(rows["case"], rows["alt"], strict=True))


def test_a_whole_utility_that_is_linear_takes_the_linear_path():
    whole = {"*": "2 * b * cost / 4 - (where(income > 0, c, d) - 1) * time", "bus": "k + income", "car": "-k"}
    terms = {"*": {"b": "cost / 2", "c": "-(income > 0) * time", "d": "-(income <= 0) * time", "one": "time"}}
    terms |= {"bus": {"k": 1, "one": "income"}, "car": {"k": -1}}
    fit = hf.MNL(whole, parameters=["b", "c", "d", "k"]).fit(DATA)
    assert fit._fit.structure.is_plain_logit
    assert_allclose(fit.params, hf.MNL(terms).fit(DATA, fixed={"one": 1}).params[fit.params.index], rtol=1e-9)
    assert [p.role for p in fit._fit.structure.parameters] == ["coefficient"] * 3 + ["constant"]


def test_a_star_is_an_alternative_if_one_has_that_label():
    starred = from_long(FRAME.replace({"alt": {"air": "*"}}))
    fit = hf.MNL({"*": {"k": 1}, "bus": {}, "car": {}, "train": {}}).fit(starred)
    assert_allclose(fit.params, hf.MNL({"*": {}, "air": {"k": 1}}).fit(DATA).params)


def test_a_declared_name_may_be_a_mappings_coefficient_too():
    model = hf.MNL({"*": {"b": "cost"}, "bus": "b * b * time"}, parameters={"b": -0.5})
    assert model.bind(DATA).names == ["b"]
    assert model.bind(DATA).start == [-0.5]
    check_against_twin(model, ["b * cost", "b * cost + b * b * time", "b * cost", "b * cost"], {"b": 0.3})


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: hf.MNL("cost", parameters="e"), "takes a list of names"),
        (lambda: hf.MNL("cost", parameters=3), "takes a list of names"),
        (lambda: hf.MNL("I(cost * e)", parameters=["e", "e"]), "each parameter once"),
        (lambda: hf.MNL("I(cost * e)", parameters={"e": np.nan}), "finite number"),
        (
            lambda: hf.MNL("boxcox(time, power)", parameters=["powr"]),
            "'powr', which no expression uses.*'power'",
        ),
        (lambda: hf.MNL("I(time ** income)", parameters=["income"]), "'income', which is also a column"),
        (lambda: hf.MNL("boxcox(time, power)"), r"no column 'power'.*parameters=\['power'\]"),
        (
            lambda: hf.MNL({"*": "b * cst"}, parameters=["b"]),
            r"no column 'cst'.*'cost'.*parameters=\['b', 'cst'\]",
        ),
        (lambda: hf.MNL("C(time > k)", parameters=["k"]), "levels .* would depend on the parameter 'k'"),
        (lambda: hf.MNL("I(cost * (k == 'a'))", parameters=["k"]), "text 'a'"),
        (lambda: hf.MNL("I(cost * isna(k))", parameters=["k"]), "never missing"),
        (lambda: hf.MNL("I(region ** k)", parameters=["k"]), "text such as"),
        (lambda: hf.MNL({"*": ["cost"]}), "must map parameter names"),
        (lambda: hf.MNL("cost + time", wtp_space="cost"), "Remove it from the formula"),
        (lambda: hf.MNL("time", wtp_space=3), "takes the price"),
        (lambda: hf.MNL("time", wtp_space="income"), "'wtp_scale'"),
        (lambda: hf.MNL("time", scale=hf.Scale("1")), "no terms"),
        (lambda: hf.MNL("time", scale=hf.Scale("cost")), "'cost'.* case"),
        (lambda: hf.MNL("time", scale=hf.Scale("I(income * 0 + 2)")), "cannot be told apart"),
        (lambda: hf.MNL("time", scale="income"), r"Scale\(formula\)"),
        (lambda: hf.HEV("time", covariates="income"), "must map alternatives"),
        (lambda: hf.HEV("time", covariates={"trian": "income"}), "'trian'.*'train'"),
        (
            lambda: hf.MNL({"*": "a * b * cost + c * time"}, parameters=["a", "b", "c"]),
            "'a', 'b' cannot be told apart",
        ),
        (lambda: hf.MNL("I(exp(k) * cost)", parameters=["k"]), "'k' cannot be told apart"),
        (lambda: hf.MNL("cost + offset(exp(k) * income)", parameters=["k"]), "'k' cannot be estimated"),
        (lambda: hf.MNL("I(cost > k)", parameters=["k"]), "'k' cannot be estimated.*comparison"),
        (
            lambda: hf.MNL("boxcox(time, k)", parameters=["k"]),
            r"'boxcox\(time,k\)' is nan for case 0, alt.*k = 0",
        ),
        (
            lambda: hf.MNL("I(abs(round(time)) ** k)", parameters=["k"]),
            r"derivative of term .* in 'k' is -inf for case",
        ),
        (
            lambda: hf.NestedLogit(
                "I(cost * k)", {"n": ["bus", "car"]}, covariates={"n": "I(income * k)"}, parameters=["k"]
            ),
            "must be linear",
        ),
    ],
)
def test_refusals(build, message):
    with pytest.raises(hf.HevfastError, match=message):
        build().fit(DATA)


@pytest.mark.filterwarnings("ignore:The iteration limit")
def test_an_exponent_is_not_refused_because_its_coefficient_starts_at_0():
    fit = hf.MNL("cost + time + I(time ** p)", parameters={"p": 1}).fit(from_long(POSITIVE), maxiter=0)
    assert fit.params["p"] == 1


@pytest.mark.parametrize("kernel", [hf.MNL, hf.HEV])
def test_an_unavailable_alternative_may_be_undefined(instruction_set, kernel):
    frame = long_frame(60, ragged=False)
    offered = (frame.choice == 1) | (frame.cost < 0.5)
    frame = frame.assign(
        time=np.exp(frame.time).where(offered, np.where(frame.case % 2, -1, np.nan)), offered=offered
    )
    model = kernel({"*": "boxcox(time, p)", "bus": "log(time * exp(p) + time ** 2)"}, parameters=["p"])
    likelihood, without = (
        model.bind(from_long(frame, available="offered")),
        model.bind(from_long(frame[offered])),
    )
    x = likelihood.start + 0.3
    assert_allclose(likelihood.hessian(x), without.hessian(x), rtol=1e-12)


@pytest.mark.parametrize("name", ["mnl", "hev", "covnl", "crossed", "classes", "mixed"])
@pytest.mark.parametrize("time", [-1, 0])
def test_a_prediction_names_an_undefined_term(name, time):
    model, frame = nonlinear_models()[name], trips(30)
    values = arbitrary_values(model, long_data(frame)) | {"power": -0.5}
    frame.loc[(frame.case == 12) & (frame.alt == "car"), "ivt"] = time
    given, data = model.at(values), long_data(frame)
    calls = (
        given.predict,
        given.shares,
        given.logsums,
        given.utilities,
        lambda data: given.elasticities("cost", data),
    )
    for call in (*calls, lambda data: model.simulate(data, values)):
        with pytest.raises(hf.DataError, match=r"'boxcox\(ivt,power\)' is .* for case 12, alternative 'car'"):
            call(data)
    assert np.isnan(model.bind(data).value(values))


@pytest.mark.filterwarnings("ignore::hevfast.HevfastWarning")
def test_garbled_models_end_in_a_number_or_our_own_error():
    rng, reached = np.random.default_rng(0), 0
    pieces = [
        *PARAMETERS,
        "cost",
        "region",
        "'east'",
        "(",
        ")",
        ",",
        "**",
        "*",
        "-",
        "/",
        "0",
        "1e308",
        "boxcox(",
        " in (1)",
    ]
    for _ in range(300):
        text = f"p * q * r + {random_expression(rng, 2)}"
        at = rng.integers(12, len(text) + 1)
        text = text[:at] + str(rng.choice(pieces)) * rng.integers(2) + text[at + rng.integers(2) :]
        options = [
            {"utility": {"*": text}},
            {"utility": f"I({text})"},
            {"utility": "time", "wtp_space": text},
        ]
        with contextlib.suppress(hf.HevfastError):
            garbled = (
                options[rng.integers(3)]
                if rng.random() < 0.8
                else {"utility": "time", "scale": hf.Scale(f"I({text})")}
            )
            likelihood = hf.MNL(**garbled, parameters=PARAMETERS).bind(DATA)
            reached += likelihood.hessian(likelihood.start + 0.5).ndim == 2
    assert reached > 50


def test_a_long_sum_and_a_long_product_need_no_recursion():
    text = f"exp(({' + '.join(['p * cost'] * 1100)}) / 3000) * {' * '.join(['(1 + p / 2000)'] * 1100)}"
    check_against_twin(hf.MNL({"*": text}, parameters=["p"]), [text] * 4, {"p": 0.4})
