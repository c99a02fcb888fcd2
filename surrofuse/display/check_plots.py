"""The figures that check a fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from surrofuse.arguments import one_of
from surrofuse.arrays import Array
from surrofuse.display.numbers import level
from surrofuse.display.plot_style import BLUE, COLOURS, GREY, LEGEND, ORANGE, axes, label_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SCORES = {
    "propensity": "Propensity score, P(treated | X) in the trial",
    "selection": "Selection score, P(trial | S, X, arm)",
    "participation": "Participation score, P(trial | X)",
}


def overlap_plot(
    entries: Sequence[tuple[str, str, str, Array]], score: str, ax: Axes | None
) -> Axes:
    """For each arm, a histogram of the trial's scores above one of the observational scores."""
    name = _SCORES[one_of("score", score, dict.fromkeys(entry[0] for entry in entries))]
    if score == "selection" and any(entry[2] == "followed" for entry in entries):
        name = "Chance that the outcome is known, given S, X and the arm"
    scores = [entry[1:] for entry in entries if entry[0] == score]
    arms = list(dict.fromkeys(arm for arm, _, _ in scores))
    ax = axes(ax, 1.4 + 1.3 * len(arms))
    edges = np.linspace(0, 1, 26)
    # The square root keeps the rare high-weight rows visible beside the bulk near zero.
    heights = [np.sqrt(np.histogram(values, edges)[0] / len(values)) for _, _, values in scores]
    tallest = max(height.max() for height in heights)
    for (arm, source, _), height in zip(scores, heights, strict=True):
        trial = source == "trial"
        ax.bar(
            edges[:-1],
            (-0.46 if trial else 0.46) * height / tallest,
            width=edges[1],
            bottom=arms.index(arm),
            align="edge",
            color=BLUE if trial else "white",
            edgecolor="black",
            hatch=None if trial else "////",
            linewidth=0.5,
            label=source.capitalize() if arm == arms[0] else None,
        )
    label_rows(ax, arms, even=True)
    ax.set(xlim=(0, 1), xlabel=name, ylabel="Share of rows (square-root scale)")
    ax.legend(ncols=2, **LEGEND)
    return ax


def balance_plot(frame: pd.DataFrame, other: str, ax: Axes | None) -> Axes:
    """Standardised differences before and after weighting."""
    frame = frame[frame.abs().max(axis=1).rank(ascending=False, method="first") <= 30]
    ax, places = axes(ax, 1.4 + 0.26 * len(frame)), np.arange(len(frame))
    ax.axvspan(-0.1, 0.1, color="0.9", zorder=0)
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.hlines(places, frame["before"], frame["after"], color=GREY, linewidth=0.8)
    ax.plot(frame["before"], places, "o", mfc="white", mec="black", label="Unweighted")
    ax.plot(frame["after"], places, "s", color=BLUE, label="Weighted")
    label_rows(ax, [f"{variable} ({arm})" for arm, variable in frame.index])
    ax.set_xlabel(f"Standardised difference,\ntrial − {other} (band: ±0.1)")
    ax.legend(ncols=2, **LEGEND)
    return ax


def variance_plot(components: pd.Series, reduced_by: str, informant: str, ax: Axes | None) -> Axes:
    """A waterfall from V1, less V2, plus V_obs, to the total."""
    ax = axes(ax, 2.8)
    v1, v2, v_obs, total = components
    labels = [
        "$V_1$: weighting the trial",
        f"$-V_2$: {reduced_by}",
        r"$V_\mathrm{obs}$: " + informant,
        "Total",
    ]
    starts, widths = [0, v1, v1 - v2, 0], [v1, -v2, v_obs, total]
    fills, hatches = [BLUE, "white", ORANGE, GREY], ["", "////", "", ""]
    ax.barh(range(4), widths, 0.6, starts, color=fills, hatch=hatches, edgecolor="black", lw=0.6)
    for place, (start, width) in enumerate(zip(starts, widths, strict=True)):
        text = f"{width + 0.0:.3g}".replace("-", "−")
        end = max(start, start + width)
        ax.annotate(text, (end, place), (4, 0), textcoords="offset points", va="center")
    label_rows(ax, labels)
    ax.set_yticklabels(labels)
    ax.set(xlim=(0, 1.15 * max(v1, total)), xlabel=r"Contribution to $n_1\,\mathrm{SE}^2$")
    return ax


def bootstrap_plot(
    effects: Array, estimate: float, limits: Mapping[str, Array], alpha: float, ax: Axes | None
) -> Axes:
    """The replicates, the estimate, and each kind of interval."""
    ax = axes(ax, 3.6)
    low, high = np.quantile(effects, [0.025, 0.975])
    shown = effects[np.abs(effects - (low + high) / 2) <= 1.5 * (high - low)]
    ax.hist(shown, bins=30, color="0.8", edgecolor="white")
    ax.axvline(estimate, color="black", label="Estimate")
    for (name, ends), style, colour in zip(limits.items(), ("--", ":"), COLOURS, strict=False):
        ax.axvline(
            ends[0], color=colour, linestyle=style, linewidth=1.8, label=f"{level(alpha)} {name}"
        )
        ax.axvline(ends[1], color=colour, linestyle=style, linewidth=1.8)
    hidden = len(effects) - len(shown)
    beyond = f" ({hidden} extreme not shown)" if hidden else ""
    ax.set(xlabel=f"Effect in the resample{beyond}", ylabel="Resamples")
    ax.legend(ncols=3, **LEGEND)
    return ax


def sensitivity_plot(frame: pd.DataFrame, scale: str, alpha: float, ax: Axes | None) -> Axes:
    """Contours of the estimate over both shifts, shaded where the interval contains zero."""
    ax = axes(ax, 4.8)
    grid = frame.pivot_table(index="control", columns="treated")
    estimate = grid["estimate"]
    x, y = estimate.columns.to_numpy(float), estimate.index.to_numpy(float)
    # Interpolating the ratio, which is smooth, gives a clean edge on a coarse grid.
    ratio = estimate / ((grid["ci_upper"] - grid["ci_lower"]) / 2)
    ax.contourf(x, y, ratio, [-1, 1], colors=["0.85"])
    lines = ax.contour(x, y, estimate, 8, colors=BLUE, linewidths=0.8, linestyles="solid")
    ax.clabel(lines, [value for value in lines.levels if value], fontsize=8)
    if estimate.min(axis=None) < 0 < estimate.max(axis=None):
        ax.contour(x, y, estimate, [0], colors="black", linewidths=2)
    ax.plot([], [], color=BLUE, linewidth=0.8, label="Estimate")
    ax.plot([], [], color="black", linewidth=2, label="Estimate is zero")
    ax.fill([], [], color="0.85", label=f"{level(alpha)} interval contains zero")
    ax.plot(0, 0, "D", color="black", mfc="white", label="As assumed")
    ax.set_xlabel(f"Shift in the trial's treated arm ({scale})")
    ax.set_ylabel(f"Shift in the trial's control arm ({scale})")
    ax.legend(ncols=2, **LEGEND)
    return ax
