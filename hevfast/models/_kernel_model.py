"""What the four choice kernels share: a utility, a base alternative and an optional group scale."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

from hevfast._errors import DataError, SpecificationError, show
from hevfast._native._types import Kernel
from hevfast.data._keys import plain
from hevfast.likelihood._structure import KernelStructure
from hevfast.models._model import Model, specification_of
from hevfast.optimize._estimate import Estimate, conclude
from hevfast.optimize._problem import Specification
from hevfast.optimize._search import Search, logit_start, maximize_by_bfgs
from hevfast.spec._coding import Coding
from hevfast.spec._design import DesignBuilder
from hevfast.spec._group_scale import GroupScale, add_group_scales
from hevfast.spec._utility import Utility, add_utility, read_utility


class KernelModel(Model):
    """A model without a mixture, which a mixture can wrap."""


@dataclass(eq=False, repr=False)
class KernelSpecification(Specification):
    """A subclass adds its structural indices in `add_kernel`. `likes` is as in `extended`."""

    methods: ClassVar[tuple[str, ...]] = ("newton", "bfgs")

    utility: Utility
    base: Any
    scale: GroupScale | None
    likes: Mapping[Any, Any] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        if not isinstance(self.scale, GroupScale | None):
            raise SpecificationError(f"scale takes GroupScale(column, base=label), not {self.scale!r}.")
        self.utility, self.base = read_utility(self.utility), plain(self.base)

    def extended(self, rows: Mapping[Any, Any], likes: Mapping[Any, Any]) -> Self:
        return self.changed(
            likes=likes, utility=self.utility if isinstance(self.utility, str) else {**self.utility, **rows}
        )

    @abstractmethod
    def add_kernel(self, builder: DesignBuilder, base: int) -> Kernel:
        """Add one index for each of the kernel's structural inputs, in order, and describe the kernel."""

    def arguments(self) -> dict[str, Any]:
        return {"utility": self.utility, "base": self.base, "scale": self.scale}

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
        builder = DesignBuilder(coding)
        add_utility(builder, self.utility, base)
        return builder, base

    def finish(self, builder: DesignBuilder, base: int) -> KernelStructure:
        groups = [] if self.scale is None else add_group_scales(builder, self.scale)
        kernel = self.add_kernel(builder, base)
        if groups:
            index = builder.index()
            for coefficient, dummy in groups:
                builder.add(coefficient, index, dummy)
        return KernelStructure(builder.build(), kernel, scaled=bool(groups))


def kernel_of(model: Model) -> KernelSpecification:
    specification = specification_of(model)
    assert isinstance(specification, KernelSpecification)
    return specification
