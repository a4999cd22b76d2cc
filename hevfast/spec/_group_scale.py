"""Utilities whose scale differs between groups of cases."""

from __future__ import annotations

from dataclasses import dataclass

from hevfast._errors import SpecificationError, show, suggest
from hevfast.data._choice_data import Label
from hevfast.data._keys import plain
from hevfast.spec._coding import find_label
from hevfast.spec._design import OFFSET, DesignBuilder, Parameter
from hevfast.spec._variable import Dummy, Variable, parse_column


@dataclass(frozen=True)
class GroupScale:
    """Multiplies the utilities of each group's cases by a parameter, `scale[label]`.

    Groups can then share coefficients and differ in the variance of their errors, as stated and revealed choices
    do. `MNL`, `HEV`, `NestedLogit` and `CrossNestedLogit` take it as `scale=`.

    Parameters
    ----------
    column : str
        The case-level column that holds the group, as text or numbers. Groups may have different choice sets.
    base : str or number, optional
        The group whose scale is 1. It defaults to the first in sorted order.

    Raises
    ------
    SpecificationError
        If `column` is not a name. A `base` that is no group is refused when the model meets data.

    See Also
    --------
    HEV : A scale for each alternative's error.

    Notes
    -----
    A larger scale means less noise. Scales are positive, and are tested against 1. Each group must share a
    coefficient with the base, directly or through other groups, or its scale is not identified.

    Examples
    --------
    Stated choices, marked by 1 in column `sp`, get the parameter `scale[1]`:

    >>> import hevfast as hf
    >>> model = hf.MNL("cost + time", scale=hf.GroupScale("sp", base=0))
    """

    column: str
    base: Label | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.column, str) or not self.column:
            raise SpecificationError(f"GroupScale takes the name of a column, not {self.column!r}.")
        object.__setattr__(self, "base", plain(self.base))


def add_group_scales(builder: DesignBuilder, groups: GroupScale) -> list[tuple[int, Variable]]:
    """Each group's coefficient and dummy. The index that sums them must come after the kernel's."""
    expression = parse_column(groups.column)
    levels = builder.coding.levels_of(expression, categorical=True) or ()
    base = 0 if groups.base is None else find_label(groups.base, levels)
    if base is None:
        raise SpecificationError(
            f"Column {groups.column!r} has no group {show(groups.base)} to be the base. {suggest(groups.base, levels)}"
        )
    terms = []
    for position, level in enumerate(levels):
        scale = Parameter(f"scale[{level}]", "scale", start=1, null=1, guard=(1e-4, 1e4), group=level)
        dummy = Variable(groups.column, (Dummy(expression, level, levels),))
        terms.append((OFFSET if position == base else builder.parameter(scale), dummy))
    return terms
