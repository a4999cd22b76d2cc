"""A file of the passes that a fit has finished.

A fit is deterministic. So it resumes by running again from its start, with each recorded pass read instead of
computed. That rebuilds the state of any strategy (trust regions, random starts, subsamples), and ends in the
very bits of a fit that was never stopped.

Another version of hevfast takes other steps. So the file also notes the best point, and that version starts there.
"""

from __future__ import annotations

import dataclasses
import errno
import hashlib
import json
import math
import os
import struct
import time
import zlib
from collections import defaultdict, deque
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import IO, Any

import numpy as np
import pandas as pd

from hevfast import __version__
from hevfast._errors import DataError, OutOfRange, SpecificationError, warn
from hevfast._output import as_path, file_error, write_bytes
from hevfast.likelihood._objective import Objective
from hevfast.likelihood._structure import Structure, Sums
from hevfast.optimize._space import Space

FORMAT, VERSION = "hevfast.checkpoint", 1
# A record begins with its key, the length of its body, and the CRC-32 of key and body.
_HEAD = struct.Struct("<16sQI")
# Records of a log-likelihood and its parameters: the best so far, and the one that another version left.
BEST, START = b"best".ljust(16), b"start".ljust(16)
_REMEDY = "Give checkpoint another file, or delete this one to start anew."
# A kill loses nothing that was written. A power cut loses at most this many seconds more.
SYNC_SECONDS = 10.0
_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_DIFFERENCES = {
    "model": "another model",
    "restrictions": "a fit with other fixed values, bounds or equalities",
    "seed": "a fit with another seed",
    "data": "other data (other cases, choices, weights or attribute values, or rows in another order)",
}


class Checkpoint:
    """An open file, checked against the fit at hand. `space` is the one to search: a file may move its start.

    If the disk fails, the fit goes on unrecorded, and `recording` turns false.
    """

    def __init__(self, path: Any, model: Any, space: Space, seed: int, objective: Objective) -> None:
        self._path, self.parts = as_path(path, "checkpoint"), objective.parts
        held = (space.slot, np.where(space.free, 0.0, space.start), space.lower, space.upper)
        header = {
            "format": FORMAT,
            "version": VERSION,
            "written_by": __version__,
            "parameters": _names_digest(space.structure.names),
            "model": digest(model),
            "restrictions": digest(held),
            "seed": seed,
            "data": digest((space.structure.names, list(objective.parts.map(digest)))),
        } | ({"integration": "adaptive"} if _is_adaptive(space.structure) else {})
        self._recorded: dict[bytes, deque[tuple[int, int]]] = defaultdict(deque)
        self._synced = time.monotonic()
        self._file: IO[bytes] | None = None
        self.recording = True
        try:
            best, start = self._open(header, objective)
        except OSError as error:
            raise file_error("use the checkpoint", self._path, error) from None
        self._highest = -np.inf if best is None else best[0]
        self.space = space
        if start is not None:
            x = np.where(space.free, start[1:], space.start)
            self.space = dataclasses.replace(space, start=x, given=np.ones(len(x), bool))

    def close(self) -> None:
        if self._file is not None:
            try:
                self._file.close()
            except OSError as error:  # a network file system may report a failed write only now
                self._give_up(error)

    def sums(self, objective: Objective, x: np.ndarray, order: int, subsampling: int) -> Sums:
        """`objective(x, order, subsampling)`, from the file if an earlier run got that far."""
        if objective.parts is not self.parts:
            return objective(x, order, subsampling)
        key = _key(objective, x, order, subsampling)
        if (values := self._replay(key)) is not None:
            n = len(x)
            return Sums(
                float(values[0]),
                values[1 : 1 + n] if order > 0 else None,
                values[1 + n :].reshape(n, n) if order > 1 else None,
            )
        sums = objective(x, order, subsampling)
        records = _record(key, *sums[: order + 1])
        is_model = type(objective.structure) is type(self.space.structure)
        if subsampling == 1 and is_model and sums.value > self._highest:
            self._highest, records = sums.value, _record(BEST, sums.value, x) + records
        self._append(records)
        return sums

    def _open(
        self, header: dict[str, Any], objective: Objective
    ) -> tuple[np.ndarray | None, np.ndarray | None]:
        """Returns the file's records `BEST` and `START`."""
        if not self._path.exists() or (self._path.is_file() and not self._path.stat().st_size):
            try:
                write_bytes(self._path, _first_line(header))
            except OSError as error:
                if error.errno not in _FULL:  # a wrong name is best mended before the fit
                    raise file_error("write", self._path, error) from None
                self._give_up(error)
                return None, None
        if not self._path.is_file():
            raise DataError(f"checkpoint must name a file, and {str(self._path)!r} is not one.")
        with self._path.open("rb") as stream:
            found = self._header(stream.readline(4096))
            if is_own := found.get("written_by") == __version__:
                self._check(found, header)
            end = self._index(stream)
            best, start = self._last(stream, BEST), self._last(stream, START)
        if not is_own:
            self._inherit(found, header, best, objective)
            start = best
        try:
            if is_own:
                os.truncate(self._path, end)
            else:
                kept = b"" if best is None else _record(START, best) + _record(BEST, best)
                write_bytes(self._path, _first_line(header) + kept)
            self._file = self._path.open("a+b", buffering=0)
        except OSError as error:
            self._give_up(error)
            self._file = self._path.open("rb")
        return best, start

    def _replay(self, key: bytes) -> np.ndarray | None:
        if self._file is not None and self._recorded.get(key):
            with suppress(OSError):  # the pass can be computed instead
                return _read(self._file, *self._recorded[key].popleft())
        return None

    def _header(self, line: bytes) -> dict[str, Any]:
        try:
            found = json.loads(line)
        except (ValueError, RecursionError):
            found = None
        name = repr(str(self._path))
        if not isinstance(found, dict) or found.get("format") != FORMAT or not line.endswith(b"\n"):
            raise DataError(f"{name} is not a checkpoint, or is damaged, and was left as it is. {_REMEDY}")
        if found.get("version") != VERSION:
            raise DataError(f"The checkpoint {name} is damaged, or needs a newer hevfast. {_REMEDY}")
        return found

    def _inherit(
        self, found: dict[str, Any], header: dict[str, Any], best: np.ndarray | None, objective: Objective
    ) -> None:
        """Take over another version's file. Its digests mean nothing here, so the likelihood itself must agree."""
        name = repr(str(self._path))
        if found.get("parameters") != header["parameters"]:
            raise SpecificationError(f"The checkpoint {name} comes from another model. {_REMEDY}")
        if best is not None and not _has_value(objective, best[1:], best[0]):
            raise DataError(f"The checkpoint {name} comes from another model, seed or data. {_REMEDY}")
        warn(
            f"The checkpoint {name} comes from hevfast {found.get('written_by')!r}. "
            + (
                "It holds no pass over all the data, so the fit starts anew."
                if best is None
                else "The fit goes on from its best point, and tries no other start."
            )
        )
        self._recorded.clear()

    def _last(self, stream: IO[bytes], key: bytes) -> np.ndarray | None:
        places = self._recorded.pop(key, None)
        return _read(stream, *places[-1]) if places else None

    def _check(self, found: dict[str, Any], header: dict[str, Any]) -> None:
        for key, difference in _DIFFERENCES.items():
            # Other levels or alternatives change the restrictions' shape too, and the data is the cause.
            if found.get(key) != header[key] and (
                key != "restrictions" or found.get("data") == header["data"]
            ):
                error = DataError if key == "data" else SpecificationError
                raise error(f"The checkpoint {str(self._path)!r} comes from {difference}. {_REMEDY}")

    def _index(self, stream: IO[bytes]) -> int:
        """Note where each record lies, and return the end of the last sound one. A kill may have torn the next."""
        end, size = stream.tell(), os.fstat(stream.fileno()).st_size
        while end + _HEAD.size <= size:
            key, length, crc = _HEAD.unpack(stream.read(_HEAD.size))
            body = end + _HEAD.size
            if body + length > size or zlib.crc32(stream.read(length), zlib.crc32(key)) != crc:
                break
            self._recorded[key].append((body, length))
            end = body + length
        return end

    def _append(self, records: bytes) -> None:
        """A failure may tear the last record, as a kill does."""
        if self._file is None or not self.recording:
            return
        try:
            rest = memoryview(records)
            while rest:
                rest = rest[self._file.write(rest) :]
            if time.monotonic() - self._synced > SYNC_SECONDS:
                os.fsync(self._file.fileno())
                self._synced = time.monotonic()
            if not os.fstat(self._file.fileno()).st_nlink:
                self._path.stat()  # writing to a deleted file raises nothing
        except OSError as error:
            self._give_up(error)

    def _give_up(self, error: OSError) -> None:
        if self.recording:
            self.recording = False
            kept = "The file resumes from the passes before this one" if os.path.isfile(self._path) else ""
            warn(
                f"{file_error('write the checkpoint', self._path, error)} The fit goes on without recording. "
                f"{kept or 'If it is stopped, it must start anew'}. Free some space, or name another folder."
            )


def has_plain_draws(path: Any) -> bool:
    """Whether a file is a checkpoint, and none of a fit on adaptive draws."""
    header = _peek(path)
    return header.get("format") == FORMAT and "integration" not in header


def has_parameters(path: Any, names: Sequence[str]) -> bool:
    """Whether a file is the checkpoint of a model with these parameters. `Checkpoint` reports any fault in it."""
    return _peek(path).get("parameters") == _names_digest(names)


def _peek(path: Any) -> dict[str, Any]:
    file = as_path(path, "checkpoint")
    with suppress(OSError, RecursionError, ValueError):
        if file.is_file():
            with file.open("rb") as stream:
                return header if isinstance(header := json.loads(stream.readline(4096)), dict) else {}
    return {}


def _is_adaptive(structure: Structure) -> bool:
    return structure.plan is not None and structure.plan.is_adaptive


def _names_digest(names: Sequence[str]) -> str:
    return hashlib.sha256(json.dumps(list(names)).encode()).hexdigest()


def _first_line(header: dict[str, Any]) -> bytes:
    return json.dumps(header).encode() + b"\n"


def _record(key: bytes, *numbers: Any) -> bytes:
    body = b"".join(np.asarray(part, "<f8").tobytes() for part in numbers)
    return _HEAD.pack(key, len(body), zlib.crc32(body, zlib.crc32(key))) + body


def _read(stream: IO[bytes], offset: int, length: int) -> np.ndarray:
    stream.seek(offset)
    body = stream.read(length)
    if len(body) < length:
        raise OSError("the file was cut short")
    return np.frombuffer(body, "<f8").astype(float)


def _has_value(objective: Objective, x: np.ndarray, value: float) -> bool:
    """The recorded pass may have had other adaptive draws."""
    try:
        return math.isclose(
            objective(x, 0).value, value, rel_tol=1e-2 if objective.structure.drifts else 1e-8
        )
    except OutOfRange:
        return False


def _key(objective: Objective, x: np.ndarray, order: int, subsampling: int) -> bytes:
    """The last 16 bits of x play no part: another processor's linear algebra rounds steps otherwise.

    Points that share a key are read back in the order in which they were written.
    """
    rounded = (np.ascontiguousarray(x, float).view(np.uint64) + np.uint64(1 << 15)) >> np.uint64(16)
    # A strategy views the data through several structures, and some differ in one switch, as EM's does.
    structure = objective.structure
    switches = sorted(item for item in vars(structure).items() if isinstance(item[1], int | float | str))
    view = f"{type(structure).__name__} {switches}{structure.rule} {order} {subsampling}"
    return hashlib.sha256(view.encode() + rounded.tobytes()).digest()[:16]


def digest(value: Any) -> str:
    """A hash of a model, or of packed data: of every number in it, but not of the labels of cases."""
    state = hashlib.sha256()
    _feed(state, value)
    return state.hexdigest()


def _feed(state: Any, value: Any) -> None:
    if hasattr(value, "arguments"):  # a model's specification
        _feed(state, (value.name, value.arguments()))
    elif dataclasses.is_dataclass(value):
        _feed(state, [getattr(value, field.name) for field in dataclasses.fields(value) if field.compare])
    elif isinstance(value, Mapping):
        _feed(state, list(value.items()))
    elif isinstance(value, list | tuple):
        state.update(f"[{len(value)}".encode())
        for item in value:
            _feed(state, item)
    elif isinstance(value, np.ndarray) and value.dtype.names:  # the padding between fields holds anything
        _feed(state, [value[name] for name in value.dtype.names])
    elif isinstance(value, np.ndarray):
        state.update(f"{value.dtype}{value.shape}".encode())
        flat = np.ascontiguousarray(value).reshape(-1).view(np.uint8)
        for start in range(0, len(flat), 1 << 24):  # in pieces, so that Ctrl-C is heard
            state.update(flat[start : start + (1 << 24)])
    elif not isinstance(value, pd.Index):
        state.update(f"{value!r},".encode())
