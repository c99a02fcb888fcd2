"""Draw the figure of a time-to-event outcome, in three panels that share the time axis.

The panels show each arm's curve, the difference between the arms, and the numbers at risk. The
landmark, if there is one, is the time at which the surrogates are measured.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from surrofuse.arrays import Array
from surrofuse.display.numbers import format_confidence_level, format_time
from surrofuse.display.plot_style import (
    BLUE,
    GREY,
    VERMILION,
    add_legend,
    escape_label,
    grow_figure,
    ink,
    prepare_panels,
    shade,
    turn_off_tex,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_SIDE_LABEL_CHARACTERS = 20
"""A name of this length fits to the left of the numbers at risk. If any name is longer, the names
go above their numbers, where they take no width from the curves."""


class ArmCurves(NamedTuple):
    """The curves of one arm. Each curve is a pair of arrays: the times and the values."""

    name: str
    estimated: tuple[Array, Array]
    n_unmarked: int
    """The number of points at the start of the estimated curve that get no marker. They lead from
    time 0 to the times at which the curve was estimated."""
    observed: tuple[Array, Array] | None
    """The curve that was observed in the trial alone, if the trial has any follow-up."""


class AtRiskGroup(NamedTuple):
    """A group of participants, which has one row in the table of numbers at risk."""

    name: str
    times: Array
    """The time at which each participant's follow-up ends."""
    start: float
    """The time at which the group enters the analysis. No numbers are shown before it."""


def curve_plot(
    table: pd.DataFrame,
    arms: Sequence[ArmCurves],
    at_risk: Sequence[AtRiskGroup],
    names: tuple[str, str],
    ticks: Sequence[float],
    landmark: float | None,
    alpha: float,
    ax: Axes | None,
) -> Axes:
    """Draw the three panels, and return the top one.

    `table` is indexed by time, and has the difference between the arms with its pointwise interval
    and its simultaneous band. `names` has the labels of the curves' axis and of the time axis.
    `ticks` are the times after 0 that are marked, and at which the numbers at risk are counted.
    """
    measure_label, time_label = names
    all_ticks = [0, *ticks]

    names_above = max(len(group.name) for group in at_risk) > MAX_SIDE_LABEL_CHARACTERS
    n_lines = sum(_count_text_lines(group, names_above) for group in at_risk)
    line_height = 0.3 if names_above else 0.42
    height_ratios = [5, 3, 0.3 + line_height * n_lines]
    top, middle, bottom = prepare_panels(ax, height_ratios, height=6.8, share_x=True)
    grow_figure(top, n_lines - len(at_risk))

    legend_entries = _draw_arm_curves(top, arms)
    top.set_ylabel(escape_label(measure_label, 32))
    add_legend(top, legend_entries, n_columns=None if names_above else 3)

    _draw_difference(middle, table, alpha)
    last_time = table.index[-1]
    right_limit = 1 if last_time == 0 else 1.04 * last_time
    middle.set(xlabel=escape_label(time_label), xlim=(0, right_limit))
    middle.set_xticks(all_ticks, [format_time(tick) for tick in all_ticks])

    if landmark:
        _mark_landmark(top, middle, landmark)

    counted_times = [tick for tick in all_ticks if tick <= last_time]
    _draw_numbers_at_risk(bottom, at_risk, counted_times, names_above)
    turn_off_tex(top, middle, bottom)
    return top


def _draw_arm_curves(ax: Axes, arms: Sequence[ArmCurves]) -> list[tuple[object, str]]:
    """Draw each arm's estimated and observed curves, and return the legend's lines and names."""
    legend_entries: list[tuple[object, str]] = []
    for arm, colour, style in zip(arms, (BLUE, VERMILION), ("o-", "s--"), strict=True):
        name = escape_label(arm.name)
        marked = slice(arm.n_unmarked, None)
        [line] = ax.plot(*arm.estimated, style, color=colour, ms=4, markevery=marked, label=name)
        legend_entries.append((line, arm.name))
        if arm.observed is not None:
            ax.plot(
                *arm.observed,
                color=colour,
                lw=3,
                alpha=0.35,
                label=f"{name}, observed in the trial",
            )
    if any(arm.observed is not None for arm in arms):
        # In the legend, one grey line stands for the observed curves of both arms.
        [line] = ax.plot([], [], color=GREY, lw=3, alpha=0.35)
        legend_entries.append((line, "Observed in the trial"))
    return legend_entries


def _draw_difference(ax: Axes, table: pd.DataFrame, alpha: float) -> None:
    """Draw the difference between the arms, with its pointwise intervals and simultaneous band."""
    times = table.index.to_numpy()
    ax.fill_between(
        times,
        table["band_lower"].to_numpy(),
        table["band_upper"].to_numpy(),
        color=shade(0.13),
        lw=0,
        label=f"{format_confidence_level(alpha)} simultaneous band",
    )
    estimate = table["estimate"].to_numpy()
    half_width = table["ci_upper"].to_numpy() - estimate
    label = f"{format_confidence_level(alpha)} pointwise interval"
    ax.errorbar(times, estimate, yerr=half_width, fmt="o-", color=ink(), ms=4, lw=1, label=label)
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.set_ylabel("Difference")
    ax.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 0.97))


def _mark_landmark(top: Axes, middle: Axes, landmark: float) -> None:
    """Draw a vertical line at the landmark in both panels, and label it in the top one."""
    for panel in (top, middle):
        panel.axvline(landmark, color=GREY, linewidth=0.8, linestyle="-.")
    # Under this transform x is a time, and y is a fraction of the panel's height.
    transform = top.get_xaxis_transform()
    top.text(landmark, 0.98, " landmark", transform=transform, va="top", size=8, color=GREY)


def _draw_numbers_at_risk(
    ax: Axes, groups: Sequence[AtRiskGroup], times: Sequence[float], names_above: bool
) -> None:
    """Write how many of each group are at risk at each time. One unit of y is a line of text."""
    labels = [_group_label(group) for group in groups]
    # A group's numbers are on the last of its lines.
    rows = np.cumsum([_count_text_lines(group, names_above) for group in groups]) - 1
    for row, label, group in zip(rows, labels, groups, strict=True):
        if names_above:
            ax.text(0, row - 0.5, label, va="bottom", size=8, color=GREY)
        for time in times:
            if time >= group.start:
                # A follow-up that ends at this time, up to rounding error, still counts.
                n_at_risk = (group.times >= time * (1 - 1e-9)).sum()
                ax.text(time, row, f"{n_at_risk:,}", ha="center", va="center", size=9)
    if names_above:
        ax.set_yticks([], [])
    else:
        ax.set_yticks(rows, labels)
    ax.set_ylim(rows[-1] + 0.5, -0.5)
    ax.set_title("Number at risk", loc="left", size=9, weight="bold")
    ax.tick_params(length=0, labelbottom=False, labelsize=9, pad=20)
    ax.spines[:].set_visible(False)


def _count_text_lines(group: AtRiskGroup, names_above: bool) -> int:
    """Count a group's lines of text: one for its numbers, and those of any name above them."""
    if not names_above:
        return 1
    name_lines = _group_label(group).count("\n") + 1
    return name_lines + 1


def _group_label(group: AtRiskGroup) -> str:
    return escape_label(group.name, 90)
