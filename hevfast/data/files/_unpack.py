"""From a path to the bytes of one table: local files only, unpacked within a limit."""

from __future__ import annotations

import io
import os
import re
import zipfile
import zlib
from importlib import import_module
from pathlib import Path, PurePosixPath

from hevfast._errors import DataError, listing, suggest
from hevfast._limits import MAX_UNPACKED_BYTES

_STREAMS = {"gzip": rb"\x1f\x8b", "bz2": rb"BZh[1-9]1AY&SY", "lzma": rb"\xfd7zXZ\x00"}
_TABLE_SUFFIXES = (".csv", ".tsv", ".dat", ".gz", ".parquet", ".feather", ".xlsx", ".dta", ".sav")
_MOST_LAYERS = 3
_CHUNK_BYTES = 2**22
# Beyond this a stream is measured before it is kept, so that one past the limit cannot fill the memory first.
_UNMEASURED_BYTES = 2**29


def check_size(size: int) -> None:
    if size > MAX_UNPACKED_BYTES:
        raise DataError(
            f"It unpacks to more than the limit of {MAX_UNPACKED_BYTES:,} bytes. Split it into parts."
        )


def load(path: str, member: str | None, inherited: bool = False) -> tuple[str, bytes]:
    """The suffix and content of the innermost file. A workbook stays packed, with the suffix ".xlsx".

    An `inherited` member was named for another archive, and this file need not have it.
    """
    data, name = _read_local(path), PurePosixPath(os.path.basename(path))
    for _ in range(_MOST_LAYERS + 1):
        stream = next((module for module, magic in _STREAMS.items() if re.match(magic, data)), None)
        if stream:
            data, name = _decompress(stream, data), PurePosixPath(name.stem)
            continue
        if not data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            suffix = name.suffix.lower().replace(".xlsx", "")
        elif inner := _unzip(data, member, inherited):
            (name, data), member = inner, None
            continue
        else:
            suffix = ".xlsx"
        if member is not None and not inherited:
            raise DataError("member= applies to zip archives only. Leave it out.")
        return suffix, data
    raise DataError(f"It is packed more than {_MOST_LAYERS} times over. Unpack it first.")


def _read_local(path: str) -> bytes:
    if re.match(r"[A-Za-z][A-Za-z0-9+.-]+://", path):
        raise DataError("Only local files are read. Download it, and give the path of the copy.")
    file = Path(os.path.expanduser(path))
    try:
        return file.read_bytes()
    except FileNotFoundError:
        alike = [other.name for other in file.parent.glob("*") if other.suffix.lower() in _TABLE_SUFFIXES]
        raise DataError(
            f"There is no such file. {suggest(file.name, alike) if alike else ''}".strip()
        ) from None
    except (OSError, ValueError) as error:
        reason = "it is a folder" if os.path.isdir(file) else getattr(error, "strerror", error)
        raise DataError(f"It cannot be opened: {reason}.") from error


def _decompress(module_name: str, data: bytes) -> bytes:
    module = import_module(module_name)
    try:
        with module.open(io.BytesIO(data)) as stream:
            chunks, size = [], 0
            while chunk := stream.read(_CHUNK_BYTES):
                size += len(chunk)
                check_size(size)
                if size <= _UNMEASURED_BYTES:
                    chunks.append(chunk)
            if size <= _UNMEASURED_BYTES:
                return b"".join(chunks)
            chunks.clear()
            stream.seek(0)
            return stream.read(size)
    except (OSError, EOFError, zlib.error, getattr(module, "LZMAError", OSError)) as error:
        raise DataError(f"It is damaged or cut short ({error}). Get a new copy.") from error


def _unzip(data: bytes, member: str | None, inherited: bool) -> tuple[PurePosixPath, bytes] | None:
    """The wanted member's name and content, or None if the archive is a workbook."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            names = archive.namelist()
            # zipfile never yields more than the declared size, so that size can be trusted.
            if "[Content_Types].xml" in names:
                check_size(sum(info.file_size for info in archive.infolist()))
                return None
            if "mimetype" in names and "content.xml" in names:
                raise DataError("It is an OpenDocument file. Save it as .xlsx or CSV.")
            if inherited and not any(f"/{name}".endswith(f"/{member}") for name in names):
                member = None
            info = archive.getinfo(_choose_member(names, member))
            check_size(info.file_size)
            if info.flag_bits & 1:
                raise DataError("The archive needs a password. Unpack it first.")
            return PurePosixPath(info.filename), archive.read(info)
    except (DataError, MemoryError):
        raise
    except Exception as error:  # Each compression method has errors of its own.
        raise DataError(
            f"The archive is damaged or of an unusual kind ({error}). Unpack it first."
        ) from error


def _choose_member(names: list[str], member: str | None) -> str:
    files = [name for name in names if not re.search(r"/$|^__MACOSX/|(^|/)\.[^/]*$", name)]
    if member is not None:
        found = [name for name in files if name == member] or [
            name for name in files if name.endswith(f"/{member}")
        ]
        if not found:
            raise DataError(f"The archive has no member {member!r}. {suggest(member, files)}")
    else:
        found = [name for name in files if name.lower().endswith(_TABLE_SUFFIXES)] or files
    if not found:
        raise DataError("The archive is empty.")
    if len(found) > 1:
        raise DataError(f"The archive holds {listing(found)}. Choose one, as in member={found[0]!r}.")
    return found[0]
