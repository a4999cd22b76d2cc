"""Multinomial logit."""

from __future__ import annotations

from hevfast._native._types import Kernel, Kind
from hevfast.data._choice_data import Label
from hevfast.models._kernel_model import KernelModel, KernelSpecification
from hevfast.spec._design import DesignBuilder
from hevfast.spec._group_scale import GroupScale
from hevfast.spec._utility import Utility


class MNL(KernelModel, kind="mnl"):
    """Multinomial logit: independent extreme value errors of equal scale (McFadden 1977).

    Parameters
    ----------
    utility
        A formula, `"generic | by case | by alternative"`, or `{alternative: {parameter: expression}}`.
    base
        The alternative without a constant or part-two coefficients. It defaults to the first.
    scale
        A `GroupScale`, if the utilities' scale differs between groups of cases.
    """

    def __init__(
        self, utility: Utility, *, base: Label | None = None, scale: GroupScale | None = None
    ) -> None:
        super().__init__(_Logit(utility, base, scale))


class _Logit(KernelSpecification):
    @property
    def title(self) -> str:
        return "Multinomial logit"

    def add_kernel(self, builder: DesignBuilder, base: int) -> Kernel:
        return Kernel(Kind.MNL, len(builder.alternatives))
