"""Pictures of a fit: its coefficients, and its way to them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from hevfast._errors import SpecificationError
from hevfast.likelihood._values import position_of
from hevfast.models._model import Results, fit_of
from hevfast.plot._canvas import GREY, PLAIN, axes_for, expect, label_rows, legend, style
from hevfast.results._report import number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS: dict[str, Any] = {"linestyle": "none", "markersize": 4.5}


def coefficients(
    fits: Results | Mapping[str, Results],
    names: str | Sequence[str] | None = None,
    *,
    alpha: float = 0.05,
    ax: Axes | None = None,
) -> Axes:
    """Estimates with their intervals. One without an error, such as a fixed one, has a hollow marker.

    Parameters
    ----------
    fits
        A fit, or `{title: fit}` to show several together.
    names
        The parameters to show, in order. Those of like size read best together.
    alpha
        Intervals cover with probability 1 - alpha.
    ax
        The axes to draw on. The default is those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    titled = _titled(fits)
    nulls = {p.name: p.null for fit in titled.values() for p in fit_of(fit).structure.parameters}
    rows = list(nulls)
    if names is not None:
        rows = [
            rows[position_of(name, rows, "names")] for name in ([names] if isinstance(names, str) else names)
        ]
    if not rows:
        raise SpecificationError("There are no parameters to show.")
    intervals = [fit.conf_int(alpha).reindex(rows) for fit in titled.values()]
    ax = axes_for(ax, 7.2, 1.2 + len(rows) * (0.2 + 0.1 * len(titled)))
    ax.axvline(0, color=GREY, linewidth=0.8)
    for row, name in enumerate(rows):
        if nulls[name]:
            ax.vlines(nulls[name], row - 0.5, row + 0.5, color=GREY, linewidth=0.8, linestyle=":")
    handles = []
    for position, (fit, interval) in enumerate(zip(titled.values(), intervals, strict=True)):
        heights = np.arange(len(rows)) + 0.6 * ((position + 0.5) / len(titled) - 0.5)
        estimates, known = fit.params.reindex(rows).to_numpy(), interval["lower"].notna().to_numpy()
        look = style(position) | _POINTS
        ax.hlines(heights[known], *interval.to_numpy()[known].T, color=look["color"])
        handles += ax.plot(estimates[known], heights[known], **look)
        ax.plot(estimates[~known], heights[~known], markerfacecolor="white", **look)
    label_rows(ax, rows)
    ax.set_xlabel(f"Estimate, with its {100 * (1 - alpha):g}% interval", **PLAIN)
    if isinstance(fits, Mapping):
        legend(ax, handles, titled)
    else:  # Beside a constant, a coefficient of minutes is too small to read off the axis.
        reaches = (intervals[0]["upper"] - intervals[0]["lower"]) / 2
        for row, (value, reach) in enumerate(zip(fits.params[rows], reaches, strict=True)):
            text = number(value) + (f" \N{PLUS-MINUS SIGN} {reach:.2g}" if np.isfinite(reach) else "")
            ax.text(1.02, row, text, transform=ax.get_yaxis_transform(), va="center", **PLAIN)
    return ax


def convergence(
    fits: Results | Mapping[str, Results], *, against: str = "iteration", ax: Axes | None = None
) -> Axes:
    """How far the log-likelihood lay below its final value, as the fit went on.

    A hollow marker is an estimate from a subsample or from fewer draws.

    Parameters
    ----------
    fits
        A fit, or `{title: fit}` to compare methods on one model and data. All are measured from the best.
    against
        "iteration", "passes" over the data, or "seconds".
    ax
        The axes to draw on. The default is those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    units = {"iteration": "Iteration", "passes": "Passes over the data", "seconds": "Seconds"}
    if against not in units:
        raise SpecificationError(f'against must be "iteration", "passes" or "seconds", not {against!r}.')
    titled = _titled(fits)
    best = max(fit.llf for fit in titled.values())
    ax = axes_for(ax)
    handles: list[Any] = []
    labels = []
    for title, fit in titled.items():
        history = fit.history.reset_index()
        along, gap = history[against].to_numpy(float), best - history["llf"].to_numpy(float)
        ax.plot(along, gap, color=GREY, linewidth=0.8)
        for phase in history["phase"].unique():
            inside, rough = (history["phase"] == phase).to_numpy(), (history["effort"] < 1).to_numpy()
            look = style(len(handles)) | _POINTS
            handles += ax.plot(along[inside & ~rough], gap[inside & ~rough], **look)
            ax.plot(along[inside & rough], gap[inside & rough], markerfacecolor="white", **look)
            labels.append(f"{title}: {phase}" if isinstance(fits, Mapping) else phase)
    ax.set_yscale("symlog", linthresh=1e-4)
    lowest, highest = ax.dataLim.intervaly if handles else (0.0, 1.0)
    ax.set_ylim(min(3 * lowest, -5e-5), max(3 * highest, 1e-3))
    if against == "iteration":
        ax.locator_params(axis="x", integer=True)
    ax.set(xlabel=units[against], ylabel="Log-likelihood still to gain")
    if handles:
        legend(ax, handles, labels)
    return ax


def _titled(fits: Any) -> dict[str, Results]:
    titled = dict(fits) if isinstance(fits, Mapping) and fits else {"": fits}
    return {title: expect(fit, Results, "a fit") for title, fit in titled.items()}
