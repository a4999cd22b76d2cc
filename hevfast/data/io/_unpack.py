"""From a path to the bytes of one table: local files only, unpacked within a limit, with text as UTF-8."""

from __future__ import annotations

import codecs
import io
import os
import re
import zipfile
import zlib
from collections.abc import Callable
from importlib import import_module
from pathlib import Path, PurePosixPath

import numpy as np

from hevfast._errors import DataError, listing, suggest
from hevfast._limits import MAX_UNPACKED_BYTES
from hevfast.data.io._blocks import BLOCK_BYTES

_COMPRESSIONS = {"gzip": rb"\x1f\x8b", "bz2": rb"BZh[1-9]1AY&SY", "lzma": rb"\xfd7zXZ\x00"}
_TABLE_SUFFIXES = (".csv", ".tsv", ".dat", ".gz", ".parquet", ".feather", ".xlsx", ".dta", ".sav")
_MOST_LAYERS = 3
_CHUNK_BYTES = 2**22
# Beyond this a stream is measured before it is kept, so that one past the limit cannot fill the memory first.
_UNMEASURED_BYTES = 2**29

# UTF-32 comes first, because its little-endian mark starts with UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_LATIN_PAGES = ("cp1252", "cp1250", "cp1254")
_OTHER_PAGES = (
    *("cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874", "cp850", "cp866"),
    *("koi8_r", "mac_roman", "gb18030", "big5", "cp932", "euc_jp", "cp949"),
)
_CONTROL = re.compile(rb"[\x01-\x08\x0e-\x19]")
_CELL_ENDS = b',;\t\r\n"'
# Western text never has four accented letters in a row, nor a sign inside a word.
_LETTER = "A-Za-zÀ-ÖØ-öø-ÿŠŒŽšœžŸ"
_NOT_WESTERN = re.compile(
    rf"[^\x00-\x7f]{{4}}|[{_LETTER}][^\x00-\x7f{_LETTER}\xa0°²µ\xb4\xb7\u2013\u2014\u2019][{_LETTER}]"
)
# Signs of a page that is not Latin, or not Windows': a word with no ASCII letter, or DOS's and Mac's accents.
_UNUSUAL = re.compile(rb"(?<![A-Za-z\x80-\xff])[\x80-\xff]{2,}+(?![A-Za-z])|[\x81-\x8f]")
_HEAD_BYTES = 4096


def load_bytes(path: str, member: str | None, inherited: bool = False) -> tuple[str, bytes]:
    """The suffix and content of the innermost file. A workbook stays packed, with the suffix ".xlsx".

    An `inherited` member was named for another archive, and this file need not have it.
    """
    data, name = _read_local(path), PurePosixPath(os.path.basename(path))
    for _ in range(_MOST_LAYERS + 1):
        stream = next((module for module, magic in _COMPRESSIONS.items() if re.match(magic, data)), None)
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


def check_size(size: int) -> None:
    if size > MAX_UNPACKED_BYTES:
        raise DataError(
            f"It unpacks to more than the limit of {MAX_UNPACKED_BYTES:,} bytes. Split it into parts."
        )


def to_utf8(
    data: bytes,
    encoding: str | None,
    warn: Callable[[str], None],
    refuse: Callable[[str], None] | None = None,
) -> bytes:
    """With `refuse`, bytes that cannot be decoded are reported to it, and become U+FFFD."""
    encoding = encoding or _marked_encoding(data)
    if encoding is None:
        _refuse_binary(data)
        if not data.isascii() and _decoded(data, "utf-8") is None:
            try:
                data = _recode(data, _code_page(data, warn))
            except DataError as error:
                if refuse is None:
                    raise
                refuse(str(error))
                data = data.decode(errors="replace").encode()
    else:
        data = _recode(data, encoding)
        _refuse_binary(data)
    # DOS programs end a file with Ctrl-Z.
    data = data.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")
    if b"\r" in data:
        data = _with_line_feeds(data)
    return _without_padding(data) if b"\0" in data else data


def shows_its_encoding(data: bytes, other: str) -> bool:
    """Whether a file is surely not in the `other` encoding, or says itself that it is."""
    if _marked_encoding(data):
        return True
    return _decoded(b"a,", other) != "a," if data.isascii() else _decoded(data, "utf-8") is not None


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


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    # UTF-16 without a mark shows in the zero half of each ASCII character.
    even, odd = data[:_HEAD_BYTES:2], data[1:_HEAD_BYTES:2]
    for zeros, others, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if 2 * zeros.count(0) > len(zeros) > 20 * others.count(0):
            return encoding
    return None


def _refuse_binary(data: bytes) -> None:
    head = data[:_HEAD_BYTES]
    if 100 * len(_CONTROL.findall(head)) > len(head) or head.startswith(b"%PDF"):
        raise DataError(
            "It is neither text nor a Parquet, Feather, Excel, Stata or SPSS file. Export the table as CSV."
        )


def _recode(data: bytes, encoding: str) -> bytes:
    try:
        return data.decode(encoding).encode()
    except UnicodeDecodeError as error:
        raise DataError(
            f"Line {_line_at(data, error.start)} holds {data[error.start : error.end]!r}, which is not "
            f"{encoding}. Give the right encoding=, or save the file as UTF-8."
        ) from None
    except (LookupError, ValueError):
        raise DataError(f"encoding={encoding!r} is no text encoding. Try 'utf-8' or 'cp1252'.") from None


def _code_page(data: bytes, warn: Callable[[str], None]) -> str:
    """The legacy code page. The file settles it only if it reads alike in all that are likely."""
    cells = _foreign_cells(data)
    sample = b"\n".join(cells)
    readings = {page: _decoded(sample, page) for page in _LATIN_PAGES}
    text = readings["cp1252"]
    western = text is not None and not _NOT_WESTERN.search(text)
    broken = [cell for cell in cells if _decoded(cell, "utf-8") is None]
    # Cells of an Asian code page are now and then valid UTF-8 by chance. Western ones are not.
    if 2 * len(broken) <= len(cells) or (western and len(broken) < len(cells)):
        raise DataError(
            f"It is partly UTF-8, but line {_line_at(data, cells[broken[0]])} holds {broken[0][:60]!r}, "
            "which is not. Retype that value, or give encoding= if the whole file is in one code page."
        )
    page = "cp1252" if western else _detected_page(sample)
    if page is None:
        raise DataError(
            f"It is not UTF-8: line {_line_at(data, cells[broken[0]])} holds {broken[0][:60]!r}. "
            "Name its code page, as in encoding='cp1251', or save it as UTF-8."
        )
    doubtful = list(cells)
    if western:
        rivals = [rival for rival, reading in readings.items() if reading not in (None, text)]
        doubtful = [
            cell
            for cell in cells
            if _UNUSUAL.search(cell) or any(cell.decode(rival) != cell.decode(page) for rival in rivals)
        ]
    if doubtful:
        warn(
            f"It is not UTF-8 and does not say which code page it uses. It was read as {page}, in which line "
            f"{_line_at(data, cells[doubtful[0]])} holds {doubtful[0].decode(page, 'replace')[:60]!r}. "
            f"Confirm that with encoding={page!r}, or name the right one."
        )
    return page


def _foreign_cells(data: bytes) -> dict[bytes, int]:
    """The cells that hold more than ASCII, and where each first occurs."""
    cells: dict[bytes, int] = {}
    start = 0
    while start < len(data):
        block = data[start : data.find(b"\n", start + BLOCK_BYTES) + 1 or None]
        if not block.isascii():
            raw = np.frombuffer(b"\n" + block + b"\n", np.uint8)
            ends = np.flatnonzero(np.logical_or.reduce([raw == sign for sign in _CELL_ENDS]))
            foreign = np.flatnonzero(np.bincount(np.searchsorted(ends, np.flatnonzero(raw >= 0x80))))
            for first, last in zip(ends[foreign - 1].tolist(), ends[foreign].tolist(), strict=True):
                cells.setdefault(block[first : last - 1], start + first)
        start += len(block)
    return cells


def _detected_page(sample: bytes) -> str | None:
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=list(_OTHER_PAGES), preemptive_behaviour=False).best()
    # A few words prove nothing, unless they clearly read as some language.
    return best.encoding if best and best.coherence >= 0.2 else None


def _with_line_feeds(data: bytes) -> bytes:
    raw = np.frombuffer(data, np.uint8)
    blocks = (raw[start : start + BLOCK_BYTES + 1] for start in range(0, len(raw), BLOCK_BYTES))
    if data.endswith(b"\r") or any(((x[:-1] == ord("\r")) & (x[1:] != ord("\n"))).any() for x in blocks):
        return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    # One byte is found several times faster than a pair.
    return data.replace(b"\r", b"")


def _without_padding(data: bytes) -> bytes:
    """Drop the NULs that fixed-width exports leave after a value. Any other NUL is damage."""
    data = re.sub(rb'(?<!\0)\0++(?=[,;|\t\n" ]|\Z)', b"", data)
    if b"\0" in data:
        raise DataError(
            f"Line {_line_at(data, data.index(0))} holds a NUL byte inside a value. The file is damaged, "
            "is not text, or needs encoding=."
        )
    return data


def _decoded(data: bytes, encoding: str) -> str | None:
    try:
        return data.decode(encoding)
    except UnicodeError:
        return None


def _line_at(data: bytes, position: int) -> int:
    return 1 + max(data.count(b"\n", 0, position), data.count(b"\r", 0, position))
