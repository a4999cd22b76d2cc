"""One rule settles what a column means, whatever its source."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hevfast as hf
from hevfast.cli import main

pl = pytest.importorskip("polars")
pa = pytest.importorskip("pyarrow")
pytestmark = pytest.mark.filterwarnings("error::hevfast.HevfastWarning")

N = 240
SOURCES = [
    "pandas",
    "polars",
    "arrow",
    "dict",
    "csv",
    "xlsx",
    "dta",
    "sav",
    "feather",
    "parquet",
    "streamed",
    "dask",
]


def trips(**by_case):
    """Simulated choices among three modes. Each further column cycles through its values, case by case."""
    rng, case = np.random.default_rng(5), np.arange(N).repeat(3)
    frame = pd.DataFrame({"trip": case, "mode": ["bus", "car", "rail"] * N})
    frame["cost"] = rng.uniform(1, 4, 3 * N).round(3)
    utility = rng.gumbel(size=(N, 3)) - frame.cost.to_numpy().reshape(N, 3)
    frame["choice"] = (utility == utility.max(axis=1, keepdims=True)).ravel() * 1
    return frame.assign(**{name: [values[i % len(values)] for i in case] for name, values in by_case.items()})


def long(source, **options):
    return hf.ChoiceData.from_long(source, case="trip", alt="mode", choice="choice", **options)


def fit(source, utility="cost", **options):
    return hf.MNL(utility).fit(long(source, **options))


@pytest.fixture
def stored(tmp_path, monkeypatch):
    def convert(frame, kind):
        """The frame as a source, and the options that it needs."""
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.{kind}"
        if kind in ("pandas", "polars", "arrow", "dict"):
            makers = {"pandas": pd.DataFrame, "polars": pl.from_pandas, "arrow": pa.table, "dict": dict}
            return makers[kind](frame), {}
        if kind == "dask":
            return pytest.importorskip("dask.dataframe").from_pandas(frame, npartitions=3), {}
        if kind == "streamed":
            monkeypatch.setattr("hevfast.data.distributed._parquet.PART_CELLS", 1000)
            frame.to_parquet(path, row_group_size=180)
            return path, {"stream": True}
        if kind == "sav":
            pytest.importorskip("pyreadstat").write_sav(frame, str(path))
        elif kind == "xlsx":
            frame.to_excel(path, index=False)
        elif kind == "csv":
            frame.to_csv(path, index=False)
        elif kind == "dta":
            frame.to_stata(path, write_index=False)
        else:
            getattr(frame, f"to_{kind}")(path)
        return path, {}

    return convert


@pytest.mark.parametrize("kind", SOURCES)
def test_yes_and_true_mean_the_same_in_any_source_and_letter_case(stored, kind):
    frame = trips(student=["Yes", "No", "No"], urban=["TRUE", "FALSE"], owns=["yes", "NO", "YES", "no", "No"])
    source, options = stored(frame, kind)
    for where in ["student != 'Yes'", "student != 'yes'", "student in ('NO',)", "student not in ('yes',)"]:
        assert len(long(source, where=where, **options)) == 160
    data = long(source, **options)
    for where in ["urban == 'TRUE'", "urban == 'true'", "urban == True", "urban != 0", "not urban", "urban"]:
        assert len(data.where(where)) == 120
    expected = fit(
        trips(student=[1, 0, 0], urban=[1, 0], owns=[1, 0, 1, 0, 0]), "cost | student + urban + owns"
    )
    assert_allclose(hf.MNL("cost | student + urban + owns").fit(data).params, expected.params, atol=1e-8)
    for base in ("yes", "Yes"):
        flipped = hf.MNL(f"cost | C(student, base='{base}') + urban + owns").fit(data)
        assert_allclose(flipped.llf, expected.llf)


def test_a_fit_keeps_its_names_and_predicts_on_other_spellings(stored, tmp_path):
    frame = trips(student=["Yes", "No", "No"], urban=["True", "False"])
    path, _ = stored(frame, "csv")
    from_file, from_frame = (fit(source, "cost | student + urban") for source in (path, frame))
    assert any(name.startswith("student[yes]") for name in from_file.params.index)
    assert any(name.startswith("student[Yes]") for name in from_frame.params.index)
    for fitted in (from_file, from_frame):
        fitted.save(tmp_path / "fit.json")
        for other in (
            path,
            frame,
            frame.assign(urban=frame.urban == "True", student=frame.student.str.upper()),
        ):
            assert_allclose(hf.load(tmp_path / "fit.json").predict(other), from_file.predict(), atol=1e-9)


@pytest.mark.parametrize("kind", ["pandas", "csv", "streamed", "dask"])
def test_a_label_is_looked_for_in_the_whole_sample(stored, kind):
    frame = trips().assign(area=lambda f: np.where(f.trip < 150, "north", "south"))
    source, options = stored(frame, kind)
    assert not fit(source, where="area != 'north'", **options).warnings
    with pytest.warns(hf.HevfastWarning, match="'nroth', which never occurs.*Did you mean 'north'"):
        assert "nroth" in fit(source, where="area != 'nroth'", **options).warnings[0]


AREAS = trips(area=["north", "south", "west"], zone=["07", "12"])
TYPOS = {
    "available": lambda: long(AREAS, available="area != 'nroth'"),
    "where": lambda: long(AREAS).where("area not in ('south', 'nroth')"),
    "assign": lambda: long(AREAS).assign("cost", "cost * (1 + ('nroth' == area))"),
    "new": lambda: long(AREAS).add_alternative("tram", like="bus", available="area == 'nroth'"),
    "formula": lambda: fit(AREAS, "cost | I(area in ('west', 'nroth'))"),
    "mapping": lambda: fit(AREAS, {"bus": {}, "rail": {}, "car": {"b": "cost * (area != 'nroth')"}}),
    "membership": lambda: hf.LatentClass(hf.MNL("cost"), 2, membership="I(area != 'nroth')").bind(
        long(AREAS)
    ),
    "by": lambda: fit(AREAS).shares(by="area == 'nroth'"),
}


@pytest.mark.parametrize("use", TYPOS)
def test_a_label_that_never_occurs_is_named_wherever_it_is_used(use):
    with pytest.warns(hf.HevfastWarning, match="'nroth'.*'north'"):
        TYPOS[use]()


def test_numbers_are_looked_for_among_labels_but_not_among_numbers():
    assert len(long(AREAS, where="zone == 7 and cost != -99")) == 120
    for where in ("zone != 8", "zone != '7'"):
        with pytest.warns(hf.HevfastWarning, match="never occurs"):
            long(AREAS, where=where)


def test_a_subset_may_lack_a_label_that_the_fit_knew():
    data = long(AREAS).assign("far", "area == 'west'").drop_alternatives(["rail"])
    fitted = hf.MNL("cost + I(cost * (mode != 'rail') * (area == 'south')) | far").fit(data)
    north = fitted.predict(AREAS[AREAS.area == "north"])
    assert_allclose(north, fitted.predict(AREAS).loc[north.index])
    for label in ("south", "west"):
        with pytest.warns(hf.HevfastWarning, match=f"{label!r}.*Did you mean {label.title()!r}"):
            fitted.predict(AREAS.replace(label, label.title()))
    with pytest.warns(hf.HevfastWarning, match="'south', which never occurs"):
        fitted.predict(AREAS.replace("south", "S"))


@pytest.mark.parametrize("kind", SOURCES)
def test_numbers_as_text_get_dummies_only_with_a_warning(stored, kind):
    source, options = stored(trips(size=["01", "02", "04"]), kind)
    data, numbers = long(source, **options), trips(size=[1, 2, 4])
    with pytest.warns(hf.HevfastWarning, match=r"'size' gets a dummy.*I\(size \* 1\).*C\(size\)"):
        hf.MNL("cost | size").fit(data)
    dummies = hf.MNL("cost | C(size)").fit(data)
    assert_allclose(dummies.predict(numbers), fit(numbers, "cost | C(size)").predict(source), atol=1e-9)
    assert_allclose(hf.MNL("cost | I(size * 1)").fit(data).params, fit(numbers, "cost | size").params)


@pytest.mark.parametrize(
    "values",
    [
        ["1,5", "2,5", "10"],
        [1, 2, 3, "refused"],
        ["08:30", "09:15"],
        pd.to_datetime(["2025-01-01", "2025-02-01"]),
        [f"{k} min" for k in range(11)],
    ],
)
def test_quantities_in_other_forms_are_pointed_out(values):
    with pytest.warns(hf.HevfastWarning, match="'x' gets a dummy"):
        hf.MNL("cost | x").bind(long(trips(x=values)))


@pytest.mark.parametrize("values", [["1", "2", "3+"], ["18-25", "26-35"], ["None", "some"], ["1st", "2nd"]])
def test_ordinary_categories_pass_in_silence(values):
    assert not fit(trips(x=values, y=pd.Categorical([1, 2, 3, 4, 5])), "cost | x").warnings


def test_many_fractions_as_text_are_a_quantity():
    frame = trips()
    with pytest.warns(hf.HevfastWarning, match="taken for a quantity"):
        assert_allclose(fit(frame.astype({"cost": str})).params, fit(frame).params)


@pytest.mark.parametrize(
    "values", [[datetime.timedelta(minutes=k) for k in (5, 90)], [datetime.time(8), datetime.time(9)]]
)
def test_excel_durations_and_times_are_pointed_out(tmp_path, values):
    book = pytest.importorskip("openpyxl").Workbook()
    frame = trips(wait=values)
    for row in [list(frame), *frame.astype(object).itertuples(index=False)]:
        book.active.append(list(row))
    book.save(tmp_path / "t.xlsx")
    with pytest.warns(hf.HevfastWarning, match="'wait' gets a dummy.*dates or times"):
        fit(tmp_path / "t.xlsx", "cost | wait")


@pytest.mark.parametrize("kind", SOURCES)
def test_na_is_a_label_only_with_a_warning(stored, kind):
    source, options = stored(trips(job=["office", "trade", "NA"]), kind)
    for utility in ("cost | job", "cost | C(job)", "cost | I(job == 'trade')"):
        with pytest.warns(hf.HevfastWarning, match="'job' holds 'NA'"):
            hf.MNL(utility).bind(long(source, **options))
    assert fit(source, "cost | job", where="job != 'NA'", **options).nobs == 160
    assert fit(source, "cost | job", read={"text": ["job"]}, **options).nobs == 240
    assert fit(source, "cost | job", read={"missing": ["NA"]}, missing="drop", **options).nobs == 160


def test_na_among_numbers_as_text_is_missing_in_arithmetic_and_order():
    frame = trips(size=["1", "2", "NA"])
    assert len(long(frame, where="size > 1", missing="drop")) == 80
    assert fit(frame, "cost | I(size * 1)", missing="drop").nobs == 160
    with pytest.warns(hf.HevfastWarning, match="'size' holds 'NA'"):
        assert len(long(frame, where="size != 1")) == 160


def test_na_makes_one_cluster_only_with_a_warning(stored):
    path, _ = stored(trips(home=[*range(60), "NA"]), "csv")
    with pytest.warns(hf.HevfastWarning, match="'home' holds 'NA'"):
        long(path, cluster="home")
    assert len(long(path, cluster="home", read={"text": ["home"]})) == N
    assert len(long(path, cluster="home", where="home != 'NA'")) == N - 3


def test_true_and_false_as_text_get_two_coefficients_only_with_a_warning():
    frame = trips(urban=["True", "False"])
    with pytest.warns(hf.HevfastWarning, match="'urban' holds true and false"):
        fit(frame, "cost:urban")
    assert_allclose(
        fit(frame, "cost:I(urban * 1)").params, fit(trips(urban=[True, False]), "cost:urban").params
    )


def test_labels_that_are_nearly_alike_are_pointed_out_in_frames_too():
    frame = trips(job=["office", "trade", "Trade "])
    for options in ({"utility": "cost | job"}, {"where": "job != 'trade'"}):
        with pytest.warns(hf.HevfastWarning, match="nearly alike"):
            fit(frame, **options)
    assert fit(frame, where="job == 'office'").nobs == 80


def labelled(frame, path, labels):
    if path.suffix == ".dta":
        frame.to_stata(path, write_index=False, value_labels=labels)
    else:
        pytest.importorskip("pyreadstat").write_sav(frame, str(path), variable_value_labels=labels)
    return path


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_a_value_label_makes_no_dummies_of_numbers(tmp_path, suffix):
    frame = trips(size=[1, 2, 4], income=[10, 25, -99, 40], job=[1, 2], twice=[1, 2])
    labels = {"size": {-99: "Refused"}, "income": {-99: "Refused"}, "job": {1: "office", 2: "trade"}}
    path = labelled(frame, tmp_path / f"t.{suffix}", labels | {"twice": {1: "same", 2: "same"}})
    read = {"value_labels": True}
    assert_allclose(fit(path, "cost | size + job", read=read).llf, fit(frame, "cost | size + C(job)").llf)
    with pytest.warns(hf.HevfastWarning, match="'income' has a label for some values"):
        fitted = fit(path, "cost | income", read=read, where="income != 'Refused'")
    assert "'Refused'" in fitted.warnings[0]
    for code in (-99, "Refused"):
        fitted = fit(path, "cost | income", read=read | {"missing": [code]}, missing="drop")
        assert_allclose(fitted.params, fit(frame[frame.income > 0], "cost | income").params)


def recast(frame, name, kind):
    if isinstance(kind, pa.DataType):
        table = pa.table(frame)
        return table.set_column(
            table.column_names.index(name), name, table[name].cast(pa.string()).cast(kind)
        )
    return pl.from_pandas(frame).with_columns(pl.col(name).cast(pl.String).cast(kind))


@pytest.mark.parametrize(
    "kind", [pl.Decimal(30, 0), pl.Decimal(30, 2), pl.Int128, pa.decimal128(30, 0), pa.decimal256(50, 2)]
)
@pytest.mark.parametrize("first", [0, 2**60, 2**70])
def test_wide_numbers_serve_as_ids(kind, first):
    frame = trips()
    source = recast(frame.assign(trip=[str(first + k) for k in frame.trip]), "trip", kind)
    fitted = fit(source, cluster="trip")
    assert fitted.predict().index.tolist() == [first + k for k in range(N)]
    assert_allclose(fitted.params, fit(frame).params)
    assert len(long(source, where=f"trip != {first + 1}")) == N - 1


@pytest.mark.parametrize("kind", [pl.Decimal(9, 3), pa.decimal128(9, 3), None])
def test_decimals_serve_as_values_weights_and_choices(kind):
    source = frame = trips(w=[0.7, 1.1])
    if kind is None:
        source = frame.assign(**{x: [Decimal(str(v)) for v in frame[x]] for x in ("cost", "w", "choice")})
    for name in () if kind is None else ("cost", "w", "choice"):
        changed = recast(frame, name, kind)
        assert_allclose(fit(changed, weights="w").params, fit(frame, weights="w").params, rtol=1e-12)
    assert_allclose(fit(source, weights="w").params, fit(frame, weights="w").params, rtol=1e-12)
    assert len(long(source if kind is None else recast(frame, "w", kind), where="w == 1.1")) == 120


ODD = {
    "duration": pa.array([1, 2] * 360, pa.duration("s")),
    "far": pa.array([2**62, 1] * 360, pa.timestamp("s")),
    "list": pa.array([[1], [2, 3]] * 360),
    "struct": pa.array([{"a": 1}, {"a": 2}] * 360),
    "union": pa.UnionArray.from_sparse(pa.array([0] * 720, pa.int8()), [pa.array([1] * 720)]),
}


@pytest.mark.parametrize("kind", ODD)
def test_an_odd_type_is_a_clear_error_and_only_when_used(tmp_path, kind):
    table = pa.table(trips()).append_column("odd", ODD[kind])
    with pa.ipc.new_file(tmp_path / "t.feather", table.schema) as file:
        file.write(table)
    for source in (table, tmp_path / "t.feather"):
        assert fit(source).nobs == N
        with pytest.raises(hf.DataError, match="'odd'"):
            fit(source, "cost | I(odd * 2)")


UNUSED = {
    "two marks": (["2,5", "1"], "utf-8"),
    "thousands": (["1,234", "2,345"], "utf-8"),
    "mixed": (["1", "2", "about 3"], "utf-8"),
    "code page": (["Forlì", "Asti"], "cp1252"),
    "no code page": (["\x81\x90", "a"], "latin-1"),
}


@pytest.mark.parametrize("kind", UNUSED)
def test_a_column_troubles_only_the_model_that_uses_it(tmp_path, kind):
    values, encoding = UNUSED[kind]
    frame = trips(note=values)
    if kind == "thousands":
        frame["cost"] = (frame.cost * 10).round().astype(int)
    frame.to_csv(tmp_path / "t.csv", index=False, encoding=encoding)
    assert_allclose(fit(tmp_path / "t.csv").params, fit(frame).params)
    if kind != "two marks":
        assert "cost_mean" in long(tmp_path / "t.csv").describe()
    for use in (lambda: fit(tmp_path / "t.csv", "cost | note"), lambda: hf.read_table(tmp_path / "t.csv")):
        with pytest.raises((hf.DataError, hf.HevfastWarning), match=r"t\.csv"):
            use()


def test_a_doubt_about_a_column_follows_it_into_the_fit(tmp_path):
    trips(town=["Forlì", "Asti"]).to_csv(tmp_path / "t.csv", index=False, encoding="cp1252")
    with pytest.warns(hf.HevfastWarning, match="encoding="):
        fitted = hf.MNL("cost | far").fit(long(tmp_path / "t.csv").assign("far", "town == 'Asti'"))
    assert "encoding=" in fitted.warnings[0]


def test_a_list_of_answers_does_not_make_thousands_of_decimals_in_silence(tmp_path):
    frame = trips(reasons=["2,5", "1"])
    frame.to_csv(tmp_path / "t.csv", index=False, float_format="%.3f")
    with pytest.warns(hf.HevfastWarning, match="'cost'.*decimal="):
        fit(tmp_path / "t.csv")


def test_repeated_names_and_matrices_matter_only_when_used(tmp_path):
    frame = trips(a=[1, 2], b=[3, 5]).rename(columns={"a": "x", "b": "x"})
    frame.to_csv(tmp_path / "t.csv", index=False)
    arrow = pa.table(trips(a=[1, 2], b=[3, 5])).rename_columns(list(frame))
    for source in (frame, tmp_path / "t.csv", arrow, dict(trips()) | {"x": np.ones((3 * N, 2))}):
        assert fit(source).nobs == N
        with pytest.raises(hf.DataError, match="'x'"):
            fit(source, "cost | x")


def test_lines_are_skipped_in_another_file_only_if_they_are_no_records(tmp_path):
    frame, a, b = trips(), tmp_path / "a.csv", tmp_path / "b.csv"
    header, *rows = frame.to_csv(index=False).splitlines()
    a.write_text("\n".join([header, ",,EUR,0/1", *rows[:300], "Total,,1,100"]))
    fitted = fit(a, read={"skip_rows": [2, 303]})
    fitted.save(tmp_path / "fit.json")
    expected = fitted.predict(frame)
    for applied in (fitted, hf.load(tmp_path / "fit.json")):
        assert_allclose(applied.predict(a), expected[:100])
        for units in ([], [",,EUR,0/1"]):
            b.write_text("\n".join([header, *units, *rows]))
            assert_allclose(applied.predict(b), expected)
    frame.to_excel(tmp_path / "b.xlsx", index=False)
    assert_allclose(fitted.predict(tmp_path / "b.xlsx"), expected)


def test_ordinary_lines_stay_skipped_in_the_fitted_file_alone(tmp_path):
    for name in ("a.csv", "b.csv"):
        trips().to_csv(tmp_path / name, index=False)
    fit(tmp_path / "a.csv", read={"skip_rows": [2, 3, 4]}).save(tmp_path / "fit.json")
    loaded = hf.load(tmp_path / "fit.json")
    assert [len(loaded.predict(tmp_path / name)) for name in ("a.csv", "b.csv")] == [N - 1, N]


@pytest.mark.parametrize("delimiter", ",;")
def test_thousands_that_another_column_disputes_are_pointed_out(tmp_path, delimiter):
    frame = trips(version=["1.2"] if delimiter == ";" else ["a"])
    for name in ("a.csv", "b.csv"):
        frame.to_csv(tmp_path / name, index=False, sep=delimiter, float_format="%.3f")
    fitted = fit(tmp_path / "a.csv", read={"decimal": ","})
    assert_allclose(fitted.params["cost"] * 1000, fit(frame).params["cost"])
    assert_allclose(fitted.predict(tmp_path / "a.csv"), fitted.predict())
    with pytest.warns(hf.HevfastWarning, match="'cost'.*decimal="):
        assert_allclose(fitted.predict(tmp_path / "b.csv"), fitted.predict())


def test_options_for_one_file_yield_to_what_another_shows(stored, tmp_path):
    frame, path = trips(town=["Orléans", "Tours"], note=["x"]), tmp_path / "a.csv"
    path.write_bytes(("Survey\nSpring\n" + frame.to_csv(index=False, sep=";", decimal=",")).encode("cp1252"))
    read = {"header_row": 3, "delimiter": ";", "decimal": ",", "encoding": "cp1252", "text": ["note"]}
    fitted = fit(path, "cost | town", read=read)
    for other in (
        path,
        *(stored(frame.drop(columns="note"), kind)[0] for kind in ("csv", "xlsx", "parquet")),
    ):
        assert_allclose(fitted.predict(other), fitted.predict())


def test_sheets_and_members_belong_to_one_file_but_missing_codes_do_not(stored, tmp_path):
    frame = trips(size=[1, 2, -99, 4])
    frame.to_excel(tmp_path / "a.xlsx", sheet_name="Wave 1", index=False)
    frame.to_csv(tmp_path / "a.zip", index=False, compression={"method": "zip", "archive_name": "1.csv"})
    for name, read in (("a.xlsx", {"sheet": "Wave 1"}), ("a.zip", {"member": "1.csv"})):
        fitted = fit(tmp_path / name, "cost | size", read=read | {"missing": [-99]}, missing="drop")
        for kind in ("pandas", "csv", "xlsx", "dta"):
            assert_allclose(fitted.predict(stored(frame[frame["size"] > 0], kind)[0]), fitted.predict())
            with pytest.raises(hf.DataError, match="missing: 'size'"):
                fitted.predict(stored(frame, kind)[0])


def test_the_command_line_skips_lines_in_the_file_they_were_given_for(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name in ("a.csv", "b.csv"):
        trips().to_csv(name, index=False)
    fit("a.csv", read={"skip_rows": [2, 3, 4]}).save("fit.json")
    for words, cases in (
        (["a.csv"], N - 1),
        (["b.csv"], N),
        (["b.csv", "--read", "skip_rows=[5,6,7]"], N - 1),
    ):
        assert main(["predict", "fit.json", *words]) == 0
        assert len(capsys.readouterr().out.splitlines()) == 1 + cases
