"""What the four choice kernels share: a utility, a base alternative and an optional group scale."""

from __future__ import annotations

import copy
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

from hevfast._errors import DataError, SpecificationError, show
from hevfast._native._types import Kernel
from hevfast.data._keys import plain
from hevfast.estimation._estimate import Estimate, conclude
from hevfast.estimation._quasi_newton import climb_by_gradients
from hevfast.estimation._search import Search, logit_start
from hevfast.likelihood._single import KernelStructure
from hevfast.models._model import Model
from hevfast.spec._coding import Coding
from hevfast.spec._design import DesignBuilder
from hevfast.spec._group_scale import GroupScale
from hevfast.spec._utility import Utility, add_utility, read_utility


class KernelModel(Model):
    """A subclass adds its structural indices in `_add_kernel`.

    Mixtures call `_check_free` and `_review` too, with their own structure. So these hooks find the kernel's
    parameters through `structure.copies`, and name them by `structure.names`.
    """

    _methods: ClassVar[tuple[str, ...]] = ("newton", "bfgs")

    def __init__(self, utility: Utility, *, base: Any = None, scale: GroupScale | None = None) -> None:
        if not isinstance(scale, GroupScale | None):
            raise SpecificationError(f"scale takes GroupScale(column, base=label), not {scale!r}.")
        self._utility, self._base, self._scale = read_utility(utility), plain(base), scale
        self._likes: Mapping[Any, Any] = {}

    @abstractmethod
    def _add_kernel(self, builder: DesignBuilder, base: int) -> Kernel:
        """Add one index for each of the kernel's structural inputs, in order, and describe the kernel."""

    def _arguments(self) -> dict[str, Any]:
        return {"utility": self._utility, "base": self._base, "scale": self._scale}

    def _extended(self, rows: Mapping[Any, Any], likes: Mapping[Any, Any]) -> KernelModel:
        """A copy for new alternatives: a mapping gains `rows`, and each of `likes` joins its original's nests."""
        model = copy.copy(self)
        model._likes = likes
        if not isinstance(self._utility, str):
            model._utility = {**self._utility, **rows}
        return model

    def _resolve(self, coding: Coding) -> KernelStructure:
        return self._finish(*self._begin(coding))

    def _maximize(self, search: Search) -> tuple[Estimate, dict[str, Any]]:
        if search.method != "bfgs" or search.maxiter == 0:
            return super()._maximize(search)
        return conclude(search, climb_by_gradients(search, logit_start(search, 1))), {}

    def _begin(self, coding: Coding) -> tuple[DesignBuilder, int]:
        """A design with the utilities, to which a mixture may add terms, and the base's position."""
        if len(coding.alternatives) < 2:
            raise DataError(
                f"A choice needs two alternatives or more, and the data has only {show(coding.alternatives[0])}."
            )
        base = 0 if self._base is None else coding.position(self._base, "base")
        if base is None:
            raise SpecificationError(
                f"The base, {show(self._base)}, was dropped from the data. Choose another."
            )
        builder = DesignBuilder(coding)
        add_utility(builder, self._utility, base)
        return builder, base

    def _finish(self, builder: DesignBuilder, base: int) -> KernelStructure:
        groups = [] if self._scale is None else self._scale._add_parameters(builder)
        kernel = self._add_kernel(builder, base)
        if groups:
            index = builder.index()
            for coefficient, dummy in groups:
                builder.add(coefficient, index, dummy)
        return KernelStructure(builder.build(), kernel, scaled=bool(groups))
