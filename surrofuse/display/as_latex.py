"""Render a page (a title, tables and notes) as LaTeX."""

import re
import unicodedata
from collections.abc import Sequence

from surrofuse.display.as_text import STANDARD_WIDTH, page_width
from surrofuse.display.tables import INDENT, WRAPPED, Cell, Page, Symbol, Table, cell_text


def _greek_name(letter: str) -> str:
    """Return the last word of a Greek letter's Unicode name, such as "ALPHA"."""
    return unicodedata.name(letter).split()[-1]


_REPLACEMENTS = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    # At the start of a row, a bare [ or * would be read as an option of the preceding \\.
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
    **{letter: f"$\\{_greek_name(letter).lower()}$" for letter in "αβγδεζηθικμνξπρστυφχψω"},
    **{letter: f"$\\{_greek_name(letter).title()}$" for letter in "ΓΔΘΞΠΣΦΨΩ"},
    "λ": r"$\lambda$",  # Unicode spells this letter "LAMDA".
}
"""The LaTeX for each character that cannot be written as it is."""

_HYPHEN_AS_MINUS = re.compile(r"(?<![\w)])-(?=\d)")
"""This matches the hyphen of a negative number such as -0.5, but not that of "1-2" or "IL-6"."""


def render_latex(page: Page) -> str:
    """Return the page as a LaTeX fragment, which needs the booktabs package."""
    font_size = r"\footnotesize" if page_width(page) > STANDARD_WIDTH else r"\small"
    lines = [
        rf"\begin{{center}}{font_size}\setlength{{\tabcolsep}}{{3pt}}",
        rf"\textbf{{{_escape(page.title)}}}\par\smallskip",
    ]
    if page.lead:
        lines.append(rf"\parbox{{\linewidth}}{{{_escape(page.lead)}}}\par\smallskip")
    for table in page.tables:
        lines += _render_table(table)
    if page.notes:
        notes = [_escape(f"[{number}] {note}") for number, note in enumerate(page.notes, 1)]
        lines.append(r"\parbox{\linewidth}{\footnotesize " + "\\par\n".join(notes) + "}")
    lines.append(r"\end{center}")
    return "\n".join(lines)


def _render_table(table: Table) -> list[str]:
    """Return the lines of a tabular* environment, which is stretched to the width of the text."""
    columns = table.align.replace(WRAPPED, r"p{0.5\linewidth}")
    stretch = r"@{\extracolsep{\fill}}"
    lines = [rf"\begin{{tabular*}}{{\linewidth}}{{{stretch}{columns}@{{}}}}", r"\toprule"]
    if table.header:
        lines += [_render_row(table.header), r"\midrule"]
    lines += [_render_row(row) for row in table.rows]
    lines += [r"\bottomrule", r"\end{tabular*}\par\smallskip"]
    return lines


def _render_row(row: Sequence[Cell]) -> str:
    return " & ".join(_escape(cell) for cell in row) + r" \\"


def _escape(cell: Cell) -> str:
    """Return a cell or other text as LaTeX, keeping any indent and using true minus signs."""
    if isinstance(cell, Symbol):
        return cell.latex
    text = _HYPHEN_AS_MINUS.sub("−", cell_text(cell))
    escaped = text.translate(str.maketrans(_REPLACEMENTS))
    if text.startswith(INDENT):
        return r"\quad " + escaped
    return escaped
