"""A censored outcome's figure: the arms' curves, their difference, and the numbers at risk."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from surrofuse.arrays import Array
from surrofuse.display.numbers import level
from surrofuse.display.plot_style import (
    BLUE,
    GREY,
    LEGEND,
    VERMILION,
    label_rows,
    literal,
    stacked_axes,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class ArmLines(NamedTuple):
    """What is drawn for one arm."""

    name: str
    estimated: tuple[Array, Array]
    lead_in: int
    """How many of those points come before the table's own."""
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
    measure: str,
    landmark: float | None,
    alpha: float,
    ax: Axes | None,
) -> Axes:
    """Three panels on one time axis."""
    top, middle, bottom = stacked_axes(ax, [5, 3, 0.3 + 0.42 * len(at_risk)], 6.8, share_x=True)
    for arm, colour, style in zip(arms, (BLUE, VERMILION), ("o-", "s--"), strict=True):
        name, marked = literal(arm.name[:1].upper() + arm.name[1:]), slice(arm.lead_in, None)
        top.plot(*arm.estimated, style, color=colour, ms=4, markevery=marked, label=name)
        if arm.seen is not None:
            top.plot(*arm.seen, color=colour, lw=3, alpha=0.35, label=f"{name}, seen in the trial")
    top.set_ylabel(measure.capitalize())
    top.legend(ncols=2, **LEGEND)

    times = table.index.to_numpy()
    column = {name: values.to_numpy() for name, values in table.items()}
    label = f"{level(alpha)} simultaneous band"
    middle.fill_between(
        times, column["band_lower"], column["band_upper"], color="0.87", lw=0, label=label
    )
    margin, label = column["ci_upper"] - column["estimate"], f"{level(alpha)} pointwise"
    middle.errorbar(times, column["estimate"], margin, fmt="o-", color="k", ms=4, lw=1, label=label)
    middle.axhline(0, color=GREY, linewidth=0.8)
    middle.set(ylabel="Difference", xlabel="Time", xlim=(0, 1.04 * times[-1] or 1))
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

    for row, line in enumerate(at_risk):
        for tick in (tick for tick in middle.get_xticks() if line.start <= tick <= times[-1]):
            number_left = (line.times >= tick * (1 - 1e-9)).sum()
            bottom.text(tick, row, f"{number_left:,}", ha="center", va="center", size=9)
    label_rows(bottom, [line.name for line in at_risk])
    bottom.set_title("Number at risk", loc="left", size=9, weight="bold")
    bottom.tick_params(length=0, labelbottom=False, labelsize=9, pad=20)
    bottom.spines[:].set_visible(False)
    return top
