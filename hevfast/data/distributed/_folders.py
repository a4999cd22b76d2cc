"""The files that a path, folder, pattern, list or Delta table stands for, among the others that writers leave."""

from __future__ import annotations

import glob
import json
import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote, urlsplit
from urllib.request import url2pathname

from hevfast._errors import DataError, HevfastError, listing
from hevfast.data.io._binary import library_errors

_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"
_WILDCARD = re.compile(r"[*?[]")
# What writers, operating systems and people keep beside data, and which holds none.
_SIDE_FILE = re.compile(
    r"_SUCCESS|_(common_)?metadata|_(started|committed)_.*|\._.*|\.DS_Store|Thumbs\.db|Icon\r|.*_\$folder\$"
    r"|(README|LICEN[CS]E|CHANGELOG)(\.txt)?|.*:Zone\.Identifier"
    r"|.*\.(crc|md5|sha\d+|ini|lock|md|rst|pdf|docx?|html|png|jpe?g|py|r|ipynb|sh|sql|ya?ml|toml)",
    re.IGNORECASE,
)
_DELTA_LOG = "_delta_log"
_SIDE_FOLDERS = {
    _DELTA_LOG,
    "_change_data",
    "_spark_metadata",
    ".hoodie",
    ".git",
    ".ipynb_checkpoints",
    "__MACOSX",
}
_TABLE_FILE = re.compile(r".*\.(parquet|parq|pq|csv|tsv|feather|arrow|orc|avro|dta|sav|xlsx?)(\..*)?", re.I)
_ICEBERG_VERSION = re.compile(r"(v[0-9]+|[0-9]+-[-0-9a-f]+)(\.gz)?\.metadata\.json")
_TRANSACTION = re.compile(r"-tid-([0-9]+)-")
_HUDI_FILE = re.compile(r"(.+)_[-0-9]+_[0-9]+\.parquet")

_HIDDEN = (
    "Hidden files were left out, and may hold data: {}. To read them, list them or rename them without the "
    "leading dot or underscore; else move them away."
)
_UNFINISHED = (
    "A job has not finished writing {}, which was left out, so the data may be incomplete. Let it finish or "
    "run it again, or else remove the folder '_temporary'."
)
_UNLOGGED = (
    "The Delta table's log does not know {}, which was left out. Add its rows with a Delta library, or move "
    "it away; VACUUM removes what old versions and failed writes left."
)
_STALE = (
    "These files were read as listed, but their table has replaced or deleted some rows: {}. "
    "Pass a Delta table's folder; else list the files that the table's own library names."
)

_DELTA_REMEDY = (
    "Read it with a Delta library and pass the frame, or export it to a new folder as plain Parquet."
)
_COMMIT = re.compile(r"(\d{20})\.json")
_CHECKPOINT = re.compile(
    r"(\d{20})\.checkpoint(?:\.\d{10}\.(\d{10})|(\.[-0-9a-fA-F]{36}))?\.(?:parquet|json)"
)
_ACTIONS = ("add", "remove", "metaData", "protocol", "sidecar")
# The features that leave plain files plain. The first two are refused where they are in use.
_READABLE_FEATURES = {
    "columnMapping",
    "deletionVectors",
    "timestampNtz",
    "typeWidening",
    "v2Checkpoint",
    "vacuumProtocolCheck",
    "variantType",
    "variantShredding",
}


class FoundFile(NamedTuple):
    """A file, and as text the values that its folders' names or its table's log give to columns.

    `declared` is the type of each column of its Delta table.
    """

    path: str
    constants: Mapping[str, str | None]
    declared: Mapping[str, Any]


def find_files(frame: Any, doubt: Callable[[str], None]) -> list[FoundFile]:
    """The files in order. `doubt` is told of any that is left out and may hold data, or read and may be stale."""
    is_list = isinstance(frame, list | tuple)
    names = [os.path.expanduser(os.fsdecode(item)) for item in (frame if is_list else [frame])]
    if not is_list and os.path.isfile(names[0]):
        return [FoundFile(os.path.abspath(names[0]), {}, {})]
    search = _FolderWalk()
    found: dict[str, FoundFile] = {}
    for file in (file for name in names for file in search.expand(name)):
        if (twin := found.setdefault(os.path.realpath(file.path), file)) is not file:
            also = "" if twin.path == file.path else f", once as {twin.path!r}"
            raise DataError(f"The file {file.path!r} is named twice{also}. List it once.")
    for sentence, paths in search.doubts.items():
        doubt(sentence.format(listing(paths, 3)))
    if not found:
        hidden = [path for paths in search.doubts.values() for path in paths]
        left_out = f" Hidden, unfinished or unlogged files are left out: {listing(hidden, 3)}." * bool(hidden)
        raise DataError(f"There are no rows in {listing(names, 3)}.{left_out}")
    return list(found.values())


def names_several_files(frame: Any) -> bool:
    """Whether this is a folder, a pattern or a list of paths."""
    if isinstance(frame, list | tuple):
        return bool(frame) and all(isinstance(item, str | os.PathLike) for item in frame)
    if not isinstance(frame, str | os.PathLike):
        return False
    path = os.path.expanduser(os.fsdecode(frame))
    is_pattern = "://" not in path and not os.path.exists(path) and bool(_WILDCARD.search(path))
    if is_pattern or not os.path.isdir(path):
        return is_pattern
    return os.path.isdir(os.path.join(path, _DELTA_LOG)) or any(map(is_parquet, _walk(path)))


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


class _FolderWalk:
    """Remembers each table that it has met, and by sentence the files that are in doubt."""

    def __init__(self) -> None:
        self.doubts: dict[str, list[str]] = defaultdict(list)
        self._table, self._root = cache(_read_delta), cache(self._find_root)
        self._objection, self._removed = cache(_objection), cache(_databricks_removed)

    def _find_root(self, folder: str) -> tuple[str, str] | None:
        """The kind and the folder of the table that a folder lies in."""
        kind, parent = _table_kind(folder), os.path.dirname(folder)
        if kind is not None:
            return kind, folder
        return None if parent == folder else self._root(parent)

    def expand(self, name: str) -> Iterator[FoundFile]:
        if os.path.isfile(name):
            yield self._listed(os.path.abspath(name))
            return
        is_folder = os.path.exists(name)
        matches = [name] if is_folder else glob.glob(name, recursive=True)
        if not matches:
            raise DataError(
                f"No file matches {name!r}. Check the path; the current folder is {os.getcwd()!r}."
            )
        top = os.path.abspath(name if is_folder else os.path.dirname(_WILDCARD.split(name)[0]))
        # Each file, and whether it is hidden within a folder that matched.
        paths: dict[str, bool] = {}
        for match in map(os.path.abspath, matches):
            for path in _walk(match) if os.path.isdir(match) else [match]:
                within = Path(path).relative_to(match).parts
                paths[path] = paths.get(path, True) and any(map(_is_hidden, within))
        roots = {self._root(folder) for folder in {top, *map(os.path.dirname, paths)}}
        for kind, root in sorted(filter(None, roots)):
            if kind == "Delta":
                paths |= self._elsewhere(root, top, is_folder)
        for path in sorted(paths, key=_natural_key):
            if file := self._judged(path, top, paths[path], roots):
                yield file

    def _elsewhere(self, root: str, top: str, is_folder: bool) -> dict[str, bool]:
        """The files that a table borrows from another's folder, if all of it is wanted. None may be gone."""
        is_whole = is_folder and Path(root).is_relative_to(top)
        wanted = [path for path in self._table(root).files if is_whole or Path(path).is_relative_to(top)]
        if gone := [path for path in wanted if not os.path.isfile(path)]:
            raise DataError(f"The Delta table {root!r} has lost {listing(gone, 3)}. Copy it again, whole.")
        return dict.fromkeys(wanted if is_whole else (), False)

    def _judged(
        self, path: str, top: str, hidden: bool, roots: Iterable[tuple[str, str] | None]
    ) -> FoundFile | None:
        for kind, root in filter(None, roots):
            if kind == "Delta" and path in self._table(root).files:
                return _delta_file(path, root, self._table(root))
        *folders, name = Path(path).relative_to(top).parts
        is_side_file = _SIDE_FILE.fullmatch(name) and (name.endswith("_metadata") or not is_parquet(path))
        if is_side_file or _SIDE_FOLDERS.intersection(folders):
            return None
        kind, root = self._root(os.path.dirname(path)) or ("", "")
        if kind not in ("", "Delta") and (objection := self._objection(kind, root)):
            raise DataError(objection)
        if kind == "Iceberg" and Path(path).is_relative_to(Path(root, "metadata")):
            return None
        is_empty = os.path.isfile(path) and not os.path.getsize(path)
        if hidden or "_temporary" in folders or kind == "Delta" or is_empty:
            if not (_TABLE_FILE.fullmatch(name) or is_parquet(path)):
                return None
            if kind == "Delta":
                if path not in self._table(root).superseded:
                    self.doubts[_UNLOGGED].append(path)
                return None
            if hidden or "_temporary" in folders:
                self.doubts[_UNFINISHED if "_temporary" in folders else _HIDDEN].append(path)
                return None
        if (writer := _TRANSACTION.search(name)) and not self._is_committed(path, writer[1]):
            raise DataError(
                f"By the _started and _committed files beside it, {path!r} was replaced or never finished. "
                "Run VACUUM on the folder in Databricks, or list the current files."
            )
        pairs = (folder.partition("=") for folder in folders)
        named = {unquote(key): unquote(value) for key, sign, value in pairs if sign and key}
        return FoundFile(path, {key: None if x in ("", _NO_VALUE) else x for key, x in named.items()}, {})

    def _is_committed(self, path: str, transaction: str) -> bool:
        folder, name = os.path.split(path)
        started, ended = (
            Path(folder, f"_{stage}_{transaction}").exists() for stage in ("started", "committed")
        )
        return (ended or not started) and name not in self._removed(folder)

    def _listed(self, path: str) -> FoundFile:
        """A file that the user named is read, for it may be of an earlier version that they want."""
        kind, root = self._root(os.path.dirname(path)) or ("", "")
        if kind == "Delta" and path in self._table(root).files:
            return _delta_file(path, root, self._table(root))
        if kind == "Delta" or (kind and self._objection(kind, root)):
            self.doubts[_STALE].append(path)
        return FoundFile(path, {}, {})


def _walk(folder: str) -> Iterator[str]:
    def refuse(error: OSError) -> None:
        if not any(map(_is_hidden, Path(error.filename).relative_to(folder).parts)):
            raise DataError(
                f"Cannot look into {error.filename!r} ({error.strerror}), which may hold data. "
                "Make it readable, or leave it out with a pattern."
            ) from error

    for parent, folders, names in os.walk(folder, onerror=refuse, followlinks=True):
        above = Path(os.path.realpath(parent))
        # A link back up the tree leads to nothing new, and never ends.
        folders[:] = [
            name
            for name in folders
            if name not in _SIDE_FOLDERS and not above.is_relative_to(os.path.realpath(Path(parent, name)))
        ]
        yield from (os.path.join(parent, name) for name in names)


def _is_hidden(name: str) -> bool:
    """Writers mark their own records with a leading dot or underscore."""
    return name[0] in "._" and ("=" not in name or name[0] == ".")


def _natural_key(path: str) -> list[Any]:
    """Puts part.9 before part.10."""
    return [int(piece) if i % 2 else piece for i, piece in enumerate(re.split(r"([0-9]+)", path))]


def _databricks_removed(folder: str) -> set[str]:
    """The files that later writes to a Databricks folder have removed, in name only."""
    names: set[str] = set()
    for record in Path(folder).glob("_committed_*"):
        with suppress(OSError, ValueError, AttributeError):
            names.update(json.loads(record.read_bytes()).get("removed", ()))
    return names


def _table_kind(folder: str) -> str | None:
    for kind, mark in (("Delta", _DELTA_LOG), ("Hudi", ".hoodie"), ("Spark streaming", "_spark_metadata")):
        if os.path.isdir(os.path.join(folder, mark)):
            return kind
    return "Iceberg" if _iceberg_versions(folder) else None


def _iceberg_versions(root: str) -> list[str]:
    paths = glob.glob(os.path.join(glob.escape(root), "metadata", "*.metadata.json*"))
    return sorted(
        (path for path in paths if _ICEBERG_VERSION.match(os.path.basename(path))), key=_natural_key
    )


def _objection(kind: str, root: str) -> str | None:
    """Why a table whose log is not read cannot be taken for plain files; None if they are all of it."""
    paths = list(_walk(root))
    stored = [path for path in paths if path.endswith(".parquet") and not _is_hidden(os.path.basename(path))]
    try:
        if _IS_PLAIN[kind](root, paths, stored):
            return None
    except (OSError, ValueError, LookupError, TypeError, AttributeError, StopIteration):
        pass
    return (
        f"{root!r} is a table in {kind} format, whose files may hold rows that were replaced, deleted or never "
        "committed. Read it with its own library and pass the frame, or export it to a new folder as plain "
        "Parquet."
    )


def _iceberg_is_plain(root: str, paths: Sequence[str], stored: Sequence[str]) -> bool:
    table = json.loads(Path(_iceberg_versions(root)[-1]).read_bytes())
    current = next(one for one in table["snapshots"] if one["snapshot-id"] == table["current-snapshot-id"])
    counts = [int(current["summary"][f"total-{what}-files"]) for what in ("data", "delete")]
    # Files keep the names that their columns had when they were written.
    names = {(field["id"], field["name"]) for schema in table["schemas"] for field in schema["fields"]}
    same_names = len(names) == len(dict(names)) == len({name for _, name in names})
    return counts == [len(stored), 0] and same_names


def _hudi_is_plain(root: str, paths: Sequence[str], stored: Sequence[str]) -> bool:
    timeline = [path.name for path in Path(root, ".hoodie").glob("**/[0-9]*") if "metadata" not in path.parts]
    committed = {re.split("[_.]", name)[0] for name in timeline if name.endswith("commit")}
    if any("replacecommit" in name for name in timeline) or any(".log." in Path(x).name for x in paths):
        return False
    groups = {(os.path.dirname(path), *_HUDI_FILE.findall(os.path.basename(path))) for path in stored}
    return len(groups) == len(stored) and all(Path(x).stem.rpartition("_")[2] in committed for x in stored)


def _stream_is_plain(root: str, paths: Sequence[str], stored: Sequence[str]) -> bool:
    batches = Path(root, "_spark_metadata").glob("[0-9]*")
    entries = (json.loads(line) for batch in batches for line in batch.read_bytes().splitlines()[1:])
    logged = {unquote(entry["path"]).rpartition("/")[2] for entry in entries}
    return logged.issuperset(map(os.path.basename, stored))


_IS_PLAIN = {"Iceberg": _iceberg_is_plain, "Hudi": _hudi_is_plain, "Spark streaming": _stream_is_plain}


@dataclass(frozen=True)
class _DeltaTable:
    """The latest version of a Delta table.

    Attributes
    ----------
    files
        By path, the values of the partition columns, as text.
    with_deletions
        Those of the files from which a deletion vector removes rows.
    superseded
        The files that the log still knows to have been removed.
    types
        Delta's name for the type of each column.
    """

    files: Mapping[str, Mapping[str, str | None]]
    with_deletions: frozenset[str]
    superseded: frozenset[str]
    types: Mapping[str, Any]


def _delta_file(path: str, root: str, table: _DeltaTable) -> FoundFile:
    if path in table.with_deletions:
        raise DataError(
            f"The Delta table {root!r} uses deletion vectors, so {path!r} still holds deleted rows. {_DELTA_REMEDY}"
        )
    return FoundFile(path, {name: value or None for name, value in table.files[path].items()}, table.types)


def _read_delta(root: str) -> _DeltaTable:
    try:
        return _replay_log(root)
    except HevfastError as error:
        raise DataError(f"Cannot read the Delta table {root!r}. {error}") from error.__cause__
    except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
        raise DataError(
            f"The log of the Delta table {root!r} is damaged ({error!r}). {_DELTA_REMEDY}"
        ) from error


def _replay_log(root: str) -> _DeltaTable:
    live: dict[str, Any] = {}
    removed: set[str] = set()
    latest: dict[str, Any] = {"metaData": {}, "protocol": {}}
    for step in _log_steps(os.path.join(root, _DELTA_LOG)):
        actions = [action for path in step for action in _log_actions(path)]
        # A step has no order within it, and may remove a file only to add it again.
        for path in (_logged_path(root, body["path"]) for kind, body in actions if kind == "remove"):
            live.pop(path, None)
            removed.add(path)
        live |= {_logged_path(root, body["path"]): body for kind, body in actions if kind == "add"}
        latest |= {kind: body for kind, body in actions if kind in latest}
    _check_features(latest["protocol"], dict(latest["metaData"].get("configuration") or {}))
    if remote := [path for path in live if not os.path.isabs(path)]:
        raise DataError(
            f"Its rows are in {listing(remote, 1)}, and only local files are read. {_DELTA_REMEDY}"
        )
    fields = json.loads(latest["metaData"].get("schemaString") or "{}").get("fields", ())
    return _DeltaTable(
        {path: dict(body.get("partitionValues") or {}) for path, body in live.items()},
        frozenset(
            path for path, body in live.items() if (body.get("deletionVector") or {}).get("storageType")
        ),
        frozenset(removed - live.keys()),
        {field["name"]: field["type"] for field in fields},
    )


def _log_steps(log: str) -> list[list[str]]:
    """The files of the last whole checkpoint, and of each commit after it."""
    commits: dict[int, str] = {}
    checkpoints: dict[tuple[int, int, str], list[str]] = defaultdict(list)
    for name in sorted(os.listdir(log)):
        if match := _COMMIT.fullmatch(name):
            commits[int(match[1])] = os.path.join(log, name)
        elif match := _CHECKPOINT.fullmatch(name):
            checkpoints[int(match[1]), int(match[2] or 1), match[3] or ""].append(os.path.join(log, name))
    if not commits and not checkpoints:
        raise DataError(
            f"Its log is empty. If the folder holds plain Parquet, remove {_DELTA_LOG!r} from it."
        )
    version = max([*commits, *(key[0] for key in checkpoints)])
    start = max((key for key, paths in checkpoints.items() if len(paths) == key[1]), default=None)
    later = range(start[0] + 1 if start else 0, version + 1)
    if (gap := next((number for number in later if number not in commits), None)) is not None:
        raise DataError(f"Its log lacks version {gap}. Copy the table again, with all of {_DELTA_LOG!r}.")
    return ([checkpoints[start]] if start else []) + [[commits[number]] for number in later]


def _log_actions(path: str) -> Iterator[tuple[str, Any]]:
    if path.endswith(".json"):
        with open(path, encoding="utf-8") as file:
            records = [json.loads(line) for line in file if line.strip()]
    else:
        with library_errors("Parquet"):
            from pyarrow import parquet

            with parquet.ParquetFile(path) as reader:
                # The statistics of each file are most of a checkpoint.
                wanted = [name for name in _ACTIONS if name != "add"]
                wanted += ["add.path", "add.partitionValues", "add.deletionVector"]
                records = reader.read(wanted).to_pylist()
    for kind, body in ((kind, record.get(kind)) for record in records for kind in _ACTIONS):
        if body and kind == "sidecar":
            yield from _log_actions(
                _logged_path(os.path.join(os.path.dirname(path), "_sidecars"), body["path"])
            )
        elif body:
            yield kind, body


def _logged_path(root: str, address: str) -> str:
    """The path of a file that the log names. The address of one that is not local stays as it is."""
    parts = urlsplit(address)
    if parts.scheme == "file":
        return os.path.normpath(url2pathname(parts.path))
    if parts.scheme and parts.netloc:
        return address
    return os.path.normpath(os.path.join(root, unquote(address)))


def _check_features(protocol: Mapping[str, Any], settings: Mapping[str, str]) -> None:
    if (needed := protocol.get("minReaderVersion", 1)) > 3:
        raise DataError(
            f"It needs version {needed} of the reader protocol, and 3 is supported. {_DELTA_REMEDY}"
        )
    features = protocol.get("readerFeatures") or ()
    if unknown := [name for name in features if name.removesuffix("-preview") not in _READABLE_FEATURES]:
        raise DataError(f"It uses the feature {listing(unknown)}, which is not supported. {_DELTA_REMEDY}")
    if settings.get("delta.columnMapping.mode", "none").lower() != "none":
        raise DataError(
            f"It uses column mapping, so its files do not hold its columns' names. {_DELTA_REMEDY}"
        )
