"""`hevfast predict`."""

from __future__ import annotations

import argparse
import codecs
import sys
import tomllib
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import pandas as pd

from hevfast._errors import DataError, SpecificationError
from hevfast._output import replacing, spreadsheet_text
from hevfast.cli._console import check_outputs, print_json, warn
from hevfast.cli._model_file import ModelFile
from hevfast.data._choice_data import ChoiceData, Sample, sample_of
from hevfast.data.io._read import THIS_FILE
from hevfast.models._loading import load
from hevfast.models._model import Results, fit_of

# CSV under one of these names would only confuse the program that opens it.
_NOT_WRITTEN = (".xlsx", ".xls", ".ods", ".dta", ".sav", ".feather", ".json", ".gz", ".zip", ".bz2", ".xz")


def run(arguments: argparse.Namespace) -> int:
    _check_options(arguments)
    plan = None if arguments.model is None else ModelFile(arguments.model, arguments.file)
    check_outputs({"--out": arguments.out}, [arguments.fit, arguments.file, *(plan.inputs if plan else ())])
    fit = load(arguments.fit)
    if not fit.converged:
        warn(
            "The saved fit did not converge, so these predictions may mean little. See `hevfast info FIT.json`."
        )
    data = _read(fit, plan, arguments)
    for note in sample_of(data).notes:
        warn(note)
    table = _shares(fit, data, arguments) if arguments.shares else _probabilities(fit, data, arguments)
    if arguments.out is not None:
        _write(table, Path(arguments.out))
    if arguments.json:
        print_json(table.to_dict("split", index=False) if arguments.out is None else {"rows": len(table)})
    elif arguments.out is None:
        sys.stdout.flush()
        if hasattr(sys.stdout, "buffer"):
            _write_text(table, sys.stdout.buffer, ",", marked=False)
        else:  # a notebook's
            _safe(table).to_csv(sys.stdout, index=False)
    return 0


def _check_options(arguments: argparse.Namespace) -> None:
    if arguments.by and not arguments.shares:
        raise SpecificationError("--by groups the shares, so it needs --shares.")
    if arguments.logsums and arguments.shares:
        raise SpecificationError("--logsums gives a figure for each case, so it cannot go with --shares.")
    if arguments.out is not None and (ending := Path(arguments.out).suffix.lower()) in _NOT_WRITTEN:
        raise DataError(f"--out cannot write {ending} files. Use .csv, .tsv or .parquet, or print --json.")


def _read(fit: Results, plan: ModelFile | None, arguments: argparse.Namespace) -> ChoiceData:
    layout = fit_of(fit).layout
    # The fit's list of columns holds its choices and those of its filter, which this file need not have.
    read = {key: value for key, value in layout.read_options.items() if key != "columns"}
    if arguments.read is not None:
        read = dict(map(_read_option, filter(None, arguments.read))) | THIS_FILE
    layout = replace(layout, read_options=read)
    if (layout.kind == "tables") != (plan is not None):
        raise DataError(
            "--model serves only fits with the tables layout. Leave it out."
            if plan
            else "A saved fit holds neither the table of alternatives nor the pair matrices. Give the model file "
            "that names them, with --model."
        )
    return ChoiceData(
        Sample.read_like(arguments.file, layout if plan is None else plan.data.with_tables(layout))
    )


def _read_option(text: str) -> tuple[str, Any]:
    """The value is as in a model file, but text needs no quotes."""
    key, equals, value = text.partition("=")
    if not equals:
        raise SpecificationError(f"--read takes KEY=VALUE, as in --read sheet=2, not {text!r}.")
    try:
        return key.strip(), tomllib.loads(f"value = {value}")["value"]
    except (ValueError, RecursionError):
        return key.strip(), value


def _probabilities(fit: Results, data: ChoiceData, arguments: argparse.Namespace) -> pd.DataFrame:
    table = fit.predict(data, conditional=arguments.conditional)
    if sample_of(data).layout.case is None:
        table.index = pd.Index(table.index + 1, name="row")
    if arguments.logsums:
        logsums = fit.logsums(data, conditional=arguments.conditional).to_numpy()
        table.insert(table.shape[1], "logsum", logsums, allow_duplicates=True)
    return table.reset_index(allow_duplicates=True)


def _shares(fit: Results, data: ChoiceData, arguments: argparse.Namespace) -> pd.DataFrame:
    shares = fit.shares(data, arguments.by, conditional=arguments.conditional)
    return shares.reset_index(allow_duplicates=True) if arguments.by else shares.to_frame().T


def _write(table: pd.DataFrame, path: Path) -> None:
    ending = path.suffix.lower()
    with replacing(path) as stream:
        if ending != ".parquet":
            _write_text(table, stream, "\t" if ending in (".tsv", ".dat") else ",", marked=True)
            return
        try:
            table.rename(columns=str).to_parquet(stream, index=False)
        except ImportError:
            raise DataError('Parquet needs the files extra: pip install "hevfast[files]".') from None
        except (TypeError, ValueError) as error:
            raise DataError(f"Parquet cannot hold this table ({error}). Write CSV.") from None


def _write_text(table: pd.DataFrame, stream: IO[bytes], delimiter: str, marked: bool) -> None:
    """If `marked`, text beyond ASCII gets the byte-order mark without which Excel garbles it."""
    table = _safe(table)
    texts = [table.columns, *(column for _, column in table.select_dtypes(exclude="number").items())]
    if marked and not all("".join(map(str, text)).isascii() for text in texts):
        stream.write(codecs.BOM_UTF8)
    table.to_csv(stream, sep=delimiter, index=False, lineterminator="\n", errors="backslashreplace")


def _safe(table: pd.DataFrame) -> pd.DataFrame:
    table = table.rename(columns=spreadsheet_text)
    for position, dtype in enumerate(table.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            table.isetitem(position, table.iloc[:, position].map(spreadsheet_text))
    return table
