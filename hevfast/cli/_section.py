"""A table of a model file, and the checks of its keys."""

from __future__ import annotations

import inspect
import re
import tomllib
from collections.abc import Callable, Collection, Iterable
from pathlib import Path
from typing import Any

from hevfast._errors import DataError, SpecificationError, listing, suggest
from hevfast._output import as_path, file_error
from hevfast.data.files._encoding import to_utf8

MAX_BYTES = 16 * 2**20
_WORDS = {str: "text in quotes", dict: "a table", list: "a list", bool: "true or false"}


class Section:
    """`name` is as in brackets, and empty for the whole file."""

    def __init__(self, values: dict[str, Any], name: str, source: Path) -> None:
        self.values, self.name, self.source = values, name, source

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def error(self, problem: str) -> SpecificationError:
        place = f"{str(self.source)!r}, [{self.name}]" if self.name else repr(str(self.source))
        return SpecificationError(f"In {place}: {problem}")

    def allow(self, known: Collection[str], elsewhere: dict[str, str] | None = None) -> None:
        """Refuse other keys. `elsewhere` says where some of those belong."""
        for key in self.values:
            if key not in known:
                home = (elsewhere or {}).get(key)
                raise self.error(
                    f"there is no key {key!r}. {f'It belongs {home}.' if home else suggest(key, known)}"
                )

    def require(self, keys: Iterable[str]) -> None:
        if lacking := [key for key in keys if key not in self.values]:
            raise self.error(f"{listing(lacking)} must be given.")

    def get(self, key: str, kind: type, default: Any = None) -> Any:
        value = self.values.get(key, default)
        if key in self.values and not isinstance(value, kind):
            raise self.error(f"{key} must be {_WORDS[kind]}, not {value!r:.80}.")
        return value

    def choose(self, key: str, known: Collection[str], aliases: dict[str, str] | None = None) -> str:
        """A value from a list, in any letter case."""
        if key not in self:
            raise self.error(f"{key} must be given. Choose from {listing(known)}.")
        given = self.get(key, str)
        spellings = {_squeezed(name): name for name in known}
        spellings |= {_squeezed(alias): name for alias, name in (aliases or {}).items()}
        if _squeezed(given) not in spellings:
            raise self.error(f"there is no {key} {given!r}. {suggest(given, known)}")
        return spellings[_squeezed(given)]

    def table(self, key: str) -> Section:
        """The table under a key, empty if there is none."""
        return self.within(key, self.get(key, dict, {}))

    def within(self, key: str, values: dict[str, Any]) -> Section:
        return Section(values, f"{self.name}.{key}" if self.name else key, self.source)

    def path(self, key: str) -> Path:
        """A file's name, which is relative to the model file."""
        name = self.get(key, str)
        if re.search(r"[\x00-\x1f]", name):
            raise self.error(
                f"{key} has a control character: {name!r}. Write a path with / or in 'single quotes'."
            )
        return self.source.parent / as_path(name, key)


def keys_of(function: Callable[..., Any]) -> tuple[list[str], list[str]]:
    """The names of a function's arguments, and of those that it needs."""
    named = [p for p in inspect.signature(function).parameters.values() if p.kind is not p.VAR_KEYWORD]
    return [p.name for p in named], [p.name for p in named if p.default is p.empty]


def read_toml(name: str, warn: Callable[[str], None]) -> tuple[Section, str]:
    """The whole file, and its text."""
    path = as_path(name, "The model file")
    try:
        with path.open("rb") as stream:
            content = stream.read(MAX_BYTES + 1)
    except OSError as error:
        raise file_error("read the model file", path, error) from None
    text, problem = "", "It is too large."
    try:
        if len(content) <= MAX_BYTES:
            text = to_utf8(content, None, lambda _: None).decode()
            if b"\0" not in content and "\ufffd" in content.decode(errors="replace"):
                warn(f"{name!r} is not in UTF-8, so its accented letters are a guess. Save it as UTF-8.")
            return Section(tomllib.loads(text), "", path), text
    except (DataError, UnicodeError):
        problem = "It is not text. Save it as UTF-8."
    except RecursionError:
        problem = "It is nested too deeply."
    except ValueError as error:
        problem = f"{error}.{_hint(text, str(error))}"
    raise SpecificationError(f"{name!r} is not a valid model file (TOML). {problem}")


def _hint(text: str, error: str) -> str:
    place = re.search(r"at line (\d+)", error)
    line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
    remedies = {
        "[\u2018\u2019\u201c\u201d]": "Use straight quotes.",
        r"\\": "Write a path with / or in 'single quotes'.",
        r"\b(True|False|None)\b": "Write true and false in lower case, and inf or -inf for an open bound.",
        r"(^|[{,])\s*\w+\[": 'Put a name with brackets in quotes, as in "theta[air]" = 1.',
        r"^\s*\w+\s*=\s*[^\W\d]": "Put text in quotes.",
    }
    remedy = next((f" {advice}" for pattern, advice in remedies.items() if re.search(pattern, line)), "")
    return f" The line is {line.strip()[:100]!r}.{remedy}"


def _squeezed(name: str) -> str:
    return re.sub(r"[\s_-]", "", name).casefold()
