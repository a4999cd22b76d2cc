"""From the group scales of pooled binary choices to a model of the full choice (Flügel et al. 2012, Table 1)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from hevfast._errors import SpecificationError, listing, show, suggest
from hevfast.analysis._uncertainty import normal_reach
from hevfast.likelihood._values import finite_number
from hevfast.models._cross_nested import CrossNestedLogit
from hevfast.models._mnl import MNL
from hevfast.models._model import Model
from hevfast.models._nested import NestedLogit
from hevfast.results._applied import AppliedModel
from hevfast.results._report import Grid, Report, number
from hevfast.results._results import Results
from hevfast.spec._coding import find_label
from hevfast.spec._design import OFFSET
from hevfast.studies._hypothesis import check_fit
from hevfast.studies._scale_tiers import group_scales, merge_scales


class ForecastingStructure(Report):
    """The model that group scales suggest. It prints, and exports, like a summary.

    Attributes
    ----------
    model
        The multinomial, nested or cross-nested logit with its coefficients, ready to predict with. It has no
        groups, so give it data in which every case has the full choice set.
    nests
        `{name: alternatives}`; empty for multinomial logit.
    correlations
        The exact correlations between the alternatives' errors that `model` implies.
    fit
        The fit behind it, in which groups that do not differ significantly share one scale.
    assumptions
        What the translation takes on trust, as sentences.
    """

    def __init__(
        self,
        model: AppliedModel,
        nests: dict[str, list[Any]],
        correlations: pd.DataFrame,
        fit: Results,
        assumptions: Sequence[str],
    ) -> None:
        self.model, self.nests, self.correlations = model, nests, correlations
        self.fit, self.assumptions = fit, list(assumptions)
        scales = [[str(group), number(scale)] for group, scale in group_scales(fit).items()]
        structural = [
            [name, number(value)] for name, value in model._values.items() if name not in fit._values
        ]
        rows = [[str(label), *(f"{value:.3f}" for value in row)] for label, row in correlations.iterrows()]
        grids = [
            Grid(scales, ["group", "scale"]),
            Grid(structural, ["nest parameter", "value"]),
            Grid(rows, ["", *map(str, correlations.columns)], "Implied error correlations"),
        ]
        notes = [f"Assumption: {assumption}" for assumption in assumptions]
        super().__init__(f"Forecasting structure: {model.model._title.lower()}", grids, notes)


def forecasting_structure(
    fit: Results,
    new: Any,
    *,
    current: Mapping[Any, Any] | None = None,
    upper: Any = None,
    allocations: Mapping[Any, float] | None = None,
    alpha: float | None = 0.05,
    data: Any = None,
) -> ForecastingStructure:
    """Translate estimated group scales into the forecasting model that they suggest (Flügel et al. 2012).

    Each group chose between its current alternative and a new one. The lowest scale becomes the scale of the
    choice among nests, so every coefficient is multiplied by it. Each higher scale makes a nest of the new
    alternative and its groups' current ones, with lambda = lowest scale / that scale. No such nest gives
    multinomial logit, one gives nested logit, and more give cross-nested logit.

    Parameters
    ----------
    fit
        An `MNL` with a `GroupScale`, fitted to the pooled choices.
    new
        The alternative that every group faced.
    current
        `{group: its current alternative}`, for groups that are not labelled by it.
    upper
        A group that chose among the current alternatives, as in revealed preference data. Its scale is then
        the upper level's, and no group's may be lower.
    allocations
        The new alternative's share in each nest, as `{current alternative: share}`, summing to 1. The shares
        of one nest's members add up. They default to equal.
    alpha
        Groups whose scales do not differ at this level of significance get one scale, by fitting again.
        With None, only scales that are exactly equal count as one.
    data
        The fitted data, if `fit` was loaded from a file and scales have to be merged.
    """
    _check_source(fit, alpha)
    new = _known(new, fit._coding.alternatives, "new", "an alternative")
    groups = tuple(group_scales(fit))
    upper = None if upper is None else _known(upper, groups, "upper", "a group")
    modes = _current_alternatives(fit, [group for group in groups if group != upper], current, new)
    (bottom, *tiers), fit = merge_scales(fit, alpha, data)
    if upper is not None and upper not in bottom:
        raise SpecificationError(
            f"The scale of {listing(bottom)} is below that of {show(upper)}, so lambda would be above 1, which is "
            f"inconsistent with utility maximisation. Fit with {show(upper)} as the base and the scales bounded "
            "below by 1."
        )
    scales = group_scales(fit)
    lowest = scales[bottom[0]]
    members = [[*(modes[group] for group in tier), new] for tier in tiers]
    nests = {"_".join(map(str, labels)): labels for labels in members}
    values = _rescaled_coefficients(fit, lowest, bottom[0])
    values |= {f"lambda[{name}]": lowest / scales[tier[0]] for name, tier in zip(nests, tiers, strict=True)}
    shares = _read_allocations(allocations, nests, list(modes.values()))
    values |= {f"alpha[{new},{name}]": shares[name] for name in list(nests)[:-1]}
    model = _model_for(fit.model, nests)
    applied = model._applied_type(model, values, fit._coding, fit._record.layout)
    assumptions = _assumptions(new, bottom, upper, len(nests), allocations is not None)
    if len(nests) > 1 and (data is not None or fit._data is not None):
        implied, fitted = (source.shares(fit._read(data))[new] for source in (applied, fit))
        assumptions[-1] += (
            f" On the fitted cases it gives {show(new)} a share of {implied:.3f}, and the fit {fitted:.3f}: "
            "consider calibrating its constant."
        )
    return ForecastingStructure(applied, nests, _correlations(fit, nests, values), fit, assumptions)


def _check_source(fit: Results, alpha: float | None) -> None:
    check_fit(fit, "fit")
    if not isinstance(fit.model, MNL) or fit.model._scale is None:
        raise SpecificationError(
            "The translation starts from a fit of MNL(utility, scale=GroupScale(column))."
        )
    if alpha is not None:
        normal_reach(alpha)


def _known(label: Any, labels: Sequence[Any], argument: str, kind: str) -> Any:
    position = find_label(label, tuple(labels))
    if position is None:
        raise SpecificationError(
            f"{argument} names {show(label)}, which is not {kind}. {suggest(label, labels)}"
        )
    return labels[position]


def _current_alternatives(
    fit: Results, groups: list[Any], current: Mapping[Any, Any] | None, new: Any
) -> dict[Any, Any]:
    if not isinstance(current, Mapping | None):
        raise SpecificationError(f"current must map groups to alternatives, not be {current!r}.")
    existing = tuple(label for label in fit._coding.alternatives if label != new)
    given = {_known(group, groups, "current", "a group"): label for group, label in (current or {}).items()}
    for group in groups:
        if group not in given and find_label(group, existing) is None:
            raise SpecificationError(
                f"Group {show(group)} is not named after a current alternative. Give its alternative in "
                "current=, or name it as upper= if it chose among all the current ones."
            )
    modes = {
        group: _known(given.get(group, group), existing, "current", "a current alternative")
        for group in groups
    }
    if shared := [group for group, label in modes.items() if list(modes.values()).count(label) > 1]:
        raise SpecificationError(
            f"Groups {listing(shared)} share a current alternative. Merge them in the data."
        )
    return modes


def _rescaled_coefficients(fit: Results, lowest: float, group: Any) -> dict[str, float]:
    design = fit._structure.kernel.design
    offsets = [index for coefficient, index, _ in design.entries if coefficient == OFFSET]
    if lowest != 1 and any(index < len(design.alternatives) for index in offsets):
        raise SpecificationError(
            f"An offset has no coefficient to put on the lowest scale, which is that of {show(group)}. Make that "
            "group the base, or replace the offset with a term whose coefficient is fixed at 1."
        )
    return {p.name: lowest * fit._values[p.name] for p in design.parameters if p.in_utility}


def _read_allocations(
    given: Mapping[Any, float] | None, nests: dict[str, list[Any]], modes: list[Any]
) -> dict[str, float]:
    if given is None:
        return {name: 1 / len(nests) for name in nests}
    if not isinstance(given, Mapping):
        raise SpecificationError(f"allocations must map current alternatives to shares, not be {given!r}.")
    shares = {
        _known(label, modes, "allocations", "a group's current alternative"): finite_number(
            share, label, "allocations"
        )
        for label, share in given.items()
    }
    if min(shares.values(), default=0) < 0 or abs(sum(shares.values()) - 1) > 1e-9:
        raise SpecificationError(
            f"allocations must be shares that sum to 1, but are {listing(shares.values())}."
        )
    nested = [label for members in nests.values() for label in members[:-1]]
    if alone := [label for label, share in shares.items() if share > 0 and label not in nested]:
        raise SpecificationError(
            f"allocations gives a share to {listing(alone)}, which the scales put in no nest. "
            + (
                f"Share it among {listing(nested)}."
                if nested
                else "They suggest no nests, so leave allocations out."
            )
        )
    totals = {name: sum(shares.get(label, 0.0) for label in members) for name, members in nests.items()}
    return {name: total / sum(totals.values()) for name, total in totals.items()}


def _unscaled(model: Model) -> dict[str, Any]:
    return {name: value for name, value in model._arguments().items() if name != "scale"}


def _model_for(source: Model, nests: dict[str, list[Any]]) -> Model:
    arguments = _unscaled(source)
    if not nests:
        return MNL(**arguments)
    return (NestedLogit if len(nests) == 1 else CrossNestedLogit)(nests=nests, **arguments)


def _correlations(fit: Results, nests: dict[str, list[Any]], values: dict[str, float]) -> pd.DataFrame:
    if not nests:
        labels = pd.Index(fit._coding.alternatives, name=fit._record.layout.alt, tupleize_cols=False)
        return pd.DataFrame(np.eye(len(labels)), labels, labels)
    # One nest is a cross-nested logit too, and that needs no data for its correlations.
    model = CrossNestedLogit(nests=nests, **_unscaled(fit.model))
    applied: Any = model._applied_type(model, values, fit._coding, fit._record.layout)
    return applied.error_correlations()


def _assumptions(new: Any, bottom: list[Any], upper: Any, n_nests: int, allocated: bool) -> list[str]:
    found = [
        "A group's scale measures how alike its two alternatives are, and not how alike its people are. "
        "Unmodelled differences in taste move the scales too.",
        "The coefficients hold for everyone and for the full choice set, though each group saw two alternatives.",
    ]
    if upper is None:
        found += [
            f"The choice among nests has the lowest group's scale, that of {listing(bottom)}. Binary choices "
            f"against {show(new)} cannot reveal that scale, nor any correlation among the current alternatives.",
            "Stated choices have the scale of real ones. Only revealed preference data can check that.",
        ]
    else:
        found.append(f"The choice among nests has the scale of {show(upper)}, who chose without {show(new)}.")
    if n_nests > 1:
        found.append(
            f"The shares of {show(new)} in its nests are {'as given' if allocated else 'equal'}; the scales say "
            "nothing of them. Being shared, it is less correlated with each nest than 1 - lambda^2, so the model "
            "does not reproduce the groups' binary probabilities."
        )
    return found
