"""What every printed result has in common."""

from collections.abc import Sequence

from surrofuse.display.as_html import page_html
from surrofuse.display.as_latex import page_latex
from surrofuse.display.as_text import page_text
from surrofuse.display.tables import Page, Table


class Report:
    """Tables under a title, then notes. It prints itself in a terminal and in Jupyter."""

    def __init__(
        self, title: str, tables: Sequence[Table], notes: Sequence[str] = (), lead: str = ""
    ) -> None:
        self._page = Page(title, tuple(tables), tuple(notes), lead)

    def as_text(self) -> str:
        """The report as plain text, which is ASCII unless your own names are not.

        Returns
        -------
        str
        """
        return page_text(self._page)

    def as_html(self) -> str:
        """The report as HTML tables.

        Returns
        -------
        str
        """
        return page_html(self._page)

    def as_latex(self) -> str:
        """The report as a LaTeX fragment. It needs the booktabs package.

        Returns
        -------
        str
        """
        return page_latex(self._page)

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


def page_of(report: Report) -> Page:
    """What a report shows, for a document to take in."""
    return report._page
