"""Tables and notes as data, which the other files here render."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from surrofuse.display.numbers import number, p_value


@dataclass(frozen=True)
class Symbol:
    """A cell with its own spelling in each format. Every other cell is escaped."""

    text: str
    html: str
    latex: str


Cell = str | Symbol


@dataclass(frozen=True)
class Table:
    """Rows of cells. `align` has a letter for each column: l, r, or w for one that may wrap."""

    header: Sequence[Cell]
    rows: Sequence[Sequence[Cell]]
    align: str

    @classmethod
    def of(cls, frame: pd.DataFrame) -> Table:
        """A frame, with its index as the first columns."""
        flat = frame.reset_index()
        header = [str(name or "") for name in (*frame.index.names, *frame.columns)]
        shown = [p_value if name == "pvalue" else number for name in header]
        rows = [
            [show(v) for show, v in zip(shown, row, strict=True)]
            for row in flat.itertuples(index=False)
        ]
        return cls(header, rows, "".join("r" if t.kind in "iuf" else "l" for t in flat.dtypes))


@dataclass(frozen=True)
class Page:
    """A title, any leading paragraph, tables, and numbered notes."""

    title: str
    tables: Sequence[Table]
    notes: Sequence[str] = ()
    lead: str = ""


def cell_text(cell: Cell) -> str:
    """A cell on one line, without any markup."""
    return cell.text if isinstance(cell, Symbol) else " ".join(cell.splitlines())
