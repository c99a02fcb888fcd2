"""Draw the diagnostic figures of a fit: overlap, balance, variance, bootstrap and sensitivity.

Each function draws on the axes `ax`, or in a new figure if `ax` is None, and returns the axes.
In the labels, X stands for the covariates and S for the surrogates.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from surrofuse.arguments import check_choice
from surrofuse.arrays import Array
from surrofuse.display.numbers import format_confidence_level
from surrofuse.display.plot_style import (
    BLUE,
    GREY,
    LEGEND_ABOVE,
    ORANGE,
    VERMILION,
    ink,
    label_rows,
    prepare_axes,
    shade,
    turn_off_tex,
    use_few_x_ticks,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_BALANCE_ROWS = 30
"""The balance plot shows at most this many rows: those with the largest differences."""

_SCORE_LABELS = {
    "propensity": "Propensity score, P(treated | X) in the trial",
    "selection": "Selection score, P(trial | S, X, arm)",
    "participation": "Participation score, P(trial | X)",
}


class _SourceStyle(NamedTuple):
    """How the overlap plot shows one source of rows."""

    legend: str
    is_reference: bool
    """Whether the other rows are weighted to resemble these, which are then drawn on top."""
    selection_label: str = _SCORE_LABELS["selection"]
    """The label of the selection score's axis, if these rows are the weighted ones."""


_SOURCE_STYLES = {
    "trial": _SourceStyle("Trial", is_reference=True),
    "observational": _SourceStyle("Observational", is_reference=False),
    "followed": _SourceStyle(
        "Trial, with the outcome",
        is_reference=False,
        selection_label="Probability that the outcome is known, given S, X and the arm",
    ),
}
"""The keys are the values of the level `source` in the frames of `overlap()`."""


class _ScoreGroup(NamedTuple):
    """The values of one score in one group of rows, which make one histogram."""

    score: str
    """A key of `_SCORE_LABELS`."""
    arm: str
    """The arm's name, as it is printed."""
    source: str
    """A key of `_SOURCE_STYLES`."""
    values: Array


def overlap_plot(
    entries: Sequence[tuple[str, str, str, Array]], score: str, ax: Axes | None
) -> Axes:
    """Draw mirrored histograms of a score in each arm, with the trial's on top.

    Each of the `entries` has the fields of a `_ScoreGroup`. Only those of `score` are drawn.
    """
    all_groups = [_ScoreGroup(*entry) for entry in entries]
    check_choice("score", score, dict.fromkeys(group.score for group in all_groups))
    groups = [group for group in all_groups if group.score == score]
    styles = [_SOURCE_STYLES[group.source] for group in groups]
    x_label = _SCORE_LABELS[score]
    if score == "selection":
        x_label = next(style.selection_label for style in styles if not style.is_reference)
    arms = list(dict.fromkeys(group.arm for group in groups))

    ax = prepare_axes(ax, 1.4 + 1.3 * len(arms))
    edges = np.linspace(0, 1, 26)
    shares = [np.histogram(group.values, edges)[0] / len(group.values) for group in groups]
    # The square root keeps the few rows with large weights visible next to the many near zero.
    heights = np.sqrt(shares)
    for group, style, bar_heights in zip(groups, styles, heights, strict=True):
        # Each arm has half a unit of space on either side. The y axis points down.
        if style.is_reference:
            tallest_bar = -0.46
            colour = BLUE
            hatch = None
        else:
            tallest_bar = 0.46
            colour = shade(0)
            hatch = "////"
        ax.bar(
            edges[:-1],
            tallest_bar * bar_heights / heights.max(),
            width=edges[1],
            bottom=arms.index(group.arm),
            align="edge",
            color=colour,
            edgecolor=ink(),
            hatch=hatch,
            linewidth=0.5,
            label=style.legend if group.arm == arms[0] else None,
        )
    label_rows(ax, arms, equal_heights=True)
    ax.set(xlim=(0, 1), xlabel=x_label, ylabel="Share of rows (square-root scale)")
    ax.legend(ncols=2, **LEGEND_ABOVE)
    turn_off_tex(ax)
    return ax


def balance_plot(frame: pd.DataFrame, other: str, ax: Axes | None) -> Axes:
    """Draw each variable's standardized difference, before and after weighting.

    `frame` is indexed by arm and variable, and has the columns `before` and `after`. `other` names
    the rows that the trial is compared with.
    """
    rank = frame.abs().max(axis=1).rank(ascending=False, method="first")
    frame = frame[rank <= MAX_BALANCE_ROWS]
    rows = np.arange(len(frame))

    ax = prepare_axes(ax, 1.4 + 0.26 * len(frame))
    ax.axvspan(-0.1, 0.1, color=shade(0.1), zorder=0)
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.hlines(rows, frame["before"], frame["after"], color=GREY, linewidth=0.8)
    ax.plot(frame["before"], rows, "o", mfc=shade(0), mec=ink(), label="Unweighted")
    ax.plot(frame["after"], rows, "s", color=BLUE, label="Weighted")
    label_rows(ax, _label_with_arms(frame.index))
    ax.set_xlabel(f"Standardized difference,\ntrial − {other} (band: ±0.1)")
    use_few_x_ticks(ax)
    ax.legend(ncols=2, **LEGEND_ABOVE)
    turn_off_tex(ax)
    return ax


def _label_with_arms(index: pd.Index) -> list[str]:
    """Label each pair of an arm and a variable, never with two pairs of parentheses in a row."""
    if any(str(variable).endswith(")") for _, variable in index):
        return [f"{variable}, {arm}" for arm, variable in index]
    return [f"{variable} ({arm})" for arm, variable in index]


def variance_plot(components: pd.Series, reduced_by: str, informant: str, ax: Axes | None) -> Axes:
    """Draw the decomposition n₁·SE² = V1 − V2 + V_obs as a waterfall chart.

    n₁ is the size of the trial. `components` holds V1, V2, V_obs and the total, in that order.
    `reduced_by` names what reduces the variance by V2, and `informant` names the source of V_obs.
    """
    ax = prepare_axes(ax, 2.8)
    v1, v2, v_obs, total = components
    labels = [
        "$V_1$: weighting the trial",
        f"$-V_2$: {reduced_by}",
        r"$V_\mathrm{obs}$: " + informant,
        "Total",
    ]
    starts = [0, v1, v1 - v2, 0]
    widths = [v1, -v2, v_obs, total]
    ax.barh(
        range(4),
        widths,
        height=0.6,
        left=starts,
        color=[BLUE, shade(0), ORANGE, GREY],
        hatch=["", "////", "", ""],
        edgecolor=ink(),
        lw=0.6,
    )
    for row, (start, width) in enumerate(zip(starts, widths, strict=True)):
        # Adding 0.0 turns -0.0 into 0.0.
        text = f"{width + 0.0:.3g}".replace("-", "−")
        right_end = max(start, start + width)
        ax.annotate(text, (right_end, row), xytext=(4, 0), textcoords="offset points", va="center")
    label_rows(ax, labels)
    # `label_rows` escapes dollar signs, but these labels are meant to be typeset as mathematics.
    ax.set_yticklabels(labels)
    ax.set(xlim=(0, 1.15 * max(v1, total)), xlabel=r"Contribution to $n_1\,\mathrm{SE}^2$")
    turn_off_tex(ax)
    return ax


def bootstrap_plot(
    effects: Array, estimate: float, limits: Mapping[str, Array], alpha: float, ax: Axes | None
) -> Axes:
    """Draw a histogram of the resamples' effects, with the estimate and its intervals.

    `limits` has the lower and upper limit of each kind of interval, under the interval's name.
    """
    ax = prepare_axes(ax, 3.6)
    # The histogram covers three times the range of the middle 95%, and omits more extreme values.
    low, high = np.quantile(effects, [0.025, 0.975])
    shown = effects[np.abs(effects - (low + high) / 2) <= 1.5 * (high - low)]
    ax.hist(shown, bins=30, color=shade(0.2), edgecolor=shade(0))
    ax.axvline(estimate, color=ink(), label="Estimate")
    for name, linestyle, colour in zip(limits, ("--", ":"), (BLUE, VERMILION), strict=False):
        lower, upper = limits[name]
        label = f"{format_confidence_level(alpha)} {name}"
        ax.axvline(lower, color=colour, linestyle=linestyle, linewidth=1.8, label=label)
        ax.axvline(upper, color=colour, linestyle=linestyle, linewidth=1.8)

    x_label = "Effect in the resample"
    n_hidden = len(effects) - len(shown)
    if n_hidden:
        x_label += f" ({n_hidden} extreme not shown)"
    ax.set(xlabel=x_label, ylabel="Resamples")
    ax.legend(ncols=3, **LEGEND_ABOVE)
    turn_off_tex(ax)
    return ax


def sensitivity_plot(frame: pd.DataFrame, scale: str, alpha: float, ax: Axes | None) -> Axes:
    """Draw contours of the estimate, and shade the region in which its interval contains zero.

    The sensitivity analysis shifts the predicted outcomes in each arm of the trial. `frame` has the
    estimate and its interval for each pair of shifts, `treated` and `control`. `scale` names the
    scale on which the shifts are measured.
    """
    ax = prepare_axes(ax, 4.8)
    grid = frame.pivot_table(index="control", columns="treated")
    estimate = grid["estimate"]
    treated = estimate.columns.to_numpy(float)
    control = estimate.index.to_numpy(float)

    # The interval contains zero where this ratio is between −1 and 1. The ratio is smooth, so
    # interpolating it gives the region a clean edge even on a coarse grid.
    half_width = (grid["ci_upper"] - grid["ci_lower"]) / 2
    ax.contourf(treated, control, estimate / half_width, [-1, 1], colors=[shade(0.15)])

    contours = ax.contour(
        treated, control, estimate, 8, colors=BLUE, linewidths=0.8, linestyles="solid"
    )
    ax.clabel(contours, [value for value in contours.levels if value != 0], fontsize=8)
    if estimate.min(axis=None) < 0 < estimate.max(axis=None):
        ax.contour(treated, control, estimate, [0], colors=[ink()], linewidths=2)

    # Contours get no entries in a legend, so these empty plots supply them.
    ax.plot([], [], color=BLUE, linewidth=0.8, label="Estimate")
    ax.plot([], [], color=ink(), linewidth=2, label="Estimate is zero")
    ax.fill(
        [], [], color=shade(0.15), label=f"{format_confidence_level(alpha)} interval contains zero"
    )

    ax.plot(0, 0, "D", color=ink(), mfc=shade(0), label="As assumed")
    ax.set_xlabel(f"Shift in the trial's treated arm ({scale})")
    ax.set_ylabel(f"Shift in the trial's control arm ({scale})")
    ax.legend(ncols=2, **LEGEND_ABOVE)
    turn_off_tex(ax)
    return ax
