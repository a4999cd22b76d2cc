"""From the group scales of pooled binary choices to a model of the full choice (Flügel et al. 2012, Table 1)."""

from __future__ import annotations

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from hevfast._errors import SpecificationError, each_warning_once, listing, show, suggest, warn
from hevfast.analysis._predictor import Evaluator, Predictor, case_labels, case_weights
from hevfast.analysis._uncertainty import normal_reach
from hevfast.data._choice_data import ChoiceData, Label
from hevfast.data._table import Table
from hevfast.expressions import Expression
from hevfast.inference._hypothesis import check_same_data
from hevfast.likelihood._values import finite_number
from hevfast.models._cross_nested import AppliedCrossNestedLogit, CrossNestedLogit
from hevfast.models._kernel_model import kernel_of
from hevfast.models._mnl import MNL
from hevfast.models._model import (
    AppliedModel,
    Data,
    Model,
    Results,
    Values,
    applied_as,
    fit_of,
    specification_of,
)
from hevfast.models._nested import NestedLogit
from hevfast.results._application import Application
from hevfast.results._fit import Fit
from hevfast.results._report import Report, TextTable, number
from hevfast.spec._coding import find_label
from hevfast.spec._design import EVERY, OFFSET, Design, Entry
from hevfast.spec._scales import GroupScale
from hevfast.spec._variable import Dummy, Reader, Variable, parse_column

# Scales whose ratio is below this are too close to decide between a nested and a cross-nested logit.
_CLOSE_SCALES = 1.1
_CONSTANTS = ("revealed", "stated")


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
        `(alternatives, alternatives)`: the exact correlations between the errors that `model` implies.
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
        data: Data | None = None,
    ) -> None:
        self._models, self._data = {"model": model, **(variants or {})}, data
        self.model, self.nests, self.correlations = model, nests, correlations
        self.fit, self.assumptions = fit, list(assumptions)
        scales = [[str(group), number(scale)] for group, scale in _group_scales(fit_of(fit)).items()]
        added = [[name, number(value)] for name, value in model.params.items() if name not in fit.params]
        tables = [
            TextTable(scales, ["group", "scale"]),
            TextTable(added, ["parameter", "value"]),
            _frame_table(correlations, "Implied error correlations"),
        ]
        if data is not None:
            tables.append(
                _frame_table(self.shares(), "Shares on the fitted cases, with scales merged and not")
            )
        notes = [f"Assumption: {assumption}" for assumption in assumptions]
        super().__init__(
            f"Forecasting structure: {specification_of(model.model).title.lower()}", tables, notes
        )

    def shares(self, data: Data | None = None) -> pd.DataFrame:
        """Market shares under three readings of the scales, to show how much rests on merging them.

        Parameters
        ----------
        data
            A market with full choice sets. The default is the fitted cases.

        Returns
        -------
        pandas.DataFrame
            `(alternatives, 3)`: the share under `model`; under `merged`, the nested logit with the scales on each
            side of their widest gap made one; and under `unmerged`, in which each estimated scale stands as it is.
        """
        data = fit_of(self.fit).read(self._data if data is None else data)
        return pd.DataFrame({name: model.shares(data) for name, model in self._models.items()})


def forecasting_structure(
    fit: Results,
    new: Label,
    *,
    current: Mapping[Any, Label] | None = None,
    upper: Label | None = None,
    allocations: Mapping[Any, float] | None = None,
    alpha: float | None = 0.05,
    data: Data | None = None,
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

    Returns
    -------
    ForecastingStructure
        Its `model` predicts, and its `assumptions` say what was taken on trust.
    """
    first = fit_of(fit)
    _check_source(fit, alpha)
    new = _known(new, first.coding.alternatives, "new", "an alternative")
    groups = tuple(_group_scales(first))
    upper = None if upper is None else _known(upper, groups, "upper", "a group")
    modes = _current_alternatives(first, [group for group in groups if group != upper], current, new)
    _check_constants(constants, upper)
    (bottom, *tiers), fit = _merge_scales(fit, alpha, data)
    final = fit_of(fit)
    if upper is not None and upper not in bottom:
        raise SpecificationError(
            f"The scale of {listing(bottom)} is below that of {show(upper)}, so lambda would be above 1, which is "
            f"inconsistent with utility maximisation. Fit with {show(upper)} as the base and the scales bounded "
            "below by 1."
        )
    scales, column = _group_scales(final), final.specification.arguments()["scale"].column
    data = final.read(data) if data is not None or final.data is not None or constants else None
    sources = None if data is None else _SourceConstants.find(final.predictor(data), column, new, upper)
    allocated = _read_allocations(
        allocations, [modes[g] for tier in tiers for g in tier], list(modes.values())
    )
    translation = _Translation(new, upper, modes, allocated, constants, sources)
    if translation.keeps_utility:
        _check_offsets(final, scales[bottom[0]], bottom[0])
    applied, nests = translation.apply(final, scales)
    variants = {
        "merged": translation.apply(final, _two_tiers(scales))[0],
        "unmerged": translation.apply(first, _group_scales(first))[0],
    }
    assumptions = [] if sources is None else sources.assumptions(constants, new, upper)
    doubts = _close_scales(scales, new) if len(nests) > 1 else []
    if constants is None:
        names = (
            _possible_constants(final.structure.kernel.design, column, new, upper)
            if sources is None
            else sources.names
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
    warn(*doubts)
    correlations = _correlations(final, applied, nests)
    return ForecastingStructure(applied, nests, correlations, fit, assumptions, variants=variants, data=data)


# The arguments


def _check_source(fit: Results, alpha: float | None) -> None:
    if (
        not isinstance(fit.model, MNL)
        or not isinstance(kernel_of(fit.model).scale, GroupScale)
        or fit_of(fit).structure.kernel.is_nonlinear
    ):
        raise SpecificationError(
            "The translation starts from a fit of MNL(utility, scale=GroupScale(column)), with a linear utility."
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
    fit: Fit, groups: list[Any], current: Mapping[Any, Any] | None, new: Any
) -> dict[Any, Any]:
    if not isinstance(current, Mapping | None):
        raise SpecificationError(f"current must map groups to alternatives, not be {current!r}.")
    existing = tuple(label for label in fit.coding.alternatives if label != new)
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


def _check_constants(constants: str | None, upper: Any) -> None:
    if constants is not None and not (isinstance(constants, str) and constants in _CONSTANTS):
        raise SpecificationError(f"constants cannot be {constants!r}. Choose from {listing(_CONSTANTS)}.")
    if constants == "revealed" and upper is None:
        raise SpecificationError(
            'constants="revealed" needs the group of revealed choices. Name it with upper=.'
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


def _check_offsets(fit: Fit, lowest: float, group: Any) -> None:
    if lowest != 1 and _has_offsets(fit):
        raise SpecificationError(
            f"An offset has no coefficient to put on the lowest scale, which is that of {show(group)}. Make that "
            "group the base, or replace the offset with a term whose coefficient is fixed at 1."
        )


def _has_offsets(fit: Fit) -> bool:
    design = fit.structure.kernel.design
    return any(k == OFFSET and index < len(design.alternatives) for k, index, _ in design.entries)


# The scales, and merging those that do not differ


def _group_scales(fit: Fit) -> dict[Any, float]:
    """Each group's scale, the base's too."""
    column = parse_column(fit.specification.arguments()["scale"].column)
    groups = fit.coding.levels_of(column, categorical=True) or ()
    names = _scale_names(fit)
    return {group: fit.values[names[group]] if group in names else 1.0 for group in groups}


def _scale_names(fit: Fit) -> dict[Any, str]:
    """The parameter of each group but the base."""
    return {p.group: p.name for p in fit.structure.parameters if p.role == "scale"}


def _tiers_of(scales: dict[Any, float]) -> list[list[Any]]:
    """The groups that share each scale, from the lowest up."""
    return [[group for group in scales if scales[group] == value] for value in sorted(set(scales.values()))]


def _two_tiers(scales: dict[Any, float]) -> dict[Any, float]:
    """The scales, cut at the widest gap in logs: the lowest below it, and their geometric mean above it."""
    levels = sorted(set(scales.values()))
    if len(levels) <= 2:
        return scales
    cut = levels[int(np.diff(np.log(levels)).argmax())]
    high = float(np.exp(np.mean([np.log(scale) for scale in scales.values() if scale > cut])))
    return {group: high if scale > cut else levels[0] for group, scale in scales.items()}


def _merge_scales(
    results: Results, alpha: float | None, data: Data | None
) -> tuple[list[list[Any]], Results]:
    """The tiers by rising scale, and the fit in which each tier has one scale.

    The two neighbouring tiers that differ least are merged and the model is fitted again, until all
    neighbours differ at level `alpha`.
    """
    while True:
        fit = fit_of(results)
        _check_converged(fit)
        tiers = _tiers_of(_group_scales(fit))
        if alpha is None or len(tiers) == 1:
            return tiers, results
        pvalues = [_pvalue(fit, low[0], high[0]) for low, high in pairwise(tiers)]
        if max(pvalues) <= alpha:
            return tiers, results
        nearest = int(np.argmax(pvalues))
        results = _fit_with_one_scale(results, tiers[nearest] + tiers[nearest + 1], data)


def _check_converged(fit: Fit) -> None:
    if not fit.converged:
        raise SpecificationError(
            f"The fit did not converge, so its scales suggest nothing. {' '.join(fit.estimate.warnings)}"
        )


def _pvalue(fit: Fit, low: Any, high: Any) -> float:
    """Wald's test of equal scales. In logs it does not depend on which group is the base."""
    if fit.cov_type == "none":
        raise SpecificationError(
            'A fit with cov="none" cannot test its scales. Fit it with errors, or pass alpha=None.'
        )
    scales, own, names = _group_scales(fit), _scale_names(fit), fit.structure.names
    slopes = {own[group]: sign / scales[group] for group, sign in ((high, 1), (low, -1)) if group in own}
    used, slope = [names.index(name) for name in slopes], np.array(list(slopes.values()))
    variance = slope @ fit.covariance()[np.ix_(used, used)] @ slope
    if np.isnan(variance):
        raise SpecificationError(
            f"The scales of {listing([low, high])} have no errors, so they cannot be tested. Pass alpha=None."
        )
    if variance <= 0:
        return 0.0
    return float(fit.clusters().pvalues(np.log(scales[high] / scales[low]) / np.sqrt(variance)))


def _fit_with_one_scale(results: Results, groups: list[Any], data: Data | None) -> Results:
    fit = fit_of(results)
    options = dict(fit.record.options)
    own, start = _scale_names(fit), dict(fit.values)
    names = [own[group] for group in groups if group in own]
    if len(names) < len(groups):  # the base is among them
        options["fixed"] = options["fixed"] | dict.fromkeys(names, 1.0)
        start |= dict.fromkeys(names, 1.0)
    else:
        options["equal"] = [*options["equal"], names]
        held = [options["fixed"][name] for name in names if name in options["fixed"]]
        start |= dict.fromkeys(names, held[0] if held else float(np.mean([start[name] for name in names])))
    with each_warning_once() as issued:
        issued += results.warnings
        merged = results.model.fit(ChoiceData(fit.read(data)), start=start, cov=fit.cov_type, **options)
    if data is not None:
        check_same_data({"given": fit, "merged": fit_of(merged)})
    return merged


# Constants that differ between the groups


@dataclass(frozen=True, eq=False)
class _SourceConstants:
    """The terms that have one value for an alternative within each group, and tell the groups apart.

    Attributes
    ----------
    entries
        Those terms' entries in the design.
    values
        For each of them and each plain constant, its variable: groups down, alternatives across.
    weights
        The weight of each group's cases that have each alternative.
    columns
        The columns that have one value in each group, and not the same in all.
    """

    design: Design
    entries: list[Entry]
    values: dict[Entry, pd.DataFrame]
    weights: pd.DataFrame
    columns: set[str]

    @classmethod
    def find(cls, predictor: Predictor, group: str, new: Any, upper: Any) -> _SourceConstants:
        design = predictor.structure.kernel.design
        entries = _in_utilities(design)
        pieces = list(predictor.map_counted(_ranges_by_group, parse_column(group), entries))
        weights, lows, highs = (
            pd.concat([piece[k] for piece in pieces]).groupby(level=0).agg(how)
            for k, how in enumerate(("sum", "min", "max"))
        )
        columns = set()
        for name in design.columns:
            if all(name in piece[3] for piece in pieces):
                pairs = pd.concat([piece[3][name] for piece in pieces]).drop_duplicates()
                if pairs["group"].is_unique and pairs["value"].nunique() > 1:
                    columns.add(name)
        found, values = [], {}
        for k, entry in enumerate(entries):
            if not lows[k].equals(highs[k]):
                continue
            cells, read = lows[k].where(weights > 0), set(entry.variable.columns)
            # Where the new alternative is offered, a dummy for stated choices is always 1.
            marks_new = (
                upper is not None
                and bool(read - {predictor.data.layout.alt})
                and (cells.eq(pd.Series(design.alternatives) == new) | cells.isna()).all(axis=None)
            )
            if read & columns or (cells.nunique() > 1).any() or marks_new:
                found.append(entry)
            elif read:
                continue
            values[entry] = cells.fillna(0.0)
        return cls(design, found, values, weights, columns)

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(_term_name(self.design, entry) for entry in self.entries))

    def chosen(self, constants: str, upper: Any, x: np.ndarray) -> np.ndarray:
        """Each alternative's constant: the mean over the chosen groups that had it, or else over the others."""
        coefficients = np.append(x, 1.0)
        by_group = sum(coefficients[entry.coefficient] * cells for entry, cells in self.values.items())
        wanted = [(group == upper) == (constants == "revealed") for group in self.weights.index]
        weights = self.weights.mul(wanted, axis=0)
        weights = weights + self.weights * (weights.sum() == 0)
        return ((weights * by_group).sum() / weights.sum()).fillna(0.0).to_numpy()

    def utility(
        self, constants: np.ndarray, x: np.ndarray
    ) -> tuple[dict[Any, dict[str, Any]], dict[str, float]]:
        """The utility as a mapping with these constants in place of the fit's, and its coefficients."""
        labels, coefficients = self.design.alternatives, np.append(x, 1.0).tolist()
        utility: dict[Any, dict[str, Any]] = {label: {} for label in labels}
        values = {}
        for entry in _in_utilities(self.design):
            if entry not in self.values:
                name = _term_name(self.design, entry)
                values[name] = coefficients[entry.coefficient]
                for label in labels if entry.target == EVERY else [labels[entry.target]]:
                    utility[label][name] = " * ".join(map(_factor_text, entry.variable.factors))
        for label, constant in zip(labels, constants.tolist(), strict=True):
            if constant:
                name = _unused_name(f"asc[{label}]", values)
                utility[label][name], values[name] = 1, constant
        return utility, values

    def assumptions(self, constants: str | None, new: Any, upper: Any) -> list[str]:
        found = []
        if self.entries and constants is not None:
            sources = {
                "stated": "Every alternative has its constant from the stated choices",
                "revealed": f"The current alternatives have the constants of {show(upper)}, and {show(new)} its "
                "constant from the stated choices, which must both be measured from the same base",
            }
            found.append(f"{sources[constants]}. Where groups differ, it is the mean over their cases.")
        others = [
            entry
            for entry in _in_utilities(self.design)
            if entry not in self.values and self.columns & set(entry.variable.columns)
        ]
        if others:
            read = sorted(self.columns & {name for entry in others for name in entry.variable.columns})
            found.append(
                f"The terms of {listing(dict.fromkeys(_term_name(self.design, entry) for entry in others))} read "
                f"{listing(read)}, so the value that you give that in a market says which of them count."
            )
        return found


def _ranges_by_group(
    table: Table, evaluator: Evaluator, group: Expression, entries: list[Entry]
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame, dict[str, pd.DataFrame]]:
    """By group: weights, each entry's least and greatest variable, and some values of each case-level column."""
    groups, grid = case_labels(table, group), table.grid(slice(0, table.n_cases))
    read, offered = Reader(grid.values), grid.mask()

    def cells(variable: Variable, target: int) -> pd.DataFrame:
        enters = (target == EVERY) | (np.arange(offered.shape[1]) == target)
        return pd.DataFrame(np.where(offered, np.where(enters, read(variable), 0.0), np.nan), groups)

    by_entry = [cells(entry.variable, entry.target).groupby(level=0).agg(["min", "max"]) for entry in entries]
    ranges = pd.concat(by_entry, axis=1, keys=range(len(entries)))
    pairs = {
        name: pd.DataFrame({"group": groups, "value": case_labels(table, parse_column(name))})
        .drop_duplicates()
        .groupby("group")
        .head(2)
        for name in evaluator.structure.kernel.design.columns
        if table.first_varying(name) is None
    }
    weights = pd.DataFrame(offered * case_weights(table)[:, None], groups).groupby(level=0).sum()
    return weights, ranges.xs("min", axis=1, level=2), ranges.xs("max", axis=1, level=2), pairs


def _possible_constants(design: Design, group: str, new: Any, upper: Any) -> list[str]:
    """What may be such constants, as far as one can tell without the data."""
    entries, position = _in_utilities(design), design.alternatives.index(new)
    found = [entry for entry in entries if group in entry.variable.columns]
    if upper is not None:
        shared = {entry.coefficient for entry in entries if entry.target != position}
        own = [entry for entry in entries if entry.target == position and entry.coefficient not in shared]
        found += [entry for entry in own or entries if entry.variable.columns]
    return list(dict.fromkeys(_term_name(design, entry) for entry in found))


def _in_utilities(design: Design) -> list[Entry]:
    return [entry for entry in design.entries if entry.target < len(design.alternatives)]


def _term_name(design: Design, entry: Entry) -> str:
    return entry.variable.name if entry.coefficient == OFFSET else design.parameters[entry.coefficient].name


def _factor_text(factor: Expression | Dummy) -> str:
    if not isinstance(factor, Dummy):
        return f"({factor.text})"
    # A level that the fit never saw gives 0 / 0, and so is refused as it is in a formula.
    column, levels = f"({factor.expression.text})", ", ".join(map(show, factor.levels))
    return f"({column} == {show(factor.level)}) / ({column} in ({levels}))"


# The forecasting model


@dataclass(frozen=True, eq=False)
class _Translation:
    """What the user chose. `modes` has each group's current alternative, and `allocations` is keyed by those."""

    new: Any
    upper: Any
    modes: dict[Any, Any]
    allocations: dict[Any, float]
    constants: str | None
    sources: _SourceConstants | None

    @property
    def keeps_utility(self) -> bool:
        return self.constants is None or self.sources is None or not self.sources.entries

    def apply(self, fit: Fit, scales: dict[Any, float]) -> tuple[AppliedModel, dict[str, list[Any]]]:
        """The model for a fit's coefficients with these scales, and its nests."""
        lowest = min(scales.values()) if self.upper is None else scales[self.upper]
        arguments, x = _unscaled(fit), fit.estimate.x
        if self.keeps_utility:
            lowest = 1.0 if _has_offsets(fit) else lowest
            values = {p.name: fit.values[p.name] for p in fit.structure.parameters if p.in_utility}
        else:
            assert self.sources is not None
            assert self.constants is not None
            arguments["utility"], values = self.sources.utility(
                self.sources.chosen(self.constants, self.upper, x), x
            )
        values = {name: lowest * value for name, value in values.items()}
        nests: dict[str, list[Any]] = {}
        for tier in _tiers_of(scales):
            if scales[tier[0]] > lowest:
                members = [*(self.modes[group] for group in tier), self.new]
                name = _unused_name("_".join(map(str, members)), [*nests, *fit.coding.alternatives])
                nests[name], values[f"lambda[{name}]"] = members, lowest / scales[tier[0]]
        totals = {name: sum(self.allocations.get(label, 0.0) for label in nests[name]) for name in nests}
        for name in list(nests)[:-1]:
            share = totals[name] / sum(totals.values()) if any(totals.values()) else 1 / len(nests)
            values[f"alpha[{self.new},{name}]"] = share
        model: Model = MNL(**arguments)
        if nests:
            model = (NestedLogit if len(nests) == 1 else CrossNestedLogit)(nests=nests, **arguments)
        return _coded_like(fit, model, values), nests


def _unscaled(fit: Fit) -> dict[str, Any]:
    return {name: value for name, value in fit.specification.arguments().items() if name != "scale"}


def _unused_name(name: str, taken: Container[Any]) -> str:
    while name in taken:
        name += "_"
    return name


def _coded_like(fit: Fit, model: Model, values: Values) -> AppliedModel:
    return applied_as(model, Application(specification_of(model), values, fit.coding, fit.layout))


def _correlations(fit: Fit, applied: AppliedModel, nests: dict[str, list[Any]]) -> pd.DataFrame:
    if not nests:
        labels = pd.Index(fit.coding.alternatives, name=fit.layout.alt, tupleize_cols=False)
        return pd.DataFrame(np.eye(len(labels)), labels, labels)
    # One nest is a cross-nested logit too, and that needs no data for its correlations.
    model = CrossNestedLogit(**specification_of(applied.model).arguments())
    crossed = _coded_like(fit, model, applied.params)
    assert isinstance(crossed, AppliedCrossNestedLogit)
    return crossed.error_correlations()


# The report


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


def _close_scales(scales: dict[Any, float], new: Any) -> list[str]:
    pairs = [(low[0], high[0]) for low, high in pairwise(_tiers_of(scales))]
    low, high = min(pairs, key=lambda pair: scales[pair[1]] / scales[pair[0]])
    if scales[high] >= _CLOSE_SCALES * scales[low]:
        return []
    return [
        f"The scales of {show(low)} and {show(high)} are close, at {scales[low]:.4g} and {scales[high]:.4g}, but "
        f"are not merged. That splits {show(new)} among more nests, which can move its share far, however small "
        "the gap. Compare the merged and unmerged columns of shares(market). To merge them, lower alpha, or tie "
        "them with equal= in the fit."
    ]


def _unchosen_constants(names: list[str], certain: bool, new: Any, upper: Any) -> str:
    choices = 'constants="stated"' if upper is None else 'constants="revealed" or constants="stated"'
    return (
        f"The constants {'differ' if certain else 'may differ'} between the groups, through {listing(names)}, and "
        "none were chosen. So they follow the market's columns, and a market coded as revealed choices loses the "
        f"stated constant of {show(new)}. Pass {choices}{'' if certain else ', with data='}."
    )


def _frame_table(frame: pd.DataFrame, caption: str) -> TextTable:
    rows = [[str(label), *(f"{value:.3f}" for value in row)] for label, row in frame.iterrows()]
    return TextTable(rows, ["", *map(str, frame.columns)], caption)
