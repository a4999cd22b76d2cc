"""The formats that optional libraries read: Parquet, Feather, Stata, SPSS and Excel."""

from __future__ import annotations

import datetime
import io
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from hevfast._errors import DataError, HevfastError, listing, suggest
from hevfast.data.io._cells import (
    SAMPLE_ROWS,
    Interpreter,
    RawCells,
    Row,
    best_reading,
    build_frame,
    find_header,
    is_blank,
    name_the_unnamed,
    stray_lines,
)
from hevfast.data.io._options import Findings, Options, tidy
from hevfast.data.io._unpack import check_size
from hevfast.expressions._values import is_number, number_in


def stored_format(suffix: str, data: bytes) -> str | None:
    if data.startswith(b"PAR1") and (data.endswith(b"PAR1") or suffix == ".parquet"):
        return "Parquet"
    if data.startswith(b"ARROW1\0"):
        return "Feather"
    if data.startswith((b"$FL2", b"$FL3")):
        return "SPSS"
    # Before release 13, a Stata file had no mark of its own.
    return "Stata" if data.startswith(b"<stata_dta>") or suffix == ".dta" else None


def read_stored(kind: str, data: bytes, options: Options, findings: Findings) -> pd.DataFrame:
    # For a model, `missing` holds in any source.
    inapplicable = [] if findings.deferred else ["missing"]
    inapplicable += ["delimiter", "decimal", "thousands", "header_row", "skip_rows", "sheet"]
    inapplicable += {"SPSS": [], "Stata": ["encoding"]}.get(kind, ["encoding", "value_labels"])
    options.refuse(f"a {kind} file", *inapplicable)
    with library_errors(kind):
        frame = _READERS[kind](data, options, findings)
    if any(name is not None for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True) if frame.index.name not in frame.columns else frame
    if not len(frame):
        raise DataError("It has no rows.")
    frame = frame.reset_index(drop=True)
    names = name_the_unnamed([tidy(str(name)) for name in frame.columns])
    interpreter = Interpreter(options, lambda row: f"row {row + 1}", findings)
    columns = {
        names[i]: _stored_column(names[i], how, frame.iloc[:, i], interpreter)
        for i, how in options.kinds(names, findings).items()
    }
    return pd.DataFrame(columns, copy=False)


def read_excel(data: bytes, options: Options, findings: Findings) -> pd.DataFrame:
    options.refuse("a workbook", "encoding", "delimiter", "value_labels")
    with library_errors("Excel"), warnings.catch_warnings():
        import openpyxl

        # It warns of styles and extensions, which do not touch the values.
        warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
        with closing(openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)) as book:
            sheet = options.sheet
            if options.inherited and sheet not in (*book.sheetnames, *range(1, len(book.worksheets) + 1)):
                sheet = None
            every = list(_sheet_rows(_choose_sheet(book, sheet)))
    header, rows = best_reading(options, partial(_header_and_rows, every))
    names = name_the_unnamed(header)
    columns = {
        i: RawCells.of(names[i], kind, [cells[i] for _, cells in rows])
        for i, kind in options.kinds(names, findings).items()
    }
    interpreter = Interpreter(options, lambda row: f"row {rows[row][0]}", findings)
    interpreter.refuse_second_header(list(columns.values()), rows[0][0])
    interpreter.observe(columns.values())
    return build_frame(header, {i: interpreter.typed(cells) for i, cells in columns.items()})


@contextmanager
def library_errors(kind: str) -> Iterator[None]:
    """Turn a missing library, and whatever one raises on a damaged file, into our errors."""
    try:
        yield
    except (HevfastError, MemoryError):
        raise
    except ImportError as error:
        raise DataError(
            f"{kind} files need the 'files' extra ({error}): pip install 'hevfast[files]'"
        ) from error
    except Exception as error:
        raise DataError(
            f"It is not a readable {kind} file ({error}). Save it again, or export it as CSV."
        ) from error


def exact_series(column: Any) -> pd.Series:
    """An Arrow column in pandas. Integers with a gap stay integers: as floats, long ids would run together."""
    import pyarrow as pa

    if not (pa.types.is_integer(column.type) and column.null_count):
        return column.to_pandas()
    nullable = pd.UInt64Dtype() if column.type == pa.uint64() else pd.Int64Dtype()
    return column.to_pandas(types_mapper={column.type: nullable}.get)


def _stored_column(name: str, kind: str, column: pd.Series, interpreter: Interpreter) -> Any:
    """The stored type stands. Text is tidied, and ids that were stored as whole floats become integers."""
    if kind == "text" or (kind == "label" and column.dtype.kind == "f"):
        cells = RawCells.of(name, kind, column)
        spelled = [str(int(x)) if isinstance(x, float) and x.is_integer() else str(x) for x in cells.values]
        return interpreter.as_label(RawCells(name, kind, cells.codes, spelled))
    if isinstance(column.dtype, pd.CategoricalDtype) or pd.api.types.infer_dtype(column) != "string":
        return column
    cells = RawCells.of(name, kind, column)
    return interpreter.as_label(cells) if kind == "label" else interpreter.as_words(cells)


def _read_parquet(data: bytes, options: Options, findings: Findings) -> pd.DataFrame:
    import pyarrow as pa
    from pyarrow import parquet

    file = parquet.ParquetFile(pa.BufferReader(data))
    check_size(sum(file.metadata.row_group(group).total_byte_size for group in range(file.num_row_groups)))
    _check_cells(file.metadata.num_rows, file.metadata.num_columns)
    return _arrow_frame(file.read(), options, findings)


def _read_feather(data: bytes, options: Options, findings: Findings) -> pd.DataFrame:
    import pyarrow as pa
    from pyarrow import dataset

    file = pa.ipc.open_file(pa.BufferReader(data))
    _check_cells(dataset.IpcFileFormat().make_fragment(pa.BufferReader(data)).count_rows(), len(file.schema))
    # The size of its text shows only as each batch is unpacked.
    batches, size = [], 0
    for position in range(file.num_record_batches):
        batches.append(file.get_batch(position))
        size += batches[-1].nbytes
        check_size(size)
    return _arrow_frame(pa.Table.from_batches(batches, file.schema), options, findings)


def _check_cells(n_rows: int, n_columns: int) -> None:
    """Repeated values pack into almost nothing, and each unpacks to about a double."""
    check_size(8 * n_rows * n_columns)


def _arrow_frame(table: Any, options: Options, findings: Findings) -> pd.DataFrame:
    import pyarrow as pa

    try:
        frame = table.to_pandas()
    except MemoryError:
        raise
    except Exception:  # Some type has no counterpart in pandas, which matters only if its column is used.
        table = table.replace_schema_metadata()
        for position, name in enumerate(table.column_names):
            try:
                table.select([position]).to_pandas()
            except Exception as error:
                findings.fault(
                    tidy(name), f"The type of {name!r} cannot be read ({error}). Cast it to another."
                )
                table = table.set_column(position, name, pa.nulls(len(table)))
        frame = table.to_pandas()
    for position in options.label_positions(table.column_names):
        name, column = table.column_names[position], table.column(position)
        if pa.types.is_integer(column.type) and column.null_count and list(frame.columns).count(name) == 1:
            frame[name] = exact_series(column).array
    return frame


def _read_stata(data: bytes, options: Options, findings: Findings) -> pd.DataFrame:
    codes = pd.read_stata(io.BytesIO(data), convert_categoricals=False)

    def labelled(names: list[str]) -> dict[str, pd.Series]:
        try:
            return dict(pd.read_stata(io.BytesIO(data), columns=names).items())
        except ValueError:
            if len(names) > 1:
                return labelled(names[::2]) | labelled(names[1::2])
            reason = f"Two codes of {names[0]!r} have one label. Correct that, or leave out value_labels."
            findings.fault(names[0], reason)
            return {}

    if not options.value_labels:
        return codes
    wanted = [codes.columns[i] for i in options.kinds(list(codes.columns), findings)]
    return _with_value_labels(codes, labelled(list(dict.fromkeys(wanted))), options, findings)


def _read_spss(data: bytes, options: Options, findings: Findings) -> pd.DataFrame:
    import pyreadstat

    # Older versions read from a path only, and this content may have come out of an archive.
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.sav")
        path.write_bytes(data)
        read = partial(pyreadstat.read_sav, str(path), encoding=options.encoding)
        declared = read(metadataonly=True)[1]
        check_size((declared.number_rows or 0) * sum(declared.variable_storage_width.values()))
        codes = read()[0]
    if not options.value_labels:
        return codes
    labelled = pyreadstat.set_value_labels(codes, declared, formats_as_category=True)
    return _with_value_labels(codes, dict(labelled.items()), options, findings)


def _with_value_labels(
    codes: pd.DataFrame, labelled: Mapping[str, pd.Series], options: Options, findings: Findings
) -> pd.DataFrame:
    """The codes, with their labels in each column that has one for a value that occurs and is not missing."""
    missing = [number for number in map(number_in, options.missing) if number is not None]
    kinds = options.kinds(list(codes.columns), findings)
    plain = {codes.columns[i] for i, kind in kinds.items() if kind == "any"}
    for name, column in labelled.items():
        if not isinstance(column.dtype, pd.CategoricalDtype):
            continue
        gaps = (codes[name].isin(missing) | column.isin(options.missing)) & (name in plain)
        if gaps.any():
            column = column.mask(gaps).cat.remove_unused_categories()
        numbers = [level for level in column.cat.categories if is_number(level)]
        words = [level for level in column.cat.categories if not is_number(level)]
        codes[name] = column if words else codes[name].mask(gaps)
        if words and numbers and name in plain:
            findings.doubt(
                tidy(name),
                f"Column {name!r} has a label for some values ({listing(words, 3)}) but not for others "
                f"({listing(numbers, 3)}), so it is read as categories. If it holds numbers, give "
                f"ChoiceData missing={words[:3]!r} in read=, or leave out value_labels; or else confirm "
                f"the categories with text=[{name!r}].",
            )
    return codes


_READERS = {"Parquet": _read_parquet, "Feather": _read_feather, "Stata": _read_stata, "SPSS": _read_spss}


def _choose_sheet(book: Any, wanted: str | int | None) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if isinstance(wanted, int) and wanted <= len(sheets):
        return book.worksheets[wanted - 1]
    if wanted is not None:
        if wanted not in sheets:
            raise DataError(f"It has no sheet {wanted!r}. {suggest(wanted, sheets)}")
        return sheets[wanted]
    in_use = [
        title for title, sheet in sheets.items() if sheet.sheet_state == "visible" and any(_sheet_rows(sheet))
    ]
    if len(in_use) > 1:
        in_use = [title for title in in_use if _has_columns(sheets[title])] or in_use
    if len(in_use) > 1:
        raise DataError(f"It has the sheets {listing(in_use)}. Choose one, as in sheet={in_use[0]!r}.")
    return sheets[in_use[0]] if in_use else book.worksheets[0]


def _has_columns(sheet: Any) -> bool:
    """A sheet of notes has one cell in each row."""
    return any(sum(cell != "" for cell in cells) > 1 for _, cells in _sheet_rows(sheet))


def _sheet_rows(sheet: Any) -> Iterator[Row]:
    # Some programs declare too small a range, which would cut the table short.
    sheet.reset_dimensions()
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        cells = [_sheet_cell(value) for value in values]
        if not is_blank(cells):
            yield line, cells


def _sheet_cell(value: Any) -> str | float:
    """Text, but for a fraction, which stays a float because no decimal mark applies to it."""
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() and abs(value) < 2**53 else value
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return "" if value is None else str(value)


def _header_and_rows(every: list[Row], options: Options) -> tuple[list[str], list[Row]]:
    """The header, and the rows under it, all of one width."""
    skipped = set(options.skip_rows)
    width = max((len(cells) for line, cells in every if line not in skipped), default=0)
    every = [(line, cells + [""] * (width - len(cells))) for line, cells in every]
    rows = [row for row in every if row[0] not in skipped]
    header_line, header = find_header(rows if options.header_row else rows[:SAMPLE_ROWS], options.header_row)
    rows = [row for row in every if row[0] > header_line]
    if options.inherited and skipped:
        skipped = stray_lines(rows, options.skip_rows, header, options)
    rows = [row for row in rows if row[0] not in skipped]
    if not rows:
        raise DataError(f"It has no rows under the header on row {header_line}.")
    return header, rows
