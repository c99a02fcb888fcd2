"""The figures of a clinical paper: curves with numbers at risk, and forest plots."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from surrofuse.arrays import Array
from surrofuse.display.numbers import effect_cells, level, number, p_value
from surrofuse.display.plot_style import (
    BLUE,
    COLOURS,
    GREY,
    LEGEND,
    MARKERS,
    VERMILION,
    axes,
    label_rows,
    literal,
    stacked_axes,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def curve_plot(
    table: pd.DataFrame,
    followed: Mapping[str, Array],
    source: str,
    measure: str,
    landmark: float | None,
    alpha: float,
    ax: Axes | None,
) -> Axes:
    """Three panels on one time axis: the arms, their difference, and the rows at risk."""
    top, middle, bottom = stacked_axes(ax, [5, 3.5, 1.3], 6.4, share_x=True)
    times = table.index.to_numpy()

    for arm, colour, style in (("treated", BLUE, "o-"), ("control", VERMILION, "s--")):
        means = table[f"mean_{arm}"]
        top.plot(times, means, style, color=colour, markersize=4, label=arm.capitalize())
        top.plot([0, times[0]], [0, means.iloc[0]], ":", color=colour, linewidth=1)
    top.set_ylabel(measure.capitalize())
    top.set_ylim(bottom=min(0, table[["mean_treated", "mean_control"]].min(axis=None)))
    top.legend(frameon=False, loc="upper left")

    low, high, label = table["band_lower"], table["band_upper"], f"{level(alpha)} simultaneous band"
    middle.fill_between(
        times, low.to_numpy(), high.to_numpy(), color="0.87", linewidth=0, label=label
    )
    margin, label = (table["ci_upper"] - table["ci_lower"]) / 2, f"{level(alpha)} pointwise"
    middle.errorbar(
        times,
        table["estimate"].to_numpy(),
        margin.to_numpy(),
        fmt="o-",
        color="k",
        ms=4,
        lw=1,
        label=label,
    )
    middle.axhline(0, color=GREY, linewidth=0.8)
    middle.set(ylabel="Treated − control", xlabel="Time", xlim=(0, 1.04 * times[-1]))
    middle.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 0.97))
    for panel in (top, middle) if landmark else ():
        panel.axvline(landmark or 0, color=GREY, linewidth=0.8, linestyle="-.")

    ticks = [tick for tick in middle.get_xticks() if (landmark or 0) <= tick <= times[-1]]
    for row, own in enumerate(followed.values()):
        for tick in ticks:
            bottom.text(tick, row, f"{(own >= tick).sum():,}", ha="center", va="center", size=9)
    label_rows(bottom, [arm.capitalize() for arm in followed])
    bottom.set_title(f"Number at risk: {source} rows", loc="left", size=9, weight="bold")
    bottom.tick_params(length=0, labelbottom=False, labelsize=9, pad=20)
    bottom.spines[:].set_visible(False)
    return top


def subgroup_plot(
    table: pd.DataFrame, labels: Sequence[str], overall: pd.Series, alpha: float, ax: Axes | None
) -> Axes:
    """A line for each level under its variable's name, with the numbers at the right."""
    lines: list[tuple[str, pd.Series | None, str]] = []
    previous = None
    for ((variable, _), row), label in zip(table.iterrows(), labels, strict=True):
        if variable != previous:
            lines.append((variable, None, f"P for equal effects: {p_value(row['pvalue'])}"))
        lines.append((f"{label} (n = {int(row['n_rct']):,})", row, ""))
        previous = variable
    lines.append((f"Overall (n = {int(overall['n_rct']):,})", overall, ""))

    ax, texts = axes(ax, 0.9 + 0.3 * len(lines), width=7.5), []
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.axvline(overall["estimate"], color=GREY, linewidth=0.8, linestyle="--")
    for place, (_, row, text) in enumerate(lines):
        if row is not None and np.isfinite(row["estimate"]):
            estimate, low, high = row[["estimate", "ci_lower", "ci_upper"]]
            text = " ".join(effect_cells(row)[::2])
            if row is overall:
                ax.fill([low, estimate, high, estimate], place + np.array([0, 0.3, 0, -0.3]), "k")
            else:
                size = 4 + 5 * np.sqrt(row["n_rct"] / overall["n_rct"])
                ax.errorbar(estimate, place, xerr=high - estimate, fmt="s", color=BLUE, ms=size)
        texts.append(text.replace("-", "−") or "no estimate")
    label_rows(ax, [label for label, _, _ in lines])
    for tick, (_, row, _) in zip(ax.get_yticklabels(), lines, strict=True):
        tick.set_fontweight("bold" if row is None or row is overall else "normal")
    right = ax.secondary_yaxis("right")
    right.set_ticks(range(len(lines)), texts, size=9)
    for side in (ax, right):
        side.tick_params(axis="y", length=0)
        side.spines[["left", "right"]].set_visible(False)
    ax.set_xlabel(f"Effect and {level(alpha)} interval")
    return ax


def comparison_plot(frame: pd.DataFrame, alpha: float, ax: Axes | None) -> Axes:
    """Estimates and intervals, grouped by endpoint."""
    endpoints, estimators = (list(frame.index.unique(key)) for key in ("endpoint", "estimator"))
    ax = axes(ax, 1.6 + 0.2 * len(frame) + 0.1 * len(endpoints))
    ax.axvline(0, color=GREY, linewidth=0.8)
    for place, (name, part) in enumerate(frame.groupby("estimator", sort=False)):
        rows = np.array([endpoints.index(e) for e in part.index.get_level_values("endpoint")])
        colour = COLOURS[place % len(COLOURS)]
        ax.errorbar(
            part["estimate"],
            rows + 0.75 * ((place + 0.5) / len(estimators) - 0.5),
            xerr=(part["ci_upper"] - part["ci_lower"]) / 2,
            fmt=MARKERS[place % len(MARKERS)],
            color=colour,
            mfc=colour if place < len(MARKERS) else "white",
            linewidth=1.2,
            label=literal(name),
        )
    for row in range(1, len(endpoints), 2):
        ax.axhspan(row - 0.5, row + 0.5, color="0.95", zorder=0)
    label_rows(ax, endpoints)
    ax.set_xlabel(f"Effect and {level(alpha)} interval")
    ax.legend(ncols=2, **LEGEND)
    return ax


def borrowing_plot(
    table: pd.DataFrame,
    trusted: pd.Series,
    breakdown: float,
    least_bias: float,
    alpha: float,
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
        ax.plot(breakdown, 0, "D", color=VERMILION, label=f"Holds zero from {number(breakdown)}")
    ax.set(xlim=(0, bounds[-1]), xlabel="Largest bias allowed in the other fit", ylabel="Effect")
    ax.legend(ncols=2, **LEGEND)
    return ax
