"""The base class of the objects that print themselves, such as a fit's summary."""

from collections.abc import Sequence

from surrofuse.display.as_html import render_html
from surrofuse.display.as_latex import render_latex
from surrofuse.display.as_text import render_text
from surrofuse.display.tables import Page, Table


class Report:
    """Tables with a title and notes, which print as text in a terminal and as HTML in Jupyter."""

    def __init__(
        self, title: str, tables: Sequence[Table], notes: Sequence[str] = (), lead: str = ""
    ) -> None:
        self._page = Page(title, tuple(tables), tuple(notes), lead)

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

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


def get_page(report: Report) -> Page:
    """Return a printable object's title, tables and notes, so that a document can include them."""
    return report._page
