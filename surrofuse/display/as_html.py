"""A page as HTML tables."""

import html
from collections.abc import Sequence

from surrofuse.display.tables import Cell, Page, Symbol, Table


def page_html(page: Page) -> str:
    """A fragment, as Jupyter shows it."""
    parts = [f'<p style="max-width:48em">{html_text(page.lead)}</p>'] if page.lead else []
    for place, table in enumerate(page.tables):
        parts.append('<table class="simpletable" style="margin:0 0 1em 0;min-width:40em">')
        if place == 0:
            parts.append(f"<caption><b>{html_text(page.title)}</b></caption>")
        parts.append(f"{table_rows(table)}</table>")
    notes = "".join(f"<li>{html_text(note)}</li>" for note in page.notes)
    return "\n".join(parts + ([f'<ol style="max-width:48em">{notes}</ol>'] if notes else []))


def table_rows(table: Table) -> str:
    """A table's head and body."""
    head = f"<thead>{_html_row(table.header, table.align, 'th')}</thead>\n" if table.header else ""
    body = "\n".join(_html_row(row, table.align, "td") for row in table.rows)
    return f"{head}<tbody>\n{body}\n</tbody>"


def html_text(text: str) -> str:
    """Escape text."""
    # Jupyter would typeset whatever lies between two dollar signs in one element.
    return html.escape(text).replace("$", "<span>$</span>")


def _indented(text: str) -> str:
    return ("&emsp;" if text.startswith("  ") else "") + html_text(text.removeprefix("  "))


def _html_row(row: Sequence[Cell], align: str, tag: str) -> str:
    def content(cell: Cell) -> str:
        return cell.html if isinstance(cell, Symbol) else _indented(cell)

    cells = (
        f'<{tag} style="text-align:{"right" if how == "r" else "left"}">{content(cell)}</{tag}>'
        for cell, how in zip(row, align, strict=True)
    )
    return f"<tr>{''.join(cells)}</tr>"
