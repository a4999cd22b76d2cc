"""The outside of a saved fit: strict JSON with a name, a version and a checksum."""

from __future__ import annotations

import hashlib
import json
from pathlib import Path
from typing import Any

from hevfast import __version__
from hevfast._errors import DataError
from hevfast._output import file_error

FORMAT, VERSION = "hevfast.fit", 1


def checksum(document: dict[str, Any]) -> str:
    """A digest of all other entries. Spacing, line ends and the order of keys play no part."""
    rest = {key: value for key, value in document.items() if key != "checksum"}
    text = json.dumps(rest, sort_keys=True, separators=(",", ":"), allow_nan=False)
    return "sha256:" + hashlib.sha256(text.encode()).hexdigest()


def seal(content: dict[str, Any]) -> str:
    head = {"format": FORMAT, "version": VERSION, "written_by": __version__}
    return _laid_out(head | {"checksum": checksum(head | content)} | content) + "\n"


def unseal(path: Path) -> dict[str, Any]:
    """The document in a file, once it is known to be a fit that is whole, and of a version that we read."""
    try:
        with path.open("rb") as stream:
            head = stream.read(4096)
            # A data file given by mistake may be huge.
            if not head.lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"{"):
                raise _foreign(path)
            document = json.loads(head + stream.read())
    except OSError as error:
        raise file_error("read", path, error) from None
    except DataError:
        raise
    except (ValueError, RecursionError) as error:
        if FORMAT.encode() not in head:
            raise _foreign(path) from None
        raise damaged(path, f"it is cut short or is not JSON ({error})") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise _foreign(path)
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise damaged(path, "it has no valid version")
    if version > VERSION:
        raise newer(path, f"format version {version}")
    try:
        intact = document.get("checksum") == checksum(document)
    except (ValueError, RecursionError):
        intact = False
    if not intact:
        raise damaged(path, "its checksum does not match, so it has changed since it was saved")
    return document


def damaged(path: Path, reason: str) -> DataError:
    return DataError(f"The saved fit {str(path)!r} is damaged: {reason}. Restore a copy, or fit again.")


def newer(path: Path, feature: str) -> DataError:
    return DataError(
        f"The saved fit {str(path)!r} comes from a newer hevfast: it has {feature}, which "
        f"hevfast {__version__} cannot read. Upgrade hevfast."
    )


def _foreign(path: Path) -> DataError:
    return DataError(
        f"{str(path)!r} is not a saved fit, or is damaged. Give a file that fit.save() or `hevfast fit --out` wrote."
    )


def _laid_out(value: Any, indent: str = "") -> str:
    """JSON with a line for each parameter and each row of a matrix, so that files read and compare well."""
    members = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    if not any(isinstance(member, dict | list) for member in members):
        return json.dumps(value, allow_nan=False)
    inner = indent + " "
    if isinstance(value, list):
        lines, ends = [_laid_out(member, inner) for member in value], "[]"
    else:
        lines, ends = [f"{json.dumps(key)}: {_laid_out(item, inner)}" for key, item in value.items()], "{}"
    return f"{ends[0]}\n{inner}" + f",\n{inner}".join(lines) + f"\n{indent}{ends[1]}"
