"""Archives and binary formats."""

import bz2
import gzip
import io
import lzma
import sys
import zipfile

import pandas as pd
import pytest

from hevfast import DataError, read_table
from hevfast.data.io import _unpack
from support.public_data import data_file

FRAME = pd.DataFrame(
    {"trip": [1, 1, 2], "id": ["007", "NA", "7"], "owns": ["yes", "no", "no"], "cost": [1.234, None, 3]}
)
CSV = FRAME.to_csv(index=False).encode()


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def workbook(**sheets):
    book = pytest.importorskip("openpyxl").Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


def save(frame, path):
    libraries = {".parquet": "pyarrow", ".feather": "pyarrow", ".xlsx": "openpyxl", ".sav": "pyreadstat"}
    library = pytest.importorskip(libraries.get(path.suffix, "pandas"))
    writers = {
        ".parquet": lambda: frame.to_parquet(path),
        ".feather": lambda: frame.to_feather(path),
        ".xlsx": lambda: frame.to_excel(path, index=False),
        ".dta": lambda: frame.to_stata(path, write_index=False),
        ".sav": lambda: library.write_sav(frame, str(path)),
    }
    writers[path.suffix]()
    return path


SUFFIXES = [".parquet", ".feather", ".xlsx", ".dta", ".sav"]
PACKERS = {
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "xz": lzma.compress,
    "zip": lambda data: zipped(**{"d/trips.csv": data, "README.txt": "hello", "__MACOSX/._trips.csv": "x"}),
}


@pytest.mark.parametrize("packer", PACKERS)
def test_packed(read, packer, monkeypatch):
    packed = PACKERS[packer](CSV)
    pd.testing.assert_frame_equal(read(packed), FRAME)
    with pytest.raises(DataError, match="damaged"):
        read(packed[:-20])
    monkeypatch.setattr(_unpack, "_UNMEASURED_BYTES", 10)
    pd.testing.assert_frame_equal(read(packed), FRAME)
    monkeypatch.setattr(_unpack, "MAX_UNPACKED_BYTES", len(CSV) - 1)
    with pytest.raises(DataError, match="unpacks to more than the limit"):
        read(packed)


def test_a_zip_of_several_tables_needs_a_member(read):
    content = zipped(**{"d/trips.csv": CSV, "d/zones.csv": "zone\n1\n"})
    with pytest.raises(DataError, match="member='d/trips.csv'"):
        read(content)
    with pytest.raises(DataError, match="Did you mean 'd/zones.csv'"):
        read(content, member="zone.csv")
    assert read(content, member="zones.csv").zone.tolist() == [1]


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_binary_formats(tmp_path, read, suffix):
    path = save(FRAME.assign(owns=["Yes", "NO ", "no"]), tmp_path / f"saved{suffix}")
    pd.testing.assert_frame_equal(read_table(path, labels=["trip"]), FRAME, check_dtype=False)
    assert read_table(path, labels=["trip"]).trip.dtype.kind == "i"
    assert read_table(path, columns=["TRIP"], text=["trip"]).to_dict("list") == {"trip": ["1", "1", "2"]}
    assert read(gzip.compress(path.read_bytes()), f"t{suffix}.gz").cost[0] == 1.234
    with pytest.raises(DataError):
        read(path.read_bytes()[:200], f"cut{suffix}")
    with pytest.raises(DataError, match="delimiter= does not apply"):
        read_table(path, delimiter=";")


@pytest.mark.parametrize("suffix", [".xlsx", ".parquet", ".feather", ".sav"])
@pytest.mark.parametrize(
    "column", [[1.0] * 2_000, ["x" * 200 + str(i) for i in range(100)]], ids=["numbers", "text"]
)
def test_the_limit_holds_for_packed_formats(tmp_path, monkeypatch, suffix, column):
    path = save(pd.DataFrame({"x": column}), tmp_path / f"saved{suffix}")
    monkeypatch.setattr(_unpack, "MAX_UNPACKED_BYTES", 200_000)
    assert read_table(path)["x"].tolist() == column
    monkeypatch.setattr(_unpack, "MAX_UNPACKED_BYTES", 15_000)
    with pytest.raises(DataError, match="unpacks to more than the limit"):
        read_table(path)


def test_an_index_in_parquet_becomes_columns(tmp_path):
    pd.testing.assert_frame_equal(
        read_table(save(FRAME.set_index(["trip", "id"]), tmp_path / "t.parquet")), FRAME
    )


def test_value_labels_are_read_on_request(tmp_path):
    path = tmp_path / "t.dta"
    pd.DataFrame({"mode": [1, 2]}).to_stata(
        path, write_index=False, value_labels={"mode": {1: "air", 2: "car"}}
    )
    assert read_table(path)["mode"].tolist() == [1, 2]
    assert read_table(path, value_labels=True)["mode"].tolist() == ["air", "car"]


def test_a_sheet_with_a_title_and_numbers_typed_as_text(read):
    rows = [
        ["Trips"],
        [],
        [None, " id ", "cost", "urban"],
        [None, "007", 1.234, True],
        [],
        [None, 8, "2,5", False],
    ]
    assert read(workbook(trips=rows)).to_dict("list") == {
        "id": ["007", "8"],
        "cost": [1.234, 2.5],
        "urban": [True, False],
    }


def test_a_workbook_of_several_sheets_needs_a_sheet(read):
    content = workbook(trips=[["a"], [1]], zones=[["b"], [2]])
    with pytest.raises(DataError, match="sheet='trips'"):
        read(content)
    with pytest.raises(DataError, match="Did you mean 'zones'"):
        read(content, sheet="zone")
    assert list(read(content, sheet="zones")) == list(read(content, sheet=3)) == ["b"]


def test_a_sheet_of_notes_is_passed_over(read):
    notes, table = [["Spring survey"], [None, "Exported in May"]], [["a", "b"], [1, 2]]
    assert list(read(workbook(notes=notes, trips=table))) == ["a", "b"]
    with pytest.raises(DataError, match="sheets 'trips', 'zones'"):
        read(workbook(notes=notes, trips=table, zones=table))


def test_a_missing_extra_is_named(read, monkeypatch):
    content = workbook(trips=[["a"], [1]])
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(DataError, match=r"hevfast\[files\]"):
        read(content)


def test_paths_that_are_no_local_file(tmp_path):
    (tmp_path / "trips.csv").write_bytes(CSV)
    for path, message in [
        ((tmp_path / "trips.csv").as_uri(), "Only local files"),
        (tmp_path / "trip.csv", "no such file. Did you mean 'trips.csv'"),
        (tmp_path, "folder"),
        (7, "path of a file"),
    ]:
        with pytest.raises(DataError, match=message):
            read_table(path)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "name", ["swissmetro.dat", "ModeCanada.csv", "TravelMode.csv", "MTCwork.csv", "apollo_modeChoiceData.csv"]
)
def test_public_data_reads_as_with_pandas(name):
    path = data_file(name)
    pd.testing.assert_frame_equal(
        read_table(path), pd.read_csv(path, sep="\t" if name.endswith("dat") else ",")
    )
