"""The base class of the objects that print themselves, such as a fit's summary."""

import html
from collections.abc import Sequence
from typing import Any

from statsmodels.iolib.table import SimpleTable, default_latex_fmt

from surrofuse.display.as_csv import render_csv, render_table_csv
from surrofuse.display.as_html import render_html
from surrofuse.display.as_latex import render_latex
from surrofuse.display.as_text import render_text
from surrofuse.display.tables import RIGHT, Page, Table, cell_text

_LATEX_FORMAT = {"replacements": default_latex_fmt["replacements"] | {"<": "$<$", "^": r"\^{}"}}
"""statsmodels does not escape these two characters, which occur in "<0.001" and "SE^2"."""


class _ExportedTable(SimpleTable):
    """A statsmodels table whose CSV and HTML keep the user's labels as plain text."""

    _align: str
    _has_header: bool

    @classmethod
    def from_table(cls, table: Table) -> "_ExportedTable":
        """Convert one of a page's tables."""
        rows = [[cell_text(cell) for cell in row] for row in table.rows]
        header = [cell_text(cell) for cell in table.header]
        aligns = ["r" if alignment == RIGHT else "l" for alignment in table.align]
        text_format = {"data_aligns": aligns, "colsep": "  "}
        exported = cls(rows, header or None, txt_fmt=text_format, ltx_fmt=_LATEX_FORMAT)
        exported._align = table.align
        exported._has_header = bool(header)
        return exported

    def as_csv(self) -> str:
        """Return the table as CSV that is safe to open in a spreadsheet."""
        header, rows = self._split_text()
        return render_table_csv(Table(header, rows, self._align))

    def as_html(self, **formats: Any) -> str:
        """Return the table as HTML. statsmodels itself does not escape the cells."""
        header, rows = self._split_text()
        escaped_header = [html.escape(text) for text in header]
        escaped_rows = [[html.escape(text) for text in row] for row in rows]
        return SimpleTable(escaped_rows, escaped_header or None, title=self.title).as_html(
            **formats
        )

    def _split_text(self) -> tuple[list[str], list[list[str]]]:
        """Return the headings and the other rows, with any changes that the user has made."""
        rows = [[str(value) for value in row] for row in self.data]
        if self._has_header:
            return rows[0], rows[1:]
        return [], rows


class Report:
    """Tables with a title and notes, which print as text in a terminal and as HTML in Jupyter."""

    def __init__(
        self, title: str, tables: Sequence[Table], notes: Sequence[str] = (), lead: str = ""
    ) -> None:
        self._page = Page(title, tuple(tables), tuple(notes), lead)

    @property
    def tables(self) -> list[SimpleTable]:
        """The printed tables in their order, as statsmodels' `SimpleTable` objects.

        Their cells are text, rounded as it is printed.
        """
        return [_ExportedTable.from_table(table) for table in self._page.tables if table.rows]

    def as_text(self) -> str:
        """Return the report as plain text, which is ASCII unless your own names are not.

        Returns
        -------
        str
        """
        return render_text(self._page)

    def as_html(self) -> str:
        """Return the report as HTML tables.

        Returns
        -------
        str
        """
        return render_html(self._page)

    def as_latex(self) -> str:
        """Return the report as a LaTeX fragment. It needs the booktabs package.

        Returns
        -------
        str
        """
        return render_latex(self._page)

    def as_csv(self) -> str:
        """Return the report as comma-separated values, with its numbers rounded as printed.

        Text that starts with =, +, - or @ gets a leading apostrophe, so that a spreadsheet does not
        run it as a formula. Negative numbers stay numbers.

        Returns
        -------
        str
        """
        return render_csv(self._page)

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


def get_page(report: Report) -> Page:
    """Return a printable object's title, tables and notes, so that a document can include them."""
    return report._page
