"""Who is in each latent class."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from hevfast._errors import SpecificationError
from hevfast.analysis._duals import ratio
from hevfast.analysis._membership import profile_sums, read_variables
from hevfast.models._model import AppliedModel, Data
from hevfast.plot._canvas import GREY, PLAIN, applied, axes_for, label_rows, legend, style

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def segment_profiles(
    fit: AppliedModel,
    variables: str | Sequence[str] | None = None,
    *,
    data: Data | None = None,
    conditional: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Each latent class's mean of some variables, as a bar from the market's mean, with the value beside it.

    Parameters
    ----------
    fit
        A latent class model: a fit, or `model.at(params)`.
    variables
        As in `class_profiles`. The default is the terms of the membership model.
    data
        The cases. The default is the fitted data.
    conditional
        Whether to weigh cases by their posterior membership, in place of their prior.
    ax
        The axes to draw on. The default is those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    predictor = applied(fit).predictor(data, conditional)
    classes = predictor.structure.class_labels
    if classes is None:
        raise SpecificationError("This picture needs a LatentClass model.")
    terms = read_variables(predictor, variables)
    if not terms:
        raise SpecificationError(
            "The membership model has no variables. Name the ones to show with variables=."
        )
    squares = [replace(term, factors=2 * term.factors) for term in terms]
    sums = profile_sums(predictor, [*terms, *squares], conditional)
    sizes, means = sums[:, 0], ratio(sums[:, 1 : 1 + len(terms)], sums[:, :1]).T
    market, square = np.split(sums[:, 1:].sum(axis=0)[:, None] / sizes.sum(), 2)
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
