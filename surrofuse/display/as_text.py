"""A page as plain text."""

import itertools
import textwrap
from collections.abc import Sequence

from surrofuse.display.tables import Cell, Page, Table, cell_text

WIDTH = 78


def page_text(page: Page) -> str:
    """A page as plain text. It is ASCII, unless the user's own names are not."""
    width = text_width(page)
    lines = [page.title.center(width).rstrip(), "=" * width]
    lines += [*textwrap.wrap(page.lead, width), "=" * width] if page.lead else []
    for table in page.tables:
        widths = _widths(table, width)
        if table.header:
            lines += [*_text_row(table.header, widths, table.align), "-" * width]
        lines += [line for row in table.rows for line in _text_row(row, widths, table.align)]
        lines.append("=" * width)
    lines += ["", "Notes:"] if page.notes else []
    for place, note in enumerate(page.notes, 1):
        lines += textwrap.wrap(
            f"[{place}] {note}", width, subsequent_indent="    ", break_on_hyphens=False
        )
    return "\n".join(lines)


def text_width(page: Page) -> int:
    """The characters in a line: `WIDTH`, unless a table needs more."""
    return max([WIDTH, *(sum(_widths(table, 0)) - 2 for table in page.tables)])


def _widths(table: Table, total: int) -> list[int]:
    """Each column's width with its gap, stretched to fill `total`."""
    rows = [row for row in (table.header, *table.rows) if row]
    widths = [
        2 + max(len(cell_text(cell)) for cell in column) for column in zip(*rows, strict=True)
    ]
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
        textwrap.wrap(cell_text(cell), width - 2) or [""] if how == "w" else [cell_text(cell)]
        for cell, width, how in zip(row, widths, align, strict=True)
    ]
    return [
        "  ".join(
            text.rjust(width - 2) if how == "r" else text.ljust(width - 2)
            for text, width, how in zip(line, widths, align, strict=True)
        ).rstrip()
        for line in itertools.zip_longest(*pieces, fillvalue="")
    ]
