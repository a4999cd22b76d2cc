"""Errors by person and by cluster, and what follows from their number. All samples are simulated."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.linalg import inv
from numpy.testing import assert_allclose
from scipy import stats

import hevfast as hf
from support import study_data
from support.samples import UTILITY, from_long, long_frame

MODEL = hf.MNL(UTILITY)
GROUND = {"ground": ["bus", "car", "train"]}
MODELS = {
    "logit": MODEL,
    "hev": hf.HEV("cost + time"),
    "nested": hf.NestedLogit("cost + time", GROUND),
    "mixed": hf.MixedLogit(hf.MNL("cost + time"), {"cost": "normal"}, draws=16),
    "classes": hf.LatentClass(hf.MNL("cost + time | 0"), 1),
}


def towns(n, **roles):
    return from_long(long_frame().assign(town=lambda f: f.case % n), cluster="town", **roles)


def quietly(function, *args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hf.HevfastWarning)
        return function(*args, **options)


def test_robust_errors_sum_each_persons_scores():
    frame = long_frame()
    data = from_long(frame, panel="person", weights="weight", frequency="copies")
    fit, likelihood = MODEL.fit(data), MODEL.bind(data)
    people = frame.groupby("case").person.first()
    sums = pd.DataFrame(likelihood.scores(fit.params)).groupby(people).sum().to_numpy()
    bread = inv(-likelihood.hessian(fit.params))
    assert (fit.cov_type, fit.warnings) == ("robust", [])
    assert_allclose(fit.cov_params(), bread @ sums.T @ sums @ bread, rtol=1e-5, atol=1e-9)
    assert "by person" in str(fit.summary())


@pytest.mark.parametrize("name", MODELS)
def test_a_panel_serves_as_clusters(name, tmp_path):
    frame, model = long_frame(), MODELS[name]
    clustered = quietly(model.fit, from_long(frame, panel="person", cluster="person"))
    data = from_long(frame, panel="person")
    for kind in ("robust", "cluster"):
        assert_allclose(quietly(model.fit, data, cov=kind).conf_int(), clustered.conf_int(), rtol=1e-9)
    quietly(model.fit, data).save(tmp_path / "fit.json")
    for kind in ("robust", "cluster"):
        assert_allclose(hf.load(tmp_path / "fit.json").cov_params(kind), clustered.cov_params(), rtol=1e-9)


def test_robust_errors_go_by_person_beside_wider_clusters():
    frame = long_frame().assign(town=lambda f: f.person // 3)
    both = MODEL.fit(from_long(frame, panel="person", cluster="town"))
    assert_allclose(both.cov_params("robust"), MODEL.fit(from_long(frame, cluster="person")).cov_params())
    assert_allclose(both.cov_params(), MODEL.fit(from_long(frame, cluster="town")).cov_params())


def test_the_other_estimators_and_tests_go_by_person():
    model = hf.MNL(study_data.UTILITY, base="car")
    frame = study_data.grouped(160)
    panel, clusters = (
        from_long(frame, outcome="counts", **{role: "person"}) for role in ("panel", "cluster")
    )
    for data in (panel, study_data.in_parts(panel)):
        for estimator in (hf.least_squares, hf.berkson_theil):
            assert_allclose(
                estimator(model, data).conf_int(), estimator(model, clusters).conf_int(), rtol=1e-6
            )
        for test, subject in ((hf.hausman_mcfadden, "air"), (hf.wald_test, "cost = ovt")):
            found, expected = test(model.fit(data), subject, cov="robust"), test(model.fit(clusters), subject)
            assert_allclose([found.statistic, found.pvalue], [expected.statistic, expected.pvalue], rtol=1e-6)


def test_only_errors_that_take_a_persons_choices_as_independent_say_so():
    frame, said = long_frame(), "each person's choices are independent"
    panel = from_long(frame, panel="person")
    for kind in ("hessian", "bhhh"):
        fit = MODEL.fit(panel, cov=kind)
        assert fit.warnings == []
        for report in (
            fit.summary(),
            hf.compare(fit),
            hf.wald_test(fit, "cost"),
            hf.hausman_mcfadden(fit, "air"),
        ):
            assert said in " ".join(str(report).split())
    for fit in (
        MODEL.fit(panel, cov="robust"),
        MODEL.fit(from_long(frame)),
        MODEL.fit(from_long(frame.assign(own=frame.case), panel="own")),
        quietly(MODELS["mixed"].fit, panel),
    ):
        assert "independent" not in str(fit.summary())


@pytest.mark.parametrize("estimate", [hf.MNL.fit, hf.least_squares])
def test_one_cluster_gives_no_errors(estimate):
    frame = long_frame().assign(town=lambda f: f.case % 3, weight=lambda f: f.case % 3 == 0)
    for data in (towns(1), from_long(frame, cluster="town", weights="weight")):
        with pytest.warns(hf.HevfastWarning, match="one cluster"):
            fit = estimate(MODEL, data)
        assert fit.bse.isna().all()
        assert fit.conf_int().isna().all(axis=None)
        assert np.isnan(fit.wtp("time", "cost")["std_error"])
        assert "one cluster" in str(fit.summary())
        with pytest.raises(hf.SpecificationError, match="more clusters"):
            hf.wald_test(fit, "cost")


def test_a_covariance_asked_for_later_warns_too():
    for n, message in ((1, "one cluster"), (10, "only 10 clusters")):
        fit = MODEL.fit(towns(n), cov="hessian")
        with pytest.warns(hf.HevfastWarning, match=message):
            assert fit.cov_params("cluster").isna().all(axis=None) == (n == 1)


def test_ten_clusters_take_students_law():
    with pytest.warns(hf.HevfastWarning, match="only 10 clusters"):
        fit = MODEL.fit(towns(10))
    reach = stats.t.ppf(0.975, 9) * np.sqrt(10 / 9)
    assert_allclose(fit.conf_int()["upper"], fit.params + reach * fit.bse)
    assert_allclose(fit.pvalues, 2 * stats.t.sf(fit.tvalues.abs() * np.sqrt(0.9), 9))
    ratio = fit.wtp("time", "cost")
    assert_allclose(ratio["upper"] - ratio["estimate"], reach * ratio["std_error"])
    assert_allclose(quietly(hf.wald_test, fit, "asc[bus]").pvalue, fit.pvalues["asc[bus]"])
    joint = quietly(hf.wald_test, fit, ["asc[bus]", "asc[car]", "asc[train]"])
    assert_allclose(joint.pvalue, stats.f.sf(joint.statistic * 7 / 30, 3, 7))
    assert "only 10 clusters" in " ".join(str(hf.compare(fit, stars=True)).split())


def test_a_test_needs_more_clusters_than_restrictions():
    fit = quietly(MODEL.fit, towns(3))
    with pytest.raises(hf.SpecificationError, match="more clusters"):
        hf.wald_test(fit, ["cost", "time", "asc[car]"])
    with pytest.raises(hf.SpecificationError, match="more clusters"):
        hf.hausman_mcfadden(fit, "air")


def test_one_large_cluster_among_many_counts_as_few():
    frame = long_frame().assign(town=lambda f: np.maximum(f.case, 500))
    with pytest.warns(hf.HevfastWarning, match="100 clusters .of such unequal sizes that they count as 1.4"):
        fit = MODEL.fit(from_long(frame, cluster="town"))
    assert np.isnan(quietly(hf.wald_test, fit, ["cost", "time"]).pvalue)


def test_clusters_are_counted_over_all_parts():
    data = from_long(study_data.ragged().assign(town=lambda f: f.case // 40), cluster="town")
    whole, parts = (quietly(hf.MNL("cost + ivt").fit, each) for each in (data, study_data.in_parts(data)))
    assert whole.warnings == parts.warnings != []
    assert_allclose(parts.conf_int(), whole.conf_int(), rtol=1e-7)


def test_a_term_for_one_cluster_is_pointed_out():
    frame = long_frame(1200).assign(town=lambda f: f.case % 40)
    assert MODEL.fit(from_long(frame, cluster="town")).warnings == []
    with pytest.warns(hf.HevfastWarning, match=r"scores of 'cost:I\(town==3\)' cancel"):
        hf.MNL("cost + time + cost:I(town == 3)").fit(from_long(frame, cluster="town"))


def test_intervals_from_six_clusters_cover():
    rng, model, covered = np.random.default_rng(0), hf.MNL({0: {}, 1: {"x": "x"}}), []
    town = np.arange(6).repeat(30)
    for _ in range(400):
        x = rng.normal(size=len(town))
        chosen = rng.normal(0, 0.5, 6)[town] * x + rng.logistic(size=len(town)) > 0
        frame = pd.DataFrame({"choice": chosen * 1, "x": x, "town": town})
        fit = quietly(
            model.fit, hf.ChoiceData.from_wide(frame, choice="choice", alternatives=[0, 1], cluster="town")
        )
        covered.append([fit.pvalues["x"] > 0.05, abs(fit.tvalues["x"]) < 1.96])
    students, normal = np.mean(covered, axis=0)
    assert normal < 0.91
    assert 0.92 < students < 0.98
