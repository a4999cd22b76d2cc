"""Which files a folder stands for, and what their names and types make of each column."""

import json
import os
from urllib.parse import quote

import numpy as np
import pandas as pd
import pytest

import hevfast as hf
from support.in_parts import BARE, assert_same_answers, cut, sample, shuffled, write
from support.samples import from_long

pa = pytest.importorskip("pyarrow")
parquet = pytest.importorskip("pyarrow.parquet")

both_ways = pytest.mark.parametrize("stream", [False, True])


@pytest.fixture(autouse=True)
def tiny_parts(monkeypatch):
    monkeypatch.setattr("hevfast.data.distributed._parquet.PART_CELLS", 4000)


def trips():
    return sample(n=400).assign(kind=lambda rows: rows["case"] // 7 % 3)


def halves():
    return trips().query("case < 1400"), trips().query("case >= 1400")


def put(rows, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    rows.to_parquet(path, index=False)
    return path


def by_name(folder, spellings, column="x"):
    for kind, rows in trips().groupby("kind"):
        put(rows, folder / f"{column}={spellings[kind]}" / "0.parquet")
    return folder


def assert_fits_like(source, frame, utility=BARE, **options):
    stream = options.pop("stream", None)
    fit = hf.MNL(utility).fit(from_long(source, stream=stream, **options))
    assert_same_answers(fit, hf.MNL(utility).fit(from_long(frame, **options)))
    return fit


@both_ways
@pytest.mark.parametrize(
    ("spellings", "values"),
    [
        (["-1", "0", "12"], [-1, 0, 12]),
        (["0.5", "2", "-1.25"], [0.5, 2, -1.25]),
        (["1e-05", "1.0E1", "3.0"], [1e-5, 10, 3]),
        (["true", "False", "TRUE"], [True, False, True]),
        (["1.1", "1.10", "1.2"], None),
        (["a%2Fb", "c%20d", "e%3Df"], ["a/b", "c d", "e=f"]),
        (["1", "2.5", "__HIVE_DEFAULT_PARTITION__"], [1, 2.5, np.nan]),
        (["1", "NULL", "3"], [1, np.nan, 3]),
        (["NA", "", "b"], ["NA", None, "b"]),
    ],
)
def test_a_folders_name_is_read_by_one_rule_for_all_files(tmp_path, stream, spellings, values):
    found = from_long(by_name(tmp_path, spellings), stream=stream).to_frame()
    expected = pd.Series(values or spellings)[found["kind"]]
    assert found["x"].isna().tolist() == expected.isna().tolist()
    assert found["x"].dropna().tolist() == expected.dropna().tolist()


@both_ways
def test_padded_numbers_in_names_are_warned_of_as_dummies_and_exact_in_arithmetic(tmp_path, stream):
    by_name(tmp_path, ["01", "02", "10"])
    with pytest.warns(hf.HevfastWarning, match="'x'.*numbers as text"):
        hf.MNL("cost | x").fit(from_long(tmp_path, stream=stream))
    frame = trips().assign(x=lambda rows: np.array([1, 2, 10])[rows["kind"]])
    assert_fits_like(tmp_path, frame, "cost | I(x * 1)", where="x < 5", stream=stream)


@both_ways
def test_ids_in_names_stay_apart_and_text_can_be_asked_for(tmp_path, stream):
    data = from_long(by_name(tmp_path / "a", ["007", "7", "07"]), cluster="x", stream=stream)
    assert set(data.to_frame()["x"]) == {"007", "7", "07"}
    data = from_long(by_name(tmp_path / "b", ["1.5", "2", "3"]), read={"text": ["x"]}, stream=stream)
    assert set(data.to_frame()["x"]) == {"1.5", "2", "3"}


@both_ways
@pytest.mark.parametrize("order", [pd.DataFrame, shuffled])
def test_unused_columns_stop_nothing(tmp_path, stream, order):
    pieces = cut(order(trips()))
    pieces[0] = pieces[0].assign(note="x", odd=1.5, nested=[[1]] * len(pieces[0]))
    pieces[2] = pieces[2].assign(odd="a", nested=[{"a": 1}] * len(pieces[2]))
    write(pieces, tmp_path)
    table = pa.Table.from_pandas(pieces[3], preserve_index=False)
    for name in ("twice", "twice"):
        table = table.append_column(name, table["cost"])
    parquet.write_table(table, tmp_path / "part.3.parquet")
    assert_fits_like(tmp_path, trips(), stream=stream)
    data = from_long(tmp_path, stream=stream)
    with pytest.raises(hf.DataError, match="'note' is in .*part.0.*but not in .*part.2"):
        hf.MNL("cost | note").fit(data)


@both_ways
def test_a_used_column_may_be_stored_in_any_types_that_agree(tmp_path, stream):
    frame = trips().assign(case=lambda rows: rows["case"] * 1024 + 2**60, flag=lambda rows: rows["kind"] % 2)
    pieces = cut(frame)
    pieces[0] = pieces[0].astype({"case": float, "alt": "category", "flag": bool, "kind": "int8"})
    pieces[2] = pieces[2].astype({"region": "category", "kind": "float32"})
    assert_fits_like(write(pieces, tmp_path), frame, "cost | region + flag + kind", stream=stream)


@both_ways
def test_a_column_with_no_value_in_a_file_takes_the_others_type(tmp_path, stream):
    early, late = halves()
    write([early.assign(region=np.nan), late], tmp_path)
    frame = pd.concat([early.assign(region=None), late])
    assert_fits_like(tmp_path, frame, "cost | region", missing="drop", stream=stream)


@both_ways
def test_side_files_are_passed_over(tmp_path, stream):
    write(cut(trips()), tmp_path)
    for name in (
        "_SUCCESS",
        ".part.0.parquet.crc",
        "desktop.ini",
        "Thumbs.db",
        "README.md",
        "._part.0.parquet",
    ):
        (tmp_path / name).write_text("x")
    parquet.write_metadata(pa.Schema.from_pandas(trips()), tmp_path / "_metadata")
    for source in (tmp_path, tmp_path / "*", tmp_path / "**"):
        assert not assert_fits_like(source, trips(), stream=stream).warnings


@both_ways
@pytest.mark.parametrize(
    ("name", "message"),
    [("_temporary/0/x.parquet", "not finished"), ("_more.parquet", "Hidden"), (".old/x.parquet", "Hidden")],
)
def test_hidden_data_is_not_left_out_in_silence(tmp_path, stream, name, message):
    early, late = halves()
    put(early, tmp_path / "0.parquet"), put(late, tmp_path / name)
    with pytest.warns(hf.HevfastWarning, match=message) as caught:
        data = from_long(tmp_path, stream=stream)
    assert len(caught) == 1
    assert len(data) == early["case"].nunique()
    with pytest.warns(hf.HevfastWarning, match=message):
        assert any(message in text for text in hf.MNL(BARE).fit(data).warnings)


def test_what_may_hold_data_or_repeats_it_is_refused(tmp_path):
    put(trips(), tmp_path / "2020" / "0.parquet")
    trips().to_csv(tmp_path / "more.csv")
    with pytest.raises(hf.DataError, match="more.csv.*not a whole Parquet file"):
        from_long(tmp_path)
    (tmp_path / "more.csv").unlink()
    (tmp_path / "latest").symlink_to(tmp_path / "2020")
    with pytest.raises(hf.DataError, match="named twice"):
        from_long(tmp_path)


def test_a_file_replaced_by_one_of_its_size_and_age_is_noticed(tmp_path):
    path, options = tmp_path / "0.parquet", {"compression": None, "use_dictionary": False}
    trips().to_parquet(path, **options)
    data, before = from_long(path, stream=True), path.stat()
    trips().assign(cost=lambda rows: 2 * rows["cost"]).to_parquet(path, **options)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert path.stat().st_size == before.st_size
    with pytest.raises(hf.DataError, match="changed or gone"):
        hf.MNL(BARE).fit(data)


def commit(table, version, *actions):
    (table / "_delta_log").mkdir(parents=True, exist_ok=True)
    (table / "_delta_log" / f"{version:020}.json").write_text("\n".join(map(json.dumps, actions)))


def add(name, **more):
    return {"add": {"path": quote(name), **more}}


def columns(**types):
    fields = [{"name": name, "type": kind} for name, kind in types.items()]
    return {"metaData": {"schemaString": json.dumps({"fields": fields})}}


@pytest.fixture
def delta(tmp_path):
    """Version 1 corrects the costs of the first of two partitions."""
    early, late = halves()
    put(early.assign(cost=0.0), tmp_path / "a b/old.parquet")
    put(early, tmp_path / "a b/new.parquet"), put(late, tmp_path / "c/late.parquet")
    first, second = ({"partitionValues": {"wave": wave, "code": wave}} for wave in "12")
    described = columns(wave="long", code="string", later="double")
    commit(tmp_path, 0, described, add("a b/old.parquet", **first), add("c/late.parquet", **second))
    commit(tmp_path, 1, add("a b/new.parquet", **first), {"remove": {"path": "a%20b/old.parquet"}})
    return tmp_path


@both_ways
def test_a_delta_table_is_read_at_its_latest_version(delta, stream):
    for source in (delta, delta / "*" / "*.parquet", delta / "**", [delta / "a b", delta / "c"]):
        assert_fits_like(source, trips(), stream=stream)
    assert_fits_like(delta / "a b", halves()[0], stream=stream)
    frame = from_long(delta, stream=stream).to_frame()
    assert (set(frame["wave"]), set(frame["code"]), frame["later"].count()) == ({1, 2}, {"1", "2"}, 0)


@pytest.mark.parametrize("names", [[""], [".0000000001.0000000002", ".0000000002.0000000002"]])
def test_a_delta_checkpoint_stands_for_the_commits_before_it(delta, names):
    kind = pa.struct({"path": pa.string(), "partitionValues": pa.map_(pa.string(), pa.string())})
    adds = [
        {"path": path, "partitionValues": [("wave", "1")]} for path in ("a%20b/old.parquet", "c/late.parquet")
    ]
    log = delta / "_delta_log"
    for i, name in enumerate(names):
        table = pa.table({"add": pa.array(adds[i :: len(names)], kind)})
        parquet.write_table(table, log / f"{0:020}.checkpoint{name}.parquet")
    (log / f"{0:020}.json").unlink()
    (log / f"{1:020}.checkpoint.0000000001.0000000003.parquet").write_text("never finished")
    assert_fits_like(delta, trips())


@pytest.mark.parametrize(
    ("version", "action", "message"),
    [
        (2, add("c/late.parquet", deletionVector={"storageType": "u"}), "deletion vectors"),
        (2, {"metaData": {"configuration": {"delta.columnMapping.mode": "name"}}}, "column mapping"),
        (2, {"protocol": {"minReaderVersion": 3, "readerFeatures": ["catalogManaged"]}}, "catalogManaged"),
        (2, {"protocol": {"minReaderVersion": 4}}, "version 4"),
        (2, add("gone.parquet"), "has lost.*gone.parquet"),
        (2, {"add": {"path": "store://bucket/x.parquet"}}, "only local files"),
        (2, {"add": {"size": 1}}, "damaged"),
        (3, {}, "lacks version 2"),
    ],
)
def test_what_a_delta_log_asks_and_cannot_be_done_is_refused(delta, version, action, message):
    commit(delta, version, action)
    with pytest.raises(hf.DataError, match=message):
        from_long(delta)


def test_files_that_a_delta_log_does_not_have_are_warned_of(delta):
    with pytest.warns(hf.HevfastWarning, match="replaced or deleted.*old.parquet"):
        from_long([delta / "a b/old.parquet", delta / "c/late.parquet"])
    put(trips(), delta / "copied.parquet")
    with pytest.warns(hf.HevfastWarning, match="does not know.*copied.parquet"):
        assert len(from_long(delta)) == 400


def iceberg(table):
    summary = {"total-data-files": "1", "total-delete-files": "0"}
    record = {"current-snapshot-id": 5, "snapshots": [{"snapshot-id": 5, "summary": summary}], "schemas": []}
    (table / "metadata").mkdir()
    (table / "metadata" / "v2.metadata.json").write_text(json.dumps(record))
    return "data/a.parquet", "data/b.parquet"


def hudi(table):
    (table / ".hoodie").mkdir()
    for instant in (100, 200):
        (table / ".hoodie" / f"{instant}.commit").touch()
    return "data/f-0_0-1-1_100.parquet", "data/f-0_0-2-2_200.parquet"


def spark_stream(table):
    (table / "_spark_metadata").mkdir()
    (table / "_spark_metadata" / "0").write_text('v1\n{"path": "file:///t/data/a.parquet"}')
    return "data/a.parquet", "data/b.parquet"


@pytest.mark.parametrize(("make", "kind"), [(iceberg, "Iceberg"), (hudi, "Hudi"), (spark_stream, "Spark")])
def test_other_tables_are_read_only_while_all_their_files_are_current(tmp_path, make, kind):
    current, stale = make(tmp_path)
    sources = (tmp_path, tmp_path / "data", tmp_path / "**" / "*.parquet")
    put(trips(), tmp_path / current)
    assert {len(from_long(source)) for source in sources} == {400}
    put(trips().assign(case=lambda rows: -rows["case"]), tmp_path / stale)
    for source in sources:
        with pytest.raises(hf.DataError, match=f"{kind}.*its own library"):
            from_long(source)


@pytest.mark.parametrize(
    ("record", "text"), [("_started_2", ""), ("_committed_3", '{"removed": ["p-tid-2-b"]}')]
)
def test_a_databricks_file_that_was_replaced_or_never_committed_is_refused(tmp_path, record, text):
    put(halves()[0], tmp_path / "p-tid-1-a"), put(halves()[1], tmp_path / "p-tid-2-b")
    (tmp_path / "_started_1").touch(), (tmp_path / "_committed_1").write_text('{"removed": []}')
    assert len(from_long(tmp_path)) == 400
    (tmp_path / record).write_text(text)
    with pytest.raises(hf.DataError, match="p-tid-2-b.*replaced or never finished"):
        from_long(tmp_path)
