"""Elasticities and marginal effects: of shares, of the mean case's probabilities, or of each case's."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hevfast._errors import SpecificationError, suggest
from hevfast.analysis._aggregation import Means, ratio
from hevfast.analysis._follow import follow, varies
from hevfast.analysis._predictor import (
    Evaluator,
    Predictor,
    case_weights,
    product_index,
    weighted_groups,
)
from hevfast.analysis._uncertainty import Uncertainty
from hevfast.data._edit import known_alternatives
from hevfast.data._table import Table
from hevfast.spec._design import Change

_PLACES = ("mean", "cases")
_CLASS_VIEWS = ("within", "contribution")
# Streamed data is read once for this many changes.
_CHANGES_AT_ONCE = 16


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
        units = predictor.counts(by).index
    changes = [change._replace(alternative=position) for position in positions]
    statistic = _Responses(predictor, changes, classes, by, summed=at is None)
    responding = predictor.alternatives.rename("share")
    if uncertainty is not None:
        return uncertainty.table(statistic, product_index(units, class_labels, changed, responding))
    values = statistic(predictor.evaluator.x).reshape(-1, len(responding))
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


def _changed_alternatives(predictor: Predictor, variable: str, alt: Any) -> tuple[pd.Index, list[int | None]]:
    """The rows: whose value changes."""
    alternatives = predictor.data.alternatives
    if alt is None and not varies(predictor, variable):
        return pd.Index(["all"], name=variable), [None]
    labels = alternatives if alt is None else known_alternatives(alt, alternatives)
    if not labels:
        raise SpecificationError("alt names no alternative. Leave it out to get a row for each.")
    return pd.Index(labels, name=variable, tupleize_cols=False), [
        alternatives.index(label) for label in labels
    ]


@dataclass(frozen=True, eq=False)
class _Responses:
    """At any parameters, the responses as (groups or cases, classes, changes, alternatives)."""

    predictor: Predictor
    changes: list[Change]
    classes: str | None
    by: Any
    summed: bool

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return np.stack(list(map(self._along, self.changes, self._rows(self.predictor.at(x)))), axis=2)

    def _rows(self, predictor: Predictor) -> Iterator[np.ndarray]:
        """`_joint_probabilities` for each change, or their totals."""
        arguments = [(change, self.classes is not None) for change in self.changes]
        if not self.summed:
            yield from (predictor.case_rows(_joint_probabilities, *args) for args in arguments)
            return
        for first in range(0, len(arguments), _CHANGES_AT_ONCE):
            some = arguments[first : first + _CHANGES_AT_ONCE]
            for totals in predictor.several_totals(_weighted_joint_probabilities, self.by, some):
                yield weighted_groups(totals).to_numpy()

    def _along(self, change: Change, rows: np.ndarray) -> np.ndarray:
        sums = rows.reshape(len(rows), 2, -1, 1 + len(self.predictor.data.alternatives))
        size, growth, joint, response = (
            sums[:, k, :, part] for part in (slice(1), slice(1, None)) for k in (0, 1)
        )
        if self.classes == "within":
            # A class's shares are of its own size, which moves too if the variable sways membership.
            response = response - joint * ratio(growth, size)
        base = joint if change.relative else size
        return ratio(response, base.sum(axis=1, keepdims=True) if self.classes == "contribution" else base)


def _joint_probabilities(table: Table, evaluator: Evaluator, change: Change, by_class: bool) -> np.ndarray:
    """For each case, the probability of each class, alone and with each alternative; then their responses."""
    if not by_class:
        prediction, one = evaluator(table, change), np.ones((table.n_cases, 1))
        return np.hstack([one, prediction.probability, 0 * one, prediction.response])
    membership, shifts, predictions = evaluator.structure.predict_by_class(table, evaluator.x, None, change)
    assert shifts is not None
    joint, slopes = [], []
    for s, (probability, _, response) in enumerate(predictions):
        share, shift = membership[:, [s]], shifts[:, [s]]
        joint += [share, share * probability]
        slopes += [shift, share * response + shift * probability]
    return np.hstack([*joint, *slopes])


def _weighted_joint_probabilities(
    table: Table, evaluator: Evaluator, change: Change, by_class: bool
) -> np.ndarray:
    joint = _joint_probabilities(table, evaluator, change, by_class)
    joint *= case_weights(table)[:, None]
    return joint
