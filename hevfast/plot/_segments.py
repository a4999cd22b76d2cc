"""Who is in each latent class."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from hevfast._errors import SpecificationError
from hevfast.analysis._mean_case import ratio
from hevfast.analysis._predictor import Evaluator, Predictor, case_weights, class_labels
from hevfast.data._table import Table
from hevfast.plot._canvas import GREY, PLAIN, axes_for, expect, label_rows, legend, style
from hevfast.results._applied import AppliedModel
from hevfast.spec._coding import Coding
from hevfast.spec._variable import Dummy, Reader, Variable

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def segment_profiles(
    fit: AppliedModel,
    variables: str | Sequence[str] | None = None,
    *,
    data: Any = None,
    conditional: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Each latent class's mean of some variables, as a bar from the market's mean, with the value beside it.

    Parameters
    ----------
    variables
        Case-level columns or expressions; text gives a row for each level. The default is the terms of the
        membership model.
    conditional
        Whether to weigh cases by their posterior membership, in place of their prior.
    """
    predictor = expect(fit, AppliedModel, "a fit")._on(data, conditional)
    classes = class_labels(predictor.structure)
    if classes is None:
        raise SpecificationError("This picture needs a LatentClass model.")
    terms = _terms(predictor, variables)
    sizes, *sums = np.sum(list(predictor.map(_moments, terms)), axis=0)
    weight, first, second = np.split(np.array(sums), 3)
    means = ratio(first, weight)
    market, square = (ratio(part.sum(axis=1), weight.sum(axis=1))[:, None] for part in (first, second))
    distance = np.nan_to_num(ratio(means - market, np.sqrt(np.maximum(square - market**2, 0))))
    ax = axes_for(ax, 7.2, 1.2 + len(terms) * (0.15 + 0.2 * len(classes)))
    thickness, handles = 0.8 / len(classes), []
    for s in range(len(classes)):
        heights = np.arange(len(terms)) - 0.4 + thickness * (s + 0.5)
        handles.append(ax.barh(heights, distance[:, s], 0.9 * thickness, color=style(s)["color"]))
        texts = [f"{mean:,.0f}" if abs(mean) >= 100 else f"{mean:.3g}" for mean in means[:, s]]
        ax.bar_label(handles[-1], texts, padding=3, fontsize="small", **PLAIN)
    ax.axvline(0, color=GREY, linewidth=0.8)
    reach = 1.25 * (np.abs(distance).max() or 1)
    ax.set(xlim=(-reach, reach), xlabel="Class mean less the market's, in standard deviations")
    label_rows(ax, [term.name for term in terms])
    legend(
        ax, handles, [f"{name} ({size:.0%})" for name, size in zip(classes, sizes / sizes.sum(), strict=True)]
    )
    return ax


def _terms(predictor: Predictor, variables: str | Sequence[str] | None) -> list[Variable]:
    terms: list[Variable] = []
    if variables is None:
        structure: Any = predictor.structure
        terms += dict.fromkeys(e.variable for e in structure.membership.design.entries if e.variable.columns)
    coding = Coding.learning_from(predictor.data)
    for name, expression in predictor.keys(variables).items():
        levels = coding.levels_of(expression, categorical=False)
        if levels is None:
            terms.append(Variable(name, (expression,)))
        else:
            terms += [Variable(f"{name}[{level}]", (Dummy(expression, level, levels),)) for level in levels]
    if not terms:
        raise SpecificationError(
            "The membership model has no variables. Name the ones to show with variables=."
        )
    return terms


def _moments(table: Table, evaluator: Evaluator, terms: Sequence[Variable]) -> np.ndarray:
    """By class: its weight; then for each term the weight where it is known, its sum, and that of its square."""
    structure: Any = evaluator.structure
    membership = structure.predict_membership(table, evaluator.x, None, None, evaluator.conditional)[0]
    read = Reader(table.grid(slice(0, table.n_cases), compact=True).case_values)
    values = np.hstack([np.broadcast_to(read(term), (table.n_cases, 1)) for term in terms])
    known = np.isfinite(values)
    values = np.where(known, values, 0.0)
    columns = np.column_stack([np.ones(table.n_cases), known, values, values**2])
    return columns.T @ (membership * case_weights(table)[:, None])
