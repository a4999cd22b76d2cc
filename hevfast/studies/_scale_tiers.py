"""Sorts the groups of a `GroupScale` fit into tiers whose scales do not differ significantly."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np

from hevfast._errors import SpecificationError, listing
from hevfast.models._model import each_doubt_once
from hevfast.results._results import Results
from hevfast.spec._variable import parse_column
from hevfast.studies._hypothesis import check_same_data


def group_scales(fit: Results) -> dict[Any, float]:
    """Each group's scale, the base's too."""
    column = parse_column(fit.model._arguments()["scale"].column)
    groups = fit._coding.levels_of(column, categorical=True) or ()
    names = _names(fit)
    return {group: fit._values[names[group]] if group in names else 1.0 for group in groups}


def tiers_of(scales: dict[Any, float]) -> list[list[Any]]:
    """The groups that share each scale, from the lowest up."""
    return [[group for group in scales if scales[group] == value] for value in sorted(set(scales.values()))]


def merge_scales(fit: Results, alpha: float | None, data: Any) -> tuple[list[list[Any]], Results]:
    """The tiers by rising scale, and the fit in which each tier has one scale.

    The two neighbouring tiers that differ least are merged and the model is fitted again, until all
    neighbours differ at level `alpha`.
    """
    while True:
        _check_converged(fit)
        tiers = tiers_of(group_scales(fit))
        if alpha is None or len(tiers) == 1:
            return tiers, fit
        pvalues = [_pvalue(fit, low[0], high[0]) for low, high in pairwise(tiers)]
        if max(pvalues) <= alpha:
            return tiers, fit
        nearest = int(np.argmax(pvalues))
        fit = _fit_with_one_scale(fit, tiers[nearest] + tiers[nearest + 1], data)


def _names(fit: Results) -> dict[Any, str]:
    """The parameter of each group but the base."""
    return {p.group: p.name for p in fit._structure.parameters if p.role == "scale"}


def _check_converged(fit: Results) -> None:
    if not fit.converged:
        raise SpecificationError(
            f"The fit did not converge, so its scales suggest nothing. {' '.join(fit.warnings)}"
        )


def _pvalue(fit: Results, low: Any, high: Any) -> float:
    """Wald's test of equal scales. In logs it does not depend on which group is the base."""
    if fit.cov_type == "none":
        raise SpecificationError(
            'A fit with cov="none" cannot test its scales. Fit it with errors, or pass alpha=None.'
        )
    scales, own, names = group_scales(fit), _names(fit), fit._structure.names
    slopes = {own[group]: sign / scales[group] for group, sign in ((high, 1), (low, -1)) if group in own}
    used, slope = [names.index(name) for name in slopes], np.array(list(slopes.values()))
    variance = slope @ fit._covariance()[np.ix_(used, used)] @ slope
    if np.isnan(variance):
        raise SpecificationError(
            f"The scales of {listing([low, high])} have no errors, so they cannot be tested. Pass alpha=None."
        )
    if variance <= 0:
        return 0.0
    return float(fit._clusters().pvalues(np.log(scales[high] / scales[low]) / np.sqrt(variance)))


def _fit_with_one_scale(fit: Results, groups: list[Any], data: Any) -> Results:
    options = dict(fit._record.options)
    own, start = _names(fit), dict(fit._values)
    names = [own[group] for group in groups if group in own]
    if len(names) < len(groups):  # the base is among them
        options["fixed"] = options["fixed"] | dict.fromkeys(names, 1.0)
        start |= dict.fromkeys(names, 1.0)
    else:
        options["equal"] = [*options["equal"], names]
        held = [options["fixed"][name] for name in names if name in options["fixed"]]
        start |= dict.fromkeys(names, held[0] if held else np.mean([start[name] for name in names]))
    with each_doubt_once() as issued:
        issued += fit.warnings
        merged = fit.model.fit(fit._read(data), start=start, cov=fit.cov_type, **options)
    if data is not None:
        check_same_data({"given": fit, "merged": merged})
    return merged
