"""Calls into the optional libraries that read binary formats."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from hevfast._errors import DataError, HevfastError


@contextmanager
def reading(kind: str) -> Iterator[None]:
    """Turn a missing library, and whatever one raises on a damaged file, into our errors."""
    try:
        yield
    except (HevfastError, MemoryError):
        raise
    except ImportError as error:
        raise DataError(
            f"{kind} files need the 'files' extra ({error}): pip install 'hevfast[files]'"
        ) from error
    except Exception as error:
        raise DataError(
            f"It is not a readable {kind} file ({error}). Save it again, or export it as CSV."
        ) from error
