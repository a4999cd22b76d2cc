"""Multinomial logit."""

from __future__ import annotations

from hevfast._native._types import Kernel, Kind
from hevfast.models._kernel_model import KernelModel
from hevfast.spec._design import DesignBuilder


class MNL(KernelModel):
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

    @property
    def _title(self) -> str:
        return "Multinomial logit"

    def _add_kernel(self, builder: DesignBuilder, base: int) -> Kernel:
        return Kernel(Kind.MNL, len(builder.alternatives))
