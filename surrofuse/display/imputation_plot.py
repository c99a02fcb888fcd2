"""Draw the figure that compares each column's imputed values with its observed values."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from surrofuse.display.plot_style import (
    BLUE,
    VERMILION,
    escape_label,
    ink,
    label_rows,
    prepare_panels,
    series_colour,
    shade,
    turn_off_tex,
)
from surrofuse.errors import to_python_scalar

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_LEVELS = 6
"""A numeric column with at most this many distinct values is drawn like a categorical column. A
legend also names at most this many levels."""


class _PanelRow(NamedTuple):
    """One row of a panel: the observed values, or the imputed values, of one group."""

    label: str
    is_imputed: bool
    values: pd.Series


def imputation_plot(values: pd.DataFrame, ax: Axes | None) -> Axes:
    """Draw a panel for each imputed column, and return the top panel.

    A continuous column gets box plots, and any other column gets stacked bars. `values` has a row
    for each value, with the fields `column`, `group` (the study and arm), `imputed` and `value`.
    """
    columns = list(values.groupby("column", sort=False))
    heights = [0.9 + 0.5 * column["group"].nunique() for _, column in columns]
    panels = prepare_panels(ax, heights, height=sum(heights) + 0.2, share_x=False)
    for panel, (name, column) in zip(panels, columns, strict=True):
        rows = _split_into_rows(column)
        is_numeric = pd.api.types.infer_dtype(column["value"]) == "floating"
        if is_numeric and column["value"].nunique() > MAX_LEVELS:
            _draw_box_plots(panel, rows)
        else:
            _draw_stacked_bars(panel, rows)
        label_rows(panel, [row.label for row in rows])
        panel.set_title(escape_label(name, 50), loc="left", size=10, weight="bold")
    turn_off_tex(*panels)
    return panels[0]


def _split_into_rows(column: pd.DataFrame) -> list[_PanelRow]:
    """Split one column's values by group, and by whether they were imputed."""
    rows = []
    for (group, is_imputed), values in column.groupby(["group", "imputed"], sort=False)["value"]:
        origin = "imputed" if is_imputed else "observed"
        rows.append(_PanelRow(f"{group}: {origin}", is_imputed, values))
    return rows


def _draw_box_plots(ax: Axes, rows: Sequence[_PanelRow]) -> None:
    """Draw a box plot in each row. The boxes of imputed values are hatched."""
    for y, row in enumerate(rows):
        quantiles = np.quantile(row.values.astype(float), [0.05, 0.25, 0.5, 0.75, 0.95])
        whisker_start, box_start, median, box_end, whisker_end = quantiles
        ax.hlines(y, whisker_start, whisker_end, ink(), lw=0.8, zorder=1)
        fill: dict[str, Any] = {"color": BLUE}
        if row.is_imputed:
            fill = {"color": shade(0), "hatch": "////"}
        box_width = box_end - box_start
        ax.barh(y, box_width, height=0.6, left=box_start, edgecolor=ink(), lw=0.6, **fill)
        ax.vlines(median, y - 0.3, y + 0.3, VERMILION, lw=2)
    ax.set_xlabel("Median, quartiles, and 5th to 95th percentile", size=9)


def _draw_stacked_bars(ax: Axes, rows: Sequence[_PanelRow]) -> None:
    """Draw a bar in each row, divided according to the share of each level."""
    # This frame has a row for each row of the panel, and a column for each level.
    shares = pd.DataFrame([row.values.value_counts(normalize=True) for row in rows])
    shares = shares.fillna(0).sort_index(axis=1)
    starts = np.zeros(len(rows))
    for position, (level, level_shares) in enumerate(shares.items()):
        widths = level_shares.to_numpy()
        ax.barh(
            range(len(rows)),
            widths,
            height=0.7,
            left=starts,
            color=series_colour(position),
            edgecolor=shade(0),
            hatch=".." if position % 2 else "",
            label=escape_label(to_python_scalar(level)) if position < MAX_LEVELS else None,
        )
        starts = starts + widths
    ax.set_xlim(0, 1)
    ax.set_xlabel("Share of rows", size=9)
    ax.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5), fontsize=8)
