"""Imputed values beside observed ones."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from surrofuse.display.plot_style import BLUE, COLOURS, VERMILION, label_rows, literal, stacked_axes
from surrofuse.errors import plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_LEVELS = 6
"""A number with no more distinct values than this is shown by its shares."""


def imputation_plot(values: pd.DataFrame, ax: Axes | None) -> Axes:
    """A panel for each column: boxes for a number, and stacked shares for levels."""
    panels = list(values.groupby("column", sort=False))
    heights = [0.9 + 0.5 * part["group"].nunique() for _, part in panels]
    stacked = stacked_axes(ax, heights, sum(heights) + 0.2, share_x=False)
    for panel, (name, part) in zip(stacked, panels, strict=True):
        rows = dict(list(part.groupby(["group", "imputed"], sort=False)["value"]))
        numeric = pd.api.types.infer_dtype(part["value"]) == "floating"
        (_boxes if numeric and part["value"].nunique() > MOST_LEVELS else _shares)(panel, rows)
        label_rows(
            panel, [f"{group}: {'imputed' if imputed else 'observed'}" for group, imputed in rows]
        )
        panel.set_title(literal(name, 50), loc="left", size=10, weight="bold")
    return stacked[0]


def _boxes(ax: Axes, rows: Mapping[tuple[str, bool], pd.Series]) -> None:
    for place, ((_, imputed), values) in enumerate(rows.items()):
        low, first, median, third, high = np.quantile(
            values.astype(float), [0.05, 0.25, 0.5, 0.75, 0.95]
        )
        ax.hlines(place, low, high, "black", lw=0.8, zorder=1)
        fill: dict[str, Any] = {"color": "white", "hatch": "////"} if imputed else {"color": BLUE}
        ax.barh(place, third - first, 0.6, first, edgecolor="black", lw=0.6, **fill)
        ax.vlines(median, place - 0.3, place + 0.3, VERMILION, lw=2)
    ax.set_xlabel("Median, quartiles, and 5th to 95th percentile", size=9)


def _shares(ax: Axes, rows: Mapping[tuple[str, bool], pd.Series]) -> None:
    shares = pd.DataFrame([values.value_counts(normalize=True) for values in rows.values()])
    shares, start = shares.fillna(0).sort_index(axis=1), np.zeros(len(rows))
    for place, (value, share) in enumerate(shares.items()):
        style: dict[str, Any] = {"color": COLOURS[place % len(COLOURS)], "edgecolor": "white"}
        label = literal(plain(value)) if place < MOST_LEVELS else None
        ax.barh(
            range(len(rows)),
            share.to_numpy(),
            0.7,
            start,
            hatch=(".." if place % 2 else ""),
            label=label,
            **style,
        )
        start = start + share.to_numpy()
    ax.set_xlim(0, 1)
    ax.set_xlabel("Share of rows", size=9)
    ax.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5), fontsize=8)
