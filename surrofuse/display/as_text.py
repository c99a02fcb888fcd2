"""Render a page (a title, tables and notes) as plain text, in the style of statsmodels.

All widths are numbers of characters.
"""

import itertools
import textwrap
from collections.abc import Sequence

from surrofuse.display.tables import RIGHT, WRAPPED, Cell, Page, Table, cell_text

STANDARD_WIDTH = 78
"""The width of a page, unless one of its tables needs more."""

MIN_WRAPPED_WIDTH = 20
"""A column whose text may wrap is never made narrower than this."""

COLUMN_GAP = "  "


def render_text(page: Page) -> str:
    """Return the page as plain text. It is ASCII, unless the user's own names are not."""
    width = page_width(page)
    rule = "=" * width
    lines = [page.title.center(width).rstrip(), rule]
    if page.lead:
        lines += [*textwrap.wrap(page.lead, width), rule]
    for table in page.tables:
        lines += [*_render_table(table, width), rule]
    if page.notes:
        lines += ["", "Notes:"]
    for number, note in enumerate(page.notes, 1):
        lines += textwrap.wrap(
            f"[{number}] {note}", width, subsequent_indent="    ", break_on_hyphens=False
        )
    return "\n".join(lines)


def page_width(page: Page) -> int:
    """Return the standard width, or a larger one if a table cannot be made that narrow."""
    narrowest = [_total_width(_column_widths(table, target_width=0)) for table in page.tables]
    return max([STANDARD_WIDTH, *narrowest])


def _render_table(table: Table, width: int) -> list[str]:
    """Return the lines of a table that is stretched to the given width."""
    column_widths = _column_widths(table, width)
    lines = []
    if table.header:
        lines += _render_row(table.header, column_widths, table.align)
        lines.append("-" * width)
    for row in table.rows:
        lines += _render_row(row, column_widths, table.align)
    return lines


def _column_widths(table: Table, target_width: int) -> list[int]:
    """Choose the columns' widths, so that the table comes as close as it can to `target_width`."""
    rows = [row for row in (table.header, *table.rows) if row]
    widths = []
    for column in zip(*rows, strict=True):
        widths.append(max(len(cell_text(cell)) for cell in column))
    spare = target_width - _total_width(widths)

    if WRAPPED in table.align:
        # The wrapped column takes all the spare space, or shrinks if the table is too wide.
        wrapped = table.align.index(WRAPPED)
        widths[wrapped] = max(MIN_WRAPPED_WIDTH, widths[wrapped] + spare)
        return widths

    # Otherwise the right-aligned columns share the spare space, or the last column takes it.
    stretched = [position for position, alignment in enumerate(table.align) if alignment == RIGHT]
    if not stretched:
        stretched = [len(widths) - 1]
    for turn in range(spare):
        widths[stretched[turn % len(stretched)]] += 1
    return widths


def _total_width(column_widths: list[int]) -> int:
    return sum(column_widths) + len(COLUMN_GAP) * (len(column_widths) - 1)


def _render_row(row: Sequence[Cell], widths: list[int], align: str) -> list[str]:
    """Return the lines of one row. There is more than one if a cell has to be wrapped."""
    lines_by_cell = [
        _split_into_lines(cell, width, alignment)
        for cell, width, alignment in zip(row, widths, align, strict=True)
    ]
    lines = []
    for texts in itertools.zip_longest(*lines_by_cell, fillvalue=""):
        padded = [
            text.rjust(width) if alignment == RIGHT else text.ljust(width)
            for text, width, alignment in zip(texts, widths, align, strict=True)
        ]
        lines.append(COLUMN_GAP.join(padded).rstrip())
    return lines


def _split_into_lines(cell: Cell, width: int, alignment: str) -> list[str]:
    """Return a cell's text as one line, or as several if its column is wrapped."""
    text = cell_text(cell)
    if alignment != WRAPPED:
        return [text]
    # `wrap` gives no lines for an empty cell, but the row must still take one line.
    return textwrap.wrap(text, width) or [""]
