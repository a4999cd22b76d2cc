"""What the footers and the folders of some Parquet files say, and the one type in which each column is read."""

from __future__ import annotations

import os
import re
import zlib
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hevfast._errors import DataError, listing
from hevfast.data._source import find_name
from hevfast.data.files._cells import CANONICAL_INTEGER
from hevfast.data.files._libraries import reading
from hevfast.data.large._folders import Found, is_parquet

# As writers print a float. A leading zero, or 1e5, may as well be a code.
_FLOAT = re.compile(r"-?((0|[1-9][0-9]{0,14})(\.[0-9]+([eE][-+]?[0-9]+)?|[eE][-+][0-9]+)?|inf|Infinity)")
_NO_NUMBER = {"nan", "NaN", "NULL", "null", "None", "NA", "<NA>"}
_TEXT = {"string", "large_string"}
_STAMPED_BYTES = 1 << 15
_TRUTHS = {"true": True, "false": False}


@dataclass(frozen=True)
class ParquetFile:
    """
    Attributes
    ----------
    stamp
        What shows that it has changed.
    types
        The Arrow type of each column, in which all the files are read.
    constants, ranges
        The columns that are not stored: from folders named `column=value` or a table's log, and from a pandas
        range index. A column that has no value in this file is the constant None.
    """

    path: str
    stamp: tuple[int, ...]
    group_sizes: tuple[int, ...]
    types: Mapping[str, Any]
    constants: Mapping[str, Any]
    ranges: Mapping[str, range]

    @contextmanager
    def open(self, as_dictionary: list[str] | None) -> Iterator[Any]:
        from pyarrow import parquet

        with _reading(self.path):
            self._check_unchanged()
            options = {"read_dictionary": as_dictionary, "buffer_size": 1 << 20, "pre_buffer": False}
            try:
                with parquet.ParquetFile(self.path, **options) as reader:
                    yield reader
            finally:
                self._check_unchanged()

    def _check_unchanged(self) -> None:
        if not os.path.exists(self.path) or _stamp(self.path) != self.stamp:
            raise DataError("It has changed or gone since the data was built. Build the data again.")

    def implied(self, name: str, group: int, start: int, stop: int) -> Any:
        """Some rows of a row group, in a column that is not stored; else None."""
        import pyarrow as pa

        if name in self.constants and self.constants[name] is None:
            return pa.nulls(stop - start, self.types[name])
        if name in self.constants:
            return pa.repeat(pa.scalar(self.constants[name]), stop - start)
        if name not in self.ranges:
            return None
        before = sum(self.group_sizes[:group])
        numbers = self.ranges[name][before + start : before + stop]
        return pa.array(np.arange(numbers.start, numbers.stop, numbers.step))


def parquet_files(
    found: Sequence[Found], labels: Collection[str], text: Collection[str]
) -> tuple[list[ParquetFile], dict[str, str]]:
    """The files that have rows, with the types that they share; and why each other column cannot be used.

    In the names of folders, the columns in `text` stay text, and those in `labels` have no word for missing.
    """
    described = [
        _describe(one, constants) for one, constants in zip(found, _typed(found, labels, text), strict=True)
    ]
    files = [file for file, _ in described if any(file.group_sizes)]
    if not files:
        raise DataError(f"There are no rows in {listing((one.path for one in found), 3)}.")
    faults = {name: why for file, own in described if any(file.group_sizes) for name, why in own.items()}
    types: dict[str, Any] = {}
    for name in dict.fromkeys(name for file in files for name in file.types):
        try:
            types[name] = _common_type(name, files)
        except DataError as error:
            types[name], faults[name] = None, str(error)
    return [replace(file, types=types) for file in files], faults


def _typed(found: Sequence[Found], labels: Collection[str], text: Collection[str]) -> list[dict[str, Any]]:
    """The values in folder names, each column's by one rule for all files."""
    cells: dict[str, set[str]] = {}
    for name, cell in (pair for one in found for pair in one.constants.items()):
        cells.setdefault(name, set()).update(() if cell is None else [cell])
    declared = {name: kind for one in found for name, kind in one.declared.items()}
    ids, words = ({find_name(name, cells, loose=True) for name in names} for names in (labels, text))
    meanings = {
        name: {} if name in words else _meanings(spellings, declared.get(name), name in ids)
        for name, spellings in cells.items()
    }
    return [{name: meanings[name].get(cell, cell) for name, cell in one.constants.items()} for one in found]


def _meanings(cells: set[str], declared: Any, are_labels: bool) -> dict[Any, Any]:
    """The number or truth that each cell spells, if that is sure and keeps them apart. Else they are text."""
    if declared in ("string", "binary", "date", "timestamp", "timestamp_ntz"):
        return {}
    present = cells if are_labels else cells - _NO_NUMBER
    values: dict[str, Any] = {}
    if all(CANONICAL_INTEGER.fullmatch(cell) and abs(int(cell)) < 2**63 for cell in present):
        values = {cell: int(cell) for cell in present}
    elif all(map(_FLOAT.fullmatch, present)):
        values = {cell: float(cell) for cell in present}
        # Versions 1.1 and 1.10 differ, but writers print one number as 2 and as 2.0.
        if len(set(values.values())) < len({cell.removesuffix(".0") for cell in present}):
            values = {}
    elif not are_labels and all(cell.lower() in _TRUTHS for cell in present):
        values = {cell: _TRUTHS[cell.lower()] for cell in present}
    return dict.fromkeys(cells) | values if values else {}


def _describe(found: Found, constants: dict[str, Any]) -> tuple[ParquetFile, dict[str, str]]:
    path = found.path
    with _reading(path):
        import pyarrow as pa
        from pyarrow import parquet

        if not is_parquet(path):
            raise DataError(
                "It is not a whole Parquet file, and only those are streamed or read several at once. "
                "Leave it out, with a pattern such as '*.parquet', or convert it."
            )
        stamp = _stamp(path)
        with parquet.ParquetFile(path) as reader:
            schema, footer = reader.schema_arrow, reader.metadata
        sizes = tuple(footer.row_group(group).num_rows for group in range(footer.num_row_groups))
        faults = {
            name: f"{path!r} has more than one column named {name!r}. Rename or remove the others."
            for name, count in Counter(schema.names).items()
            if count > 1
        }
        types = {field.name: field.type for field in schema if not field.name.startswith("__index_level_")}
        ranges = {
            str(index["name"]): range(index["start"], index["stop"], index["step"])
            for index in (schema.pandas_metadata or {}).get("index_columns", ())
            if isinstance(index, dict) and index["name"] not in (None, *types)
        }
        ranges = {name: numbers for name, numbers in ranges.items() if len(numbers) == sum(sizes)}
        constants = {name: value for name, value in constants.items() if name not in types}
        # A column that a Delta table gained later is missing in its earlier files.
        constants |= {name: None for name in found.declared if name not in types and name not in constants}
        types |= dict.fromkeys(ranges, pa.int64())
        types |= {name: pa.scalar(value).type for name, value in constants.items()}
        return ParquetFile(path, stamp, sizes, types, constants, ranges), faults


def _common_type(name: str, files: list[ParquetFile]) -> Any:
    """The type that holds every file's values. A file that has none is given the constant None."""
    if lacking := [file.path for file in files if name not in file.types]:
        having = next(file.path for file in files if name in file.types)
        raise DataError(
            f"Column {name!r} is in {having!r}, but not in {listing(lacking, 3)}. "
            "Write it in every file, or leave those files out."
        )
    try:
        return _unified(name, files)
    except DataError:
        # A writer has to guess the type of a column that is all missing.
        blank = [position for position, file in enumerate(files) if _is_blank(file, name)]
    for position in blank:
        files[position] = replace(files[position], constants={**files[position].constants, name: None})
    return _unified(name, [file for file in files if file.constants.get(name, 0) is not None] or files[:1])


def _unified(name: str, files: Sequence[ParquetFile]) -> Any:
    import pyarrow as pa

    def plain(kind: Any) -> Any:
        kind = kind.value_type if pa.types.is_dictionary(kind) else kind
        return pa.large_string() if pa.types.is_string_view(kind) else kind

    kinds: dict[Any, str] = {}
    for file in files:
        kinds.setdefault(file.types[name], file.path)
    if len(kinds) > 1:
        kinds.pop(pa.null(), None)
    (first, origin), *_ = kinds.items()
    if all(map(pa.types.is_dictionary, kinds)) and _TEXT.issuperset(str(plain(kind)) for kind in kinds):
        return pa.dictionary(pa.int32(), pa.string())
    common = plain(first)
    for kind, path in kinds.items():
        pair = [common, plain(kind)]
        if pair[0] != pair[1]:
            pair = [pa.int8() if one == pa.bool_() else one for one in pair]
        try:
            common = pa.unify_schemas(
                [pa.schema({name: x}) for x in pair], promote_options="permissive"
            ).types[0]
        except pa.ArrowException:
            raise DataError(
                f"Column {name!r} holds {plain(kind)} in {path!r}, but {plain(first)} in {origin!r}. "
                "Write it with one type."
            ) from None
    # Single precision would round the integers of another file.
    return pa.float64() if pa.types.is_floating(common) and len(kinds) > 1 else common


def _is_blank(file: ParquetFile, name: str) -> bool:
    """Whether the footer shows that a column has no value."""
    if name in file.constants or name in file.ranges:
        return file.constants.get(name, 0) is None
    with file.open(None) as reader:
        groups = map(reader.metadata.row_group, range(len(file.group_sizes)))
        columns = (group.column(i) for group in groups for i in range(group.num_columns))
        own = [column for column in columns if column.path_in_schema == name]
        return bool(own) and all(x.statistics and x.statistics.null_count == x.num_values for x in own)


def _stamp(path: str) -> tuple[int, ...]:
    """A copy may keep a file's size and time of change, so its last bytes count too: they describe its values."""
    with open(path, "rb") as file:
        status = os.fstat(file.fileno())
        file.seek(max(0, status.st_size - _STAMPED_BYTES))
        return status.st_size, status.st_mtime_ns, zlib.crc32(file.read())


@contextmanager
def _reading(path: str) -> Iterator[None]:
    try:
        with reading("Parquet"):
            yield
    except DataError as error:
        raise DataError(f"Cannot read {path!r}. {error}") from error.__cause__
