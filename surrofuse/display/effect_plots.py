"""Draw estimated effects with their intervals: for subgroups, `compare` and `borrow`.

Each public function draws on the axes `ax`, or in a new figure if `ax` is None, and returns the
axes. Its argument `effect` is the label of the effect's axis, and 1 − `alpha` is the confidence
level. A table of effects has the columns `estimate`, `se`, `ci_lower` and `ci_upper`.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from surrofuse.display.numbers import (
    format_confidence_level,
    format_effect_cells,
    format_p_value,
    format_to_spread,
    median_se,
    typeset_comparisons,
)
from surrofuse.display.plot_style import (
    BLUE,
    GREY,
    LEGEND_ABOVE,
    MARKERS,
    VERMILION,
    add_legend,
    escape_label,
    ink,
    label_rows,
    prepare_axes,
    prepare_panels,
    series_colour,
    shade,
    turn_off_tex,
    use_few_x_ticks,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MIN_FOREST_POINTS = 3
"""A report has no forest plot of fewer estimates than this."""

CHARACTER_POINTS = 5.6
COLUMN_GAP_POINTS = 10
"""The width of a character, and of the gap between columns, in the text beside a forest plot."""


class ForestLine(NamedTuple):
    """One line of a forest plot: a variable's heading, one of its subgroups, or the whole study."""

    label: str
    row: pd.Series | None
    """The line's row of a table of effects, with its trial size `n_rct`. A heading has None."""
    events: str = ""
    """The number of events and of rows, as text. It is empty if the outcome has no events."""
    pvalue: float = np.nan
    """For a heading, the P value of the test for interaction."""


class ComparisonPanel(NamedTuple):
    """The effects that share one axis of a comparison, because they have the same unit."""

    frame: pd.DataFrame
    """A table of effects whose index has the levels `estimator` and `endpoint`."""
    effect: str
    """The label of the axis."""


class _TextColumn(NamedTuple):
    """A column of text beside a forest plot, with one cell for each line of the plot."""

    heading: str
    cells: list[str]


def subgroup_plot(
    lines: Sequence[ForestLine], effect: str, whose: str, alpha: float, ax: Axes | None
) -> Axes:
    """Draw a forest plot of subgroups, with columns of numbers to its right.

    The last of the `lines` is the whole study. `whose` names the study in which events are counted.
    """
    overall = lines[-1].row
    assert overall is not None
    ax = prepare_axes(ax, 1.1 + 0.3 * len(lines), width=8.4)
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.axvline(overall["estimate"], color=GREY, linewidth=0.8, linestyle="--")
    for y, line in enumerate(lines):
        if line.row is not None:
            _draw_interval(ax, y, line.row, overall)

    label_rows(ax, [typeset_comparisons(line.label) for line in lines], width=30)
    for tick_label, line in zip(ax.get_yticklabels(), lines, strict=True):
        is_subgroup = line.row is not None and line.row is not overall
        tick_label.set_fontweight("normal" if is_subgroup else "bold")
    _write_text_columns(ax, _build_text_columns(lines, whose, alpha))
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    ax.set_xlabel(escape_label(effect, 36))
    use_few_x_ticks(ax)
    turn_off_tex(ax)
    return ax


def _draw_interval(ax: Axes, y: int, row: pd.Series, overall: pd.Series) -> None:
    """Draw the overall effect as a diamond, or a subgroup's as a square that shows its size."""
    estimate, lower, upper = row[["estimate", "ci_lower", "ci_upper"]]
    if row is overall:
        ax.fill([lower, estimate, upper, estimate], y + np.array([0, 0.3, 0, -0.3]), color=ink())
    elif np.isfinite(estimate):
        marker_size = 4 + 5 * np.sqrt(row["n_rct"] / overall["n_rct"])
        ax.errorbar(estimate, y, xerr=upper - estimate, fmt="s", color=BLUE, ms=marker_size)


def _build_text_columns(
    lines: Sequence[ForestLine], events_study: str, alpha: float
) -> list[_TextColumn]:
    """Return the columns of trial sizes, events (if there are any), effects and P values."""
    sizes = _TextColumn("Trial\nn", [])
    events = _TextColumn(f"{events_study}\nevents/n", [])
    effects = _TextColumn(f"Effect\n[{format_confidence_level(alpha)} interval]", [])
    p_values = _TextColumn("P for\ninteraction", [])
    shared_se = median_se([line.row["se"] for line in lines if line.row is not None])
    for line in lines:
        if line.row is None:
            sizes.cells.append("")
            events.cells.append("")
            effects.cells.append("")
            p_values.cells.append(format_p_value(line.pvalue))
        else:
            sizes.cells.append(f"{int(line.row['n_rct']):,}")
            events.cells.append(line.events)
            effects.cells.append(_format_effect(line.row, shared_se))
            p_values.cells.append("")
    if any(line.events for line in lines):
        return [sizes, events, effects, p_values]
    return [sizes, effects, p_values]


def _format_effect(row: pd.Series, shared_se: float) -> str:
    """Format an estimate and its interval with true minus signs, to the digits of `shared_se`."""
    if not np.isfinite(row["estimate"]):
        return "no estimate"
    cells = format_effect_cells(row, shared_se)
    return f"{cells.estimate} {cells.interval}".replace("-", "−")


def _write_text_columns(ax: Axes, columns: Sequence[_TextColumn]) -> None:
    """Write the columns from left to right, starting at the right edge of the axes."""
    offset = 0.0
    for column in columns:
        text_lines = "\n".join([column.heading, *column.cells]).split("\n")
        offset += COLUMN_GAP_POINTS + CHARACTER_POINTS * max(map(len, text_lines))
        _write_beside_axes(ax, column.heading, offset, -0.5, weight="bold", size=8, va="bottom")
        for y, text in enumerate(column.cells):
            _write_beside_axes(ax, text, offset, y, size=9, va="center")


def _write_beside_axes(ax: Axes, text: str, offset: float, y: float, **style: Any) -> None:
    """Write text at height `y`, so that it ends `offset` points to the right of the axes."""
    ax.annotate(
        text,
        xy=(1, y),
        xycoords=("axes fraction", "data"),
        xytext=(offset, 0),
        textcoords="offset points",
        ha="right",
        annotation_clip=False,
        **style,
    )


def comparison_heights(panels: Sequence[ComparisonPanel]) -> list[float]:
    """Return the height of each panel in inches, including its axis and any legend."""
    heights = []
    for panel in panels:
        n_endpoints = len(panel.frame.index.unique("endpoint"))
        heights.append(0.9 + 0.2 * len(panel.frame) + 0.1 * n_endpoints)
    heights[0] += 0.7
    return heights


def comparison_plot(panels: Sequence[ComparisonPanel], alpha: float, ax: Axes | None) -> Axes:
    """Draw forest plots with a row for each endpoint, and a marker in it for each estimator.

    The panels lie one above another, and the top one is returned.
    """
    height_ratios = [1 + len(panel.frame) for panel in panels]
    axes = prepare_panels(ax, height_ratios, sum(comparison_heights(panels)), share_x=False)
    # An estimator has the same marker in every panel, so one legend serves them all.
    estimators = list(pd.concat([panel.frame for panel in panels]).index.unique("estimator"))
    markers: dict[Any, Any] = {}
    for panel, panel_ax in zip(panels, axes, strict=True):
        markers |= _draw_comparison(panel_ax, panel.frame, estimators)
        axis_label = f"{panel.effect} and {format_confidence_level(alpha)} interval"
        panel_ax.set_xlabel(escape_label(axis_label, 45))
    if estimators != [""]:
        add_legend(axes[0], [(markers[estimator], estimator) for estimator in estimators])
    turn_off_tex(*axes)
    return axes[0]


def _draw_comparison(ax: Axes, frame: pd.DataFrame, all_estimators: list[Any]) -> dict[Any, Any]:
    """Draw one panel of a comparison, and return each of its estimators' markers."""
    endpoints = list(frame.index.unique("endpoint"))
    n_estimators = len(frame.index.unique("estimator"))
    ax.axvline(0, color=GREY, linewidth=0.8)

    markers = {}
    for position, (estimator, effects) in enumerate(frame.groupby("estimator", sort=False)):
        fitted_endpoints = effects.index.get_level_values("endpoint")
        rows = np.array([endpoints.index(endpoint) for endpoint in fitted_endpoints])
        # The estimators are spaced evenly over the middle three quarters of a row.
        offset = 0.75 * ((position + 0.5) / n_estimators - 0.5)
        series = all_estimators.index(estimator)
        colour = series_colour(series)
        # When the shapes run out, they are used again without a fill.
        fill = colour if series < len(MARKERS) else shade(0)
        markers[estimator] = ax.errorbar(
            effects["estimate"],
            rows + offset,
            xerr=(effects["ci_upper"] - effects["ci_lower"]) / 2,
            fmt=MARKERS[series % len(MARKERS)],
            color=colour,
            mfc=fill,
            linewidth=1.2,
            label=escape_label(estimator),
        )

    for row in range(1, len(endpoints), 2):
        ax.axhspan(row - 0.5, row + 0.5, color=shade(0.05), zorder=0)
    label_rows(ax, endpoints)
    use_few_x_ticks(ax)
    return markers


def borrowing_plot(
    table: pd.DataFrame,
    trusted: pd.Series,
    breakdown: float,
    least_bias: float,
    alpha: float,
    effect: str,
    ax: Axes | None,
) -> Axes:
    """Draw the estimate and interval of `borrow` against the assumed bound on the bias.

    `borrow` combines a trusted fit with another fit, whose bias is assumed to be within a bound.
    `table` has the combined effect for each bound, and `trusted` has the trusted fit's effect.
    `breakdown` is the smallest bound at which the interval contains zero. The difference between
    the two fits contradicts any bound below `least_bias`.
    """
    ax = prepare_axes(ax, 4.2)
    bounds = table.index.to_numpy()
    largest_bound = bounds[-1]
    lower = table["ci_lower"].to_numpy()
    upper = table["ci_upper"].to_numpy()
    label = f"{format_confidence_level(alpha)} interval"
    ax.fill_between(bounds, lower, upper, color=BLUE, alpha=0.22, lw=0, label=label)
    ax.plot(bounds, table["estimate"].to_numpy(), color=BLUE, label="Estimate")

    trusted_limits = trusted[["ci_lower", "ci_upper"]].to_numpy()
    label = "Trusted estimate's interval"
    ax.hlines(trusted_limits, 0, largest_bound, ink(), "dashed", lw=1, label=label)
    ax.axhline(0, color=GREY, linewidth=0.8)

    if least_bias > 0:
        end = min(least_bias, largest_bound)
        label = "Bounds that the data contradict"
        ax.axvspan(0, end, facecolor="none", edgecolor=shade(0.25), hatch="//", lw=0, label=label)
    if 0 < breakdown <= largest_bound:
        label = f"Contains zero from {format_to_spread(breakdown, median_se(table['se']))}"
        ax.plot(breakdown, 0, "D", color=VERMILION, label=label)

    ax.set_xlim(0, largest_bound)
    ax.set_xlabel("Largest bias allowed in the other estimate")
    ax.set_ylabel(escape_label(effect, 36))
    ax.legend(ncols=2, **LEGEND_ABOVE)
    turn_off_tex(ax)
    return ax
