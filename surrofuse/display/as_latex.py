"""A page as LaTeX."""

import re
import unicodedata
from collections.abc import Sequence

from surrofuse.display.as_text import WIDTH, text_width
from surrofuse.display.tables import Cell, Page, Symbol, cell_text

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


def page_latex(page: Page) -> str:
    """A fragment that needs the booktabs package."""
    size = r"\footnotesize" if text_width(page) > WIDTH else r"\small"
    lines = [
        rf"\begin{{center}}{size}\setlength{{\tabcolsep}}{{3pt}}",
        rf"\textbf{{{_latex(page.title)}}}\par\smallskip",
    ]
    lines += [rf"\parbox{{\linewidth}}{{{_latex(page.lead)}}}\par\smallskip"] * bool(page.lead)
    for table in page.tables:
        columns = table.align.replace("w", r"p{0.5\linewidth}")
        spread = r"@{\extracolsep{\fill}}"
        lines += [rf"\begin{{tabular*}}{{\linewidth}}{{{spread}{columns}@{{}}}}", r"\toprule"]
        if table.header:
            lines += [_latex_row(table.header), r"\midrule"]
        lines += [*map(_latex_row, table.rows), r"\bottomrule", r"\end{tabular*}\par\smallskip"]
    if page.notes:
        notes = (_latex(f"[{place}] {note}") for place, note in enumerate(page.notes, 1))
        lines.append(r"\parbox{\linewidth}{\footnotesize " + "\\par\n".join(notes) + "}")
    return "\n".join([*lines, r"\end{center}"])


def _latex(cell: Cell) -> str:
    if isinstance(cell, Symbol):
        return cell.latex
    text = re.sub(r"(?<![\w)])-(?=\d)", "−", cell_text(cell))
    return (r"\quad " if text.startswith("  ") else "") + text.translate(str.maketrans(_LATEX))


def _latex_row(row: Sequence[Cell]) -> str:
    return " & ".join(map(_latex, row)) + r" \\"
