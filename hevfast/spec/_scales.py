"""What multiplies a case's utilities: a scale by group, by covariates, or of money."""

from __future__ import annotations

from dataclasses import dataclass

from hevfast._errors import SpecificationError, show, suggest
from hevfast.data._choice_data import Label
from hevfast.data._keys import plain
from hevfast.expressions import parse
from hevfast.spec._coding import find_label
from hevfast.spec._design import EVERY, OFFSET, DesignBuilder, Parameter, Sum
from hevfast.spec._formula import Term, parse_terms
from hevfast.spec._variable import ONE, Dummy, Variable, parse_column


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
    Scale : A scale that depends on covariates.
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


@dataclass(frozen=True)
class Scale:
    """Multiplies each case's utilities by exp(z'g), for case-level covariates z.

    `MNL`, `HEV`, `NestedLogit` and `CrossNestedLogit` take it as `scale=`.

    Parameters
    ----------
    formula : str
        The covariates, as one part of a formula. There is no constant, and a category loses its base level.

    See Also
    --------
    GroupScale : A scale for each group of cases.

    Notes
    -----
    The parameters are named `scale.term`. A positive one means less noise where its covariate is larger. The
    utility's coefficients are those of a case whose covariates are all 0, so centre any that is far from 0.

    Examples
    --------
    >>> import hevfast as hf
    >>> model = hf.MNL("cost + time", scale=hf.Scale("male + log(dist / 100)"))
    """

    formula: str

    def __post_init__(self) -> None:
        read_covariates(self.formula, "Scale")


def read_covariates(formula: str, owner: str) -> tuple[Term, ...]:
    """The terms of an exponent that has no constant."""
    terms, _ = parse_terms(formula)
    if not terms:
        raise SpecificationError(
            f"The formula of {owner} has no terms, and takes no constant. Name a covariate."
        )
    return terms


def scale_parts(
    builder: DesignBuilder, scale: GroupScale | Scale | None, price: str | None
) -> tuple[list[Sum], Sum]:
    """The factors and the exponent of `DesignBuilder.product_index`, whose index must come after the kernel's."""
    factors: list[Sum] = []
    if price is not None:
        builder.add(OFFSET, EVERY, Variable(price, (parse(f"-({price})"),)))
        factors.append([(builder.parameter(Parameter("wtp_scale", "wtp_scale")), ONE)])
    if isinstance(scale, Scale):
        return factors, builder.slopes_of(
            Parameter("scale", "index"), read_covariates(scale.formula, "Scale")
        )
    return factors + ([] if scale is None else [_group_scales(builder, scale)]), ()


def _group_scales(builder: DesignBuilder, groups: GroupScale) -> Sum:
    """Each group's coefficient and dummy."""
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
