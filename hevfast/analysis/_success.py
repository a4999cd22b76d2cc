"""The counts of McFadden's (1977) prediction success table."""

from __future__ import annotations

import functools

import numpy as np
import pandas as pd

from hevfast._errors import SpecificationError, suggest
from hevfast.analysis._benchmarks import observed_amounts
from hevfast.analysis._measures import observed
from hevfast.analysis._predictor import Evaluator, Predictor
from hevfast.data._table import Table

RULES = ("expected", "highest")
# Probabilities within this share of the highest tie with it.
_TIE = 1e-12


def check_rule(rule: str) -> None:
    if not isinstance(rule, str) or rule not in RULES:
        raise SpecificationError(f"There is no rule {rule!r}. {suggest(rule, RULES)}")


def success_counts(predictor: Predictor, rule: str) -> pd.DataFrame:
    """Weighted choices, observed down and predicted across."""
    check_rule(rule)
    counts = functools.reduce(np.add, observed(predictor).map_counted(_counts, rule))
    labels = predictor.alternatives
    return pd.DataFrame(counts, labels.rename("observed"), labels.rename("predicted"))


def _counts(table: Table, evaluator: Evaluator, rule: str) -> np.ndarray:
    predicted = evaluator(table).probability
    if rule == "highest":
        best = predicted >= predicted.max(axis=1, keepdims=True) * (1 - _TIE)
        predicted = best / best.sum(axis=1, keepdims=True)
    return observed_amounts(table).T @ predicted
