"""From the group scales of pooled binary choices to a model of the full choice (Flügel et al. 2012, Table 1)."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from hevfast._errors import HevfastWarning, SpecificationError, listing, show, suggest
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
from hevfast.studies._scale_tiers import group_scales, merge_scales, tiers_of
from hevfast.studies._source_constants import CONSTANTS, SourceConstants, suspects, unused_name

# Scales whose ratio is below this are too close to decide between a nested and a cross-nested logit.
CLOSE_SCALES = 1.1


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
        *,
        variants: Mapping[str, AppliedModel] | None = None,
        data: Any = None,
    ) -> None:
        self._models, self._data = {"model": model, **(variants or {})}, data
        self.model, self.nests, self.correlations = model, nests, correlations
        self.fit, self.assumptions = fit, list(assumptions)
        scales = [[str(group), number(scale)] for group, scale in group_scales(fit).items()]
        unchanged = set(model._values) & set(fit._values)
        added = [[name, number(value)] for name, value in model._values.items() if name not in unchanged]
        rows = [[str(label), *(f"{value:.3f}" for value in row)] for label, row in correlations.iterrows()]
        grids = [
            Grid(scales, ["group", "scale"]),
            Grid(added, ["parameter", "value"]),
            Grid(rows, ["", *map(str, correlations.columns)], "Implied error correlations"),
        ]
        if data is not None:
            shares = self.shares()
            rows = [[str(label), *(f"{value:.3f}" for value in row)] for label, row in shares.iterrows()]
            grids.append(
                Grid(rows, ["", *shares.columns], "Shares on the fitted cases, with scales merged and not")
            )
        notes = [f"Assumption: {assumption}" for assumption in assumptions]
        super().__init__(f"Forecasting structure: {model.model._title.lower()}", grids, notes)

    def shares(self, data: Any = None) -> pd.DataFrame:
        """Market shares under three readings of the scales, to show how much rests on merging them.

        Parameters
        ----------
        data
            A market with full choice sets. The default is the fitted cases.

        Returns
        -------
        pandas.DataFrame
            For each alternative its share under `model`; under `merged`, the nested logit with the scales on
            each side of their widest gap made one; and under `unmerged`, in which each estimated
            scale stands as it is.
        """
        data = self.fit._read(self._data if data is None else data)
        return pd.DataFrame({name: model.shares(data) for name, model in self._models.items()})


def forecasting_structure(
    fit: Results,
    new: Any,
    *,
    current: Mapping[Any, Any] | None = None,
    upper: Any = None,
    allocations: Mapping[Any, float] | None = None,
    alpha: float | None = 0.05,
    data: Any = None,
    constants: str | None = None,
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
        The fitted data, if `fit` was loaded from a file and scales have to be merged or constants chosen.
    constants
        Which to keep, if the groups have constants of their own, such as `"sp"` and `"1 - sp"`. "revealed" gives
        the current alternatives those of `upper`, and the new one its constant from the stated choices. "stated"
        takes all from the stated choices. With None such terms stay as they are, with a warning.
    """
    _check_source(fit, alpha)
    new = _known(new, fit._coding.alternatives, "new", "an alternative")
    groups = tuple(group_scales(fit))
    upper = None if upper is None else _known(upper, groups, "upper", "a group")
    modes = _current_alternatives(fit, [group for group in groups if group != upper], current, new)
    _check_constants(constants, upper)
    first = fit
    (bottom, *tiers), fit = merge_scales(fit, alpha, data)
    if upper is not None and upper not in bottom:
        raise SpecificationError(
            f"The scale of {listing(bottom)} is below that of {show(upper)}, so lambda would be above 1, which is "
            f"inconsistent with utility maximisation. Fit with {show(upper)} as the base and the scales bounded "
            "below by 1."
        )
    scales, column = group_scales(fit), fit.model._arguments()["scale"].column
    data = fit._read(data) if data is not None or fit._data is not None or constants else None
    sources = None if data is None else SourceConstants.find(fit._on(data), column, new, upper)
    allocated = _read_allocations(
        allocations, [modes[g] for tier in tiers for g in tier], list(modes.values())
    )
    translation = Translation(new, upper, modes, allocated, constants, sources)
    if translation.keeps_utility:
        _check_offsets(fit, scales[bottom[0]], bottom[0])
    applied, nests = translation.apply(fit, scales)
    variants = {
        "merged": translation.apply(fit, _two_tiers(scales))[0],
        "unmerged": translation.apply(first, group_scales(first))[0],
    }
    assumptions = [] if sources is None else sources.assumptions(constants, new, upper)
    doubts = _close_scales(scales, new) if len(nests) > 1 else []
    if constants is None:
        names = (
            suspects(fit._structure.kernel.design, column, new, upper) if sources is None else sources.names
        )
        if names:
            doubts.append(_unchosen_constants(names, sources is not None, new, upper))
    assumptions += [*doubts, *_assumptions(new, bottom, upper, len(nests), allocations is not None)]
    if len(nests) > 1 and data is not None:
        implied, fitted = (source.shares(data)[new] for source in (applied, fit))
        assumptions[-1] += (
            f" On the fitted cases it gives {show(new)} a share of {implied:.3f}, and the fit {fitted:.3f}: "
            "consider calibrating its constant."
        )
    for doubt in doubts:
        warnings.warn(doubt, HevfastWarning, stacklevel=2)
    correlations = _correlations(fit, applied, nests)
    return ForecastingStructure(applied, nests, correlations, fit, assumptions, variants=variants, data=data)


@dataclass(frozen=True, eq=False)
class Translation:
    """What the user chose. `modes` has each group's current alternative, and `allocations` is keyed by those."""

    new: Any
    upper: Any
    modes: dict[Any, Any]
    allocations: dict[Any, float]
    constants: str | None
    sources: SourceConstants | None

    @property
    def keeps_utility(self) -> bool:
        return self.constants is None or self.sources is None or not self.sources.entries

    def apply(self, fit: Results, scales: dict[Any, float]) -> tuple[AppliedModel, dict[str, list[Any]]]:
        """The model for a fit's coefficients with these scales, and its nests."""
        lowest = min(scales.values()) if self.upper is None else scales[self.upper]
        arguments, x = _unscaled(fit.model), fit._estimate.x
        if self.keeps_utility:
            lowest = 1.0 if _has_offsets(fit) else lowest
            values = {p.name: fit._values[p.name] for p in fit._structure.parameters if p.in_utility}
        else:
            assert self.sources is not None
            assert self.constants is not None
            arguments["utility"], values = self.sources.utility(
                self.sources.chosen(self.constants, self.upper, x), x
            )
        values = {name: lowest * value for name, value in values.items()}
        nests: dict[str, list[Any]] = {}
        for tier in tiers_of(scales):
            if scales[tier[0]] > lowest:
                members = [*(self.modes[group] for group in tier), self.new]
                name = unused_name("_".join(map(str, members)), [*nests, *fit._coding.alternatives])
                nests[name], values[f"lambda[{name}]"] = members, lowest / scales[tier[0]]
        totals = {name: sum(self.allocations.get(label, 0.0) for label in nests[name]) for name in nests}
        for name in list(nests)[:-1]:
            share = totals[name] / sum(totals.values()) if any(totals.values()) else 1 / len(nests)
            values[f"alpha[{self.new},{name}]"] = share
        model: Model = MNL(**arguments)
        if nests:
            model = (NestedLogit if len(nests) == 1 else CrossNestedLogit)(nests=nests, **arguments)
        return model._applied_type(model, values, fit._coding, fit._record.layout), nests


def _two_tiers(scales: dict[Any, float]) -> dict[Any, float]:
    """The scales, cut at the widest gap in logs: the lowest below it, and their geometric mean above it."""
    levels = sorted(set(scales.values()))
    if len(levels) <= 2:
        return scales
    cut = levels[int(np.diff(np.log(levels)).argmax())]
    high = float(np.exp(np.mean([np.log(scale) for scale in scales.values() if scale > cut])))
    return {group: high if scale > cut else levels[0] for group, scale in scales.items()}


def _close_scales(scales: dict[Any, float], new: Any) -> list[str]:
    pairs = [(low[0], high[0]) for low, high in pairwise(tiers_of(scales))]
    low, high = min(pairs, key=lambda pair: scales[pair[1]] / scales[pair[0]])
    if scales[high] >= CLOSE_SCALES * scales[low]:
        return []
    return [
        f"The scales of {show(low)} and {show(high)} are close, at {scales[low]:.4g} and {scales[high]:.4g}, but "
        f"are not merged. That splits {show(new)} among more nests, which can move its share far, however small "
        "the gap. Compare the merged and unmerged columns of shares(market). To merge them, lower alpha, or tie "
        "them with equal= in the fit."
    ]


def _check_constants(constants: str | None, upper: Any) -> None:
    if constants is not None and not (isinstance(constants, str) and constants in CONSTANTS):
        raise SpecificationError(f"constants cannot be {constants!r}. Choose from {listing(CONSTANTS)}.")
    if constants == "revealed" and upper is None:
        raise SpecificationError(
            'constants="revealed" needs the group of revealed choices. Name it with upper=.'
        )


def _unchosen_constants(names: list[str], certain: bool, new: Any, upper: Any) -> str:
    choices = 'constants="stated"' if upper is None else 'constants="revealed" or constants="stated"'
    return (
        f"The constants {'differ' if certain else 'may differ'} between the groups, through {listing(names)}, and "
        "none were chosen. So they follow the market's columns, and a market coded as revealed choices loses the "
        f"stated constant of {show(new)}. Pass {choices}{'' if certain else ', with data='}."
    )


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


def _has_offsets(fit: Results) -> bool:
    design = fit._structure.kernel.design
    return any(k == OFFSET and index < len(design.alternatives) for k, index, _ in design.entries)


def _check_offsets(fit: Results, lowest: float, group: Any) -> None:
    if lowest != 1 and _has_offsets(fit):
        raise SpecificationError(
            f"An offset has no coefficient to put on the lowest scale, which is that of {show(group)}. Make that "
            "group the base, or replace the offset with a term whose coefficient is fixed at 1."
        )


def _read_allocations(
    given: Mapping[Any, float] | None, nested: list[Any], modes: list[Any]
) -> dict[Any, float]:
    if given is None:
        return {}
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
    if alone := [label for label, share in shares.items() if share > 0 and label not in nested]:
        raise SpecificationError(
            f"allocations gives a share to {listing(alone)}, which the scales put in no nest. "
            + (
                f"Share it among {listing(nested)}."
                if nested
                else "They suggest no nests, so leave allocations out."
            )
        )
    return shares


def _unscaled(model: Model) -> dict[str, Any]:
    return {name: value for name, value in model._arguments().items() if name != "scale"}


def _correlations(fit: Results, applied: AppliedModel, nests: dict[str, list[Any]]) -> pd.DataFrame:
    if not nests:
        labels = pd.Index(fit._coding.alternatives, name=fit._record.layout.alt, tupleize_cols=False)
        return pd.DataFrame(np.eye(len(labels)), labels, labels)
    # One nest is a cross-nested logit too, and that needs no data for its correlations.
    model = CrossNestedLogit(**applied.model._arguments())
    crossed: Any = model._applied_type(model, applied._values, fit._coding, fit._record.layout)
    return crossed.error_correlations()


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
