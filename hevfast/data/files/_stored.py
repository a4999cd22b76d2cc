"""Formats that store each column's type: Parquet, Feather, Stata and SPSS."""

from __future__ import annotations

import io
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from hevfast._errors import DataError
from hevfast.data.files._cells import Cells, Interpreter
from hevfast.data.files._header import name_the_unnamed
from hevfast.data.files._libraries import reading
from hevfast.data.files._options import Options, tidy
from hevfast.data.files._unpack import check_size


def stored_format(suffix: str, data: bytes) -> str | None:
    if data.startswith(b"PAR1") and (data.endswith(b"PAR1") or suffix == ".parquet"):
        return "Parquet"
    if data.startswith(b"ARROW1\0"):
        return "Feather"
    if data.startswith((b"$FL2", b"$FL3")):
        return "SPSS"
    # Before release 13, a Stata file had no mark of its own.
    return "Stata" if data.startswith(b"<stata_dta>") or suffix == ".dta" else None


def read_stored(kind: str, data: bytes, options: Options, warn: Callable[[str], None]) -> pd.DataFrame:
    inapplicable = ["missing", "delimiter", "decimal", "thousands", "header_row", "skip_rows", "sheet"]
    inapplicable += {"SPSS": [], "Stata": ["encoding"]}.get(kind, ["encoding", "value_labels"])
    options.refuse(f"a {kind} file", *inapplicable)
    with reading(kind):
        frame = _READERS[kind](data, options)
    if any(name is not None for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True) if frame.index.name not in frame.columns else frame
    if not len(frame):
        raise DataError("It has no rows.")
    frame = frame.reset_index(drop=True)
    names = name_the_unnamed([tidy(str(name)) for name in frame.columns])
    interpreter = Interpreter(options, lambda row: f"row {row + 1}", warn)
    columns = {
        names[i]: _typed(names[i], how, frame.iloc[:, i], interpreter)
        for i, how in options.kinds(names).items()
    }
    return pd.DataFrame(columns, copy=False)


def _typed(name: str, kind: str, column: pd.Series, interpreter: Interpreter) -> Any:
    """The stored type stands. Text is tidied, and ids that were stored as whole floats become integers."""
    if kind == "text" or (kind == "label" and column.dtype.kind == "f"):
        cells = Cells.of(name, kind, column)
        spelled = [str(int(x)) if isinstance(x, float) and x.is_integer() else str(x) for x in cells.values]
        return interpreter.as_label(Cells(name, kind, cells.codes, spelled))
    if isinstance(column.dtype, pd.CategoricalDtype) or pd.api.types.infer_dtype(column) != "string":
        return column
    cells = Cells.of(name, kind, column)
    return interpreter.as_label(cells) if kind == "label" else interpreter.as_words(cells)


def _check_cells(n_rows: int, n_columns: int) -> None:
    """Repeated values pack into almost nothing, and each unpacks to about a double."""
    check_size(8 * n_rows * n_columns)


def _parquet(data: bytes, options: Options) -> pd.DataFrame:
    import pyarrow as pa
    from pyarrow import parquet

    file = parquet.ParquetFile(pa.BufferReader(data))
    check_size(sum(file.metadata.row_group(group).total_byte_size for group in range(file.num_row_groups)))
    _check_cells(file.metadata.num_rows, file.metadata.num_columns)
    return file.read().to_pandas()


def _feather(data: bytes, options: Options) -> pd.DataFrame:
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
    return pa.Table.from_batches(batches, file.schema).to_pandas()


def _stata(data: bytes, options: Options) -> pd.DataFrame:
    return pd.read_stata(io.BytesIO(data), convert_categoricals=options.value_labels)


def _spss(data: bytes, options: Options) -> pd.DataFrame:
    import pyreadstat

    # Older versions read from a path only, and this content may have come out of an archive.
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.sav")
        path.write_bytes(data)
        declared = pyreadstat.read_sav(str(path), metadataonly=True, encoding=options.encoding)[1]
        check_size((declared.number_rows or 0) * sum(declared.variable_storage_width.values()))
        return pyreadstat.read_sav(
            str(path), apply_value_formats=options.value_labels, encoding=options.encoding
        )[0]


_READERS = {"Parquet": _parquet, "Feather": _feather, "Stata": _stata, "SPSS": _spss}
