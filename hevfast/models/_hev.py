"""The heteroscedastic extreme value model."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from hevfast._errors import listing, show
from hevfast._limits import MAX_SCALE_RATIO
from hevfast._native._types import Kernel
from hevfast.data._choice_data import ChoiceData
from hevfast.estimation._estimate import Estimate
from hevfast.estimation._search import Search
from hevfast.estimation._space import Space
from hevfast.kernels._hev import Laguerre, check_quadrature, hev_kernel
from hevfast.likelihood._objective import Objective
from hevfast.likelihood._single import KernelStructure
from hevfast.likelihood._structure import Structure
from hevfast.likelihood._values import check_scales, scale_positions
from hevfast.models._hev_scales import check_scales_identified
from hevfast.models._kernel_model import KernelModel
from hevfast.spec._design import DesignBuilder, Parameter
from hevfast.spec._group_scale import GroupScale
from hevfast.spec._utility import Utility

# A scale that reaches either end has run away. Any two scales between them are within the kernel's range.
GUARD = (MAX_SCALE_RATIO**-0.5, MAX_SCALE_RATIO**0.5)
# A Laguerre rule is visibly off if it moves the log-likelihood by this much, or the estimates by this many
# standard errors.
VISIBLE_GAP, VISIBLE_SHIFT = 0.01, 0.05


class HEV(KernelModel):
    """The heteroscedastic extreme value model (Bhat 1995): each alternative's error has its own scale.

    It adds a parameter `theta[label]` for each alternative but the base, whose scale is 1. With every scale
    at 1 it is multinomial logit.

    Parameters
    ----------
    utility
        A formula, `"generic | by case | by alternative"`, or `{alternative: {parameter: expression}}`.
    quadrature
        By default each log-probability is within 1e-9 of its integral. `Laguerre(order)` selects the
        paper's rule, and the fit then warns if that is visibly off at the estimate.
    base
        The alternative whose scale is 1. In a formula it also has no constant or part-two coefficients.
        It defaults to the first.
    scale
        A `GroupScale`, if the utilities' scale differs between groups of cases.
    """

    def __init__(
        self,
        utility: Utility,
        quadrature: Laguerre | None = None,
        *,
        base: Any = None,
        scale: GroupScale | None = None,
    ) -> None:
        super().__init__(utility, base=base, scale=scale)
        check_quadrature(quadrature)
        self._quadrature = quadrature

    @property
    def _title(self) -> str:
        rule = "" if self._quadrature is None else f" (Laguerre rule, {self._quadrature.order} nodes)"
        return f"Heteroscedastic extreme value{rule}"

    def _arguments(self) -> dict[str, Any]:
        return super()._arguments() | {"quadrature": self._quadrature}

    def _add_kernel(self, builder: DesignBuilder, base: int) -> Kernel:
        for position, label in enumerate(builder.alternatives):
            theta = Parameter(f"theta[{label}]", "theta", start=1, null=1, guard=GUARD, alternative=label)
            builder.constant_index(1.0 if position == base else theta)
        return hev_kernel(len(builder.alternatives), self._quadrature)

    def _check_free(self, space: Space, data: ChoiceData) -> None:
        start = space.to_parameters(space.to_search(space.start))
        check_scales(
            start, space.structure, "the fit would start from", "Change `start`, `fixed` or `bounds`."
        )

    def _maximize(self, search: Search) -> tuple[Estimate, dict[str, Any]]:
        check_scales_identified(search)
        return super()._maximize(search)

    def _review(self, estimate: Estimate, objective: Objective, data: ChoiceData) -> Estimate:
        found = self._vanishing_base(estimate, objective.structure)
        if self._quadrature is not None:
            found += _rule_warnings(self._quadrature, estimate, objective, data)
        return replace(estimate, warnings=(*estimate.warnings, *found))

    def _vanishing_base(self, estimate: Estimate, structure: Structure) -> list[str]:
        """The base's scale is held at 1, so where it would shrink to 0 the others run away instead."""
        base = structure.alternatives[0] if self._base is None else self._base
        return [
            f"All of {listing(structure.names[k] for k in positions)} grew together, so it is the error of "
            f"the base, {show(base)}, that vanishes. Fix one of them at 1, which ties it to the base."
            for positions in scale_positions(structure)
            if not estimate.converged
            and estimate.x[positions].max() >= GUARD[1]
            and estimate.x[positions].min() > np.sqrt(GUARD[1])
        ]


def _rule_warnings(rule: Laguerre, estimate: Estimate, objective: Objective, data: ChoiceData) -> list[str]:
    with Objective.on(_with_default_rule(objective.structure), data, objective.threads) as exact:
        value, gradient, _ = exact(estimate.x, 1)
    # How far Newton's step would move each estimate if the rule were changed, in standard errors.
    step = estimate.axes @ ((gradient - objective(estimate.x, 1).gradient) @ estimate.axes)
    mean_weight = objective.total_weight / objective.n_observations  # so that the weights' units play no part
    errors = np.linalg.norm(estimate.axes, axis=1) * np.sqrt(mean_weight)
    shifts = np.abs(step) / np.where(errors > 0, errors, 1)
    moved = ""
    if shifts.max() > VISIBLE_SHIFT:
        name = objective.structure.names[shifts.argmax()]
        moved = f", and it moves {name!r} by about {shifts.max():.2g} standard errors"
    elif abs(value - estimate.llf) <= VISIBLE_GAP * mean_weight:
        return []
    return [
        f"{rule!r} is visibly off at the estimate: it gives a log-likelihood of {estimate.llf:.3f} where the "
        f"integral is {value:.3f}{moved}. Leave out quadrature=, unless you are reproducing a published fit."
    ]


def _with_default_rule(structure: Structure) -> Structure:
    inner = structure.kernel
    kernel = KernelStructure(inner.design, hev_kernel(inner.spec.n_alternatives, None), inner.scaled)
    if structure is inner:
        return kernel
    mixture = copy.copy(structure)
    mixture.kernel = kernel
    return mixture
