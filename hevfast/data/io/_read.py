"""`read_table`: find a file's format and hand it to its reader."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain
from typing import Any, Literal

import pandas as pd

from hevfast._errors import DataError, DataTooLarge, warn
from hevfast.data.io._binary import read_excel, read_stored, stored_format
from hevfast.data.io._delimited import read_delimited
from hevfast.data.io._options import Findings, Options
from hevfast.data.io._unpack import load_bytes

# The entry among a layout's reader options that identifies the file which they were given for.
DIGEST = "file_digest"
# As that entry: they were given for whichever file is read next.
THIS_FILE = {DIGEST: "*"}


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: str | Iterable[str] | None = None,
    text: str | Iterable[str] = (),
    labels: str | Iterable[str] = (),
    missing: str | float | Iterable[str | float] = (),
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    thousands: Literal[",", ".", " ", "'"] | None = None,
    header_row: int | None = None,
    skip_rows: int | Iterable[int] = (),
    sheet: str | int | None = None,
    member: str | None = None,
    value_labels: bool = False,
) -> pd.DataFrame:
    """Read a table from a local file.

    The format, encoding, delimiter, decimal mark and header row come from the file's content. Where the
    content does not settle one, an error or a warning names the option that does.

    Parameters
    ----------
    path : str or path-like
        Delimited text (CSV, TSV, Biogeme's .dat), Stata, or with the ``files`` extra Parquet, Feather,
        Excel (.xlsx) or SPSS. It may be packed with gzip, bzip2, xz or zip.
    columns : str or list of str, optional
        Read only these columns, in this order. Names here and below match in any letter case.
    text : str or list of str, optional
        Columns to keep as typed. Only an empty cell is missing.
    labels : str or list of str, optional
        Columns of ids or labels. They are kept as typed, and become integers only if every value is
        written as a plain one, or all like ``7.0``, so ``007`` and ``NA`` stay text. Names that the file
        lacks are ignored.
    missing : str, number or list of those, optional
        More spellings of a missing value, such as ``-99`` or ``"refused"``. They do not apply to
        `text` and `labels`.
    encoding : str, optional
        The encoding of a text or SPSS file, such as ``"cp1252"``.
    delimiter : str, optional
        The character between the fields of a text file. A space stands for any run of spaces and tabs.
    decimal : {".", ","}, optional
        The decimal mark.
    thousands : {",", ".", " ", "'"}, optional
        The only thousands separator to accept.
    header_row : int, optional
        The line or sheet row of the column names, counted from 1.
    skip_rows : int or list of int, optional
        Lines or sheet rows to leave out, such as units or totals, counted from 1.
    sheet : str or int, optional
        The sheet of a workbook: its name, or its number from 1.
    member : str, optional
        The file to read from a zip archive.
    value_labels : bool, default False
        Read a Stata or SPSS file's value labels in place of its codes.

    Returns
    -------
    pandas.DataFrame
        A row for each record, numbered from 0. Names and text have lost their outer spaces, and a column
        without a name is called ``column1``, ``column2`` and so on, by its position.

    Raises
    ------
    DataError
        If the file is missing, empty, damaged, ragged, ambiguous or too large for memory, or if an option
        does not apply to its format.

    Warns
    -----
    HevfastWarning
        If a code page is a guess, text stands among numbers, or two labels are nearly alike.
    """
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"read_table needs the path of a file, not {type(path).__name__}.")
    given = {
        "columns": columns,
        "text": text,
        "labels": labels,
        "missing": missing,
        "encoding": encoding,
        "delimiter": delimiter,
        "decimal": decimal,
        "thousands": thousands,
        "header_row": header_row,
        "skip_rows": skip_rows,
        "sheet": sheet,
        "member": member,
        "value_labels": value_labels,
    }
    findings = Findings(os.fsdecode(path), deferred=False)
    with _errors_naming(findings.path):
        options = Options.of(given)
        frame = _read_bytes(*load_bytes(findings.path, member), options, findings)
    warn(*dict.fromkeys(chain.from_iterable(findings.doubts.values())))
    return frame


def read_for_model(
    path: str | os.PathLike[str], given: Mapping[str, Any], inherited: bool
) -> tuple[pd.DataFrame, Findings]:
    """A table, and what to say of each column if a model comes to use it.

    Options that are `inherited` from a fit hold in full only for the file whose digest is among them.
    """
    findings, rest = Findings(os.fsdecode(path), deferred=True), dict(given)
    fitted = rest.pop(DIGEST, None)
    inherited = inherited and fitted != THIS_FILE[DIGEST]
    with _errors_naming(findings.path):
        options = Options.of(rest, inherited)
        suffix, data = load_bytes(findings.path, options.member, inherited)
        if options.skip_rows or options.header_row or options.decimal or options.thousands:
            digest = hashlib.sha256(os.fsencode(os.path.basename(findings.path)))
            digest.update(data)
            findings.digest = digest.hexdigest()[:16]
            options = replace(options, inherited=inherited and findings.digest != fitted)
        return _read_bytes(suffix, data, options, findings), findings


def _read_bytes(suffix: str, data: bytes, options: Options, findings: Findings) -> pd.DataFrame:
    if suffix == ".xlsx":
        return read_excel(data, options, findings)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError("It is an old .xls workbook, or one with a password. Save it as plain .xlsx or CSV.")
    kind = stored_format(suffix, data)
    return read_stored(kind, data, options, findings) if kind else read_delimited(data, options, findings)


@contextmanager
def _errors_naming(path: str) -> Iterator[None]:
    try:
        yield
    except DataError as error:
        raise DataError(f"Cannot read {path!r}. {error}") from error.__cause__
    except MemoryError:
        raise DataTooLarge(f"Cannot read {path!r}. It does not fit in memory. Split it into parts.") from None
