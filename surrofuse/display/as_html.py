"""Render a page (a title, tables and notes) as HTML."""

import html
from collections.abc import Sequence

from surrofuse.display.tables import INDENT, RIGHT, Cell, Page, Symbol, Table


def render_html(page: Page) -> str:
    """Return the page as an HTML fragment, which is what Jupyter shows."""
    lines = []
    if page.lead:
        lines.append(f'<p style="max-width:48em">{_escape(page.lead)}</p>')
    for position, table in enumerate(page.tables):
        lines.append('<table class="simpletable" style="margin:0 0 1em 0;min-width:40em">')
        if position == 0:
            lines.append(f"<caption><b>{_escape(page.title)}</b></caption>")
        lines.append(f"{render_table_contents(table)}</table>")
    if page.notes:
        notes = "".join(f"<li>{_escape(note)}</li>" for note in page.notes)
        lines.append(f'<ol style="max-width:48em">{notes}</ol>')
    return "\n".join(lines)


def render_table_contents(table: Table) -> str:
    """Return a table's <thead> and <tbody> elements, without the <table> element around them."""
    head = ""
    if table.header:
        head = f"<thead>{_render_row(table.header, table.align, 'th')}</thead>\n"
    body = "\n".join(_render_row(row, table.align, "td") for row in table.rows)
    return f"{head}<tbody>\n{body}\n</tbody>"


def _render_row(row: Sequence[Cell], align: str, tag: str) -> str:
    """Return one <tr> element. `tag` is "th" for a row of headings, and otherwise "td"."""
    cells = []
    for cell, alignment in zip(row, align, strict=True):
        side = "right" if alignment == RIGHT else "left"
        cells.append(f'<{tag} style="text-align:{side}">{_render_cell(cell)}</{tag}>')
    return f"<tr>{''.join(cells)}</tr>"


def _render_cell(cell: Cell) -> str:
    """Return a cell's content. HTML ignores leading spaces, so an indent becomes an em space."""
    if isinstance(cell, Symbol):
        return cell.html
    if cell.startswith(INDENT):
        return "&emsp;" + _escape(cell.removeprefix(INDENT))
    return _escape(cell)


def _escape(text: str) -> str:
    """Escape text for HTML.

    Jupyter typesets anything between two dollar signs in one element as mathematics. Each dollar
    sign is therefore put in an element of its own.
    """
    return html.escape(text).replace("$", "<span>$</span>")
