"""Effects with their intervals: forest plots, and the plot of `borrow`."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from surrofuse.display.numbers import effect_cells, level, p_value, rounded, typical
from surrofuse.display.plot_style import (
    BLUE,
    COLOURS,
    GREY,
    LEGEND,
    MARKERS,
    VERMILION,
    axes,
    label_rows,
    legend_of,
    literal,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class ForestLine(NamedTuple):
    """A variable's heading with its test, a level, or last of all the whole study."""

    label: str
    row: pd.Series | None
    events: str = ""
    pvalue: float = np.nan


def subgroup_plot(
    lines: Sequence[ForestLine], effect: str, whose: str, alpha: float, ax: Axes | None
) -> Axes:
    """The intervals, with columns of numbers to their right."""
    overall, has_events = lines[-1].row, any(line.events for line in lines)
    assert overall is not None
    se = typical([line.row["se"] for line in lines if line.row is not None])
    ax = axes(ax, 1.1 + 0.3 * len(lines), width=8.4)
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.axvline(overall["estimate"], color=GREY, linewidth=0.8, linestyle="--")
    cells = [
        [
            "Trial\nn",
            f"{whose}\nevents/n",
            f"Effect\n[{level(alpha)} interval]",
            "P for\ninteraction",
        ]
    ]
    for place, line in enumerate(lines):
        if (row := line.row) is None:
            cells.append(["", "", "", p_value(line.pvalue)])
            continue
        estimate, low, high = row[["estimate", "ci_lower", "ci_upper"]]
        shown = " ".join(effect_cells(row, se)[::2]).replace("-", "−")
        cells.append(
            [
                f"{int(row['n_rct']):,}",
                line.events,
                shown if np.isfinite(estimate) else "no estimate",
                "",
            ]
        )
        if row is overall:
            ax.fill([low, estimate, high, estimate], place + np.array([0, 0.3, 0, -0.3]), "k")
        elif np.isfinite(estimate):
            size = 4 + 5 * np.sqrt(row["n_rct"] / overall["n_rct"])
            ax.errorbar(estimate, place, xerr=high - estimate, fmt="s", color=BLUE, ms=size)
    label_rows(ax, [line.label for line in lines], width=30)
    for tick, line in zip(ax.get_yticklabels(), lines, strict=True):
        tick.set_fontweight("bold" if line.row is None or line.row is overall else "normal")
    offset = 0.0
    for column in itertools.compress(zip(*cells, strict=True), (True, has_events, True, True)):
        offset += 10 + 5.6 * max(len(part) for text in column for part in text.split("\n"))
        for place, text in enumerate(column, -1):
            style: dict[str, Any] = (
                {"weight": "bold", "size": 8, "va": "bottom"}
                if place < 0
                else {"size": 9, "va": "center"}
            )
            ax.annotate(
                text,
                (1, max(place, -0.5)),
                (offset, 0),
                ("axes fraction", "data"),
                "offset points",
                ha="right",
                annotation_clip=False,
                **style,
            )
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    ax.set_xlabel(literal(effect, 36))
    return ax


def comparison_plot(frame: pd.DataFrame, alpha: float, effect: str, ax: Axes | None) -> Axes:
    """Estimates and intervals, grouped by endpoint."""
    endpoints, estimators = (list(frame.index.unique(key)) for key in ("endpoint", "estimator"))
    ax = axes(ax, 1.6 + 0.2 * len(frame) + 0.1 * len(endpoints))
    ax.axvline(0, color=GREY, linewidth=0.8)
    entries = []
    for place, (name, part) in enumerate(frame.groupby("estimator", sort=False)):
        rows = np.array([endpoints.index(e) for e in part.index.get_level_values("endpoint")])
        colour = COLOURS[place % len(COLOURS)]
        bars = ax.errorbar(
            part["estimate"],
            rows + 0.75 * ((place + 0.5) / len(estimators) - 0.5),
            xerr=(part["ci_upper"] - part["ci_lower"]) / 2,
            fmt=MARKERS[place % len(MARKERS)],
            color=colour,
            mfc=colour if place < len(MARKERS) else "white",
            linewidth=1.2,
            label=literal(name),
        )
        entries.append((bars, name))
    for row in range(1, len(endpoints), 2):
        ax.axhspan(row - 0.5, row + 0.5, color="0.95", zorder=0)
    label_rows(ax, endpoints)
    ax.set_xlabel(literal(f"{effect} and {level(alpha)} interval", 45))
    if estimators != [""]:
        legend_of(ax, entries)
    return ax


def borrowing_plot(
    table: pd.DataFrame,
    trusted: pd.Series,
    breakdown: float,
    least_bias: float,
    alpha: float,
    effect: str,
    ax: Axes | None,
) -> Axes:
    """The interval against the bound on the bias, between the trusted fit's limits."""
    ax, bounds = axes(ax, 4.2), table.index.to_numpy()
    low, high, estimate = (table[name].to_numpy() for name in ("ci_lower", "ci_upper", "estimate"))
    ax.fill_between(
        bounds, low, high, color=BLUE, alpha=0.22, lw=0, label=f"{level(alpha)} interval"
    )
    ax.plot(bounds, estimate, color=BLUE, label="Estimate")
    ends = trusted[["ci_lower", "ci_upper"]].to_numpy()
    ax.hlines(ends, 0, bounds[-1], "black", "dashed", lw=1, label="Trusted fit's interval")
    ax.axhline(0, color=GREY, linewidth=0.8)
    if least_bias > 0:
        style: dict[str, Any] = {"facecolor": "none", "edgecolor": "0.75", "hatch": "//", "lw": 0}
        ax.axvspan(0, min(least_bias, bounds[-1]), label="Bounds that the data contradict", **style)
    if 0 < breakdown <= bounds[-1]:
        ax.plot(
            breakdown,
            0,
            "D",
            color=VERMILION,
            label=f"Contains zero from {rounded(breakdown, typical(table['se']))}",
        )
    ax.set(
        xlim=(0, bounds[-1]),
        xlabel="Largest bias allowed in the other fit",
        ylabel=literal(effect, 36),
    )
    ax.legend(ncols=2, **LEGEND)
    return ax
