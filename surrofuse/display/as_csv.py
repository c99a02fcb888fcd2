"""Render a page (a title, tables and notes) as comma-separated values (CSV).

A spreadsheet runs a cell as a formula if it starts with one of a few characters. Such a cell may
hold a user's label, so it gets a leading apostrophe, which keeps it as text. A negative number in a
column of numbers is written as it is.
"""

import csv
import io
import re
from collections.abc import Iterable, Sequence

from surrofuse.display.numbers import MISSING
from surrofuse.display.tables import RIGHT, Cell, Page, Table, cell_text

FORMULA_STARTS = ("=", "+", "-", "@")

_NEGATIVE_NUMBER = re.compile(r"-[0-9][0-9,]*(\.[0-9]+)?(e[-+][0-9]+)?%?")
"""Matches a negative number as the package prints it, such as "-0.25", "-1.2e-05" or "-3.1%"."""


def render_csv(page: Page) -> str:
    """Return the page as CSV. An empty line separates the title, each table and the notes."""
    sections = [_write_paragraphs([page.title, page.lead])]
    sections += [render_table_csv(table) for table in page.tables]
    if page.notes:
        notes = [f"[{number}] {note}" for number, note in enumerate(page.notes, 1)]
        sections.append(_write_paragraphs(["Notes:", *notes]))
    return "\n".join(sections)


def render_table_csv(table: Table) -> str:
    """Return one table as CSV, with any headings in the first line."""
    rows = []
    if table.header:
        rows.append([_protect_text(cell) for cell in table.header])
    for row in table.rows:
        cells = zip(row, table.align, strict=True)
        rows.append([_render_cell(cell, alignment) for cell, alignment in cells])
    return _write_rows(rows)


def _render_cell(cell: Cell, alignment: str) -> str:
    """Return a cell of a table's body. A column of numbers is one that is aligned right."""
    text = cell_text(cell)
    if alignment == RIGHT and text == MISSING:
        return ""
    if alignment == RIGHT and _NEGATIVE_NUMBER.fullmatch(text):
        return text
    return _protect_text(text)


def _protect_text(cell: Cell) -> str:
    """Put an apostrophe before any text that a spreadsheet could take for a formula."""
    text = cell_text(cell)
    # Some spreadsheets remove leading spaces and tabs before they look at the first character.
    if text.lstrip().startswith(FORMULA_STARTS):
        return f"'{text}"
    return text


def _write_paragraphs(paragraphs: Iterable[str]) -> str:
    """Write each paragraph that is not empty as a row with one cell."""
    return _write_rows([_protect_text(text)] for text in paragraphs if text)


def _write_rows(rows: Iterable[Sequence[str]]) -> str:
    """Write rows as CSV, with quotation marks around the cells that need them."""
    output = io.StringIO()
    csv.writer(output, lineterminator="\n").writerows(rows)
    return output.getvalue()
