"""What the four choice kernels share: a utility, its declared parameters, a base alternative and a scale."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

from hevfast._errors import DataError, SpecificationError, show, suggest
from hevfast._native._types import Kernel
from hevfast.analysis._predictor import find_column
from hevfast.data._choice_data import Sample
from hevfast.data._keys import plain
from hevfast.expressions import parse
from hevfast.likelihood._structure import KernelStructure
from hevfast.models._model import Model, specification_of
from hevfast.optimize._estimate import Estimate, conclude
from hevfast.optimize._problem import Specification
from hevfast.optimize._search import Search, logit_start, maximize_by_bfgs
from hevfast.spec._coding import Coding, find_label
from hevfast.spec._design import DesignBuilder
from hevfast.spec._formula import parse_formula, parse_terms
from hevfast.spec._scales import GroupScale, Scale, scale_parts
from hevfast.spec._utility import Utility, add_utility, columns_by_term, read_declared, read_utility


class KernelModel(Model):
    """A model without a mixture, which a mixture can wrap."""


@dataclass(eq=False, repr=False)
class KernelSpecification(Specification):
    """A subclass adds its structural indices in `add_kernel`. `likes` is as in `extended`."""

    methods: ClassVar[tuple[str, ...]] = ("newton", "bfgs")

    utility: Utility
    base: Any
    scale: GroupScale | Scale | None
    parameters: Any = field(default=None, kw_only=True)
    wtp_space: str | None = field(default=None, kw_only=True)
    likes: Mapping[Any, Any] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        if not isinstance(self.scale, GroupScale | Scale | None):
            raise SpecificationError(
                f"scale takes GroupScale(column, base=label) or Scale(formula), not {self.scale!r}."
            )
        self.utility, self.base = read_utility(self.utility), plain(self.base)
        self.parameters = read_declared(self.parameters)
        if self.wtp_space is not None:
            self._check_price(self.wtp_space)
        if self.parameters:
            used = {
                *self._names_read(),
                *([] if isinstance(self.utility, str) else columns_by_term(self.utility)),
            }
            if unused := [name for name in self.parameters if name not in used]:
                raise SpecificationError(
                    f"parameters declares {unused[0]!r}, which no expression uses. {suggest(unused[0], sorted(used))}"
                )

    @property
    def is_plain(self) -> bool:
        """Whether the utilities are the terms as they stand, each times its coefficient."""
        return self.scale is None and self.wtp_space is None and not self.parameters

    def covariate_formulas(self) -> list[str]:
        """Those beside the utility that may hold declared parameters."""
        return [self.scale.formula] if isinstance(self.scale, Scale) else []

    def extended(self, rows: Mapping[Any, Any], likes: Mapping[Any, Any]) -> Self:
        return self.changed(
            likes=likes, utility=self.utility if isinstance(self.utility, str) else {**self.utility, **rows}
        )

    @abstractmethod
    def add_kernel(self, builder: DesignBuilder, base: int) -> Kernel:
        """Add one index for each of the kernel's structural inputs, in order, and describe the kernel."""

    def arguments(self) -> dict[str, Any]:
        # Unused ones are left out, so that a model's files stay open to the releases that lack them.
        optional = {"parameters": dict(self.parameters), "wtp_space": self.wtp_space}
        usual = {"utility": self.utility, "base": self.base, "scale": self.scale}
        return usual | {name: value for name, value in optional.items() if value}

    def resolve(self, coding: Coding) -> KernelStructure:
        return self.finish(*self.begin(coding))

    def maximize(self, search: Search) -> tuple[Estimate, dict[str, Any]]:
        if search.method != "bfgs" or search.maxiter == 0:
            return super().maximize(search)
        return conclude(search, maximize_by_bfgs(search, logit_start(search, 1))), {}

    def begin(self, coding: Coding) -> tuple[DesignBuilder, int]:
        """A design with the utilities, to which a mixture may add terms, and the base's position."""
        if len(coding.alternatives) < 2:
            raise DataError(
                f"A choice needs two alternatives or more, and the data has only {show(coding.alternatives[0])}."
            )
        base = 0 if self.base is None else coding.position(self.base, "base")
        if base is None:
            raise SpecificationError(
                f"The base, {show(self.base)}, was dropped from the data. Choose another."
            )
        if coding.data is not None:
            self._check_names(coding.data, coding.dropped)
        builder = DesignBuilder(coding, declared=self.parameters)
        add_utility(builder, self.utility, base)
        return builder, base

    def finish(self, builder: DesignBuilder, base: int) -> KernelStructure:
        factors, exponent = scale_parts(builder, self.scale, self.wtp_space)
        kernel = self.add_kernel(builder, base)
        if scaled := bool(factors or exponent):
            builder.product_index("the scale", factors, exponent)
        return KernelStructure(builder.build(), kernel, scaled)

    def _names_read(self, dropped: tuple[Any, ...] = ()) -> list[str]:
        """The columns and declared parameters in all expressions."""
        utility = self.utility
        if dropped and not isinstance(utility, str):
            utility = {label: row for label, row in utility.items() if find_label(label, dropped) is None}
        factors = [
            f for text in self.covariate_formulas() for term in parse_terms(text)[0] for f in term.factors
        ]
        groups = [*map(sorted, columns_by_term(utility).values()), *(f.expression.columns for f in factors)]
        groups += [] if self.wtp_space is None else [parse(self.wtp_space).columns]
        return list(dict.fromkeys(name for group in groups for name in group))

    def _check_price(self, price: Any) -> None:
        if not isinstance(price, str) or not set(parse(price).columns) - self.parameters.keys():
            raise SpecificationError(
                f"wtp_space takes the price, as a column or an expression, not {price!r}."
            )
        generic = parse_formula(self.utility).generic if isinstance(self.utility, str) else ()
        if any([f.expression for f in term.factors] == [parse(price)] for term in generic):
            raise SpecificationError(
                f"wtp_space puts {price!r} in the utility, with a coefficient of -1. Remove it from the formula."
            )

    def _check_names(self, data: Sample, dropped: tuple[Any, ...]) -> None:
        columns = set(data.columns)
        if both := [name for name in self.parameters if name in columns]:
            raise SpecificationError(
                f"parameters declares {both[0]!r}, which is also a column of the data. Give the parameter another name."
            )
        for name in self._names_read(dropped):
            if name not in columns and name not in self.parameters and not data.first(find_column, name):
                raise DataError(
                    f"The data has no column {name!r}. {suggest(name, [*data.columns, *self.parameters])} "
                    f"If it is a parameter, declare it with parameters={[*self.parameters, name]!r}."
                )


def kernel_of(model: Model) -> KernelSpecification:
    specification = specification_of(model)
    assert isinstance(specification, KernelSpecification)
    return specification
