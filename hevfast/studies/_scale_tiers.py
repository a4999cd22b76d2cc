"""Sorts the groups of a `GroupScale` fit into tiers whose scales do not differ significantly."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np
from scipy.special import ndtr

from hevfast._errors import SpecificationError
from hevfast.results._results import Results
from hevfast.spec._variable import parse_column
from hevfast.studies._hypothesis import check_same_data


def group_scales(fit: Results) -> dict[Any, float]:
    """Each group's scale, the base's too."""
    column = parse_column(fit.model._arguments()["scale"].column)
    groups = fit._coding.levels_of(column, categorical=True) or ()
    return {group: fit._values.get(_name(group), 1.0) for group in groups}


def merge_scales(fit: Results, alpha: float | None, data: Any) -> tuple[list[list[Any]], Results]:
    """The tiers by rising scale, and the fit in which each tier has one scale.

    The two neighbouring tiers that differ least are merged and the model is fitted again, until all
    neighbours differ at level `alpha`.
    """
    while True:
        _check_converged(fit)
        scales = group_scales(fit)
        tiers = [
            [group for group in scales if scales[group] == value] for value in sorted(set(scales.values()))
        ]
        if alpha is None or len(tiers) == 1:
            return tiers, fit
        pvalues = [_pvalue(fit, low[0], high[0]) for low, high in pairwise(tiers)]
        if max(pvalues) <= alpha:
            return tiers, fit
        nearest = int(np.argmax(pvalues))
        fit = _fit_with_one_scale(fit, tiers[nearest] + tiers[nearest + 1], data)


def _name(group: Any) -> str:
    return f"scale[{group}]"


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
    scales, names = group_scales(fit), np.array(fit._structure.names)
    slopes = (names == _name(high)) / scales[high] - (names == _name(low)) / scales[low]
    variance = slopes @ fit._covariance() @ slopes
    return float(2 * ndtr(-np.log(scales[high] / scales[low]) / np.sqrt(variance))) if variance > 0 else 0.0


def _fit_with_one_scale(fit: Results, groups: list[Any], data: Any) -> Results:
    options = dict(fit._record.options)
    names = [_name(group) for group in groups if _name(group) in fit._values]
    if len(names) < len(groups):  # the base is among them
        options["fixed"] = options["fixed"] | dict.fromkeys(names, 1.0)
    else:
        options["equal"] = [*options["equal"], names]
    merged = fit.model.fit(fit._read(data), start=fit.params, cov=fit.cov_type, **options)
    if data is not None:
        check_same_data({"given": fit, "merged": merged})
    return merged
