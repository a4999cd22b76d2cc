"""The nests of two named models that are cross-nested logits."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import combinations
from typing import Any, NamedTuple

from hevfast._errors import SpecificationError
from hevfast._limits import MAX_PARAMETERS
from hevfast.data._choice_data import Label
from hevfast.likelihood._values import whole_number
from hevfast.models._nests import read_nests


class GevNests(NamedTuple):
    """The `nests` for `CrossNestedLogit`, and the `fixed` and `equal` for its `fit`."""

    nests: dict[str, list[Any]]
    fixed: dict[str, float]
    equal: list[list[str]]


def paired_nests(alternatives: Iterable[Label], *, common: bool = False) -> GevNests:
    """The paired combinatorial logit (Chu 1989; Koppelman and Wen 2000): a nest for each pair, with equal allocations.

    Parameters
    ----------
    alternatives
        Three or more.
    common
        Whether all pairs share one logsum parameter. If not, the last pair's is held at 1, which sets the scale.

    Returns
    -------
    nests, fixed, equal
        `nests` is for `CrossNestedLogit`, and the other two are for its `fit`. A nest is named as in `air+car`.

    Examples
    --------
    >>> import hevfast as hf
    >>> nests, fixed, equal = hf.paired_nests(["air", "car", "train"])
    >>> fixed["alpha[car,air+car]"]
    0.5
    """
    labels = _read(alternatives)
    _check_size(len(labels) * (len(labels) - 1) // 2, 2)
    found = _equally_shared([list(pair) for pair in combinations(labels, 2)], common)
    return found if common else found._replace(fixed=found.fixed | {f"lambda[{[*found.nests][-1]}]": 1.0})


def ordered_nests(alternatives: Iterable[Label], width: int = 2, *, common: bool = True) -> GevNests:
    """The ordered generalised extreme value model (Small 1987): a nest for each run of neighbours.

    Runs are cut short at both ends, so each alternative is in `width` nests, with equal allocations.

    Parameters
    ----------
    alternatives
        Three or more, in their natural order.
    width
        How many neighbours a nest holds. It is Small's M + 1.
    common
        Whether all nests share one logsum parameter.

    Returns
    -------
    nests, fixed, equal
        As from `paired_nests`.

    Examples
    --------
    >>> import hevfast as hf
    >>> hf.ordered_nests([0, 1, 2]).nests
    {'0': [0], '0+1': [0, 1], '1+2': [1, 2], '2': [2]}
    """
    labels = _read(alternatives)
    width = whole_number(width, "width", 2, len(labels) - 1)
    _check_size(len(labels) + width, width)
    return _equally_shared(
        [labels[max(0, end - width) : end] for end in range(1, len(labels) + width)], common
    )


def _read(alternatives: Iterable[Label]) -> list[Any]:
    labels = read_nests({"alternatives": alternatives})["alternatives"]
    if len(labels) < 3 or len(set(map(str, labels))) < len(labels):
        raise SpecificationError("These nests need three alternatives or more, each with a name of its own.")
    return labels


def _check_size(n_nests: int, width: int) -> None:
    if n_nests * width > MAX_PARAMETERS:
        raise SpecificationError(
            f"These nests would take {n_nests * width:,} parameters, and {MAX_PARAMETERS:,} is the most. Use fewer "
            "alternatives."
        )


def _equally_shared(groups: list[list[Any]], common: bool) -> GevNests:
    """A nest of one has no logsum to estimate."""
    nests = {"+".join(map(str, members)): members for members in groups}
    if len(nests) < len(groups):
        raise SpecificationError("Two nests would have one name. Take the + out of the alternatives' labels.")
    fixed = {f"lambda[{name}]": 1.0 for name, members in nests.items() if len(members) == 1}
    for label in dict.fromkeys(label for members in groups for label in members):
        own = [name for name, members in nests.items() if label in members]
        fixed |= {f"alpha[{label},{name}]": 1 / len(own) for name in own[:-1]}
    free = [f"lambda[{name}]" for name, members in nests.items() if len(members) > 1]
    return GevNests(nests, fixed, [free] if common else [])
