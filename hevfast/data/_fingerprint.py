"""Hashes of labels and of choices, which depend neither on row order nor on how the data is split.

Saved fits rest on them, for their draws and their fingerprint. So they never change, and use no hash or printed
form of pandas's.
"""

from __future__ import annotations

import datetime
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from hevfast._native._rows import hash_texts
from hevfast.data._parts import Parts
from hevfast.data._table import Table, counted_choices

_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}


def fingerprint(parts: Parts[Table]) -> str:
    """A digest of the cases: their labels, choice sets, choices, weights and frequencies.

    Where the labels' type or unit makes a difference, a second digest follows, of the labels as they are held.
    """
    digests = (f"{sum(of_parts) % 2**64:016x}" for of_parts in zip(*parts.map(_digests), strict=True))
    return " ".join(dict.fromkeys(digests))


def same_cases(one: str, other: str) -> bool:
    """Whether two fingerprints are of the same data."""
    return not set(one.split()).isdisjoint(other.split())


def label_hashes(labels: pd.Index, by_value: bool = True) -> np.ndarray:
    """64 bits for each label. A whole number hashes alike as an integer and as a float.

    `by_value` does the same for decimals, and for times in any unit. Some saved fits were made without it.
    """
    values = labels.to_numpy()
    kind = values.dtype.kind
    if kind in "biu":
        return mix(values.astype(np.int64).view(np.uint64))
    if kind in "Mm":
        return _text_hashes(_time_texts(values, by_value))
    if kind == "f":
        whole = (values == np.floor(values)) & (np.abs(values) < 2.0**63)
        hashes = mix(np.where(whole, values, 0).astype(np.int64).view(np.uint64))
        hashes[~whole] = _object_hashes(list(values[~whole]), True)
        return hashes
    return _object_hashes(values.tolist(), by_value)


def mix(bits: np.ndarray) -> np.ndarray:
    """Scrambles 64-bit integers, one to one: SplitMix64 (Steele, Lea and Flood, 2014)."""
    return _stir(bits + np.uint64(0x9E3779B97F4A7C15))


def set_hashes(table: Table, alternatives: np.ndarray) -> np.ndarray:
    """For each case, the sum of its alternatives' hashes; or just one sum, if every case has them all."""
    if table.n_cases and table.sets.sizes.min() == len(alternatives):
        return alternatives.sum(keepdims=True)
    sums = np.empty(table.n_cases, np.uint64)
    for grid in table.scan():
        sums[grid.span] = np.einsum(
            "nj,nj->n", alternatives[grid.alternatives()], grid.mask().astype(np.uint64)
        )
    return sums


def _digests(table: Table) -> tuple[int, int]:
    by_value = label_hashes(table.cases)
    as_held = by_value if table.cases.dtype.kind in "biuf" else label_hashes(table.cases, False)
    first = _digest(table, by_value)
    return first, first if as_held is by_value or np.array_equal(by_value, as_held) else _digest(
        table, as_held
    )


def _digest(table: Table, cases: np.ndarray) -> int:
    alternatives = _text_hashes([str(label) for label in table.alternatives])
    cases = cases + set_hashes(table, alternatives)
    if table.choices is None:
        return int(mix(cases).sum())
    choices = mix((mix(cases)[:, None] + alternatives.take(table.choices.chosen)).ravel())
    weights = np.ones(1) if table.choices.weights is None else table.choices.weights.ravel()
    # Single precision forgives the rounding of weights that were computed in another order.
    choices = mix(choices + weights.astype(np.float32).view(np.uint32))
    counts = counted_choices(table).counts
    return int((choices if counts is None else choices * counts.ravel().astype(np.uint64)).sum())


def _stir(bits: np.ndarray) -> np.ndarray:
    bits ^= bits >> np.uint64(30)
    bits *= np.uint64(0xBF58476D1CE4E5B9)
    bits ^= bits >> np.uint64(27)
    bits *= np.uint64(0x94D049BB133111EB)
    bits ^= bits >> np.uint64(31)
    return bits


def _text_hashes(texts: list[str]) -> np.ndarray:
    return _stir(hash_texts(texts))


def _object_hashes(labels: list[Any], by_value: bool) -> np.ndarray:
    types = set(map(type, labels))
    if types <= {str}:
        return _text_hashes(labels)
    # A number among text is text, as it would be in a file.
    by_value = by_value and not any(issubclass(kind, str) for kind in types)
    forms = [_by_value(label) if by_value else _text(label) for label in labels]
    is_text = np.array([isinstance(form, str) for form in forms])
    hashes = mix(np.array([0 if isinstance(form, str) else form % 2**64 for form in forms], np.uint64))
    hashes[is_text] = _text_hashes([form for form in forms if isinstance(form, str)])
    return hashes


def _by_value(label: Any) -> int | str:
    """One form for equal labels, whatever holds them: an integer of 64 bits, or else text."""
    if isinstance(label, int | np.integer | np.bool_) and not isinstance(label, np.timedelta64):
        return int(label) if -(2**63) <= int(label) < 2**64 else str(label)
    if isinstance(label, Decimal) and label.is_finite():
        if label == int(label):
            return _by_value(int(label))
        return repr(float(label)) if Decimal(repr(float(label))) == label else f"{label:f}".rstrip("0")
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return _by_value(int(label))
    if isinstance(label, pd.Timestamp | pd.Timedelta) and getattr(label, "tzinfo", None) is None:
        label = label.to_numpy()
    elif isinstance(label, datetime.datetime) and label.tzinfo is None:
        label = np.datetime64(label)
    elif isinstance(label, datetime.timedelta):
        label = np.timedelta64(label)
    if isinstance(label, np.datetime64 | np.timedelta64):
        return _time_texts(np.array([label]), True)[0]
    return _text(label)


def _text(label: Any) -> str:
    if isinstance(label, bytes):
        return label.decode("latin-1")
    if isinstance(label, np.floating):  # the shortest digits that its own precision needs
        return repr(float(np.format_float_scientific(label)))
    if isinstance(label, datetime.datetime):
        if not (nanoseconds := getattr(label, "nanosecond", 0)):
            return datetime.datetime.isoformat(label, " ")
        text = datetime.datetime.isoformat(label, " ", "microseconds")
        return f"{text[:26]}{nanoseconds:03}{text[26:]}"
    return str(label)


def _time_texts(times: np.ndarray, by_value: bool) -> list[str]:
    """By value, a time is written in microseconds unless it needs nanoseconds."""
    if by_value:
        coarse = times.astype(f"{times.dtype.kind}8[us]")
        texts, fine = np.array(_time_texts(coarse, False), object), coarse != times
        texts[fine] = _time_texts(times[fine], False)
        return texts.tolist()
    if times.dtype.kind == "M":
        return np.datetime_as_string(times).tolist()
    unit = np.datetime_data(times.dtype)[0]
    return [f"{count} {_UNITS.get(unit, unit)}"[:21] for count in times.view(np.int64).tolist()]
