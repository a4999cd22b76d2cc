"""The Wald test of restrictions written as equations."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from hevfast._errors import DataError, SpecificationError, listing, suggest, warn
from hevfast.expressions import Expression, parse
from hevfast.inference._hypothesis import (
    HypothesisTest,
    cluster_doubts,
    cluster_notes,
    convergence_doubts,
    on_edge,
)
from hevfast.likelihood._values import by_position
from hevfast.models._model import Results, Values, fit_of
from hevfast.optimize._linalg import eigh, inverse
from hevfast.results._fit import Fit
from hevfast.results._report import TextTable, number

# The eigenvalue of the restrictions' correlation matrix at which they count as dependent.
_DEPENDENT = 1e-11


def wald_test(
    fit: Results, hypotheses: str | Iterable[str] | Values, *, cov: str | None = None
) -> HypothesisTest:
    """The Wald test of one or more restrictions, from a single fit.

    Parameters
    ----------
    fit
        The fit of the unrestricted model.
    hypotheses
        An equation in the parameters, such as `"ovt = 2 * ivt"` or `"60 * ivt / cost = 15"`, or a list of
        them to test jointly; or `{name: value}`. A name alone is tested as in the summary: against 0, or
        against 1 for a scale or a logsum parameter. Any other expression alone is tested against 0.
    cov
        The kind of covariance, if not the fit's own.

    Returns
    -------
    HypothesisTest
        Chi-squared, with a degree of freedom for each restriction. Non-linear ones use the delta method.
        With errors by cluster or person, the p-value allows for their number.
    """
    test = _wald(fit_of(fit), hypotheses, cov)
    warn(*test.warnings)
    return test


def _wald(fit: Fit, hypotheses: Any, cov: str | None) -> HypothesisTest:
    texts = _as_equations(fit, hypotheses)
    labels, gaps, rows = zip(*(row for text in texts for row in _restrictions(fit, text)), strict=True)
    gap, slopes = np.array(gaps), np.array(rows)
    used = np.asarray(slopes.any(axis=0))
    matrix = fit.covariance(cov)[np.ix_(used, used)]
    clusters = fit.clusters(cov)
    notes = cluster_notes(clusters, len(gap))
    _check_errors(fit, used, matrix, cov)
    spread = slopes[:, used] @ matrix @ slopes[:, used].T
    errors = np.sqrt(np.abs(spread.diagonal()))
    _check_testable(labels, errors, np.abs(slopes[:, used]) @ np.sqrt(np.abs(matrix.diagonal())), spread)
    standard = gap / errors
    statistic = standard @ inverse(spread / np.outer(errors, errors)) @ standard
    table = [[label, number(g), number(e)] for label, g, e in zip(labels, gap, errors, strict=True)]
    doubts = [*cluster_doubts(clusters, len(gap)), *fit.covariance_doubts(cov)]
    doubts += _doubts(fit, cov or fit.cov_type, gap, slopes)
    return HypothesisTest(
        "Wald test",
        statistic,
        len(gap),
        clusters.tail(statistic, len(gap)),
        grids=[TextTable(table, ["Null hypothesis", "left - right", "std. error"])],
        notes=[note for note in (*notes, fit.assumption(cov)) if note and note not in doubts],
        doubts=convergence_doubts({"tested": fit}) + list(dict.fromkeys(doubts)),
    )


def _as_equations(fit: Fit, hypotheses: Any) -> list[str]:
    names = fit.structure.names
    if isinstance(hypotheses, Mapping | pd.Series):
        values = by_position(hypotheses, names, "hypotheses")
        hypotheses = [f"{names[position]} = {value!r}" for position, value in values.items()]
    several = isinstance(hypotheses, Iterable) and not isinstance(hypotheses, str)
    texts = list(hypotheses) if several else [hypotheses]
    if not texts or not all(isinstance(text, str) for text in texts):
        raise SpecificationError(
            'hypotheses takes an equation such as "ovt = 2 * ivt", a list of them, or {name: value}.'
        )
    return texts


def _restrictions(fit: Fit, text: str) -> list[tuple[str, float, np.ndarray]]:
    """For each equals sign: the equation, its left side less its right, and that gap's gradient."""
    names = fit.structure.names
    coded, shown = _code_names(text, names)
    if re.search(r"[<>]|!=", coded):
        raise SpecificationError(f"{text!r} is not an equation. A Wald test takes equalities only.")
    sides = [side.strip() for side in re.split("==?", coded)]
    if len(sides) == 1:
        alone = shown.get(sides[0])
        sides.append("0" if alone is None else f"{fit.structure.parameters[names.index(alone)].null:g}")
    evaluated = [_evaluate(fit, side, shown, text) for side in sides]
    spelt = [re.sub(r"_p\d+_", lambda code: shown.get(code[0], code[0]), side) for side in sides]
    return [
        (
            f"{spelt[k]} = {spelt[k + 1]}",
            evaluated[k][0] - evaluated[k + 1][0],
            evaluated[k][1] - evaluated[k + 1][1],
        )
        for k in range(len(sides) - 1)
    ]


def _code_names(text: str, names: tuple[str, ...]) -> tuple[str, dict[str, str]]:
    """The text with a plain word for each parameter, since names hold brackets and operators; and their key."""
    order = sorted(range(len(names)), key=lambda position: -len(names[position]))
    # Spaces inside a name are forgiven.
    spellings = (r"\s*".join(map(re.escape, names[position].replace(" ", ""))) for position in order)
    pattern = r"(?<![\w.])`?(?:" + "|".join(f"({spelling})" for spelling in spellings) + r")`?(?![\w.\[(])"

    def code(found: re.Match[str]) -> str:
        typed = found[found.lastindex or 0]  # names may differ in their spaces alone
        return f"_p{names.index(typed) if typed in names else order[(found.lastindex or 0) - 1]}_"

    coded = re.sub(pattern, code, text)
    return coded, {f"_p{position}_": name for position, name in enumerate(names)}


def _evaluate(fit: Fit, side: str, shown: dict[str, str], text: str) -> tuple[float, np.ndarray]:
    names, x = fit.structure.names, fit.estimate.x
    for word in re.findall(r"(?<![\w.])[^\W\d][\w.]*+(?:\[[^\]]*\][\w.]*)?+(?!\s*\()", side):
        if word not in shown:
            raise SpecificationError(
                f"{text!r} names {word!r}, which is not a parameter. {suggest(word, names)}"
            )

    def at_estimate(expression: Expression | None) -> float:
        if expression is None:
            return 0.0
        return float(np.asarray(expression.evaluate(lambda code: np.array(x[names.index(shown[code])]))))

    try:
        expression = parse(side)
        value = at_estimate(expression)
        slopes = np.array([at_estimate(expression.derivative(code)) for code in shown])
    except (SpecificationError, DataError, KeyError, TypeError, ValueError):
        raise SpecificationError(
            f"Cannot read the hypothesis {text!r}. Write arithmetic on parameters and numbers on each side "
            'of one equals sign, as in "ovt = 2 * ivt", and put several hypotheses in a list.'
        ) from None
    if not np.isfinite([value, *slopes]).all():
        raise SpecificationError(
            f"{text!r} or its slope is not finite at the estimates. Write it another way."
        )
    return value, slopes


def _check_errors(fit: Fit, used: np.ndarray, matrix: np.ndarray, cov: str | None) -> None:
    if (cov or fit.cov_type) == "none":
        raise SpecificationError('A Wald test needs a covariance. Name one, as in cov="hessian".')
    if lacking := fit.index[used][np.isnan(matrix.diagonal())].tolist():
        raise SpecificationError(f"There are no errors for {listing(lacking)}. See the fit's warnings.")


def _check_testable(
    labels: tuple[str, ...], errors: np.ndarray, most: np.ndarray, spread: np.ndarray
) -> None:
    if certain := [label for label, flat in zip(labels, errors <= 1e-7 * most, strict=True) if flat]:
        raise SpecificationError(
            f"{listing(certain)} cannot be tested: the fit leaves it no variance, because its parameters are "
            "fixed, equal or on a bound. Free them, or compare two fits with lr_test()."
        )
    if eigh(spread / np.outer(errors, errors))[0][0] < _DEPENDENT:
        raise SpecificationError(
            "The restrictions are not independent: one follows from the others or contradicts them, or there "
            "are more of them than clusters. Remove one."
        )


def _doubts(fit: Fit, kind: str, gap: np.ndarray, slopes: np.ndarray) -> list[str]:
    layout, doubts = fit.layout, []
    if layout.weighted and kind in ("hessian", "bhhh") and fit.estimator is None:
        doubts.append(f'With sampling weights the {kind!r} covariance does not hold. Use cov="robust".')
    used = slopes.any(axis=0)
    if resting := fit.index[used & (fit.status == "bound").to_numpy()].tolist():
        doubts.append(f"{listing(resting)} ended on a boundary, and the test takes that value as known.")
    edges = []
    for difference, row in zip(gap, slopes, strict=True):
        if np.count_nonzero(row) == 1:
            k = int(np.flatnonzero(row)[0])
            if on_edge(fit, fit.structure.parameters[k], fit.estimate.x[k] - difference / row[k]):
                edges.append(fit.structure.names[k])
    if edges:
        doubts.append(
            f"The hypothesis puts {listing(edges)} on a boundary, so the statistic is not chi-squared. "
            "The p-value is only a guide."
        )
    return doubts
