"""A document as data: sections of paragraphs, tables and figures."""

from __future__ import annotations

import io
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from surrofuse.display.plot_style import OWN
from surrofuse.display.tables import Page
from surrofuse.errors import needing


@dataclass(frozen=True)
class Picture:
    """A figure, already drawn."""

    png: bytes
    inches: float
    """The picture's width."""
    caption: str

    @classmethod
    def of(cls, draw: Callable[[Any], Any], size: tuple[float, float], caption: str) -> Picture:
        """Draw on axes of its own, which leaves pyplot's figures and backend alone."""
        with needing("plot", "matplotlib", "Figures"):
            from matplotlib.figure import Figure
        figure, png = Figure(figsize=size, layout="constrained"), io.BytesIO()
        figure.set_gid(OWN)
        draw(figure.subplots())
        figure.savefig(png, format="png", dpi=200)
        return cls(png.getvalue(), size[0], caption)


Item = str | Page | Picture
"""A paragraph; tables under a caption, with their notes; or a figure."""


@dataclass(frozen=True)
class Document:
    """A title, and sections by heading."""

    title: str
    sections: Mapping[str, Sequence[Item]]

    def numbered(self) -> Iterator[tuple[str, list[Item]]]:
        """The sections, with a number before each table's caption and each figure's."""
        tables, figures = itertools.count(1), itertools.count(1)

        def labelled(part: Item) -> Item:
            if isinstance(part, Picture):
                return replace(part, caption=f"Figure {next(figures)}. {part.caption}")
            if isinstance(part, Page) and part.title:
                return replace(part, title=f"Table {next(tables)}. {part.title}")
            return part

        for heading, parts in self.sections.items():
            yield heading, list(map(labelled, parts))
