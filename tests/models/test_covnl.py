import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, ndtr

import hevfast as hf
from support import nested_twin as twin
from support.differences import jacobian
from support.nested_samples import LAMBDAS, TASTES, TREE, UTILITY, long_data, sample, trips

pytestmark = pytest.mark.filterwarnings("error::hevfast.HevfastWarning")

COVARIATES = {"motor": "income", "transit": "income + age"}
INDICES = {
    "lambda[motor].const": 0.4,
    "lambda[motor].income": 0.7,
    "lambda[transit].const": 0.2,
    "lambda[transit].income": -0.4,
    "lambda[transit].age": 0.5,
    "lambda[slow]": 0.55,
}
SLOW = {"slow": TREE["slow"]}
variants = pytest.mark.parametrize(
    "options",
    [{"link": link, "form": form} for link in ("logistic", "normal") for form in ("product", "additive")],
    ids=str,
)


def three_levels(**options):
    return hf.NestedLogit(UTILITY, TREE, covariates=COVARIATES, **options)


def assert_recovered(fit, truth):
    assert fit.converged
    assert (abs(fit.params - pd.Series(truth)) / fit.bse < 4).all()


@variants
def test_lambdas_follow_the_papers_equations_and_drive_the_choices(options):
    frame = trips(101)
    income, age = frame.groupby("case")[["income", "age"]].first().to_numpy().T
    link = expit if options["link"] == "logistic" else ndtr
    outer, inner = 0.4 + 0.7 * income, 0.2 - 0.4 * income + 0.5 * age
    if options["form"] == "product":
        motor, transit = link(outer), link(outer) * link(inner)
    else:
        motor, transit = link(inner + np.exp(outer)), link(inner)
    expected = np.column_stack([motor, transit, np.full(101, 0.55)])
    model = hf.NestedLogit("cost | 0", TREE, covariates=COVARIATES, **options)
    applied, data = model.at(INDICES | {"cost": -1}), long_data(frame)
    assert_allclose(applied.lambdas(data), expected, rtol=1e-13)
    assert_allclose(applied.nest_correlations(data), 1 - expected**2, atol=1e-14)
    log_p = twin.nested_log_probabilities(
        -frame.cost.to_numpy().reshape(-1, 5), [2, 1, 0, 1, 2, -1, 0, -1], expected
    )
    assert_allclose(applied.predict(data), np.exp(log_p), atol=1e-13)


@variants
def test_derivatives_agree_with_finite_differences(rng, options):
    data = sample(150, ragged=True, roles={"weights": "weight"})
    likelihood = three_levels(scale=hf.GroupScale("group"), **options).bind(data)
    x = rng.uniform(0.3, 0.6, len(likelihood.names))
    assert_allclose(likelihood.gradient(x), jacobian(likelihood.value, x), rtol=1e-7, atol=1e-7)
    assert_allclose(likelihood.hessian(x), jacobian(likelihood.gradient, x), rtol=1e-7, atol=1e-7)
    assert_allclose(likelihood.scores(x), jacobian(likelihood.contributions, x), rtol=1e-7, atol=1e-7)


@variants
def test_without_covariates_it_is_nested_logit(options):
    data = sample(4000, ragged=True)
    nested = hf.NestedLogit(UTILITY, TREE).fit(data)
    linked = hf.NestedLogit(UTILITY, TREE, covariates=dict.fromkeys(TREE, "1"), **options).fit(data)
    assert linked.llf == pytest.approx(nested.llf, abs=1e-10)
    assert_allclose(linked.predict(), nested.predict(), rtol=0, atol=1e-10)
    assert_allclose(linked.nest_table()["lambda"], nested.params[list(LAMBDAS)], rtol=0, atol=1e-10)
    assert_allclose(linked.nest_table().std_error, nested.bse[list(LAMBDAS)], rtol=1e-5)


@pytest.mark.parametrize("seed", [0, 1])
def test_recovers_table_2_of_bhat_1997(rng, seed):
    frame = hf.datasets.corridor(50_000, seed).drop(columns="choice")
    frame["alone"], frame["female"] = ((rng.random(50_000) < share).repeat(3) * 1 for share in (0.709, 0.177))
    truth = {"freq": 0.0825, "cost": -0.0256, "I(ivt+ovt)": -0.0101, "I(ovt/log(dist))": -0.1592}
    for name, train, air in [
        ("asc", 0.5996, -1.2810),
        ("income", -0.0022, 0.0362),
        ("alone", 0.0539, 0.3070),
        ("female", 0.8741, 0.4445),
        ("large_city", 0.7798, 0.6577),
    ]:
        truth |= {f"{name}[train]": train, f"{name}[air]": air}
    index = {"const": -5.5371, "income": 0.0046, "alone": 0.6897, "log(dist)": 1.0624}
    truth |= {f"lambda[ground].{name}": value for name, value in index.items()}
    model = hf.NestedLogit(
        "freq + cost + I(ivt + ovt) + I(ovt / log(dist)) | income + alone + female + large_city",
        {"ground": ["car", "train"]},
        covariates={"ground": "income + alone + log(dist)"},
        base="car",
    )
    assert_recovered(model.fit(model.simulate(long_data(frame), truth, seed)), truth)


@variants
def test_recovers_three_levels(options):
    fit = three_levels(**options).fit(sample(50_000, INDICES, covariates=COVARIATES, **options))
    assert_recovered(fit, TASTES | INDICES)
    lambdas = fit.lambdas()
    assert ((lambdas.transit > 0) & (lambdas.transit <= lambdas.motor) & (lambdas.motor <= 1)).all()


@variants
def test_the_table_holds_weighted_means_with_their_errors(options):
    roles = {"weights": "weight", "frequency": "repeats"}
    data = sample(20_000, INDICES, ragged=True, roles=roles, covariates=COVARIATES, **options)
    fit = three_levels(**options).fit(data)
    cases = trips(20_000, ragged=True).groupby("case").first()
    weight, table, lambdas = cases.weight * cases.repeats, fit.nest_table(), fit.lambdas()

    def means(x):
        return np.average(fit.with_params(dict(zip(INDICES, x, strict=True))).lambdas(), 0, weight)

    x = fit.params[list(INDICES)].to_numpy()
    slopes, covariance = jacobian(means, x), fit.cov_params().loc[list(INDICES), list(INDICES)].to_numpy()
    assert_allclose(table["lambda"], means(x), rtol=1e-12)
    assert_allclose(table.std_error, np.sqrt(np.diag(slopes @ covariance @ slopes.T)), rtol=1e-7)
    assert_allclose(table[["lowest", "highest"]].T, lambdas[weight > 0].agg(["min", "max"]), rtol=1e-12)
    correlation = np.average(1 - lambdas.transit**2, weights=weight)
    assert fit.error_correlations().loc["bus", "rail"] == pytest.approx(correlation, rel=1e-12)
    assert_allclose(fit.error_correlations(), fit.error_correlations(data), atol=1e-12)


@pytest.mark.parametrize("link", ["logistic", "normal"])
@pytest.mark.parametrize("formula", ["1", "income"])
def test_an_index_that_runs_away_is_the_collapse_to_mnl(link, formula):
    data = sample(4000, {"lambda[slow]": 1.6}, SLOW)
    with pytest.warns(hf.HevfastWarning, match=r"lambda\[slow\] runs off to infinity: .* collapses to MNL"):
        fit = hf.NestedLogit(UTILITY, SLOW, covariates={"slow": formula}, link=link).fit(data)
    logit = hf.MNL(UTILITY).fit(data)
    assert (len(fit.warnings), fit.converged) == (1, False)
    assert fit.status["lambda[slow].const"] == "unidentified"
    assert fit.llf == pytest.approx(logit.llf, abs=1e-7)
    assert_allclose(fit.bse[logit.bse.index], logit.bse, rtol=1e-5)


def test_a_collapse_for_some_cases_gives_their_share():
    frame = trips(4000).assign(group=lambda f: (f.case % 4 == 0) * 1)
    model = hf.NestedLogit(UTILITY, SLOW)
    parts = [
        model.simulate(long_data(frame[frame.group == group]), TASTES | {"lambda[slow]": value}).to_frame()
        for group, value in enumerate([0.5, 2.5])
    ]
    with pytest.warns(hf.HevfastWarning, match="infinity for 25% of the cases"):
        hf.NestedLogit(UTILITY, SLOW, covariates={"slow": "group"}).fit(
            long_data(pd.concat(parts), choice="choice")
        )


@pytest.mark.parametrize(
    ("form", "message"),
    [
        ("product", r"lambda\[transit\] .* reaches its parent's"),
        ("additive", r"lambda\[motor\] .* collapse into one"),
    ],
)
def test_an_inner_nest_collapses_into_its_parent(form, message):
    data = sample(4000, LAMBDAS | {"lambda[motor]": 0.4, "lambda[transit]": 0.8})
    with pytest.warns(hf.HevfastWarning, match=message):
        hf.NestedLogit(UTILITY, TREE, covariates={"motor": "1", "transit": "1"}, form=form).fit(data)


def test_a_plain_nest_is_flagged_for_the_cases_whose_parent_is_below_it():
    indices = {
        "lambda[motor].const": 0.5,
        "lambda[motor].income": 1,
        "lambda[transit]": 0.5,
        "lambda[slow]": 0.5,
    }
    covariates = {"motor": "income"}
    with pytest.warns(hf.HevfastWarning, match="above its parent's") as caught:
        fit = hf.NestedLogit(UTILITY, TREE, covariates=covariates).fit(
            sample(4000, indices, covariates=covariates)
        )
    share = (fit.lambdas().transit > fit.lambdas().motor).mean()
    assert f"for {100 * share:.3g}% of the cases" in str(caught[0].message)


def test_a_nest_of_all_takes_covariates_once_its_level_is_fixed():
    nests, covariates = {"all": ["bike", "bus", "car", "rail", "walk"]}, {"all": "age"}
    indices = {"lambda[all].const": 0, "lambda[all].age": 0.5}
    model, data = (
        hf.NestedLogit(UTILITY, nests, covariates=covariates),
        sample(4000, indices, nests, covariates=covariates),
    )
    with pytest.raises(hf.SpecificationError, match=r"'lambda\[all\].const' cannot be estimated"):
        model.fit(data)
    fit = model.fit(data, fixed={"lambda[all].const": 0})
    assert abs(fit.params["lambda[all].age"] - 0.5) < 4 * fit.bse["lambda[all].age"]


def test_a_covariate_that_varies_within_a_case_is_refused():
    with pytest.raises(hf.DataError, match="'cost' must have one value for each case"):
        hf.NestedLogit(UTILITY, SLOW, covariates={"slow": "income + exp(cost)"}).fit(sample(50))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariates": "income"}, "must map nests to formulas"),
        ({"covariates": {"moter": "income"}}, "not a nest. Did you mean 'motor'"),
        ({"covariates": {"motor": "0"}}, "are empty"),
        ({"covariates": {"motor": "income | age"}}, "one part only"),
        ({"covariates": {"motor": "income + I(2 * income)"}}, "collinear"),
        ({"covariates": COVARIATES, "link": "probit"}, "no link 'probit'"),
        ({"link": "normal"}, "acts on covariates"),
        ({"covariates": COVARIATES, "form": "sum"}, "no form 'sum'"),
        ({"covariates": {"motor": "income"}, "form": "additive"}, "covariates for both"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(hf.SpecificationError, match=message):
        hf.NestedLogit(UTILITY, TREE, **options).fit(sample(50))


def test_equation_7_is_refused_beyond_one_nest_in_another():
    nests = {"a": ["bike", "b"], "b": ["car", "c"], "c": ["bus", "rail"]}
    with pytest.raises(hf.SpecificationError, match="'b' would be in 2 pairs"):
        hf.NestedLogit(UTILITY, nests, covariates=dict.fromkeys(nests, "1"), form="additive")


def test_a_saved_fit_keeps_its_nests(tmp_path):
    options = {"link": "normal", "form": "additive"}
    fit = three_levels(**options).fit(sample(4000, INDICES, covariates=COVARIATES, **options))
    fit.save(tmp_path / "fit.json")
    loaded = hf.load(tmp_path / "fit.json")
    assert loaded.nest_table().equals(fit.nest_table())
    assert loaded.error_correlations().equals(fit.error_correlations())
    assert loaded.lambdas(trips(9)).equals(fit.lambdas(trips(9)))


def test_elasticities_follow_a_covariate_through_lambda():
    applied, frame = three_levels().at(TASTES | INDICES), trips(300, ragged=True)
    slopes = jacobian(
        lambda x: np.log(applied.shares(long_data(frame.assign(age=frame.age * np.exp(x[0]))))), [0]
    )
    assert np.abs(slopes).max() > 1e-4
    assert_allclose(applied.elasticities("age", long_data(frame)).loc["all"], slopes[:, 0], atol=1e-9)
