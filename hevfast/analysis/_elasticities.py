"""Elasticities and marginal effects: of shares, of the mean case's probabilities, or of each case's."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from hevfast._errors import SpecificationError, suggest
from hevfast.analysis._aggregation import Means
from hevfast.analysis._duals import product, quotient
from hevfast.analysis._follow import follow, varies
from hevfast.analysis._predictor import (
    Evaluator,
    Predictor,
    each_case,
    in_pieces,
    product_index,
)
from hevfast.analysis._uncertainty import Propagate, Uncertainty, finished
from hevfast.data._edit import known_alternatives
from hevfast.data._table import Table
from hevfast.likelihood._totals import Weights
from hevfast.spec._design import Change

_PLACES = ("mean", "cases")
_CLASS_VIEWS = ("within", "contribution")
# Cases that each get a row are taken so that they have about this many figures together.
_FIGURES_AT_ONCE = 1 << 21


def responses(
    predictor: Predictor,
    variable: str,
    relative: bool,
    at: str | None,
    by: Any,
    alt: Any,
    classes: str | None,
    uncertainty: Uncertainty | None,
) -> pd.DataFrame:
    """Elasticities if `relative`, else marginal effects. `AppliedModel.elasticities` describes the rest."""
    check_place(at, by)
    class_labels = _class_labels(predictor, classes)
    predictor, change = follow(predictor, variable, relative)
    changed, positions = _changed_alternatives(predictor, variable, alt)
    units: pd.Index | None = None
    if at == "mean":
        means = Means(predictor, by)
        predictor, at_mean = means.predictor(change)
        change, units = at_mean or change, means.groups if by else None
    elif at == "cases":
        units = predictor.data.cases
    elif by:
        units = predictor.weights(by).index
    change = change._replace(alternatives=positions)

    def statistic(points: np.ndarray, propagate: Propagate | None) -> np.ndarray:
        """(points, groups or cases, classes, changes, alternatives, value or value and error)."""
        if at is None:
            sums = predictor.choices(points, propagate is not None, by, change)[1]
            return finished(_responses(sums, change, classes), propagate)
        by_case = predictor.in_slots().case_rows(_case_responses, points, change, classes, propagate)
        return np.moveaxis(by_case, 1, 0)

    responding = predictor.alternatives.rename("share")
    if uncertainty is not None:
        return uncertainty.table(statistic, product_index(units, class_labels, changed, responding))
    values = statistic(predictor.evaluator.x[None], None).reshape(-1, len(responding))
    return pd.DataFrame(values, product_index(units, class_labels, changed), responding)


def check_place(at: Any, by: Any) -> None:
    if at is not None and not (isinstance(at, str) and at in _PLACES):
        raise SpecificationError(f"at cannot be {at!r}. {suggest(at, _PLACES)}")
    if at == "cases" and by is not None:
        raise SpecificationError('at="cases" gives each case a row of its own, so it takes no by=.')


def _class_labels(predictor: Predictor, classes: str | None) -> pd.Index | None:
    if classes is None:
        return None
    if classes not in _CLASS_VIEWS:
        raise SpecificationError(f"classes cannot be {classes!r}. {suggest(classes, _CLASS_VIEWS)}")
    labels = predictor.structure.class_labels
    if labels is None:
        raise SpecificationError("classes= needs a LatentClass model. For observed groups, use by=.")
    return labels


def _changed_alternatives(
    predictor: Predictor, variable: str, alt: Any
) -> tuple[pd.Index, tuple[int, ...] | None]:
    """The rows: whose value changes."""
    alternatives = predictor.data.alternatives
    if alt is None and not varies(predictor, variable):
        return pd.Index(["all"], name=variable), None
    labels = alternatives if alt is None else known_alternatives(alt, alternatives)
    if not labels:
        raise SpecificationError("alt names no alternative. Leave it out to get a row for each.")
    place = {label: position for position, label in enumerate(alternatives)}
    return pd.Index(labels, name=variable, tupleize_cols=False), tuple(place[label] for label in labels)


def _responses(sums: np.ndarray, change: Change, classes: str | None) -> np.ndarray:
    """From `Totals`, which may have more axes in front."""
    if classes is None:
        sums = sums.sum(axis=-4, keepdims=True)
    size, joint = sums[..., :1, :1, :], sums[..., :1, 1:, :]
    growth, response = sums[..., 1:, :1, :], sums[..., 1:, 1:, :]
    if classes == "within":
        # A class's shares are of its own size, which moves too if the variable sways membership.
        response = response - product(joint, quotient(growth, size))
    base = joint if change.relative else size
    return quotient(response, base.sum(axis=-4, keepdims=True) if classes == "contribution" else base)


def _case_responses(
    table: Table,
    evaluator: Evaluator,
    points: np.ndarray,
    change: Change,
    classes: str | None,
    propagate: Propagate | None,
) -> np.ndarray:
    structure, order, found = evaluator.structure, int(propagate is not None), []
    n_figures = (
        len(structure.copies) * (1 + change.count) * len(table.alternatives) * (1 + order * points.shape[1])
    )
    for piece in in_pieces(table, max(8, _FIGURES_AT_ONCE // n_figures)):
        totals, weights = structure.totals(piece, change), [Weights(np.ones((1, piece.n_cases)))]
        by_point = (
            evaluator.defined(
                piece, totals(x, each_case(piece, order), weights * len(structure.copies)), change
            )
            for x in points
        )
        found.append(
            np.stack([finished(_responses(sums, change, classes), propagate) for sums in by_point], axis=1)
        )
    return np.concatenate(found)
