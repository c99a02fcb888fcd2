"""A page as HTML tables."""

import html
from collections.abc import Sequence

from surrofuse.display.tables import Cell, Page, Symbol


def page_html(page: Page) -> str:
    """A fragment, as Jupyter shows it."""
    parts = [f'<p style="max-width:48em">{_html(page.lead)}</p>'] if page.lead else []
    for place, table in enumerate(page.tables):
        parts.append('<table class="simpletable" style="margin:0 0 1em 0;min-width:40em">')
        if place == 0:
            parts.append(f"<caption><b>{html.escape(page.title)}</b></caption>")
        if table.header:
            parts.append(f"<thead>{_html_row(table.header, table.align, 'th')}</thead>")
        body = "\n".join(_html_row(row, table.align, "td") for row in table.rows)
        parts.append(f"<tbody>\n{body}\n</tbody></table>")
    notes = "".join(f"<li>{_html(note)}</li>" for note in page.notes)
    return "\n".join(parts + ([f'<ol style="max-width:48em">{notes}</ol>'] if notes else []))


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
