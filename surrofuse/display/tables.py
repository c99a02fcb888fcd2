"""Describe tables and their notes as plain data, which is independent of the output format.

A `Page` is what one result prints. `as_text.py`, `as_html.py` and `as_latex.py` render it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from surrofuse.display.numbers import format_number, format_p_value

LEFT = "l"
RIGHT = "r"
WRAPPED = "w"
"""The letters of `Table.align`. A wrapped column is aligned left, and may take several lines."""

INDENT = "  "
"""A cell that starts with two spaces is indented in every format, as a level of a variable is."""


@dataclass(frozen=True)
class Symbol:
    """A mathematical symbol, written out for each format. Unlike a string, it is not escaped."""

    text: str
    html: str
    latex: str


Cell = str | Symbol


@dataclass(frozen=True)
class Table:
    """A table whose numbers have already been formatted as text."""

    header: Sequence[Cell]
    """The column headings. A table without headings has an empty sequence."""
    rows: Sequence[Sequence[Cell]]
    align: str
    """One letter for each column: `LEFT`, `RIGHT` or `WRAPPED`. An example is "lrr"."""

    @classmethod
    def from_frame(cls, frame: pd.DataFrame) -> Table:
        """Format a data frame as a table, with the frame's index as the first columns."""
        flat = frame.reset_index()
        header = [str(name or "") for name in (*frame.index.names, *frame.columns)]
        rows = []
        for values in flat.itertuples(index=False):
            named_values = zip(header, values, strict=True)
            rows.append([_format_value(column, value) for column, value in named_values])
        align = "".join(RIGHT if dtype.kind in "iuf" else LEFT for dtype in flat.dtypes)
        return cls(header, rows, align)


@dataclass(frozen=True)
class Page:
    """Tables under one title, followed by notes."""

    title: str
    tables: Sequence[Table]
    notes: Sequence[str] = ()
    lead: str = ""
    """An optional paragraph that comes before the tables."""


def cell_text(cell: Cell) -> str:
    """Return a cell's text on one line, without any markup."""
    if isinstance(cell, Symbol):
        return cell.text
    return " ".join(cell.splitlines())


def _format_value(column: str, value: Any) -> str:
    """Format one value from the named column of a data frame."""
    return format_p_value(value) if column == "pvalue" else format_number(value)
