"""The Parquet files that a path, folder, pattern or list stands for, and what their footers say."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from hevfast._errors import DataError, listing
from hevfast.data.files._cells import CANONICAL_INTEGER
from hevfast.data.files._libraries import reading

_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"


@dataclass(frozen=True)
class ParquetFile:
    """
    Attributes
    ----------
    stamp
        Its size and time of change.
    types
        The Arrow type of each column, in which all the files are read.
    constants, ranges
        The columns that are not stored: from folders named `column=value`, and from a pandas range index.
    """

    path: str
    stamp: tuple[int, int]
    group_sizes: tuple[int, ...]
    types: Mapping[str, Any]
    constants: Mapping[str, Any]
    ranges: Mapping[str, range]

    @contextmanager
    def open(self, as_dictionary: list[str] | None) -> Iterator[Any]:
        from pyarrow import parquet

        with _reading(self.path):
            if not os.path.exists(self.path) or _stamp(self.path) != self.stamp:
                raise DataError("It has changed or gone since the data was built. Build the data again.")
            options = {"read_dictionary": as_dictionary, "buffer_size": 1 << 20, "pre_buffer": False}
            with parquet.ParquetFile(self.path, **options) as reader:
                yield reader

    def implied(self, name: str, group: int, start: int, stop: int) -> Any:
        """Some rows of a row group, in a column that is not stored; else None."""
        import pyarrow as pa

        if name in self.constants:
            return pa.repeat(pa.scalar(self.constants[name], self.types[name]), stop - start)
        if name not in self.ranges:
            return None
        before = sum(self.group_sizes[:group])
        numbers = self.ranges[name][before + start : before + stop]
        return pa.array(np.arange(numbers.start, numbers.stop, numbers.step))


def names_several_files(frame: Any) -> bool:
    """Whether this is a folder, a pattern or a list of paths."""
    if isinstance(frame, list | tuple):
        return bool(frame) and all(isinstance(item, str | os.PathLike) for item in frame)
    if not isinstance(frame, str | os.PathLike):
        return False
    path = os.path.expanduser(os.fsdecode(frame))
    is_pattern = "://" not in path and not os.path.exists(path) and bool(re.search(r"[*?[]", path))
    return is_pattern or (os.path.isdir(path) and any(map(is_parquet, _files_in(path))))


def is_parquet(path: Any) -> bool:
    if not isinstance(path, str | os.PathLike) or not os.path.isfile(path := os.path.expanduser(path)):
        return False
    try:
        with open(path, "rb") as file:
            if file.read(4) != b"PAR1":
                return False
            file.seek(-4, os.SEEK_END)
            return file.read() == b"PAR1"
    except OSError:
        return False


def parquet_files(frame: Any) -> list[ParquetFile]:
    """The files that have rows, with the types that they have in common."""
    found: dict[str, dict[str, str]] = {}
    for item in frame if isinstance(frame, list | tuple) else [frame]:
        for path, folders in _expand(os.path.expanduser(os.fsdecode(item))):
            if (path := os.path.abspath(path)) in found:
                raise DataError(f"The file {path!r} is named twice. List it once.")
            pairs = (name.partition("=") for name in folders)
            found[path] = {unquote(key): unquote(value) for key, sign, value in pairs if sign}
    files = [_describe(path, named) for path, named in zip(found, _typed(list(found.values())), strict=True)]
    files = [file for file in files if any(file.group_sizes)]
    if not files:
        raise DataError(f"There are no rows in {listing(found, 3)}.")
    types = _common_types(files)
    return [replace(file, types=types) for file in files]


def _expand(name: str) -> Iterator[tuple[str, Sequence[str]]]:
    """Files, each with the folders that lead to it from the one that was named."""
    matches = [name] if os.path.exists(name) else sorted(glob.glob(name, recursive=True), key=_natural)
    if not matches:
        raise DataError(f"No file matches {name!r}. Check the path; the current folder is {os.getcwd()!r}.")
    fixed = len(Path(name if matches == [name] else os.path.dirname(re.split(r"[*?[]", name)[0])).parts)
    for match in matches:
        for path in _files_in(match) if os.path.isdir(match) else [match]:
            yield path, Path(path).parts[fixed:-1]


def _files_in(folder: str) -> list[str]:
    """Writers mark their own records with a leading dot or underscore."""
    paths = []
    for parent, folders, names in os.walk(folder, followlinks=True):
        folders[:] = [name for name in folders if name[0] not in "._" or "=" in name]
        paths += [os.path.join(parent, name) for name in names if name[0] not in "._"]
    return sorted(paths, key=_natural)


def _natural(path: str) -> list[Any]:
    """Puts part.9 before part.10."""
    return [int(piece) if i % 2 else piece for i, piece in enumerate(re.split(r"([0-9]+)", path))]


def _typed(named: list[dict[str, str]]) -> list[dict[str, Any]]:
    """The values in folder names: whole numbers, where all of a column's are."""
    pairs = [pair for values in named for pair in values.items() if pair[1] != _NO_VALUE]
    text = {name for name, value in pairs if not CANONICAL_INTEGER.fullmatch(value) or len(value) > 18}
    return [
        {name: None if x == _NO_VALUE else x if name in text else int(x) for name, x in values.items()}
        for values in named
    ]


def _describe(path: str, constants: dict[str, Any]) -> ParquetFile:
    with _reading(path):
        import pyarrow as pa
        from pyarrow import parquet

        if not is_parquet(path):
            raise DataError(
                "It is not a whole Parquet file, and only those are streamed or read several at once. "
                "Leave it out, with a pattern such as '*.parquet', or convert it."
            )
        with parquet.ParquetFile(path) as reader:
            schema, footer = reader.schema_arrow, reader.metadata
        sizes = tuple(footer.row_group(group).num_rows for group in range(footer.num_row_groups))
        if len(set(schema.names)) < len(schema.names):
            raise DataError("Two of its columns have the same name. Rename or remove one.")
        types = {field.name: field.type for field in schema if not field.name.startswith("__index_level_")}
        ranges = {
            str(index["name"]): range(index["start"], index["stop"], index["step"])
            for index in (schema.pandas_metadata or {}).get("index_columns", ())
            if isinstance(index, dict) and index["name"] not in (None, *types)
        }
        ranges = {name: numbers for name, numbers in ranges.items() if len(numbers) == sum(sizes)}
        constants = {name: value for name, value in constants.items() if name not in types}
        types |= dict.fromkeys(ranges, pa.int64())
        types |= {name: pa.scalar(value).type for name, value in constants.items()}
        return ParquetFile(path, _stamp(path), sizes, types, constants, ranges)


def _common_types(files: list[ParquetFile]) -> dict[str, Any]:
    import pyarrow as pa

    first, types = files[0], dict(files[0].types)
    for file in files[1:]:
        if odd := sorted(file.types.keys() ^ types.keys()):
            raise DataError(
                f"Only one of {first.path!r} and {file.path!r} has {listing(odd)}. "
                "Every file needs the same columns."
            )
        for name, kind in file.types.items():
            if kind == types[name]:
                continue
            try:
                pair = [pa.schema({name: one}) for one in (types[name], kind)]
                types[name] = pa.unify_schemas(pair, promote_options="permissive").types[0]
            except pa.ArrowException:
                raise DataError(
                    f"Column {name!r} holds {kind} in {file.path!r}, but {types[name]} in the files before "
                    "it. Write it with one type."
                ) from None
    return types


def _stamp(path: str) -> tuple[int, int]:
    status = os.stat(path)
    return status.st_size, status.st_mtime_ns


@contextmanager
def _reading(path: str) -> Iterator[None]:
    try:
        with reading("Parquet"):
            yield
    except DataError as error:
        raise DataError(f"Cannot read {path!r}. {error}") from error.__cause__
