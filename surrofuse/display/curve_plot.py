"""A censored outcome's figure: the arms' curves, their difference, and the numbers at risk."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from surrofuse.arrays import Array
from surrofuse.display.numbers import level, time_text
from surrofuse.display.plot_style import (
    BLUE,
    GREY,
    VERMILION,
    grow,
    legend_of,
    literal,
    stacked_axes,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SHORT_NAME = 20
"""Characters that fit to the left of the numbers at risk."""


class ArmLines(NamedTuple):
    """What is drawn for one arm."""

    name: str
    estimated: tuple[Array, Array]
    lead_in: int
    """How many of the line's points come before the table's own."""
    seen: tuple[Array, Array] | None
    """The trial's own curve."""


class AtRisk(NamedTuple):
    """One line of the numbers at risk."""

    name: str
    times: Array
    start: float


def curve_plot(
    table: pd.DataFrame,
    arms: Sequence[ArmLines],
    at_risk: Sequence[AtRisk],
    names: tuple[str, str],
    ticks: Sequence[float],
    landmark: float | None,
    alpha: float,
    ax: Axes | None,
) -> Axes:
    """Three panels on one time axis. `names` are those of the measure and of the time."""
    # A long name stands over its numbers at risk, where it takes no width from the curves.
    above = max(len(line.name) for line in at_risk) > SHORT_NAME
    titles = [literal(line.name, 90) for line in at_risk]
    lines = [1 + above * (1 + title.count("\n")) for title in titles]
    heights = [5, 3, 0.3 + (0.3 if above else 0.42) * sum(lines)]
    top, middle, bottom = stacked_axes(ax, heights, 6.8, share_x=True)
    grow(top, sum(lines) - len(lines))
    entries = []
    for arm, colour, style in zip(arms, (BLUE, VERMILION), ("o-", "s--"), strict=True):
        name, marked = literal(arm.name), slice(arm.lead_in, None)
        [line] = top.plot(*arm.estimated, style, color=colour, ms=4, markevery=marked, label=name)
        entries.append((line, arm.name))
        if arm.seen is not None:
            top.plot(*arm.seen, color=colour, lw=3, alpha=0.35, label=f"{name}, seen in the trial")
    if any(arm.seen is not None for arm in arms):
        entries.append((top.plot([], [], color=GREY, lw=3, alpha=0.35)[0], "Seen in the trial"))
    top.set_ylabel(literal(names[0], 32))
    legend_of(top, entries, **{} if above else {"ncols": 3})

    times = table.index.to_numpy()
    column = {name: values.to_numpy() for name, values in table.items()}
    label = f"{level(alpha)} simultaneous band"
    middle.fill_between(
        times, column["band_lower"], column["band_upper"], color="0.87", lw=0, label=label
    )
    margin, label = column["ci_upper"] - column["estimate"], f"{level(alpha)} pointwise"
    middle.errorbar(times, column["estimate"], margin, fmt="o-", color="k", ms=4, lw=1, label=label)
    middle.axhline(0, color=GREY, linewidth=0.8)
    middle.set(ylabel="Difference", xlabel=literal(names[1]), xlim=(0, 1.04 * times[-1] or 1))
    middle.set_xticks([0, *ticks], list(map(time_text, [0, *ticks])))
    middle.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 0.97))
    if landmark:
        for panel in (top, middle):
            panel.axvline(landmark, color=GREY, linewidth=0.8, linestyle="-.")
        top.text(
            landmark,
            0.98,
            " landmark",
            transform=top.get_xaxis_transform(),
            va="top",
            size=8,
            color=GREY,
        )

    rows = np.cumsum(lines) - 1
    for row, title, group in zip(rows, titles, at_risk, strict=True):
        if above:
            bottom.text(0, row - 0.5, title, va="bottom", size=8, color=GREY)
        for tick in (tick for tick in (0, *ticks) if group.start <= tick <= times[-1]):
            number_left = (group.times >= tick * (1 - 1e-9)).sum()
            bottom.text(tick, row, f"{number_left:,}", ha="center", va="center", size=9)
    bottom.set_yticks(*([], []) if above else (rows, titles))
    bottom.set_ylim(rows[-1] + 0.5, -0.5)
    bottom.set_title("Number at risk", loc="left", size=9, weight="bold")
    bottom.tick_params(length=0, labelbottom=False, labelsize=9, pad=20)
    bottom.spines[:].set_visible(False)
    return top
