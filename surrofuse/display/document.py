"""Describe a written report as plain data: sections of paragraphs, tables and figures.

`web_page.py` renders a `Document` as an HTML file, and `word.py` renders it as a Word file.
"""

from __future__ import annotations

import io
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from surrofuse.display.plot_style import RESIZABLE_FIGURE_ID
from surrofuse.display.tables import Page
from surrofuse.errors import optional_import


@dataclass(frozen=True)
class MissingPicture:
    """A figure that could not be drawn. The report's writer replaces it with a sentence."""

    error: Exception


@dataclass(frozen=True)
class Picture:
    """A figure that has been drawn as a PNG image, with its caption."""

    png: bytes
    width_inches: float
    caption: str

    @classmethod
    def draw(
        cls, draw: Callable[[Any], Any], size: tuple[float, float], caption: str
    ) -> Picture | MissingPicture:
        """Call `draw(ax)` on a new figure, whose `size` is its width and height in inches.

        An error is returned and not raised, so that the text after the figure is still written.
        """
        try:
            return cls(_draw_png(draw, size), size[0], caption)
        except Exception as error:
            return MissingPicture(error)


def _draw_png(draw: Callable[[Any], Any], size: tuple[float, float]) -> bytes:
    """Draw a figure without pyplot, so that the user's open figures and backend do not change."""
    with optional_import("matplotlib", extra="plot", needed_for="Figures"):
        from matplotlib.figure import Figure
    figure = Figure(figsize=size, layout="constrained")
    figure.set_gid(RESIZABLE_FIGURE_ID)
    draw(figure.subplots())
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=200)
    return png.getvalue()


FinishedItem = str | Page | Picture
"""One part of a section: a paragraph, tables with their caption and notes, or a figure."""

DocumentItem = FinishedItem | MissingPicture
"""What the function that writes a section may yield."""


@dataclass(frozen=True)
class Document:
    """A report with a title and sections."""

    title: str
    sections: Mapping[str, Sequence[FinishedItem]]
    """The items of each section, under the section's heading."""

    def numbered_sections(self) -> Iterator[tuple[str, list[FinishedItem]]]:
        """Yield each section's heading and items, with captions such as "Table 2. ..."."""
        n_tables = 0
        n_figures = 0
        for heading, items in self.sections.items():
            numbered: list[FinishedItem] = []
            for item in items:
                if isinstance(item, Picture):
                    n_figures += 1
                    numbered.append(replace(item, caption=f"Figure {n_figures}. {item.caption}"))
                elif isinstance(item, Page) and item.title:
                    n_tables += 1
                    numbered.append(replace(item, title=f"Table {n_tables}. {item.title}"))
                else:
                    numbered.append(item)
            yield heading, numbered
