"""A loaded fit is the saved one, bit for bit."""

import dataclasses
import datetime
import json
import os
import stat

import numpy as np
import pandas as pd
import pytest

import hevfast as hf
from hevfast.data._layout import Layout
from hevfast.models._model import MODELS as KINDS
from hevfast.results._saved import _EXTRA_SHAPES, _LAYOUT_KEYS, _OPTIONAL_LAYOUT_KEYS
from support.every_model import MODELS, fitted, long_data, panel_frame

pytestmark = pytest.mark.filterwarnings("ignore::hevfast.HevfastWarning")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.json"


def reloaded(fit, path):
    fit.save(path)
    return hf.load(path)


def assert_same(ours, theirs):
    check = pd.testing.assert_series_equal if ours.ndim == 1 else pd.testing.assert_frame_equal
    check(ours, theirs, check_exact=True)


@pytest.mark.parametrize("name", MODELS)
def test_every_model_reports_and_predicts_alike(name, path):
    fit, others = fitted(name), panel_frame(40, seed=1)
    loaded = reloaded(fit, path)
    assert type(loaded) is type(fit)
    assert repr(loaded.model) == repr(fit.model)
    assert str(loaded.summary()) == str(fit.summary())
    for member in ("llf", "nobs", "aic", "bic", "df_model", "converged", "warnings", "cov_type"):
        assert getattr(loaded, member) == getattr(fit, member)
    for member in ("params", "bse", "pvalues", "status", "history"):
        assert_same(getattr(loaded, member), getattr(fit, member))
    for kind in ("hessian", "bhhh", "robust"):
        assert_same(loaded.cov_params(kind), fit.cov_params(kind))
    assert_same(loaded.fit_measures(), fit.fit_measures())
    for method in ("predict", "logsums", "shares"):
        assert_same(getattr(loaded, method)(others), getattr(fit, method)(others))
    assert_same(loaded.elasticities("cost", others), fit.elasticities("cost", others))
    first = path.read_bytes()
    assert json.loads(first)["extras"].keys() <= _EXTRA_SHAPES.keys()
    loaded.save(path)
    assert path.read_bytes() == first


def test_every_public_model_has_a_name_in_the_format():
    classes = {name: getattr(hf, name) for name in hf.__all__}
    models = {name for name, x in classes.items() if isinstance(x, type) and issubclass(x, hf.Model)}
    assert models - {"Model"} == {model.__name__ for model in KINDS.values()}


def test_every_entry_of_a_layout_is_saved_or_known_to_be_data():
    assert {field.name for field in dataclasses.fields(Layout)} == {
        *_LAYOUT_KEYS,
        *_OPTIONAL_LAYOUT_KEYS,
        "destinations",
        "levels",
        "lineage",
        "held",
    }


def test_labels_keep_their_types(path):
    frame = panel_frame(300)
    labels = [0, "007", 2.5]
    frame["alt"] = frame["alt"].astype(object).map(dict(zip(["air", "car", "train"], labels, strict=True)))
    frame["band"] = pd.cut(frame["income"], [0, 50, np.inf])
    utility = {0: {"b": "cost"}, "007": {"b": "cost", "c": 1}, 2.5: {"b": "cost", "d": 0.5}}
    for model in (
        hf.NestedLogit(utility, {"n": [0, "007"]}, base=2.5),
        hf.MNL("cost | band + C(large_city)"),
    ):
        fit = model.fit(long_data(frame))
        loaded = reloaded(fit, path)
        assert repr(loaded.model) == repr(model)
        assert [(type(x), x) for x in loaded.predict(frame)] == [(int, 0), (float, 2.5), (str, "007")]
        assert_same(loaded.predict(frame), fit.predict())


def test_a_loaded_fit_reads_new_data_as_the_fit_did(path):
    frame = panel_frame(600)
    wide = frame.pivot(index="case", columns="alt", values="cost").add_prefix("cost.")
    wide["pick"] = frame[frame["choice"] == 1].set_index("case")["alt"].map({"air": 1, "car": 2, "train": 3})
    wide["region"] = frame.groupby("case")["region"].first()
    data = hf.ChoiceData.from_wide(
        wide, choice="pick", alternatives={1: "air", 2: "car", 3: "train"}, attributes={"cost": "cost.{alt}"}
    )
    data = data.assign("dear", "cost > 100", alt="air").drop_alternatives(["train"])
    fit = hf.MNL("cost + dear | region").fit(data.weight_to_shares({"air": 0.2, "car": 0.8}))
    others = wide[wide["region"] == "süd"].drop(columns="pick")
    assert_same(reloaded(fit, path).predict(others), fit.predict(others))


def test_draws_by_person_survive(path, rng):
    frame = panel_frame(80)
    draws = {person: rng.standard_normal((8, 1)) for person in range(20)}
    fit = hf.MixedLogit(hf.MNL("cost + ivt"), {"cost": "normal"}, draws).fit(long_data(frame, panel="person"))
    assert_same(reloaded(fit, path).predict(frame), fit.predict())


def test_a_failed_fit_stays_failed_in_strict_json(path):
    frame = panel_frame(200).assign(tell=lambda f: f["choice"] * (f["case"] < 20))
    fit = hf.MNL("cost + tell").fit(long_data(frame))
    loaded = reloaded(fit, path)
    json.loads(path.read_text(), parse_constant=pytest.fail)
    assert not loaded.converged
    assert np.isnan(loaded.bse["tell"])
    assert str(loaded.summary()) == str(fit.summary())


@pytest.mark.parametrize("options", [{"cov": "none"}, {"fixed": {"cost": -0.0}}, {"maxiter": 0}])
def test_fits_without_errors_or_free_parameters(options, path):
    fit = hf.MNL("cost | 0").fit(long_data(panel_frame(100)), **options)
    loaded = reloaded(fit, path)
    assert loaded.params.to_numpy().tobytes() == fit.params.to_numpy().tobytes()
    assert_same(loaded.bse, fit.bse)


def test_the_fingerprint_lets_loaded_fits_be_tested(path):
    frame = panel_frame()
    logit, hev = hf.MNL("cost + ivt + ovt | income", base="car"), reloaded(fitted("hev"), path)
    ours = logit.fit(long_data(frame))
    assert hf.lr_test(reloaded(ours, path), hev).statistic == hf.lr_test(ours, fitted("hev")).statistic
    with pytest.raises(hf.DataError, match="different data"):
        hf.lr_test(reloaded(logit.fit(long_data(panel_frame(seed=1))), path), hev)


def test_no_row_of_the_data_is_saved(path):
    sizes = []
    for travellers in (300, 6000):
        frame = panel_frame(travellers).assign(case=lambda f: "secret" + f["case"].astype(str))
        fit = hf.MNL("cost + ivt").fit(long_data(frame, cluster="case"))
        loaded = reloaded(fit, path)
        assert "secret" not in path.read_text()
        sizes.append(path.stat().st_size)
    assert sizes[1] < 1.2 * sizes[0]
    with pytest.raises(hf.DataError, match="Pass data"):
        loaded.predict()


def test_what_cannot_be_loaded_is_not_saved(path):
    class MNL(hf.MNL):
        pass

    frame = panel_frame(100)
    with pytest.raises(hf.DataError, match="cannot be saved"):
        MNL("cost").fit(long_data(frame)).save(path)
    days = {label: datetime.date(2020, 1, day) for day, label in enumerate(["air", "car", "train"], 1)}
    with pytest.raises(hf.DataError, match="Convert their column to text"):
        hf.MNL("cost").fit(long_data(frame.assign(alt=frame["alt"].map(days)))).save(path)
    assert not list(path.parent.iterdir())


@pytest.mark.parametrize(
    ("fault", "raised"), [(OSError(28, "No space"), hf.DataError), (KeyboardInterrupt(), KeyboardInterrupt)]
)
def test_a_write_that_fails_leaves_the_old_file(fault, raised, path, monkeypatch):
    def fail(descriptor):
        raise fault

    path.write_text("old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(raised):
        fitted("mnl").save(path)
    assert path.read_text() == "old"
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="links and modes")
def test_saving_keeps_a_link_and_a_private_mode(path):
    path.touch(0o600)
    link = path.with_name("latest.json")
    link.symlink_to(path)
    fitted("mnl").save(link)
    assert link.is_symlink()
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    assert hf.load(path).llf == fitted("mnl").llf


def test_bad_paths_are_named(tmp_path):
    for path, message in (
        (tmp_path / "no" / "fit.json", "fit.json"),
        (tmp_path, "Cannot"),
        (3, "name of a file"),
    ):
        for use in (fitted("mnl").save, hf.load):
            with pytest.raises(hf.DataError, match=message):
                use(path)
