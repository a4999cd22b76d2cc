"""Multinomial logit."""

from __future__ import annotations

from hevfast._native._types import Kernel, Kind
from hevfast.data._choice_data import Label
from hevfast.models._kernel_model import KernelModel, KernelSpecification
from hevfast.spec._design import DesignBuilder
from hevfast.spec._scales import GroupScale, Scale
from hevfast.spec._utility import Declared, Utility


class MNL(KernelModel, kind="mnl"):
    """Multinomial logit: independent extreme value errors of equal scale (McFadden 1977).

    Parameters
    ----------
    utility
        A formula, `"generic | by case | by alternative"`, or `{alternative: {parameter: expression}}`. In a
        mapping, the terms of `"*"` belong to every alternative, and an expression alone is a whole utility.
    base
        The alternative without a constant or part-two coefficients. It defaults to the first.
    scale
        A `GroupScale` or a `Scale`, if the utilities' scale differs between cases.
    parameters
        Names that are parameters wherever an expression uses them, as in `boxcox(time, power)`. A list starts
        them at 0, and a mapping gives their starts.
    wtp_space
        The price, as a column or an expression. The utility is then `wtp_scale` times the other terms less the
        price, so that their coefficients are in money.
    """

    def __init__(
        self,
        utility: Utility,
        *,
        base: Label | None = None,
        scale: GroupScale | Scale | None = None,
        parameters: Declared | None = None,
        wtp_space: str | None = None,
    ) -> None:
        super().__init__(_Logit(utility, base, scale, parameters=parameters, wtp_space=wtp_space))


class _Logit(KernelSpecification):
    @property
    def title(self) -> str:
        return "Multinomial logit"

    def add_kernel(self, builder: DesignBuilder, base: int) -> Kernel:
        return Kernel(Kind.MNL, len(builder.alternatives))
