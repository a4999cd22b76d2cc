"""Tables of text, rendered for terminals, Markdown, LaTeX and HTML. Users' text is shown, never interpreted."""

from __future__ import annotations

import html
import re
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass

_LATEX = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After a line break, LaTeX would read a bracket or a star as an option.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}


class Report:
    """A titled set of tables with notes. It prints as text, and shows as HTML in a notebook."""

    def __init__(self, title: str, grids: Sequence[TextTable], notes: Sequence[str] = ()) -> None:
        self._title, self._tables, self._notes = title, [table for table in grids if table.rows], list(notes)

    def as_text(self) -> str:
        """The report as plain text.

        Returns
        -------
        str
            Aligned columns, with the notes wrapped.
        """
        blocks = [_one_line(self._title)]
        for table in self._tables:
            lines = ["  ".join(row).rstrip() for row in _aligned(table.cells(_one_line))]
            lines = table.ruled(lines, "-" * max(map(len, lines)))
            blocks.append("\n".join([_one_line(table.caption), *lines] if table.caption else lines))
        wrapped = [
            textwrap.fill(_one_line(note), 100, subsequent_indent="  ", break_on_hyphens=False)
            for note in self._notes
        ]
        return "\n\n".join([*blocks, "\n".join(wrapped)]).rstrip()

    def as_markdown(self) -> str:
        """The report as Markdown.

        Returns
        -------
        str
            Tables in GitHub's flavour.
        """
        blocks = [f"**{_markdown(self._title)}**"]
        for table in self._tables:
            cells = table.cells(_markdown)
            width = len(cells[0])
            rows = cells if table.header else [[""] * width, *cells]
            rows.insert(1, [":--", *["--:"] * (width - 1)])
            blocks += [_markdown(table.caption)] if table.caption else []
            blocks.append("\n".join(f"| {' | '.join(row)} |" for row in _aligned(rows)))
        return "\n\n".join([*blocks, *map(_markdown, self._notes)]) + "\n"

    def as_latex(self) -> str:
        """The report as LaTeX.

        Returns
        -------
        str
            `tabular` environments that need no package.
        """
        blocks = [rf"\textbf{{{_latex(self._title)}}}"]
        for table in self._tables:
            cells = table.cells(_latex)
            lines = [" & ".join(row) + r" \\" for row in _aligned(cells)]
            lines = table.ruled(lines, r"\hline")
            begin = rf"\begin{{tabular}}{{l{'r' * (len(cells[0]) - 1)}}}"
            blocks += [_latex(table.caption)] if table.caption else []
            blocks.append("\n".join([begin, r"\hline", *lines, r"\hline", r"\end{tabular}"]))
        return "\n\n".join([*blocks, *map(_latex, self._notes)]) + "\n"

    def as_html(self) -> str:
        """The report as HTML.

        Returns
        -------
        str
            A fragment, in one `div`.
        """
        parts = [f"<h3>{html.escape(self._title)}</h3>"]
        for table in self._tables:
            parts.append(
                "<table>" + (f"<caption>{html.escape(table.caption)}</caption>" if table.caption else "")
            )
            for position, (first, *rest) in enumerate(table.cells(html.escape)):
                tag = "th" if table.header and position == 0 else "td"
                others = "".join(f'<{tag} style="text-align:right">{cell}</{tag}>' for cell in rest)
                parts.append(f'<tr><th style="text-align:left">{first}</th>{others}</tr>')
            parts.append("</table>")
        parts += [f"<p>{html.escape(note)}</p>" for note in self._notes]
        # These classes keep a notebook from reading dollar signs as mathematics.
        return "\n".join(['<div class="hevfast tex2jax_ignore mathjax_ignore">', *parts, "</div>"])

    def __str__(self) -> str:
        return self.as_text()

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return self.as_html()


@dataclass(frozen=True)
class TextTable:
    """Rows of cells. The first column is aligned left, and the others right.

    `rule` is the number of rows above a dividing line, in the formats that can draw one.
    """

    rows: Sequence[Sequence[str]]
    header: Sequence[str] | None = None
    caption: str | None = None
    rule: int | None = None

    def ruled(self, lines: list[str], line: str) -> list[str]:
        """The lines of `cells`, with a dividing line under the header and at `rule`."""
        head, body = (lines[:1], lines[1:]) if self.header else ([], lines)
        if self.rule and self.rule < len(body):
            body.insert(self.rule, line)
        return [*head, line, *body] if head else body

    def cells(self, escape: Callable[[str], str]) -> list[list[str]]:
        """The header, if there is one, then the rows."""
        rows = [self.header, *self.rows] if self.header else self.rows
        return [[escape(cell) for cell in row] for row in rows]


def number(value: float, digits: int = 4) -> str:
    """A number to so many significant digits, in fixed notation where that is short; nothing for NaN."""
    if value != value:
        return ""
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e9 else f"{value:#.{digits}g}"


def decimals(value: float, places: int) -> str:
    """A number to so many decimal places, without the sign of one that rounds to 0; nothing for NaN."""
    return "" if value != value else f"{value:z.{places}f}"


def _aligned(rows: list[list[str]]) -> list[list[str]]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [[row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in rows]


def _one_line(text: str) -> str:
    """Control characters would break a row, or drive the terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]", " ", text)


def _markdown(text: str) -> str:
    escaped = re.sub(r"([\\`*_\[\]|#!~$])", r"\\\1", _one_line(text))
    return html.escape(escaped, quote=False)


def _latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in _one_line(text))
