"""The report of `hevfast fit`: one HTML file that loads nothing else and runs no script."""

from __future__ import annotations

import base64
import html
import io
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import pandas as pd

from hevfast import __version__
from hevfast._errors import HevfastError, listing
from hevfast._native._types import Kind
from hevfast.analysis._follow import model_variables, varies
from hevfast.cli._console import gathered_warnings, warn
from hevfast.cli._model_file import ModelFile
from hevfast.models._model import Results, fit_of
from hevfast.results._fit import MEASURE_LABELS
from hevfast.results._report import Report, TextTable, decimals, number
from hevfast.results._summary import measure_text

# Elasticities take a pass for each variable and alternative. Past these numbers, only the first are shown.
_MOST_VARIABLES, _MOST_ALTERNATIVES = 12, 12
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c1c1c; background: #fff; max-width: 62em; margin: 2em auto;
  padding: 0 1em }
h2 { margin-top: 1.8em; border-bottom: 1px solid #bbb }
h3 { font-size: 1em }
div { overflow-x: auto }
table { border-collapse: collapse; margin: 1em 0; font-variant-numeric: tabular-nums }
th, td { padding: .15em .8em; border-bottom: 1px solid #e4e4e4 }
caption { text-align: left; white-space: nowrap }
pre { white-space: pre-wrap; overflow-wrap: anywhere; background: #f4f4f4; padding: 1em }
figure { margin: 1.5em 0 }
img { max-width: 100% }
.doubt { border-left: 4px solid #b3261e; background: #fdf0ef; padding: .5em 1em }
"""


def page(fit: Results, plan: ModelFile, doubts: list[str]) -> str:
    title = html.escape(plan.report.get("title", fit_of(fit).title))
    sections = {
        "Estimates": [fit.summary().as_html()],
        "Diagnostics": _diagnostics(fit, doubts),
        "Elasticities": _elasticities(fit, plan.report.get("elasticities")),
        "Willingness to pay": [_or_why_not(partial(_wtp, fit, *pair)) for pair in plan.report.get("wtp", [])],
        "Plots": _plots(fit),
        "Model file": [f"<pre>{html.escape(plan.text)}</pre>"],
    }
    parts = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{title}</title>\n<style>{_STYLE}</style>\n</head>\n<body>\n<h1>{title}</h1>",
        _paragraph(f"Fitted to {plan.data.file.name} by hevfast {__version__}."),
    ]
    if not fit.converged:
        parts.append(
            _paragraph("The fit did not converge. Read the diagnostics before you use any figure.", True)
        )
    for heading, content in sections.items():
        if body := "\n".join(content):
            parts.append(f"<h2>{heading}</h2>\n{body}")
    return "\n".join([*parts, "</body>\n</html>\n"])


def _paragraph(text: str, doubt: bool = False) -> str:
    return ('<p class="doubt">' if doubt else "<p>") + f"{html.escape(text)}</p>"


def _or_why_not(make: Callable[[], str]) -> str:
    """One part that cannot be computed must not cost the rest of the report."""
    try:
        return make()
    except HevfastError as error:
        warn(f"The report lacks a part. {error}")
        return _paragraph(f"Left out. {error}", True)


def _table(title: str, frame: pd.DataFrame, text: Callable[[float], str], notes: tuple[str, ...] = ()) -> str:
    rows = [[str(label), *map(text, row)] for label, row in zip(frame.index, frame.to_numpy(), strict=True)]
    return Report(title, [TextTable(rows, ["", *map(str, frame.columns)])], notes).as_html()


def _diagnostics(fit: Results, doubts: list[str]) -> Iterator[str]:
    if fit.converged:
        yield _paragraph("The gradient and the Hessian at the estimate show a proper maximum.")
    yield from (_paragraph(doubt, True) for doubt in doubts)

    def measures() -> str:
        rows = [(MEASURE_LABELS[key], measure_text(key, value)) for key, value in fit.fit_measures().items()]
        return Report("Measures of fit", [TextTable(rows)]).as_html()

    yield _or_why_not(measures)
    yield _or_why_not(lambda: fit.success_table().as_html())


def _elasticities(fit: Results, asked: list[str] | None) -> Iterator[str]:
    if asked == []:
        return
    yield _paragraph(
        "The percentage change in the share of each column's alternative, when the variable rises by one per cent "
        "for the row's alternative, or for all. They are sums over the sample, not values at its means."
    )
    labels = None
    if len(fit_of(fit).coding.alternatives) > _MOST_ALTERNATIVES:
        labels = fit.shares().nlargest(_MOST_ALTERNATIVES).index.tolist()
        yield _paragraph(f"Only the {_MOST_ALTERNATIVES} alternatives with the largest shares are shown.")
    variables = asked or _sloped_columns(fit)
    if asked is None and (rest := variables[_MOST_VARIABLES:]):
        variables = variables[:_MOST_VARIABLES]
        yield _paragraph(
            f"Left out: {listing(rest)}. Choose with elasticities under [report] in the model file."
        )
    yield from (_or_why_not(partial(_elasticity, fit, variable, labels)) for variable in variables)
    if not variables:
        yield _paragraph("The model has no continuous variable.")


def _sloped_columns(fit: Results) -> list[str]:
    """The columns that enter other than as categories or through comparisons."""
    variables = model_variables(fit_of(fit).structure)
    return list(
        dict.fromkeys(name for term in variables for name in term.columns if term.slopes({name: name}))
    )


def _elasticity(fit: Results, variable: str, labels: list[Any] | None) -> str:
    alt = labels if labels and varies(fit_of(fit).predictor(None), variable) else None
    table = fit.elasticities(variable, alt=alt)
    return _table(variable, table if labels is None else table[labels], partial(decimals, places=3))


def _wtp(fit: Results, numerator: str, denominator: str) -> str:
    with gathered_warnings() as doubts:
        ratio = fit.wtp(numerator, denominator)
    for doubt in doubts:
        warn(doubt)
    frame = ratio.to_frame("").T if isinstance(ratio, pd.Series) else ratio
    table = _table(f"{numerator} / {denominator}", frame, number)
    return "\n".join([table, *(_paragraph(doubt, True) for doubt in doubts)])


def _plots(fit: Results) -> Iterator[str]:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        yield _paragraph(
            'There are no plots, because the plot extra is not installed: pip install "hevfast[plot]"'
        )
        return
    from hevfast import plot

    def picture(draw: Callable[..., Any], caption: str, height: float) -> str:
        figure, drawn = Figure(figsize=(7.5, height), layout="constrained"), io.BytesIO()
        draw(fit, ax=figure.add_subplot())
        figure.savefig(drawn, format="svg", metadata={"Date": None})
        source = f"data:image/svg+xml;base64,{base64.b64encode(drawn.getvalue()).decode()}"
        return f'<figure><figcaption>{caption}</figcaption><img alt="{caption}" src="{source}"></figure>'

    wanted: list[tuple[Callable[..., Any], str, float]] = [
        (plot.coefficients, "Estimates and their intervals", min(1.5 + 0.28 * len(fit.params), 30)),
        (plot.convergence, "The course of the fit. A hollow marker is an estimate from a subsample.", 4),
    ]
    if fit_of(fit).structure.kernel.spec.kind in (Kind.NESTED, Kind.CROSS_NESTED):
        wanted.append((plot.nest_tree, "Nests", 4))
    if fit_of(fit).structure.class_labels is not None and fit_of(fit).structure.designs[-1].columns:
        wanted.append((plot.segment_profiles, "Who belongs to each class", 4))
    yield from (_or_why_not(partial(picture, *each)) for each in wanted)
