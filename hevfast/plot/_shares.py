"""Pictures of shares: against an attribute, against the observed ones, and their elasticities."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, TypedDict, Unpack

import numpy as np
import pandas as pd

from hevfast._errors import SpecificationError
from hevfast.analysis._follow import check_used, setting
from hevfast.analysis._forecast import chosen_weights
from hevfast.data._choice_data import Alternatives
from hevfast.data._edit import known_alternatives
from hevfast.expressions import parse
from hevfast.likelihood._values import finite_number
from hevfast.models._model import AppliedModel, By, Data
from hevfast.plot._canvas import GREY, PLAIN, applied, axes_for, expect, label_rows, legend, style, text_of
from hevfast.spec._variable import parse_column

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Beyond this many alternatives, a picture shows or names only the largest.
_MOST_SHOWN = 10
# A heat map prints its numbers, and names every row and column, up to these sizes.
_MOST_PRINTED, _MOST_NAMED = 12, 60


def shares(
    fit: AppliedModel,
    variable: str,
    alt: Alternatives | None = None,
    values: Iterable[float] | None = None,
    *,
    data: Data | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Market shares as a variable changes. With many alternatives it shows the ten largest, and `alt`.

    Parameters
    ----------
    fit
        A fit, or `model.at(params)`.
    variable
        A numeric column. Those that were made from it change with it.
    alt
        The alternative, or a list of them, whose `variable` changes. The default is all.
    values
        Values to give every case in turn. By default each case keeps its own, changed by -50% to +50%.
    data
        The cases. The default is the fitted data.
    ax
        The axes to draw on. The default is those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    predictor = applied(fit).predictor(data)
    check_used(predictor, variable)
    changed = None if alt is None else known_alternatives(alt, predictor.data.alternatives)
    if values is None:
        along = np.linspace(-50, 50, 21).tolist()
        texts: list[Any] = [f"{parse_column(variable).text} * {1 + change / 100}" for change in along]
    else:
        along = texts = [finite_number(value, variable, "values") for value in values]
    if not along:
        raise SpecificationError("values is empty. Leave it out to change each case's own value.")
    curves = pd.DataFrame([setting(predictor, variable, parse(t), changed).shares() for t in texts], along)
    largest = curves.mean().nlargest(_MOST_SHOWN).index
    shown = [label for label in curves if label in largest or label in (changed or ())]
    ax = axes_for(ax)
    handles = []
    for position, label in enumerate(shown):
        handles += ax.plot(
            curves[label], markevery=max(1, len(along) // 5), markersize=4.5, **style(position)
        )
    what = text_of(variable) + (f" of {text_of(changed)}" if changed else "")
    if values is None:
        ax.axvline(0, color=GREY, linewidth=0.8)
    ax.set_xlabel(f"Change in {what} (%)" if values is None else what, **PLAIN)
    ax.set_ylabel("Share")
    ax.set_ylim(bottom=0)
    legend(ax, handles, shown)
    return ax


def elasticities(
    fit: AppliedModel,
    variable: str,
    data: Data | None = None,
    at: str | None = None,
    *,
    ax: Axes | None = None,
    **options: Unpack[_RowOptions],
) -> Axes:
    """A heat map of `fit.elasticities(variable, data, at, **options)`.

    Parameters
    ----------
    fit
        A fit, or `model.at(params)`.
    variable, data
        As in `AppliedModel.elasticities`.
    at
        None for the aggregate, or "mean" for the representative case.
    ax
        The axes to draw on. The default is those of a new figure.
    **options
        `by`, `alt` or `classes`, as in `AppliedModel.elasticities`.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    if at == "cases" or options.get("errors"):
        raise SpecificationError('A heat map takes neither at="cases" nor errors=.')
    table = expect(fit, AppliedModel, "a fit").elasticities(variable, data, at, **options)
    (n_rows, n_columns), values = table.shape, table.to_numpy()
    ax = axes_for(ax, 3.4 + 0.7 * min(n_columns, 12), 1.7 + 0.45 * min(max(n_rows, 3), 24))
    reach = np.abs(np.nan_to_num(values)).max() or 1.0
    image = ax.imshow(values, cmap="RdBu", vmin=-reach, vmax=reach, aspect="auto", interpolation="nearest")
    if n_columns <= _MOST_PRINTED and n_rows <= 2 * _MOST_PRINTED:
        for (row, column), value in np.ndenumerate(values):
            if not np.isnan(value):
                colour = "white" if abs(value) > 0.6 * reach else "black"
                text = f"{value:.3f}" if 0.01 <= reach < 1000 else f"{value:.2g}"
                ax.text(column, row, text, ha="center", va="center", color=colour, **PLAIN)
    rows = [_row_name(table.index.names, label) for label in table.index]
    label_rows(ax, rows)
    names = [text_of(label) for label in table.columns]
    slant: dict[str, Any] = (
        {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
        if max(map(len, names)) > 8 or n_columns > 12
        else {}
    )
    step = 1 + (n_columns - 1) // (_MOST_NAMED // 2)
    ax.set_xticks(range(0, n_columns, step), names[::step], **PLAIN, **slant)
    if n_rows > _MOST_NAMED:
        step = 1 + n_rows // _MOST_NAMED
        ax.set_yticks(range(0, n_rows, step), [text_of(label) for label in rows[::step]], **PLAIN)
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    ax.set_xlabel("Share that responds")
    whose = "Whose " if list(table.index.unique(-1)) != ["all"] else "When "
    ax.set_ylabel(f"{whose}{text_of(variable)} changes", **PLAIN)
    ax.figure.colorbar(image, ax=ax, label="Elasticity" + (" at the mean" if at else ""))
    return ax


def observed_predicted(
    fit: AppliedModel, by: By | None = None, *, data: Data | None = None, ax: Axes | None = None
) -> Axes:
    """Observed against predicted shares, with a point for each alternative in each group.

    Constants make the two agree on the whole of the fitted data, so look at groups, or at other data.
    A point's area grows with its group's weight.

    Parameters
    ----------
    fit
        A fit, or `model.at(params)`.
    by
        A case-level column or expression, or a list of them.
    data
        Cases with their choices. The default is the fitted data.
    ax
        The axes to draw on. The default is those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    predictor = applied(fit).predictor(data)
    counts = predictor.counts(by)
    size = counts.to_numpy().sum(axis=1, keepdims=True)
    predicted = counts.to_numpy() / size
    observed = predictor.totals(chosen_weights, by).reindex(counts.index).to_numpy() / size
    ax = axes_for(ax, 5.8, 4.6)
    top = min(1.02, 1.1 * max(predicted.max(), observed.max()))
    ax.plot([0, top], [0, top], color=GREY, linewidth=0.8, zorder=0)
    area = 12 + 70 * size / size.max()
    if counts.shape[1] > _MOST_SHOWN:
        ax.scatter(predicted, observed, np.broadcast_to(area, predicted.shape), alpha=0.5, linewidths=0)
    else:
        handles = [
            ax.scatter(predicted[:, j], observed[:, j], area, alpha=0.8, linewidths=0, **style(j))
            for j in range(counts.shape[1])
        ]
        legend(ax, handles, counts.columns)
    ends = (-0.02 * top, top)
    ax.set(xlim=ends, ylim=ends, xlabel="Predicted share", ylabel="Observed share")
    return ax


class _RowOptions(TypedDict, total=False):
    """The keywords of `AppliedModel.elasticities` that suit a heat map."""

    by: By | None
    alt: Alternatives | None
    classes: str | None


def _row_name(levels: Sequence[Any], label: Any) -> str:
    """A group's value alone, such as 0 or 1, would not say what it is."""
    if len(levels) == 1:
        return str(label)
    groups = zip(levels[:-1], label[:-1], strict=True)
    named = [str(value) if isinstance(value, str) else f"{level} = {value}" for level, value in groups]
    return f"{', '.join(named)}: {label[-1]}"
