"""Titled tables with notes, rendered as text, HTML and LaTeX."""

from __future__ import annotations

import html
import itertools
import re
import textwrap
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

WIDTH = 78


@dataclass(frozen=True)
class Symbol:
    """A cell with its own spelling in each format. Every other cell is escaped."""

    text: str
    html: str
    latex: str


Cell = str | Symbol


@dataclass(frozen=True)
class Table:
    """Rows of cells. `align` has a letter for each column: l, r, or w for one that may wrap."""

    header: Sequence[Cell]
    rows: Sequence[Sequence[Cell]]
    align: str

    @classmethod
    def of(cls, frame: pd.DataFrame) -> Table:
        """A frame, with its index as the first columns."""
        flat = frame.reset_index()
        header = [str(name or "") for name in (*frame.index.names, *frame.columns)]
        rows = [[number(value) for value in row] for row in flat.itertuples(index=False)]
        return cls(header, rows, "".join("r" if t.kind in "iuf" else "l" for t in flat.dtypes))


def number(value: Any, decimals: int = 3, se: float = 0.0) -> str:
    """Format a number so that it, or its standard error, keeps at least two digits in any unit."""
    if isinstance(value, Integral) or not isinstance(value, Real):
        return str(value)
    size = max(abs(float(value)), se)
    if np.isnan(size):
        return "-"
    fixed = size == 0 or 10.0 ** (1 - decimals) <= size < 1e6
    if not fixed and 1e-4 <= size < 1:
        return f"{value:.{1 - int(np.floor(np.log10(size)))}f}"
    return f"{value:.{decimals}f}" if fixed else f"{value:.2e}"


def level(alpha: float) -> str:
    """A confidence level: '95%'."""
    return f"{100 * (1 - alpha):g}%"


def p_value(value: float) -> str:
    """Three decimals, but never a zero."""
    if np.isnan(value):
        return "-"
    return "<0.001" if value < 0.001 else f"{value:.3f}"


class Report:
    """Tables under a title, then notes. It prints itself in a terminal and in Jupyter.

    Examples
    --------
    >>> import surrofuse as sf
    >>> design = sf.simulation.paper_case(1).design(seed=1)
    >>> fit = sf.DoublyRobust(design, outcome="y ~ x1 + x2 + s", propensity="t ~ .").fit()
    >>> str(fit.summary()) == fit.summary().as_text()
    True
    """

    def __init__(
        self, title: str, tables: Sequence[Table], notes: Sequence[str] = (), lead: str = ""
    ) -> None:
        self._lead = lead
        self._title, self._tables, self._notes = title, tuple(tables), tuple(notes)
        self._width = max([WIDTH, *(sum(_widths(table, 0)) - 2 for table in tables)])

    def as_text(self) -> str:
        """The report as plain text, which is ASCII unless your own names are not.

        Examples
        --------
        >>> import surrofuse as sf
        >>> design = sf.simulation.paper_case(1).design(seed=1)
        >>> fit = sf.DoublyRobust(design, outcome="y ~ x1 + x2 + s", propensity="t ~ .").fit()
        >>> "mean_treated" in fit.summary().as_text()
        True
        """
        width = self._width
        lines = [self._title.center(width).rstrip(), "=" * width]
        lines += [*textwrap.wrap(self._lead, width), "=" * width] if self._lead else []
        for table in self._tables:
            widths = _widths(table, width)
            if table.header:
                lines += [*_text_row(table.header, widths, table.align), "-" * width]
            lines += [line for row in table.rows for line in _text_row(row, widths, table.align)]
            lines.append("=" * width)
        lines += ["", "Notes:"] if self._notes else []
        for place, note in enumerate(self._notes, 1):
            lines += textwrap.wrap(
                f"[{place}] {note}", width, subsequent_indent="    ", break_on_hyphens=False
            )
        return "\n".join(lines)

    def as_html(self) -> str:
        """The report as HTML tables.

        Examples
        --------
        >>> import surrofuse as sf
        >>> design = sf.simulation.paper_case(1).design(seed=1)
        >>> fit = sf.DoublyRobust(design, outcome="y ~ x1 + x2 + s", propensity="t ~ .").fit()
        >>> fit.summary().as_html().startswith('<table class="simpletable"')
        True
        """
        parts = [f'<p style="max-width:48em">{_html(self._lead)}</p>'] if self._lead else []
        for place, table in enumerate(self._tables):
            parts.append('<table class="simpletable" style="margin:0 0 1em 0;min-width:40em">')
            if place == 0:
                parts.append(f"<caption><b>{html.escape(self._title)}</b></caption>")
            if table.header:
                parts.append(f"<thead>{_html_row(table.header, table.align, 'th')}</thead>")
            body = "\n".join(_html_row(row, table.align, "td") for row in table.rows)
            parts.append(f"<tbody>\n{body}\n</tbody></table>")
        notes = "".join(f"<li>{_html(note)}</li>" for note in self._notes)
        return "\n".join(parts + ([f'<ol style="max-width:48em">{notes}</ol>'] if notes else []))

    def as_latex(self) -> str:
        """The report as a LaTeX fragment. It needs the booktabs package.

        Examples
        --------
        >>> import surrofuse as sf
        >>> design = sf.simulation.paper_case(1).design(seed=1)
        >>> fit = sf.DoublyRobust(design, outcome="y ~ x1 + x2 + s", propensity="t ~ .").fit()
        >>> "toprule" in fit.summary().as_latex()
        True
        """
        size = r"\footnotesize" if self._width > WIDTH else r"\small"
        lines = [
            rf"\begin{{center}}{size}\setlength{{\tabcolsep}}{{3pt}}",
            rf"\textbf{{{_latex(self._title)}}}\par\smallskip",
        ]
        lines += [rf"\parbox{{\linewidth}}{{{_latex(self._lead)}}}\par\smallskip"] * bool(
            self._lead
        )
        for table in self._tables:
            columns = table.align.replace("w", r"p{0.5\linewidth}")
            spread = r"@{\extracolsep{\fill}}"
            lines += [rf"\begin{{tabular*}}{{\linewidth}}{{{spread}{columns}@{{}}}}", r"\toprule"]
            if table.header:
                lines += [_latex_row(table.header), r"\midrule"]
            lines += [*map(_latex_row, table.rows), r"\bottomrule", r"\end{tabular*}\par\smallskip"]
        if self._notes:
            notes = (_latex(f"[{place}] {note}") for place, note in enumerate(self._notes, 1))
            lines.append(r"\parbox{\linewidth}{\footnotesize " + "\\par\n".join(notes) + "}")
        return "\n".join([*lines, r"\end{center}"])

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


def _text(cell: Cell) -> str:
    return cell.text if isinstance(cell, Symbol) else " ".join(cell.splitlines())


def _widths(table: Table, total: int) -> list[int]:
    """Each column's width with its gap, stretched to fill `total`."""
    rows = [row for row in (table.header, *table.rows) if row]
    widths = [2 + max(len(_text(cell)) for cell in column) for column in zip(*rows, strict=True)]
    if "w" in table.align:
        place = table.align.index("w")
        widths[place] = max(22, total + 2 - sum(widths) + widths[place])
        return widths
    stretched = [j for j, align in enumerate(table.align) if align == "r"] or [len(widths) - 1]
    for j in itertools.islice(itertools.cycle(stretched), max(total + 2 - sum(widths), 0)):
        widths[j] += 1
    return widths


def _text_row(row: Sequence[Cell], widths: list[int], align: str) -> list[str]:
    pieces = [
        textwrap.wrap(_text(cell), width - 2) or [""] if how == "w" else [_text(cell)]
        for cell, width, how in zip(row, widths, align, strict=True)
    ]
    return [
        "  ".join(
            text.rjust(width - 2) if how == "r" else text.ljust(width - 2)
            for text, width, how in zip(line, widths, align, strict=True)
        ).rstrip()
        for line in itertools.zip_longest(*pieces, fillvalue="")
    ]


def _html(text: str) -> str:
    # Jupyter would typeset whatever lies between two dollar signs in one element.
    return html.escape(text).replace("$", "<span>$</span>")


def _html_row(row: Sequence[Cell], align: str, tag: str) -> str:
    def content(cell: Cell) -> str:
        return cell.html if isinstance(cell, Symbol) else _html(cell)

    cells = (
        f'<{tag} style="text-align:{"right" if how == "r" else "left"}">{content(cell)}</{tag}>'
        for cell, how in zip(row, align, strict=True)
    )
    return f"<tr>{''.join(cells)}</tr>"


_LATEX = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    **{sign: "{" + sign + "}" for sign in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"$\sim$",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': "''",
    "'": r"\textquotesingle{}",
    "≥": r"$\geq$",
    "≤": r"$\leq$",
    "−": "$-$",
    **{c: f"$\\{unicodedata.name(c).split()[-1].lower()}$" for c in "αβγδεζηθικμνξπρστυφχψω"},
    **{c: f"$\\{unicodedata.name(c).split()[-1].title()}$" for c in "ΓΔΘΞΠΣΦΨΩ"},
    "λ": r"$\lambda$",
}


def _latex(cell: Cell) -> str:
    if isinstance(cell, Symbol):
        return cell.latex
    text = re.sub(r"(?<![\w)])-(?=\d)", "−", _text(cell))
    return text.translate(str.maketrans(_LATEX))


def _latex_row(row: Sequence[Cell]) -> str:
    return " & ".join(map(_latex, row)) + r" \\"
