"""The heteroscedastic extreme value model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hevfast._errors import OutOfRange, SpecificationError, listing, show
from hevfast._limits import MAX_SCALE_RATIO
from hevfast._native._types import Kernel
from hevfast.data._choice_data import Label, Sample
from hevfast.data._keys import plain
from hevfast.kernels._hev import Laguerre, check_quadrature, hev_kernel
from hevfast.likelihood._blocks import score_products, slice_tiles
from hevfast.likelihood._objective import Objective
from hevfast.likelihood._structure import KernelStructure, Packed, Structure
from hevfast.likelihood._values import check_scales, scale_positions
from hevfast.models._kernel_model import KernelModel, KernelSpecification
from hevfast.optimize._estimate import Estimate
from hevfast.optimize._identification import COLLINEAR
from hevfast.optimize._linalg import eigh
from hevfast.optimize._search import Search
from hevfast.optimize._space import Space
from hevfast.spec._coding import Coding
from hevfast.spec._design import OFFSET, DesignBuilder, Parameter
from hevfast.spec._scales import GroupScale, Scale, read_covariates
from hevfast.spec._utility import Declared, Utility
from hevfast.spec._variable import ONE

# A scale that reaches either end has run away. Any two scales between them are within the kernel's range.
_GUARD = (MAX_SCALE_RATIO**-0.5, MAX_SCALE_RATIO**0.5)
# A Laguerre rule is visibly off if it moves the log-likelihood by this much, or the estimates by this many
# standard errors.
_VISIBLE_GAP, _VISIBLE_SHIFT = 0.01, 0.05
# The first this many tiles settle whether the scales are identified, unless they show a fault.
_TILES = 64


class HEV(KernelModel, kind="hev"):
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
    covariates
        `{alternative: formula}`. That alternative's scale is its `theta` times exp(z'g), case by case, with a
        parameter `theta[label].term` for each term and no constant. The base may have covariates too.
    scale, parameters, wtp_space
        As for `MNL`.
    """

    def __init__(
        self,
        utility: Utility,
        quadrature: Laguerre | None = None,
        *,
        covariates: Mapping[Any, str] | None = None,
        base: Label | None = None,
        scale: GroupScale | Scale | None = None,
        parameters: Declared | None = None,
        wtp_space: str | None = None,
    ) -> None:
        check_quadrature(quadrature)
        super().__init__(
            _Heteroscedastic(
                utility,
                base,
                scale,
                quadrature,
                _read_covariates(covariates),
                parameters=parameters,
                wtp_space=wtp_space,
            )
        )


@dataclass(eq=False, repr=False)
class _Heteroscedastic(KernelSpecification):
    quadrature: Laguerre | None
    covariates: dict[Any, str]

    @property
    def title(self) -> str:
        rule = "" if self.quadrature is None else f" (Laguerre rule, {self.quadrature.order} nodes)"
        return f"Heteroscedastic extreme value{rule}"

    def arguments(self) -> dict[str, Any]:
        covariates = {"covariates": dict(self.covariates)} if self.covariates else {}
        return super().arguments() | {"quadrature": self.quadrature} | covariates

    def covariate_formulas(self) -> list[str]:
        return [*super().covariate_formulas(), *self.covariates.values()]

    def add_kernel(self, builder: DesignBuilder, base: int) -> Kernel:
        formulas = self._formulas(builder.coding)
        for position, label in enumerate(builder.alternatives):
            theta = Parameter(f"theta[{label}]", "theta", start=1, null=1, guard=_GUARD, alternative=label)
            level = OFFSET if position == base else builder.parameter(theta)
            terms = read_covariates(formulas[position], theta.name) if position in formulas else ()
            slopes = (
                builder.slopes_of(Parameter(theta.name, "index", alternative=label), terms) if terms else ()
            )
            builder.product_index(theta.name, [[(level, ONE)]], slopes, position)
        return hev_kernel(len(builder.alternatives), self.quadrature, by_case=bool(formulas))

    def _formulas(self, coding: Coding) -> dict[int, str]:
        """By position. A new alternative has those of the one that it is like."""
        pairs = [
            (coding.position(label, "covariates"), formula) for label, formula in self.covariates.items()
        ]
        formulas = {position: formula for position, formula in pairs if position is not None}
        if len(formulas) < sum(position is not None for position, _ in pairs):
            raise SpecificationError("covariates names an alternative twice, as a number and as text.")
        for label, like in self.likes.items() if formulas else ():
            if (original := coding.alternatives.index(like)) in formulas:
                formulas.setdefault(coding.alternatives.index(label), formulas[original])
        return formulas

    def check_free(self, space: Space, data: Sample) -> None:
        start = space.to_parameters(space.to_search(space.start))
        check_scales(
            start, space.structure, "the fit would start from", "Change `start`, `fixed` or `bounds`."
        )

    def maximize(self, search: Search) -> tuple[Estimate, dict[str, Any]]:
        _check_scales_identified(search)
        return super().maximize(search)

    def review(self, estimate: Estimate, objective: Objective, data: Sample) -> Estimate:
        found = self._vanishing_base(estimate, objective.structure)
        if self.quadrature is not None:
            found += _rule_warnings(self.quadrature, estimate, objective, data)
        return replace(estimate, warnings=(*estimate.warnings, *found))

    def _vanishing_base(self, estimate: Estimate, structure: Structure) -> list[str]:
        """The base's scale is held at 1, so where it would shrink to 0 the others run away instead."""
        base = structure.alternatives[0] if self.base is None else self.base
        return [
            f"All of {listing(structure.names[k] for k in positions)} grew together, so it is the error of "
            f"the base, {show(base)}, that vanishes. Fix one of them at 1, which ties it to the base."
            for positions in scale_positions(structure)
            if not estimate.converged
            and estimate.x[positions].max() >= _GUARD[1]
            and estimate.x[positions].min() > np.sqrt(_GUARD[1])
        ]


def _read_covariates(covariates: Any) -> dict[Any, str]:
    if not isinstance(covariates, Mapping | None):
        raise SpecificationError(
            f"covariates must map alternatives to formulas, as in {{'train': 'log(dist)'}}, not be {covariates!r}."
        )
    for label, formula in (covariates or {}).items():
        read_covariates(formula, f"theta[{label}]")
    return {plain(label): formula for label, formula in (covariates or {}).items()}


def _check_scales_identified(search: Search) -> None:
    """A scale acts only through the curvature of the probabilities, so no test of the terms alone can settle this.

    But if the cases' scores are collinear at an arbitrary point, some change of the parameters moves no probability.
    """
    space, objective = search.space, search.objective
    in_scales = [
        p.role == "theta" or (p.role == "index" and p.alternative is not None)
        for p in space.structure.parameters
    ]
    is_scale = np.array(in_scales, bool) @ space.members > 0
    if not is_scale.any():
        return
    # Utilities and logs of scales that vary by about 1 and 0.2, in no pattern.
    spread = np.where(space.in_logs, 0.2, 1 / np.sqrt(max(int(np.count_nonzero(~space.in_logs)), 1)))
    y = spread * np.sin(2.0 + np.arange(space.size) ** 2)
    x = search.to_parameters(
        search.to_natural(space.start) + y / 5 if space.structure.kernel.is_nonlinear else y
    )
    for most_tiles in _TILES, None:
        try:
            products = objective.fixed_total(
                (x.tobytes(), most_tiles), _score_products, x, most_tiles, objective.threads
            )
        except OutOfRange:  # a scale is fixed at the very edge of the kernel's range
            return
        fault = _fault(search, is_scale, space.members.T @ products @ space.members)
        if fault is None:
            return
    raise SpecificationError(fault)


def _score_products(packed: Packed, x: np.ndarray, most_tiles: int | None, threads: int | None) -> np.ndarray:
    """Under the default rule: a Laguerre rule's own error would seem to identify a scale."""
    block = slice_tiles(packed.tasks, 0, most_tiles or packed.tasks.n_tiles)
    assert block.weight is not None
    kernel = replace(block.kernel, constants=np.zeros(0))
    return score_products(replace(block, kernel=kernel, weight=(block.weight > 0) * 1.0), x, threads)


def _fault(search: Search, is_scale: np.ndarray, products: np.ndarray) -> str | None:
    space, size = search.space, np.sqrt(products.diagonal())
    if not np.isfinite(products).all():
        return None  # the optimiser reports it
    if (idle := is_scale & (size == 0)).any():
        return (
            f"{listing(space.names(idle))} cannot be estimated: the alternative is never available beside another "
            "with any chance of being chosen. Remove it with data.drop_alternatives(), or fix its scale at 1."
        )
    size[size == 0] = 1
    curvatures, directions = eigh(products / np.outer(size, size))
    involved = np.linalg.norm(directions[:, curvatures < COLLINEAR], axis=1) > 1e-4
    if not (involved & is_scale).any():
        return None
    partners = space.names(involved & ~is_scale)
    return (
        f"{listing(space.names(involved & is_scale))} cannot be estimated: "
        + (f"together with {listing(partners)}, " if partners else "")
        + "a change of scale leaves every probability as it is. That happens when the utilities vary too little "
        "between cases, as with constants and dummies alone, or when these alternatives never meet the base in "
        "a choice set. Add a variable that varies, choose another base, or fix a scale."
    )


def _rule_warnings(rule: Laguerre, estimate: Estimate, objective: Objective, data: Sample) -> list[str]:
    inner = objective.structure.kernel
    kernel = KernelStructure(inner.design, replace(inner.spec, constants=np.zeros(0)), inner.scaled)
    with Objective.on(objective.structure.with_kernel(kernel), data, objective.threads) as exact:
        value, gradient, _ = exact(estimate.x, 1)
    # How far Newton's step would move each estimate if the rule were changed, in standard errors.
    step = estimate.axes @ ((gradient - objective(estimate.x, 1).gradient) @ estimate.axes)
    mean_weight = objective.total_weight / objective.n_observations  # so that the weights' units play no part
    errors = np.linalg.norm(estimate.axes, axis=1) * np.sqrt(mean_weight)
    shifts = np.abs(step) / np.where(errors > 0, errors, 1)
    moved = ""
    if shifts.max() > _VISIBLE_SHIFT:
        name = objective.structure.names[shifts.argmax()]
        moved = f", and it moves {name!r} by about {shifts.max():.2g} standard errors"
    elif abs(value - estimate.llf) <= _VISIBLE_GAP * mean_weight:
        return []
    return [
        f"{rule!r} is visibly off at the estimate: it gives a log-likelihood of {estimate.llf:.3f} where the "
        f"integral is {value:.3f}{moved}. Leave out quadrature=, unless you are reproducing a published fit."
    ]
