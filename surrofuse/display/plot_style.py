"""The look of every figure. Series differ in shape, fill or line, so none depends on colour."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from surrofuse.errors import FusionError, needing

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BLUE, VERMILION, ORANGE, GREY = "#0072B2", "#D55E00", "#E69F00", "#666666"
COLOURS = (BLUE, VERMILION, "#000000", "#009E73", "#CC79A7", ORANGE)  # Okabe and Ito's palette
OWN = "surrofuse"
"""Marks a figure that was made here, and so may grow to fit its labels."""
ROW_CHARACTERS, LEGEND_CHARACTERS, LINE_INCHES = 36, 30, 0.16
"""A longer label of a row is wrapped, and a longer one of a legend gets a line to itself."""


def axes(ax: Axes | None, height: float, width: float = 6.4) -> Axes:
    """The axes to draw on, in a new figure if none are given."""
    if ax is None:
        with needing("plot", "matplotlib", "Plots"):
            from matplotlib import pyplot
        figure, ax = pyplot.subplots(figsize=(width, height), layout="constrained")
        figure.set_gid(OWN)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def current_style() -> str:
    """All of matplotlib's settings, on which a drawn figure depends; empty without matplotlib."""
    try:
        import matplotlib
    except ImportError:
        return ""
    return repr([item for item in dict.items(matplotlib.rcParams) if item[0] != "backend"])


def grow(ax: Axes, lines: float) -> None:
    """Make room for more lines of text, unless the figure is the user's."""
    figure: Any = ax.figure
    if lines and figure.get_gid() == OWN:
        figure.set_figheight(figure.get_figheight() + LINE_INCHES * lines)


def label_rows(
    ax: Axes, labels: Sequence[Any], width: int = ROW_CHARACTERS, even: bool = False
) -> None:
    """Name the rows of a figure, from the top down. Unless `even`, each is as high as its label."""
    texts = [literal(label, width) for label in labels]
    more = np.array([text.count("\n") for text in texts])
    if more.any() and not even:
        edges, heights = np.arange(len(texts) + 1) - 0.5, np.r_[0, (1 + 0.7 * more).cumsum()]
        edges, heights = (np.r_[v[0] - 1e3, v, v[-1] + 1e3] for v in (edges, heights))
        stretch = partial(np.interp, xp=edges, fp=heights), partial(np.interp, xp=heights, fp=edges)
        ax.set_yscale("function", functions=stretch)
        ax.tick_params(axis="y", labelsize=9)
        grow(ax, more.sum())
    ax.set_yticks(range(len(labels)), texts)
    ax.set_ylim(len(labels) - 0.5, -0.5)


def legend_of(ax: Axes, entries: Sequence[tuple[Any, Any]], **style: Any) -> None:
    """A legend of the user's names, of which matplotlib skips any with a leading underscore."""
    texts = [literal(label, 2 * LEGEND_CHARACTERS) for _, label in entries]
    columns = 1 if max(map(len, texts)) > LEGEND_CHARACTERS else 2
    # A wide legend ends where the axes do, since their row labels leave room only on the left.
    wide = {"loc": "lower right", "bbox_to_anchor": (1.0, 1.0)} if columns == 1 else {}
    style = LEGEND | wide | {"ncols": columns} | style
    legend = ax.legend([handle for handle, _ in entries], ["-"] * len(texts), **style)
    for shown, text in zip(legend.get_texts(), texts, strict=True):
        shown.set_text(text)
    grow(ax, sum(text.count("\n") + 0.5 for text in texts) if columns == 1 else 0)


MARKERS = "os^DvP"

LEGEND: dict[str, Any] = {"frameon": False, "loc": "lower center", "bbox_to_anchor": (0.5, 1.0)}


def literal(label: Any, width: int = 80) -> str:
    """A user's name as wrapped text, which matplotlib would typeset between dollar signs."""
    text = "".join(c if c.isprintable() else " " for c in str(label))
    return (text if len(text) <= width else textwrap.fill(text, width)).replace("$", r"\$")


def stacked_axes(
    ax: Axes | None, ratios: Sequence[float], height: float, share_x: bool
) -> list[Axes]:
    """Panels above one another. Axes that are given become the first, and share their place."""
    top = axes(ax, height)
    if len(ratios) == 1:
        return [top]
    if (place := top.get_subplotspec()) is None:
        raise FusionError(
            f"This figure takes {len(ratios)} panels. Pass axes made by subplots(), or none."
        )
    grid = place.subgridspec(
        len(ratios), 1, height_ratios=ratios, hspace=0.06 if top.figure.get_layout_engine() else 0.5
    )
    top.set_subplotspec(grid[0])
    shared = top if share_x else None
    return [
        top,
        *(axes(top.figure.add_subplot(grid[k], sharex=shared), 0) for k in range(1, len(ratios))),
    ]
