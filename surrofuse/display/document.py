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
class Picture:
    """A figure that has been drawn as a PNG image, with its caption."""

    png: bytes
    width_inches: float
    caption: str

    @classmethod
    def draw(cls, draw: Callable[[Any], Any], size: tuple[float, float], caption: str) -> Picture:
        """Call `draw(ax)` on a new figure, whose `size` is its width and height in inches.

        The figure is made without pyplot, so the user's open figures and backend do not change.
        """
        with optional_import("matplotlib", extra="plot", needed_for="Figures"):
            from matplotlib.figure import Figure
        figure = Figure(figsize=size, layout="constrained")
        figure.set_gid(RESIZABLE_FIGURE_ID)
        draw(figure.subplots())
        png = io.BytesIO()
        figure.savefig(png, format="png", dpi=200)
        return cls(png.getvalue(), size[0], caption)


DocumentItem = str | Page | Picture
"""One part of a section: a paragraph, tables with their caption and notes, or a figure."""


@dataclass(frozen=True)
class Document:
    """A report with a title and sections."""

    title: str
    sections: Mapping[str, Sequence[DocumentItem]]
    """The items of each section, under the section's heading."""

    def numbered_sections(self) -> Iterator[tuple[str, list[DocumentItem]]]:
        """Yield each section's heading and items, with captions such as "Table 2. ..."."""
        n_tables = 0
        n_figures = 0
        for heading, items in self.sections.items():
            numbered: list[DocumentItem] = []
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
