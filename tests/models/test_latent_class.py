import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hevfast as hf
from support.class_twin import TWO_CLASSES, panel_frame
from support.samples import UTILITY, assert_same_fit, from_long, long_frame

WITHIN = hf.MNL("cost + time | 0")
MODEL = hf.LatentClass(WITHIN, 2, "age", starts=4)
FRAME = MODEL.simulate(from_long(panel_frame(2400, people=300), panel="person"), TWO_CLASSES).to_frame()
DATA = from_long(FRAME, panel="person")
FIT = MODEL.fit(DATA)


def assert_recovers(fit, truth):
    assert fit.converged
    assert (((fit.params - pd.Series(truth)) / fit.bse).abs() < 4).all()


def test_recovery():
    assert_recovers(FIT, TWO_CLASSES)
    assert FIT.nobs == 300


@pytest.mark.parametrize(
    ("within", "structural"),
    [
        (
            hf.HEV("cost + time | 0"),
            {"theta[bus]": (1.5, 0.7), "theta[car]": (0.7, 1), "theta[train]": (1, 1.4)},
        ),
        (hf.NestedLogit("cost + time | 0", {"road": ["bus", "car"]}), {"lambda[road]": (0.4, 0.8)}),
        (
            hf.CrossNestedLogit("cost + time | 0", {"road": ["bus", "car"], "public": ["bus", "train"]}),
            {"lambda[road]": (0.4, 0.6), "lambda[public]": (0.5, 0.4), "alpha[bus,road]": (0.6, 0.4)},
        ),
        (
            hf.MNL("cost + time | 0", scale=hf.GroupScale("region", base="east")),
            {"scale[north]": (1.5, 0.7), "scale[west]": (0.6, 1)},
        ),
        (
            hf.NestedLogit(
                "cost + time | 0", {"road": ["bus", "car"]}, scale=hf.GroupScale("region", base="east")
            ),
            {"lambda[road]": (0.4, 0.7), "scale[north]": (1.5, 0.7), "scale[west]": (0.6, 1)},
        ),
    ],
)
def test_recovery_over_other_kernels(within, structural):
    truth = TWO_CLASSES | {f"class{c + 1}.{name}": v[c] for name, v in structural.items() for c in range(2)}
    model = hf.LatentClass(within, 2, "age")
    data = model.simulate(from_long(panel_frame(12_000, people=1200), panel="person"), truth)
    assert_recovers(model.fit(data), truth)


def test_recovery_with_two_thousand_tasks_a_person():
    data = MODEL.simulate(from_long(panel_frame(40_000, people=20), panel="person"), TWO_CLASSES, seed=3)
    fit = hf.LatentClass(WITHIN, 2, starts=4).fit(data)
    truth = {name: value for name, value in TWO_CLASSES.items() if "membership" not in name}
    assert fit.converged
    assert ((fit.params - pd.Series(truth)) / fit.bse).abs().max() < 4
    assert fit.entropy == pytest.approx(1)


@pytest.mark.parametrize(
    "within",
    [
        hf.MNL(UTILITY),
        hf.HEV(UTILITY),
        hf.NestedLogit(UTILITY, {"road": ["bus", "car"]}, scale=hf.GroupScale("region", base="east")),
    ],
)
@pytest.mark.filterwarnings("ignore::hevfast.HevfastWarning")  # lambda may pass 1
@pytest.mark.parametrize("panel", [None, "person"])
def test_one_class_is_the_plain_model(within, panel):
    data = from_long(long_frame(1500), panel=panel)
    plain, one = within.fit(data), hf.LatentClass(within, 1).fit(data)
    assert one.llf == pytest.approx(plain.llf, abs=1e-10)
    assert_allclose(one.params, plain.params, atol=1e-10)
    assert_allclose(one.bse, plain.bse, rtol=1e-6)
    assert_allclose(one.predict(), plain.predict(), atol=1e-10)
    assert "class1.cost" in str(one.summary())


@pytest.mark.parametrize(
    ("method", "phases"), [("hybrid", ["em", "newton"]), ("em", ["em"]), ("bfgs", ["bfgs"])]
)
@pytest.mark.parametrize("bounds", [None, {"class1.cost": (-1.5, -1), "class2.cost": (0, 1)}])
def test_the_methods_agree(method, phases, bounds):
    fit, expected = (MODEL.fit(DATA, method=name, bounds=bounds) for name in (method, None))
    assert fit.converged
    assert fit.history.phase.unique().tolist() == phases
    assert fit.llf == pytest.approx(expected.llf, abs=1e-6)
    assert_allclose(fit.params, expected.params, atol=1e-4)
    assert_allclose(fit.bse, expected.bse, rtol=1e-3)


@pytest.mark.parametrize("within", [WITHIN, hf.HEV("cost + time | 0")])
@pytest.mark.filterwarnings("ignore::hevfast.HevfastWarning")
def test_em_never_lowers_the_likelihood(within, rng):
    model = hf.LatentClass(within, 3, "age")
    likelihood = model.bind(DATA)
    for _ in range(3):
        start = dict(
            zip(likelihood.names, likelihood.start + rng.uniform(-0.7, 4, len(likelihood.names)), strict=True)
        )
        llf = model.fit(DATA, start=start, method="em", maxiter=15).history.llf
        assert llf.iloc[0] == pytest.approx(likelihood.value(start))
        assert llf.is_monotonic_increasing
        assert len(llf) <= 16
        assert llf.iloc[-1] > llf.iloc[0] + 100


def test_errors_come_from_the_full_likelihood_and_scores_by_person():
    likelihood = MODEL.bind(DATA)
    inverse, scores = np.linalg.inv(-likelihood.hessian(FIT.params)), likelihood.scores(FIT.params)
    assert len(scores) == 300
    assert_allclose(FIT.cov_params(), inverse, rtol=1e-5, atol=1e-9)
    assert_allclose(FIT.cov_params("robust"), inverse @ scores.T @ scores @ inverse, rtol=1e-5, atol=1e-9)
    towns = pd.DataFrame(scores).groupby(FRAME.groupby("person", sort=False).town.first().to_numpy()).sum()
    clustered = MODEL.fit(from_long(FRAME, panel="person", cluster="town"))
    assert_allclose(
        clustered.cov_params(), inverse @ (towns.T @ towns).to_numpy() @ inverse, rtol=1e-5, atol=1e-9
    )


def test_neither_row_order_nor_seed_nor_threads_matter():
    assert_same_fit(MODEL.fit(from_long(FRAME.sample(frac=1, random_state=1), panel="person"), seed=5), FIT)
    assert_array_equal(MODEL.fit(DATA, threads=3).params, MODEL.fit(DATA, threads=1).params)


SWAPPED = {"class2.cost": -2.0, "class2.time": -0.2, "class1.cost": 0.3, "class1.time": -1.5}


@pytest.mark.parametrize(
    ("restrictions", "by_size"),
    [
        ({}, True),
        ({"bounds": {"class1.cost": (-9, 9), "class2.cost": (-9, 9)}}, True),
        ({"equal": [("class1.time", "class2.time")]}, True),
        ({"fixed": {"class1.membership.age": 0}}, True),
        ({"fixed": {"class1.membership.age": -0.8}}, False),
        ({"fixed": {"class1.cost": 0.3}}, False),
        ({"bounds": {"class1.cost": (0, None)}}, False),
    ],
)
def test_classes_are_numbered_by_size_unless_told_apart(restrictions, by_size):
    for start in (SWAPPED, None):
        fit = MODEL.fit(DATA, start=start, **restrictions)
        assert fit.converged
        assert fit.class_sizes()["size"].is_monotonic_decreasing == by_size
        assert fit.llf == pytest.approx(MODEL.bind(DATA).value(fit.params))


def test_shared_is_equal():
    shared = hf.LatentClass(WITHIN, 2, "age", shared="time", starts=4).fit(DATA)
    equal = MODEL.fit(DATA, equal=[("class1.time", "class2.time")])
    assert shared.df_model == equal.df_model == 5
    assert_allclose(shared.class_params(), equal.class_params(), rtol=1e-7)
    assert shared.bse["time"] == pytest.approx(equal.bse["class1.time"], rel=1e-6)


def test_a_weight_of_two_counts_a_person_twice():
    people = FRAME.astype({"person": str})
    twice = people.person.isin(people.person.unique()[::3])
    twins = people[twice].assign(person=lambda f: f.person + " again", case=lambda f: f.case + 10**6)
    doubled = MODEL.fit(from_long(pd.concat((people, twins)), panel="person"))
    weighted = MODEL.fit(from_long(people.assign(w=1 + twice), panel="person", weights="w"), cov="hessian")
    assert weighted.llf == pytest.approx(doubled.llf, abs=1e-8)
    assert_allclose(weighted.params, doubled.params, atol=1e-8)
    assert_allclose(weighted.class_sizes(), doubled.class_sizes(), rtol=1e-5)


def test_grouped_choices_are_people():
    frame = panel_frame(40, people=40).assign(times=500)
    data = MODEL.simulate(from_long(frame, frequency="times"), TWO_CLASSES)
    fit = MODEL.fit(data)
    assert fit.nobs == 20_000
    assert_recovers(fit, TWO_CLASSES)


def test_an_emptied_class_is_named():
    with pytest.warns(hf.HevfastWarning) as caught:
        fit = hf.LatentClass(WITHIN, 2).fit(DATA, fixed={"class2.cost": 30, "class2.time": 30})
    assert any("Class 2 is empty" in str(warning.message) for warning in caught)
    assert not fit.converged
    assert np.isnan(fit.bse["class1.membership.const"])


def test_classes_that_coincide_are_named():
    plain = WITHIN.fit(DATA).params
    fixed = {f"class{c}.{name}": value for name, value in plain.items() for c in (1, 2)}
    with pytest.warns(hf.HevfastWarning) as caught:
        assert not hf.LatentClass(WITHIN, 2).fit(DATA, fixed=fixed).converged
    assert any("Classes 1 and 2 have the same" in str(warning.message) for warning in caught)


def test_a_start_of_identical_classes_leaves_the_saddle():
    start = {f"class{c}.{name}": value for name, value in WITHIN.fit(DATA).params.items() for c in (1, 2)}
    fit = MODEL.fit(DATA, start=start)
    assert fit.starts["tried"] == 1
    assert_same_fit(fit, FIT)


def test_a_checkpoint_resumes_to_the_same_bits(tmp_path):
    first, again = (MODEL.fit(DATA, checkpoint=tmp_path / "fit") for _ in range(2))
    assert_array_equal(first.params, FIT.params)
    assert_array_equal(again.params, FIT.params)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (
            lambda: hf.LatentClass(WITHIN, 2, "age + income").fit(DATA),
            "'income' differs between the cases of person",
        ),
        (lambda: hf.LatentClass(WITHIN, 2, "cost").fit(DATA), "'cost' must have one value for each case"),
        (lambda: hf.LatentClass(WITHIN, 2, "aeg").fit(DATA), "aeg"),
        (lambda: hf.LatentClass(WITHIN, 2, "age + I(2 * age)").fit(DATA), "class1.membership.age.*collinear"),
        (
            lambda: MODEL.fit(from_long(FRAME.assign(w=FRAME.case % 7), panel="person", weights="w")),
            "weight differs",
        ),
        (lambda: hf.LatentClass(WITHIN, 2, shared=["cots"]).fit(DATA), "shared names 'cots'.*mean 'cost'"),
        (lambda: hf.LatentClass(WITHIN, 2, shared=["cost", "time"]).fit(DATA), "cannot be told apart"),
        (
            lambda: hf.LatentClass(WITHIN, 3).fit(DATA.where("person in ('p1', 'p2')")),
            r"\(3\) than people \(2\)",
        ),
        (lambda: MODEL.fit(from_long(FRAME.assign(w=0), panel="person", frequency="w")), "frequency"),
        (lambda: MODEL.fit(DATA, method="dfp"), "no method 'dfp'"),
        (lambda: hf.LatentClass(WITHIN, 0), "classes must be a whole number"),
        (lambda: hf.LatentClass(WITHIN, 2, starts=0), "starts must be a whole number"),
        (lambda: hf.LatentClass(WITHIN, 2, shared=3), "shared must list"),
        (lambda: hf.LatentClass(WITHIN, 2, ["age"]), "must be a string"),
        (lambda: hf.LatentClass(MODEL, 2), "wraps MNL"),
    ],
)
def test_refusals(attempt, message):
    with pytest.raises(hf.HevfastError, match=message):
        attempt()
