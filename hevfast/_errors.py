"""The errors and warnings that users meet, and the wording that their messages share."""

from __future__ import annotations

import difflib
from collections.abc import Iterable


class HevfastError(Exception):
    """The base of every error that hevfast raises on purpose."""


class DataError(HevfastError, ValueError):
    """The data cannot be used as given."""


class SpecificationError(HevfastError, ValueError):
    """The model or its options are malformed, or the data does not identify it."""


class OutOfRange(SpecificationError):
    """A kernel cannot compute at these parameters. An optimiser takes it as a step too far."""


class HevfastWarning(UserWarning):
    """A result came back, but needs a look before it is trusted."""


def show(label: object) -> str:
    """A label as the user would type it, without NumPy's scalar wrappers."""
    return repr(label.item() if hasattr(label, "item") else label)


def listing(labels: Iterable[object], most: int = 8) -> str:
    """Labels joined by commas, cut short after `most`."""
    labels = list(labels)
    shown = ", ".join(show(label) for label in labels[:most])
    return shown if len(labels) <= most else f"{shown} and {len(labels) - most} more"


def suggest(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, or lists them if none is near."""
    known = list(known)
    by_text = {str(label).casefold(): label for label in known}
    near = difflib.get_close_matches(str(name).casefold(), by_text, n=1)
    if near:
        return f"Did you mean {show(by_text[near[0]])}?"
    return f"Choose from {listing(known, 12)}." if known else "There are none to choose from."
