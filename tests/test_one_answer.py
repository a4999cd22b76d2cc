"""One simulated sample gives one answer: from every source, and by every route to a result."""

import gzip
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hevfast as hf
from support.in_parts import cut, dask_frame, write

MODES = ["air", "bus", "car", "train"]
UTILITY = "cost + time + I(time * (student == 'Yes')) | size + job"
MODELS = [
    hf.MNL(UTILITY, scale=hf.GroupScale("wave")),
    hf.HEV(UTILITY, base="car"),
    hf.NestedLogit(UTILITY, {"public": ["bus", "train"]}),
    hf.LatentClass(hf.MNL("cost + time | 0"), 2, membership="size", starts=4),
    hf.MixedLogit(hf.MNL(UTILITY), {"cost": "-lognormal"}, draws=24),
]
SEEDS = range(len(MODELS))
COLUMNS = {"case": "trip", "alt": "mode", "choice": "chosen", "panel": "person", "weights": "expansion"}
FILTER = "retired != 'Yes'"

pytestmark = pytest.mark.filterwarnings("error::hevfast.HevfastWarning")


@cache
def sample(seed, n_people=150):
    """Six trips a person, on ragged choice sets, with the kinds of column that readers get wrong."""
    rng = np.random.default_rng(seed)
    trip = np.arange(6 * n_people)[:, None]
    person, shape = trip // 6, (len(trip), len(MODES))
    columns = {
        "trip": 3 * trip + 1,
        "person": np.char.add("p", person.astype(str)),
        "mode": MODES,
        "pence": rng.integers(100, 400, shape),
        "time": rng.integers(64, 256, shape) / 64,
        "size": rng.integers(1, 5, n_people)[person],
        "wave": rng.integers(1, 3, n_people)[person],
        "student": rng.choice(["Yes", "No"], n_people)[person],
        "retired": rng.choice(["Yes", "No"], n_people, p=[0.1, 0.9])[person],
        "job": rng.choice(["office", "trade", "farm"], n_people)[person],
        "expansion": rng.integers(200, 900, n_people)[person] / 4,
        "remark": rng.choice(["2,5", "1", "NA", "about 3.5"], shape),
    }
    offered = rng.random(shape).argsort(axis=1) < rng.integers(3, 6, (len(trip), 1))
    thrift = rng.choice([0.4, 2.0], n_people)[person]
    utility = -thrift * columns["pence"] / 100 - columns["time"] + rng.gumbel(size=shape)
    utility -= 0.8 * rng.gumbel(size=trip.shape) * np.isin(MODES, ["bus", "train"])
    utility[~offered] = -np.inf
    columns["chosen"] = (utility == utility.max(axis=1, keepdims=True)).astype(int)
    return pd.DataFrame({name: np.broadcast_to(values, shape)[offered] for name, values in columns.items()})


def _file(name, save, needs="pandas"):
    def source(frame, folder):
        save(pytest.importorskip(needs), frame, folder / name)
        return folder / name

    return source


def _parts(frame, folder):
    pytest.importorskip("pyarrow")
    return write(cut(frame), folder / "parts")


def _partitioned(frame, folder):
    pytest.importorskip("pyarrow")
    for size, part in frame.groupby("size"):
        (home := folder / "table" / f"size={size}").mkdir(parents=True)
        part.drop(columns="size").to_parquet(home / "0.parquet", index=False)
    return folder / "table"


def _dask(frame, folder):
    pytest.importorskip("dask.dataframe")
    return dask_frame(cut(frame))


def _as_categories(frame):
    return frame.astype(dict.fromkeys(["person", "mode", "student", "retired", "job"], "category"))


def _gzipped(_, frame, path):
    path.write_bytes(gzip.compress(frame.to_csv(index=False).encode()))


_parquet = _file("t.parquet", lambda _, frame, path: frame.to_parquet(path), "pyarrow")
# By name: a function of a frame and a folder that gives the source, and whether it is streamed.
SOURCES = {
    "shuffled": (lambda frame, _: frame.sample(frac=1, random_state=0), None),
    "categories": (lambda frame, _: _as_categories(frame), None),
    "nullable": (lambda frame, _: frame.convert_dtypes(), None),
    "objects": (lambda frame, _: frame.astype(object), None),
    "arrays": (lambda frame, _: {name: frame[name].to_numpy() for name in frame}, None),
    "polars": (lambda frame, _: pytest.importorskip("polars").DataFrame(frame.to_dict("list")), None),
    "arrow": (lambda frame, _: pytest.importorskip("pyarrow").table(frame.to_dict("list")), None),
    "csv": (_file("t.csv", lambda _, frame, path: frame.to_csv(path, index=False)), None),
    "semicolons": (
        _file("t.txt", lambda _, f, path: f.to_csv(path, sep=";", decimal=",", index=False)),
        None,
    ),
    "utf-16": (
        _file("t.tsv", lambda _, f, path: f.to_csv(path, sep="\t", encoding="utf-16", index=False)),
        None,
    ),
    "gzip": (_file("t.csv.gz", _gzipped), None),
    "excel": (_file("t.xlsx", lambda _, frame, path: frame.to_excel(path, index=False), "openpyxl"), None),
    "stata": (_file("t.dta", lambda _, frame, path: frame.to_stata(path, write_index=False)), None),
    "spss": (
        _file("t.sav", lambda library, frame, path: library.write_sav(frame, str(path)), "pyreadstat"),
        None,
    ),
    "feather": (_file("t.feather", lambda _, frame, path: frame.to_feather(path), "pyarrow"), None),
    "parquet": (_parquet, False),
    "parquet, streamed": (_parquet, True),
    "parts": (_parts, False),
    "parts, streamed": (_parts, True),
    "partitioned": (_partitioned, False),
    "partitioned, streamed": (_partitioned, True),
    "dask, whole": (_dask, False),
    "dask": (_dask, True),
}


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    monkeypatch.setattr("hevfast.data.distributed._parquet.PART_CELLS", 12_000)


def prepared(source, stream=None):
    data = hf.ChoiceData.from_long(source, **COLUMNS, where=FILTER, stream=stream)
    return data.assign("cost", "pence / 100")


def kept(seed):
    return sample(seed).query(FILTER).reset_index(drop=True)


def figures(fit, data=None):
    return {
        "probabilities": fit.predict(data).sort_index(),
        "logsums": fit.logsums(data).sort_index(),
        "shares": fit.shares(data),
        "shares by job": fit.shares(data, by="job").sort_index(),
        "elasticities": fit.elasticities("pence", data),
        "value of time": fit.wtp("time", "pence", data),
        "success": fit.success_table(data).counts,
    }


@cache
def reference(seed):
    with warnings.catch_warnings():
        warnings.simplefilter("error", hf.HevfastWarning)
        fit = MODELS[seed].fit(prepared(sample(seed)))
    assert fit.converged
    return fit, figures(fit)


def assert_same_figures(found, expected):
    for name, values in expected.items():
        assert found[name].index.tolist() == values.index.tolist(), name
        assert_allclose(found[name], values, rtol=1e-6, atol=1e-8, err_msg=name)


def assert_same_fit(fit, whole):
    assert fit.params.index.tolist() == whole.params.index.tolist()
    assert (fit.nobs, fit.cov_type, fit.warnings) == (whole.nobs, whole.cov_type, [])
    assert_allclose([fit.llf, fit.aic, fit.bic], [whole.llf, whole.aic, whole.bic], rtol=1e-10)
    assert_allclose(fit.params, whole.params, rtol=1e-6, atol=1e-8)
    assert_allclose(fit.bse, whole.bse, rtol=1e-6, equal_nan=False)
    removed = sample(MODELS.index(fit.model)).query(f"not {FILTER}")["trip"].nunique()
    assert f"{removed} cases" in str(fit.summary())


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("name", SOURCES)
def test_every_source_gives_one_fit(name, seed, tmp_path):
    make, stream = SOURCES[name]
    whole, expected = reference(seed)
    fit = MODELS[seed].fit(prepared(make(sample(seed), tmp_path), stream))
    assert_same_fit(fit, whole)
    assert_same_figures(figures(fit), expected)


@pytest.mark.parametrize("name", SOURCES)
def test_a_fit_from_one_source_predicts_from_another(name, tmp_path):
    """Each source is fitted and saved once, and is the new data of another's fit once."""
    position = list(SOURCES).index(name)
    other = list(SOURCES)[np.random.default_rng(0).permutation(len(SOURCES))[position]]
    seed = position % len(MODELS)
    for folder in "fitted", "whole", "kept":
        (tmp_path / folder).mkdir()
    make, stream = SOURCES[name]
    fit = MODELS[seed].fit(prepared(make(sample(seed), tmp_path / "fitted"), stream))
    fit.save(tmp_path / "fit.json")
    make, stream = SOURCES[other]
    routes = make(kept(seed), tmp_path / "kept"), prepared(make(sample(seed), tmp_path / "whole"), stream)
    for model in fit, hf.load(tmp_path / "fit.json"):
        for data in routes:
            assert_same_figures(figures(model, data), reference(seed)[1])


@pytest.mark.parametrize("seed", SEEDS)
def test_every_route_gives_one_result(seed, tmp_path):
    fit, expected = reference(seed)
    fit.save(tmp_path / "fit.json")
    kept(seed).to_csv(tmp_path / "t.csv", index=False)
    data = prepared(sample(seed))
    for model in fit, hf.load(tmp_path / "fit.json"):
        for route in data, kept(seed), tmp_path / "t.csv":
            assert_same_figures(figures(model, route), expected)
            assert_allclose(model.forecast(route, data)["change"], 0, atol=1e-12)
            assert_allclose(model.consumer_surplus(route, "pence", data)["mean"], 0, atol=1e-9)
    given = fit.model.at(fit.params)
    assert_allclose(given.predict(data), fit.predict(), rtol=1e-12)
    assert_allclose(given.shares(data), expected["shares"], rtol=1e-12)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_cluster_gives_the_same_fit(seed):
    distributed = pytest.importorskip("distributed")
    whole, expected = reference(seed)
    with distributed.Client(processes=False, n_workers=2, threads_per_worker=1, dashboard_address=None):
        fit = MODELS[seed].fit(prepared(dask_frame(cut(sample(seed)))))
        assert_same_fit(fit, whole)
        assert_same_figures(figures(fit), expected)
