import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import hevfast as hf
from hevfast.models._model import results_of
from support.choice_frames import long_data
from support.inside import fitted_data
from support.study_data import CORRIDOR, UTILITY, copied, grouped, in_parts, one_by_one, ragged, travellers

MODEL = hf.MNL(UTILITY, base="car")


def wide(frame, column):
    return frame.pivot(index="case", columns="alt", values=column).fillna(0)


def test_corridor_figures():
    fit = hf.MNL(CORRIDOR, base="car").fit(travellers())
    measures = fit.fit_measures()
    assert measures["ll_constants"] == pytest.approx(-2837.12, abs=0.005)
    assert measures["rho2_constants_adjusted"] == pytest.approx(0.3525, abs=5e-5)
    assert measures["ll_zero"] == pytest.approx(-2769 * np.log(3))
    assert fit.success_table().success_index == pytest.approx(0.24467, abs=5e-6)


@pytest.mark.parametrize("make", [ragged, grouped])
def test_measures_follow_their_definitions(make):
    frame = make()
    data = long_data(frame, weights="weight", outcome="counts")
    fit, constants = MODEL.fit(data), hf.MNL("0 | 1").fit(data)
    counts, weight = wide(frame, "choice"), frame.groupby("case").weight.first()
    sizes = counts.sum(axis=1)
    zero = -(weight * sizes * np.log(frame.groupby("case").size())).sum()
    ss, ss0 = (
        (((counts - f.predict().mul(sizes, axis=0)) ** 2).sum(axis=1) / sizes * weight).sum()
        for f in (fit, constants)
    )
    mean = (weight * sizes).sum() / sizes.sum()
    expected = {
        "nobs": sizes.sum(),
        "df_model": 7,
        "llf": fit.llf,
        "ll_zero": zero,
        "ll_constants": constants.llf,
        "rho2_zero": 1 - fit.llf / zero,
        "rho2_zero_adjusted": 1 - (fit.llf - 7 * mean) / zero,
        "rho2_constants": 1 - fit.llf / constants.llf,
        "rho2_constants_adjusted": 1 - (fit.llf - 5 * mean) / constants.llf,
        "sum_of_squares": ss,
        "r2": 1 - ss / ss0,
        "aic": fit.aic,
        "bic": fit.bic,
    }
    assert fit.fit_measures().to_dict() == pytest.approx(expected, rel=1e-7)


def test_constants_that_are_fixed_or_equal_count_as_such():
    data = long_data(ragged())
    for options in ({"fixed": {"asc[air]": 1}}, {"equal": [("asc[air]", "asc[train]")]}):
        m = MODEL.fit(data, **options).fit_measures()
        assert m["rho2_constants_adjusted"] == pytest.approx(1 - (m["llf"] - 5) / m["ll_constants"])


def test_repeats_equal_copies_and_parts_equal_the_whole():
    frame = ragged()
    data = long_data(frame, frequency="repeats")
    first, *others = (MODEL.fit(d) for d in (data, long_data(copied(frame)), in_parts(data)))
    for fit in others:
        np.testing.assert_allclose(fit.fit_measures(), first.fit_measures(), rtol=1e-7)
        np.testing.assert_allclose(fit.success_table().counts, first.success_table().counts, rtol=1e-7)


def test_constants_only_with_alternatives_that_never_or_always_win():
    frame = ragged()
    frame = frame[~frame.case.isin(frame.query("alt == 'train' and choice == 1").case)]
    expected = hf.MNL("0 | 1").fit(long_data(frame).drop_alternatives(["train"])).llf
    assert hf.MNL("cost | 0").fit(long_data(frame)).fit_measures()["ll_constants"] == pytest.approx(expected)
    frame = ragged().query("alt != 'train' or choice == 1")
    expected = hf.MNL("0 | 1").fit(long_data(frame).drop_alternatives(["train"])).llf
    found = hf.MNL("cost | 0").fit(long_data(frame)).fit_measures()["ll_constants"]
    assert found == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("sampling", [{}, {"sample": 4}, {"sample": 4, "importance": "jobs"}])
def test_benchmarks_of_destination_choice(rng, sampling):
    zones = pd.DataFrame({"jobs": rng.uniform(1, 3, 12)})
    choosers = pd.DataFrame({"zone": rng.integers(12, size=600)})
    data = hf.ChoiceData.from_tables(choosers, zones, choice="zone", **sampling)
    model = hf.MNL("log(jobs) | 0")
    measures = model.fit(data).fit_measures()
    assert measures["ll_zero"] == pytest.approx(model.bind(data).value(np.zeros(1)))
    constants = hf.MNL("0 | 1").fit(data)
    assert measures["ll_constants"] == pytest.approx(constants.llf, rel=1e-10)
    assert constants.fit_measures()["r2"] == pytest.approx(0, abs=1e-7)


def test_measures_on_other_data():
    fit, frame = MODEL.fit(long_data(ragged())), ragged(seed=5)
    measures = fit.fit_measures(frame)
    assert measures["llf"] == pytest.approx(MODEL.bind(long_data(frame)).value(fit.params.to_numpy()))
    assert "aic" not in measures
    for method in (fit.fit_measures, fit.success_table):
        with pytest.raises(hf.DataError, match="observed choices"):
            method(frame.drop(columns="choice"))


def test_a_completed_record_answers_without_the_data():
    fit = MODEL.fit(long_data(ragged(), cluster="person"))
    assert fit._fit.record.extras == {}
    fit._fit.complete_record()
    record = replace(fit._fit.record, extras=json.loads(json.dumps(fit._fit.record.extras, allow_nan=False)))
    bare = results_of(MODEL, MODEL._specification, fit._fit.structure, record, None)
    assert bare.fit_measures().equals(fit.fit_measures())
    assert str(bare.summary()) == str(fit.summary())
    assert bare._fit.fingerprint == fit._fit.fingerprint
    for kind in ("hessian", "bhhh", "robust", "cluster"):
        assert bare.cov_params(kind).equals(MODEL.fit(fitted_data(fit), cov=kind).cov_params())


@pytest.mark.parametrize("rule", ["expected", "highest"])
def test_success_table_follows_its_definition(rule):
    frame = ragged()
    fit = MODEL.fit(long_data(frame, weights="weight"))
    p = fit.predict().to_numpy()
    p = p if rule == "expected" else np.eye(3)[p.argmax(axis=1)]
    n = wide(frame.assign(amount=frame.choice * frame.weight), "amount").to_numpy().T @ p
    share = n.sum(axis=0) / n.sum()
    table = fit.success_table(rule=rule)
    np.testing.assert_allclose(table.counts, n)
    index = n.diagonal() / n.sum(axis=0) - share
    np.testing.assert_allclose(table.by_alternative["success_index"], index)
    np.testing.assert_allclose(table.by_alternative["normalized_index"], index / (1 - share))
    np.testing.assert_allclose(
        table.by_alternative["share_error"], share - n.sum(axis=1) / n.sum(), atol=1e-12
    )
    assert table.success_index == pytest.approx(share @ index)
    assert table.normalized_index == pytest.approx(share @ index / (1 - share @ share))
    assert f"{table.success_index:.4f}" in str(table)


def test_success_table_of_counts_and_of_ties():
    frame = grouped()
    counted, single = (
        MODEL.fit(long_data(f, outcome="counts")).success_table() for f in (frame, one_by_one(frame))
    )
    np.testing.assert_allclose(counted.counts, single.counts, rtol=1e-7)
    level = hf.MNL("cost | 0").fit(long_data(hf.datasets.corridor(90)), fixed={"cost": 0})
    np.testing.assert_allclose(level.success_table(rule="highest").counts.sum(), 30)
    with pytest.raises(hf.SpecificationError, match="Did you mean 'highest'"):
        level.success_table(rule="higest")


def test_cases_that_a_fit_would_drop_are_dropped():
    frame = ragged()
    data = long_data(frame.assign(income=frame.income.where(frame.case > 30)), missing="drop")
    fit = MODEL.fit(data)
    assert fit.fit_measures(data)["llf"] == pytest.approx(fit.llf)
    assert fit.success_table(data).counts.to_numpy().sum() == pytest.approx(570)
