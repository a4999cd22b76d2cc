"""A Delta table's log, which says which of the files in its folder hold its rows."""

from __future__ import annotations

import json
import os
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote, urlsplit
from urllib.request import url2pathname

from hevfast._errors import DataError, HevfastError, listing
from hevfast.data.files._libraries import reading

LOG = "_delta_log"
REMEDY = "Read it with a Delta library and pass the frame, or export it to a new folder as plain Parquet."
_COMMIT = re.compile(r"(\d{20})\.json")
_CHECKPOINT = re.compile(
    r"(\d{20})\.checkpoint(?:\.\d{10}\.(\d{10})|(\.[-0-9a-fA-F]{36}))?\.(?:parquet|json)"
)
_ACTIONS = ("add", "remove", "metaData", "protocol", "sidecar")
# The features that leave plain files plain. The first two are refused where they are in use.
_READABLE = {"columnMapping", "deletionVectors", "timestampNtz", "typeWidening", "v2Checkpoint"}
_READABLE |= {"vacuumProtocolCheck", "variantType", "variantShredding"}


@dataclass(frozen=True)
class DeltaTable:
    """Its latest version.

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

    version: int
    files: Mapping[str, Mapping[str, str | None]]
    with_deletions: frozenset[str]
    superseded: frozenset[str]
    types: Mapping[str, Any]


def delta_table(root: str) -> DeltaTable:
    try:
        return _replay(root)
    except HevfastError as error:
        raise DataError(f"Cannot read the Delta table {root!r}. {error}") from error.__cause__
    except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
        raise DataError(f"The log of the Delta table {root!r} is damaged ({error!r}). {REMEDY}") from error


def _replay(root: str) -> DeltaTable:
    live: dict[str, Any] = {}
    removed: set[str] = set()
    latest: dict[str, Any] = {"metaData": {}, "protocol": {}}
    version, steps = _steps(os.path.join(root, LOG))
    for step in steps:
        actions = [action for path in step for action in _actions(path)]
        # A step has no order within it, and may remove a file only to add it again.
        for path in (_located(root, body["path"]) for kind, body in actions if kind == "remove"):
            live.pop(path, None)
            removed.add(path)
        live |= {_located(root, body["path"]): body for kind, body in actions if kind == "add"}
        latest |= {kind: body for kind, body in actions if kind in latest}
    _check_features(latest["protocol"], dict(latest["metaData"].get("configuration") or {}))
    if remote := [path for path in live if not os.path.isabs(path)]:
        raise DataError(f"Its rows are in {listing(remote, 1)}, and only local files are read. {REMEDY}")
    fields = json.loads(latest["metaData"].get("schemaString") or "{}").get("fields", ())
    return DeltaTable(
        version,
        {path: dict(body.get("partitionValues") or {}) for path, body in live.items()},
        frozenset(
            path for path, body in live.items() if (body.get("deletionVector") or {}).get("storageType")
        ),
        frozenset(removed - live.keys()),
        {field["name"]: field["type"] for field in fields},
    )


def _steps(log: str) -> tuple[int, list[list[str]]]:
    """The latest version, and the files of the last whole checkpoint and of each commit after it."""
    commits: dict[int, str] = {}
    checkpoints: dict[tuple[int, int, str], list[str]] = defaultdict(list)
    for name in sorted(os.listdir(log)):
        if match := _COMMIT.fullmatch(name):
            commits[int(match[1])] = os.path.join(log, name)
        elif match := _CHECKPOINT.fullmatch(name):
            checkpoints[int(match[1]), int(match[2] or 1), match[3] or ""].append(os.path.join(log, name))
    if not commits and not checkpoints:
        raise DataError(f"Its log is empty. If the folder holds plain Parquet, remove {LOG!r} from it.")
    version = max([*commits, *(key[0] for key in checkpoints)])
    start = max((key for key, paths in checkpoints.items() if len(paths) == key[1]), default=None)
    later = range(start[0] + 1 if start else 0, version + 1)
    if (gap := next((number for number in later if number not in commits), None)) is not None:
        raise DataError(f"Its log lacks version {gap}. Copy the table again, with all of {LOG!r}.")
    return version, ([checkpoints[start]] if start else []) + [[commits[number]] for number in later]


def _actions(path: str) -> Iterator[tuple[str, Any]]:
    if path.endswith(".json"):
        with open(path, encoding="utf-8") as file:
            records = [json.loads(line) for line in file if line.strip()]
    else:
        with reading("Parquet"):
            from pyarrow import parquet

            with parquet.ParquetFile(path) as reader:
                # The statistics of each file are most of a checkpoint.
                wanted = [name for name in _ACTIONS if name != "add"]
                wanted += ["add.path", "add.partitionValues", "add.deletionVector"]
                records = reader.read(wanted).to_pylist()
    for kind, body in ((kind, record.get(kind)) for record in records for kind in _ACTIONS):
        if body and kind == "sidecar":
            yield from _actions(_located(os.path.join(os.path.dirname(path), "_sidecars"), body["path"]))
        elif body:
            yield kind, body


def _located(root: str, address: str) -> str:
    """The path of a file that the log names. The address of one that is not local stays as it is."""
    parts = urlsplit(address)
    if parts.scheme == "file":
        return os.path.normpath(url2pathname(parts.path))
    if parts.scheme and parts.netloc:
        return address
    return os.path.normpath(os.path.join(root, unquote(address)))


def _check_features(protocol: Mapping[str, Any], settings: Mapping[str, str]) -> None:
    if (needed := protocol.get("minReaderVersion", 1)) > 3:
        raise DataError(f"It needs version {needed} of the reader protocol, and 3 is supported. {REMEDY}")
    features = protocol.get("readerFeatures") or ()
    if unknown := [name for name in features if name.removesuffix("-preview") not in _READABLE]:
        raise DataError(f"It uses the feature {listing(unknown)}, which is not supported. {REMEDY}")
    if settings.get("delta.columnMapping.mode", "none").lower() != "none":
        raise DataError(f"It uses column mapping, so its files do not hold its columns' names. {REMEDY}")
