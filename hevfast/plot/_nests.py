"""The tree of a nested logit, or the network of a cross-nested one."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hevfast._errors import SpecificationError
from hevfast._native._types import Kind
from hevfast.analysis._predictor import Evaluator, Predictor, case_weights
from hevfast.data._table import Table
from hevfast.kernels._nested import ROOT, Link
from hevfast.likelihood._nests import Links, Nesting
from hevfast.models._model import AppliedModel, Data
from hevfast.plot._canvas import GREY, PLAIN, applied, axes_for, text_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def nest_tree(fit: AppliedModel, *, data: Data | None = None, ax: Axes | None = None) -> Axes:
    """The nests with their logsum parameters, and a cross-nested model's allocations.

    A lambda that depends on covariates is shown by its weighted mean over `data`. Under latent classes there
    is a value for each class, in order, and lines are drawn for the classes' mean allocation.

    Parameters
    ----------
    fit
        A nested or cross-nested logit: a fit, or `model.at(params)`.
    data
        The cases. The default is the fitted data.
    ax
        The axes to draw on. The default is those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    evaluator, predictor = applied(fit).evaluator(data)
    structure = evaluator.structure
    if structure.kernel.spec.kind not in (Kind.NESTED, Kind.CROSS_NESTED):
        raise SpecificationError("This picture needs a nested or cross-nested model.")
    if structure.kernel.spec.kind == Kind.NESTED:
        edges, captions = _tree(
            evaluator, predictor, list(applied(fit).specification.innermost.arguments()["nests"])
        )
    else:
        edges, captions = _network(evaluator)
    labels = [text_of(label) for label in structure.alternatives]
    places = _places(edges, len(labels))
    depth = max(x for x, _ in places.values())
    ax = axes_for(ax, 1.6 + 2.1 * depth, 0.8 + 0.62 * len(labels))
    for parent, child, allocation in edges:
        (x0, y0), (x1, y1) = places[parent], places[child]
        ax.plot(
            [x0, x1], [y0, y1], color=GREY, linewidth=0.6 + 1.2 * allocation, ls="-" if allocation else ":"
        )
        if allocation != 1:
            _box(
                ax, (0.4 * x0 + 0.6 * x1, 0.4 * y0 + 0.6 * y1), f"{allocation:.2f}", "white", "none", "small"
            )
    ax.plot(*places[ROOT], "o", color=GREY)
    for node, place in places.items():
        if node >= len(labels):
            _box(ax, place, captions[node - len(labels)], "#e3eef7", "C0", "medium")
        elif node != ROOT:
            ax.plot(*place, "o", color="C0", markersize=5)
            ax.annotate(labels[node], place, (7, 0), textcoords="offset points", va="center", **PLAIN)
    ax.set(xlim=(-0.1, depth + 0.2 + 0.04 * max(map(len, labels))), ylim=(len(labels) - 0.5, -0.5))
    ax.set_axis_off()
    return ax


class _Edge(NamedTuple):
    """Nodes are numbered alternatives first, then nests; the root is `ROOT`."""

    parent: int
    child: int
    allocation: float = 1.0


def _tree(
    evaluator: Evaluator, predictor: Predictor | None, names: list[str]
) -> tuple[list[_Edge], list[str]]:
    structure = evaluator.structure
    nesting, width = Nesting(structure.kernel), len(structure.alternatives)
    holders = [*nesting.homes.tolist(), *nesting.parents]
    edges = [_Edge(ROOT if nest == ROOT else width + nest, node) for node, nest in enumerate(holders)]
    coefficients = structure.coefficients(evaluator.x)
    means = None if predictor is None else predictor.totals(_weighted_lambdas, None).to_numpy()[0]
    captions = []
    for nest, name in enumerate(names):
        if nesting.links[nest] == Link.DIRECT:
            captions.append(_caption(name, coefficients[:, nesting.parameters(nest)[0]]))
        elif means is None:
            captions.append(f"{text_of(name)}\n\N{GREEK SMALL LETTER LAMDA} varies")
        else:
            captions.append(_caption(name, means[1 + nest :: len(names)] / means[0], "mean "))
    return edges, captions


def _weighted_lambdas(table: Table, evaluator: Evaluator) -> np.ndarray:
    nesting = Nesting(evaluator.structure.kernel)
    lambdas = [nesting.by_case(table, x) for x in evaluator.structure.coefficients(evaluator.x)]
    return np.column_stack([np.ones(table.n_cases), *lambdas]) * case_weights(table)[:, None]


def _network(evaluator: Evaluator) -> tuple[list[_Edge], list[str]]:
    structure, x = evaluator.structure, evaluator.x
    each = [Links(structure, copy) for copy in range(len(structure.copies))]
    links, width = each[0], len(structure.alternatives)
    shares = np.mean([one.shares(x) for one in each], axis=0).tolist()
    edges = [_Edge(ROOT, width + nest) for nest in range(len(links.nests))]
    edges += map(_Edge, (width + links.nest).tolist(), links.alternative.tolist(), shares)
    edges += [_Edge(ROOT, j) for j in range(width) if j not in links.alternative]
    lambdas = np.array([x[one.lambdas] for one in each])
    return edges, [_caption(name, lambdas[:, nest]) for nest, name in enumerate(links.nests)]


def _caption(name: str, lambdas: np.ndarray, prefix: str = "") -> str:
    values = ", ".join(f"{value:.3g}" for value in lambdas)
    return f"{text_of(name)}\n{prefix}\N{GREEK SMALL LETTER LAMDA} = {values}"


def _places(edges: list[_Edge], width: int) -> dict[int, tuple[float, float]]:
    """The root at the left, the alternatives in a column at the right, and each nest level with its members."""
    children: dict[int, list[int]] = {}
    for parent, child, _ in edges:
        children.setdefault(parent, []).append(child)

    def below(node: int, depth: int) -> Iterator[tuple[int, int]]:
        yield node, depth
        for child in children.get(node, []):
            yield from below(child, depth + 1)

    visits = list(below(ROOT, 0))
    depths = dict(visits)
    leaves = [node for node, _ in visits if 0 <= node < width]
    # An alternative in several nests goes between them, which keeps lines from crossing where that can be.
    branch = [dict(below(top, 0)) for top in children[ROOT]]
    ranks = {j: [rank for rank, inside in enumerate(branch) if j in inside] for j in set(leaves)}
    order = sorted(set(leaves), key=lambda j: (np.mean(ranks[j]), leaves.index(j)))
    places = {j: (float(max(depths.values())), float(row)) for row, j in enumerate(order)}
    for node in sorted(children, key=depths.__getitem__, reverse=True):
        heights = [places[child][1] for child in children[node] if child in places]
        level = (min(heights) + max(heights)) / 2 if heights else float(width - 1)
        while any(x == depths[node] and abs(y - level) < 0.8 for x, y in places.values()):
            level += 0.2
        places[node] = (float(depths[node]), level)
    return places


def _box(ax: Axes, place: tuple[float, float], text: str, fill: str, edge: str, size: str) -> None:
    frame = {"boxstyle": "round,pad=0.3", "facecolor": fill, "edgecolor": edge}
    ax.text(*place, text, ha="center", va="center", bbox=frame, fontsize=size, **PLAIN)
