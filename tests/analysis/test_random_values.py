"""Values and surplus under random tastes, against adaptive quadrature that shares no code with them."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats
from scipy.special import ndtr

import hevfast as hf

SHARES = [0.05, 0.25, 0.5, 0.75, 0.95]
FRAME = pd.DataFrame(
    {"case": 0, "alt": ["a", "b", "c"], "cost": [1.0, 2.0, 3.0], "time": [3.0, 1.5, 1.0], "wait": [1, 0, 2.0]}
).assign(rich=1.0)
COST, TIME = FRAME.cost.to_numpy(), FRAME.time.to_numpy()
DATA = hf.ChoiceData.from_long(FRAME, case="case", alt="alt")
# Each standard draw's density, and the pieces on which that is smooth.
NORMAL = (lambda z: np.exp(-z * z / 2) / np.sqrt(2 * np.pi), [-14, -4, 0, 4, 14])
STANDARD = {"uniform": (lambda z: 0.5, [-1, 1]), "triangular": (lambda z: 1 - abs(z), [-1, 0, 1])}


def given(utility="cost + time", kernel=None, **tastes):
    """Each taste is a number, or (kind, mean, spread). `cost_rich` stands for `cost:rich`."""
    tastes = {name.replace("_", ":"): taste for name, taste in tastes.items()}
    random = {name: taste for name, taste in tastes.items() if isinstance(taste, tuple)}
    params = tastes | {name: taste[1] for name, taste in random.items()}
    params |= {f"sd[{name}]": taste[2] for name, taste in random.items()}
    model = hf.MixedLogit(hf.MNL(f"{utility} | 0"), {name: taste[0] for name, taste in random.items()})
    return model.at(params)


def expect(function, taste, tolerance=1e-9):
    if not isinstance(taste, tuple):
        return function(taste)
    kind, mean, spread = taste
    density, knots = STANDARD.get(kind, NORMAL)
    value = {"lognormal": np.exp, "-lognormal": lambda y: -np.exp(y)}.get(kind, lambda y: y)

    def integrand(z):
        return function(value(mean + spread * z)) * density(z)

    return integrate.quad(integrand, knots[0], knots[-1], points=knots[1:-1], epsrel=tolerance, limit=200)[0]


def share_below(taste, value):
    kind, mean, spread = taste
    if kind == "-lognormal":
        return 1.0 if value >= 0 else ndtr((mean - np.log(-value)) / spread)
    z = (value - mean) / spread
    if kind == "normal":
        return ndtr(z)
    z = min(max(z, -1), 1)
    return (1 + z) / 2 if kind == "uniform" else ((1 + z) ** 2 / 2 if z < 0 else 1 - (1 - z) ** 2 / 2)


def values(model, *names):
    return model.wtp(*names or ("time", "cost"), DATA)["estimate"]


TIMES = [("-lognormal", -0.5, 1.5), ("normal", -1, 0.8), ("uniform", -1, 1.5), ("triangular", -1, 1)]
COSTS = [("-lognormal", 0.3, 1.5), ("uniform", -2, 1.99), ("triangular", -2, 1.5), -2.0]


@pytest.mark.parametrize(
    ("time", "cost"), [(time, cost) for time in [*TIMES, -1.0] for cost in COSTS if (time, cost) != (-1, -2)]
)
def test_moments_of_independent_tastes(time, cost):
    mean, square = (expect(lambda t, r=r: t**r, time) * expect(lambda c, r=r: c**-r, cost) for r in (1, 2))
    found = values(given(time=time, cost=cost))
    assert_allclose(found[["mean", "sd"]], [mean, np.sqrt(square - mean**2)], rtol=1e-7)


@pytest.mark.filterwarnings("ignore::hevfast.HevfastWarning", "ignore::scipy.integrate.IntegrationWarning")
@pytest.mark.parametrize("time", TIMES)
@pytest.mark.parametrize("cost", [*COSTS, ("normal", -1, 0.7), ("uniform", -1, 1)])
def test_percentiles_have_their_shares_of_people_below_them(time, cost):
    found = values(given(time=time, cost=cost)).iloc[2:]
    below = [expect(lambda c, v=v: abs((c < 0) - share_below(time, v * c)), cost) for v in found]
    assert_allclose(below, SHARES, atol=1e-4 if isinstance(cost, tuple) else 1e-12)


@pytest.mark.parametrize("kind", ["normal", "-lognormal"])
@pytest.mark.parametrize("rich", [0.0, -0.3])
@pytest.mark.parametrize("own", [0.9, 0.0])
def test_correlated_tastes(kind, rich, own):
    model = hf.MixedLogit(
        hf.MNL("cost + cost:rich + time | 0"), {"cost": "-lognormal", "time": kind}, correlated=True
    )
    params = {"cost": 0.2, "cost:rich": rich, "time": -0.6, "chol[cost,cost]": 1.2, "chol[time,cost]": -0.7}
    found = values(model.at(params | {"chol[time,time]": own}))

    def over_cost(function):
        return expect(
            lambda z: function(rich - np.exp(0.2 + 1.2 * z), (kind, -0.6 - 0.7 * z, own)), ("normal", 0, 1)
        )

    mean, square = (over_cost(lambda c, time, r=r: expect(lambda t: t**r, time) / c**r) for r in (1, 2))
    assert_allclose(found[["mean", "sd"]], [mean, np.sqrt(square - mean**2)], rtol=1e-7)
    if own:
        below = [over_cost(lambda c, time, v=v: 1 - share_below(time, v * c)) for v in found.iloc[2:]]
        assert_allclose(below, SHARES, atol=1e-7)
    else:
        z = stats.norm.ppf((np.arange(200_000) + 0.5) / 200_000)
        time = -0.6 - 0.7 * z if kind == "normal" else -np.exp(-0.6 - 0.7 * z)
        ratios = time / (rich - np.exp(0.2 + 1.2 * z))
        assert_allclose([(ratios < v).mean() for v in found.iloc[2:]], SHARES, atol=3e-3)


@pytest.mark.parametrize(
    ("cost", "rich"),
    [
        (("-lognormal", 0, 1.5), -0.01),
        (("-lognormal", 0, 1.5), ("-lognormal", -1, 2)),
        (("-lognormal", 0, 1), ("uniform", -1, 1)),
        (("uniform", -1, 1), ("triangular", -0.5, 0.5)),
        (("uniform", -1, 1.2), -0.5),
    ],
)
@pytest.mark.filterwarnings("ignore::scipy.integrate.IntegrationWarning")
def test_sums_of_coefficients(cost, rich):
    model = given(
        "cost + cost:rich + time + time:rich", cost=cost, cost_rich=rich, time=TIMES[0], time_rich=TIMES[1]
    )
    mean, square = (
        expect(lambda t, r=r: expect(lambda u: (t + u) ** r, TIMES[1]), TIMES[0])
        * expect(lambda c, r=r: expect(lambda d: (c + d) ** -r, rich), cost)
        for r in (1, 2)
    )
    assert_allclose(values(model)[["mean", "sd"]], [mean, np.sqrt(square - mean**2)], rtol=1e-6)


def test_a_taste_on_both_sides():
    cost = ("uniform", -2, 1.5)
    model = given(
        "I(cost + time) + cost:rich + time:rich", **{"I(cost+time)": cost}, cost_rich=-0.2, time_rich=-1
    )
    mean, square = (expect(lambda b, r=r: ((b - 1) / (b - 0.2)) ** r, cost) for r in (1, 2))
    assert_allclose(values(model).iloc[:3], [mean, np.sqrt(square - mean**2), 4.35 / 3.55])
    same = values(given("I(cost + 2 * time)", **{"I(cost+2*time)": ("normal", -1, 1)}))
    assert same.tolist() == [2, 0, 2, 2, 2, 2, 2]


@pytest.mark.parametrize(
    ("cost", "rich", "mean", "reason"),
    [
        (("normal", -5, 0.1), 0, np.nan, "takes both signs"),
        (("uniform", -1, 1.00001), 0, np.nan, "takes both signs"),
        (("triangular", -1, 1.001), 0, np.nan, "takes both signs"),
        (("-lognormal", 0, 0.5), 0.01, np.nan, "takes both signs"),
        (("-lognormal", 0, 0.1), ("lognormal", -5, 0.1), np.nan, "takes both signs"),
        (("uniform", -1, 1), 0, np.nan, "no finite mean"),
        (("uniform", -0.1, 0.3), -0.2, np.nan, "no finite mean"),
        (("triangular", -1, 1), 0, 2 * np.log(2), "a mean, but no finite deviation"),
        (("uniform", -0.5, 0.5), ("uniform", -0.5, 0.5), 2 * np.log(2), "a mean, but no finite deviation"),
    ],
)
def test_a_moment_that_does_not_exist_is_not_a_number(cost, rich, mean, reason):
    with pytest.warns(hf.HevfastWarning, match=reason):
        found = values(given("cost + cost:rich + time", cost=cost, cost_rich=rich, time=-1))
    assert_allclose(found[["mean", "sd"]], [mean, np.nan], rtol=1e-7)
    assert np.isfinite(found.iloc[2:]).all()


@pytest.mark.filterwarnings("error")
def test_a_spread_of_zero_is_a_fixed_coefficient():
    assert values(given(cost=("normal", -2, 0), time=-1)).tolist() == [0.5, 0, *[0.5] * 5]


def survey(n=600):
    rng, row = np.random.default_rng(0), np.arange(3 * n)
    frame = pd.DataFrame({"case": row // 3, "alt": ["a", "b", "c"] * n, "person": row // 18})
    frame[["cost", "time", "noise"]] = rng.uniform(0, 3, (3 * n, 3))
    return hf.ChoiceData.from_long(frame, case="case", alt="alt", panel="person")


def fitted(model, **options):
    return model.model.fit(model.simulate(survey()), start=model.params, **options)


def test_the_error_of_a_percentile_is_that_of_the_distribution():
    fit = fitted(given(cost=("-lognormal", 0, 0.6), time=("normal", -1, 0.7)))

    def percentile(x):
        cost, time = ("-lognormal", x["cost"], x["sd[cost]"]), ("normal", x["time"], x["sd[time]"])
        return optimize.brentq(lambda v: expect(lambda c: share_below(time, v * c), cost) - 0.25, 0, 20)

    steps = 1e-4 * np.eye(4)
    slopes = np.array([percentile(fit.params + s) - percentile(fit.params - s) for s in steps]) / 2e-4
    error = np.sqrt(slopes @ fit.cov_params() @ slopes)
    assert fit.wtp("time", "cost").loc["75%", "std_error"] == pytest.approx(error, rel=1e-4)


def test_errors_follow_a_missing_moment():
    fit = fitted(given(cost=("triangular", -1, 1), time=-1), fixed={"cost": -1, "sd[cost]": 1})
    with pytest.warns(hf.HevfastWarning, match="no finite deviation"):
        table = fit.wtp("time", "cost")
    assert table.loc["sd"].isna().all()
    assert table.loc["mean", "std_error"] == pytest.approx(2 * np.log(2) * fit.bse["time"])


def test_draws_at_which_the_mean_does_not_exist_leave_it_no_interval():
    fit = fitted(given(cost=("uniform", -1, 0.8), time=-1))
    with pytest.warns(hf.HevfastWarning, match="'mean', 'sd' are NaN"):
        table = fit.wtp("time", "cost", errors="krinsky-robb", draws=100)
    assert table.loc["mean"].isna().tolist() == [False, True, True, True]
    assert table.loc["median"].notna().all()


def test_a_denominator_that_may_be_zero():
    data = hf.MNL("cost + time | 0").simulate(survey(), {"cost": -1, "time": -1})
    fit = hf.MNL("cost + time + noise | 0").fit(data)
    assert abs(fit.tvalues["noise"]) < 1.9
    with pytest.warns(hf.HevfastWarning, match="sets no bound"):
        fit.wtp("time", "noise", errors=None)
    with pytest.warns(hf.HevfastWarning) as caught:
        table = fit.wtp("time", "noise", errors="krinsky-robb")
    assert "no settled deviation" in str(caught[-1].message)
    assert table.isna().tolist() == [False, True, False, False]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert fit.wtp("noise", "cost", errors="krinsky-robb").notna().all()


def test_classes_whose_cost_has_the_wrong_sign_or_may_be_zero():
    model = hf.LatentClass(hf.MNL("cost + time | 0"), 2)
    params = {"class1.cost": -2, "class1.time": -0.5, "class2.cost": 0.1, "class2.time": -2}
    params["class1.membership.const"] = 0
    with pytest.warns(hf.HevfastWarning, match="rises with 'cost' in 'class2'"):
        model.at(params).wtp("time", "cost", DATA)
    data = model.simulate(survey(), params | {"class2.cost": -0.03})
    fit = model.fit(data, start=params)
    assert -1.9 < fit.tvalues.filter(like="cost").max() < 0
    with pytest.warns(hf.HevfastWarning, match="'cost' in 'class.' is as little as"):
        fit.wtp("time", "cost")
    with pytest.warns(hf.HevfastWarning, match="no bound on surplus"):
        fit.consumer_surplus(data.assign("time", "time / 2"), "cost", errors="delta")
    with pytest.warns(hf.HevfastWarning):
        table = fit.consumer_surplus(data.assign("time", "time / 2"), "cost", errors="krinsky-robb", draws=50)
    assert table.isna().sum().tolist() == [0, 2, 2, 2]


def test_a_name_that_is_both_a_coefficient_and_a_column():
    model = hf.MNL({label: {"cost": "cost / 100", "time": "time"} for label in "abc"}).at(
        {"cost": -2, "time": -1}
    )
    with pytest.warns(hf.HevfastWarning, match="taken for the coefficient"):
        assert values(model) == 0.5


def gain(cost, time, change):
    utility = cost * COST + time * TIME
    shift = np.array([0, cost * change[0] + time * change[1], 0])
    return (np.logaddexp.reduce(utility + shift) - np.logaddexp.reduce(utility)) / -cost


def surplus(model, change):
    scenario = DATA.assign("cost", f"cost + {change[0]}", alt="b").assign(
        "time", f"time + {change[1]}", alt="b"
    )
    return model.consumer_surplus(scenario, "cost", DATA)["mean"]


@pytest.mark.filterwarnings("ignore::scipy.integrate.IntegrationWarning")
@pytest.mark.parametrize("change", [(-1.5, 0), (0.5, -1)])
@pytest.mark.parametrize(
    ("cost", "time"),
    [
        (("-lognormal", 0, 2.5), -1),
        (("-lognormal", 0, 1.5), ("-lognormal", 0, 1.5)),
        (-1, ("-lognormal", 0, 2.5)),
        (("triangular", -1, 1), ("normal", -1, 1)),
        (("uniform", -1, 0.999), -1),
    ],
)
def test_surplus_against_quadrature(cost, time, change):
    exact = expect(lambda c: expect(lambda t: gain(c, t, change), time, 1e-6), cost, 1e-6)
    assert surplus(given(cost=cost, time=time), change) == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize("cost", [("-lognormal", 0, 2), ("triangular", -1, 1)])
def test_surplus_over_many_tastes_is_the_mean_value_of_what_all_alternatives_gain(cost):
    model = given("cost + time + wait", cost=cost, time=("-lognormal", 0, 1.5), wait=("normal", -1, 1))
    scenario = DATA.assign("time", "time - 0.5").assign("wait", "wait - 2").assign("cost", "cost + 0.3")
    exact = (0.5 * np.exp(1.5**2 / 2) + 2) * expect(lambda c: -1 / c, cost) - 0.3
    assert model.consumer_surplus(scenario, "cost", DATA)["mean"] == pytest.approx(exact, rel=2e-3)


def test_a_uniform_cost_that_reaches_zero_has_a_surplus_only_for_changes_of_cost():
    cost = ("uniform", -1, 1)
    exact = expect(lambda c: gain(c, -1, (-1, 0)), cost)
    assert surplus(given(cost=cost, time=-1), (-1, 0)) == pytest.approx(exact, rel=1e-8)
    with pytest.raises(hf.SpecificationError, match="surplus is infinite"):
        surplus(given(cost=cost, time=-1), (0, -0.1))


def test_a_runaway_lognormal_has_no_surplus():
    with pytest.raises(hf.SpecificationError, match="deviation above 6"):
        surplus(given(cost=("-lognormal", 0, 8), time=-1), (-1, 0))


def test_every_case_must_keep_clear_of_zero():
    frame = pd.concat([FRAME.assign(rich=0.0), FRAME.assign(case=1)])
    data = hf.ChoiceData.from_long(frame, case="case", alt="alt")
    model = given("cost + cost:rich + time", cost=("-lognormal", 0, 0.3), cost_rich=0.01, time=-1)
    with pytest.raises(hf.SpecificationError, match="surplus has no mean"):
        model.consumer_surplus(data, "cost", data)
    with pytest.warns(hf.HevfastWarning, match="in some rows"):
        table = model.wtp("time", "cost", data, "cases")["estimate"].unstack()
    assert table["mean"].isna().tolist() == [False, True]
