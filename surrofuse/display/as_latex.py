"""Render a page (a title, tables and notes) as LaTeX."""

import itertools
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
    "≠": r"$\neq$",
    "≈": r"$\approx$",
    "⩾": r"$\geq$",
    "⩽": r"$\leq$",
    "×": r"$\times$",
    "±": r"$\pm$",
    "⋅": r"$\cdot$",
    "∞": r"$\infty$",
    "√": r"$\surd$",
    "′": "$'$",
    "\N{INCREMENT}": r"$\Delta$",
    "\N{MICRO SIGN}": r"$\mu$",
    "\N{THIN SPACE}": r"\,",
    "\N{NARROW NO-BREAK SPACE}": r"\,",
    "\N{ZERO WIDTH SPACE}": "",
    **{letter: f"$\\{_greek_name(letter).lower()}$" for letter in "αβγδεζηθικμνξπρστυφχψω"},
    **{letter: f"$\\{_greek_name(letter).title()}$" for letter in "ΓΔΘΞΠΣΦΨΩ"},
    # Unicode spells this letter "LAMDA".
    "λ": r"$\lambda$",
    "Λ": r"$\Lambda$",
}
"""The LaTeX for each character that cannot be written as it is."""

_SCRIPT_COMMANDS = {"<super>": r"\textsuperscript", "<sub>": r"\textsubscript"}
"""The command for each of Unicode's tags for a raised or lowered character."""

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
    # pdflatex can set an accented letter only if it is one character.
    text = unicodedata.normalize("NFC", text)
    escaped = ""
    for command, characters in itertools.groupby(text, key=_script_command):
        run = "".join(map(_escape_character, characters))
        escaped += f"{command}{{{run}}}" if command else run
    if text.startswith(INDENT):
        return r"\quad " + escaped
    return escaped


def _script_command(character: str) -> str:
    """Return the command that raises or lowers a character such as ⁹ or ₂, or else no text."""
    tag, _, _ = unicodedata.decomposition(character).partition(" ")
    return _SCRIPT_COMMANDS.get(tag, "")


def _escape_character(character: str) -> str:
    """Return the LaTeX for one character.

    A variant of ordinary characters, such as ⁹, ℃ or Ⅳ, is spelled out as 9, °C or IV.
    """
    if character in _REPLACEMENTS:
        return _REPLACEMENTS[character]
    ordinary = unicodedata.normalize("NFKC", character).replace("\N{FRACTION SLASH}", "/")
    return "".join(_REPLACEMENTS.get(part, part) for part in ordinary)
