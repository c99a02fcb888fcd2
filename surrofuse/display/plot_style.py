"""The colours, axes, labels and legends that all figures share.

The series in a figure differ in shape, fill or line style, so that no figure depends on colour.
Black, white and grey follow the user's matplotlib style, so that figures also work on a dark one.
matplotlib is optional, so it is imported only when a figure is drawn.
"""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from surrofuse.arrays import Array
from surrofuse.errors import optional_import

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BLUE = "#0072B2"
VERMILION = "#D55E00"
ORANGE = "#E69F00"
GREY = "#666666"

MARKERS = "os^DvP"
"""The matplotlib markers of successive series."""

LEGEND_ABOVE: dict[str, Any] = {
    "frameon": False,
    "loc": "lower center",
    "bbox_to_anchor": (0.5, 1.0),
}
"""The keywords that centre a legend above the axes."""

PANEL_GAP = 0.5
"""The gap that holds the labels between two panels, as a share of the panels' mean height."""

RESIZABLE_FIGURE_ID = "surrofuse"
"""The `gid` of a figure that this package created. Only such a figure may grow to fit its text."""

ROW_LABEL_CHARACTERS = 36
"""A row's label is wrapped if it is longer than this."""

LEGEND_LABEL_CHARACTERS = 30
"""If a label in a legend is longer than this, the legend has only one column."""

TEXT_LINE_INCHES = 0.16
"""The height of one line of text."""


def ink() -> Any:
    """Return the colour of text in the current style, which is black by default."""
    from matplotlib import rcParams

    return rcParams["text.color"]


def shade(strength: float) -> Any:
    """Mix the colour of the background, at a `strength` of 0, with the `ink`, at 1."""
    from matplotlib import colors, rcParams

    background = rcParams["axes.facecolor"]
    if colors.to_rgba(background)[3] == 0:
        # Transparent axes are assumed to lie on white paper.
        background = "white"
    start = np.array(colors.to_rgb(background))
    end = np.array(colors.to_rgb(ink()))
    return tuple(start + strength * (end - start))


def series_colour(position: int) -> Any:
    """Return the colour of a series, from Okabe and Ito's palette for colour-blind readers."""
    palette = (BLUE, VERMILION, ink(), "#009E73", "#CC79A7", ORANGE)
    return palette[position % len(palette)]


def turn_off_tex(*panels: Axes) -> None:
    """Let matplotlib draw the text of finished panels, even if the user has set `text.usetex`.

    TeX would read the % of "95% interval" as the start of a comment, and would stop at many
    characters that a user's labels may have.
    """
    from matplotlib import rcParams
    from matplotlib.text import Text

    if not rcParams["text.usetex"]:
        return
    for panel in panels:
        for text in panel.findobj(Text):
            text.set_usetex(False)


def use_few_x_ticks(ax: Axes) -> None:
    """Keep the x axis legible when long row labels leave it little width."""
    ax.locator_params(axis="x", nbins=4, steps=[1, 2, 5, 10], min_n_ticks=3)


def prepare_axes(ax: Axes | None, height: float, width: float = 6.4) -> Axes:
    """Style and return the user's axes, or those of a new figure of this size in inches."""
    if ax is None:
        with optional_import("matplotlib", extra="plot", needed_for="Plots"):
            from matplotlib import pyplot
        figure, ax = pyplot.subplots(figsize=(width, height), layout="constrained")
        figure.set_gid(RESIZABLE_FIGURE_ID)
    _hide_top_and_right_spines(ax)
    return ax


def prepare_panels(
    ax: Axes | None, height_ratios: Sequence[float], height: float, share_x: bool
) -> list[Axes]:
    """Return panels that lie one above another, from the top down.

    If the user gives axes, their space is divided among the panels, and they become the top panel.
    Otherwise a new figure is created, with the given height in inches.
    """
    top = prepare_axes(ax, height)
    n_panels = len(height_ratios)
    if n_panels == 1:
        return [top]
    space = top.get_subplotspec()
    if space is None:
        return _divide_placed_axes(top, height_ratios, share_x)
    # A layout engine makes room for the labels between panels. Without one, the gap must hold them.
    gap = 0.06 if top.figure.get_layout_engine() else PANEL_GAP
    grid = space.subgridspec(n_panels, 1, height_ratios=height_ratios, hspace=gap)
    top.set_subplotspec(grid[0])
    panels = [top]
    for position in range(1, n_panels):
        panel = top.figure.add_subplot(grid[position], sharex=top if share_x else None)
        _hide_top_and_right_spines(panel)
        panels.append(panel)
    return panels


def _divide_placed_axes(top: Axes, height_ratios: Sequence[float], share_x: bool) -> list[Axes]:
    """Divide axes that are not part of a grid, such as those of `add_axes` or `inset_axes`."""
    from matplotlib.gridspec import GridSpec

    figure: Any = top.figure
    # Inset axes have a locator, which would put them back in their full space at each drawing.
    locator: Any = top.get_axes_locator()
    box = top.get_position() if locator is None else locator(top, None)
    top.set(axes_locator=None)

    grid = GridSpec(
        nrows=len(height_ratios),
        ncols=1,
        left=box.x0,
        right=box.x1,
        bottom=box.y0,
        top=box.y1,
        hspace=PANEL_GAP,
        height_ratios=height_ratios,
    )
    top.set_position(grid[0].get_position(figure))
    panels = [top]
    for position in range(1, len(height_ratios)):
        bounds = grid[position].get_position(figure).bounds
        panel = figure.add_axes(bounds, sharex=top if share_x else None)
        _hide_top_and_right_spines(panel)
        panels.append(panel)
    return panels


def grow_figure(ax: Axes, n_lines: float) -> None:
    """Make the figure taller by some lines of text, unless the user created the figure."""
    figure: Any = ax.figure
    if n_lines and figure.get_gid() == RESIZABLE_FIGURE_ID:
        figure.set_figheight(figure.get_figheight() + TEXT_LINE_INCHES * n_lines)


def escape_label(label: Any, width: int = 80) -> str:
    """Turn a name into text that matplotlib shows literally, wrapped at `width` characters.

    Dollar signs are escaped, since matplotlib would typeset the text between two as mathematics.
    """
    text = "".join(character if character.isprintable() else " " for character in str(label))
    if len(text) > width:
        text = textwrap.fill(text, width)
    return text.replace("$", r"\$")


def label_rows(
    ax: Axes, labels: Sequence[Any], width: int = ROW_LABEL_CHARACTERS, equal_heights: bool = False
) -> None:
    """Label the rows that are drawn at y = 0, 1, 2, ..., and put row 0 at the top.

    A label is wrapped at `width` characters. Its row then gets more height, unless `equal_heights`.
    """
    texts = [escape_label(label, width) for label in labels]
    extra_lines = np.array([text.count("\n") for text in texts])
    if extra_lines.any() and not equal_heights:
        _set_row_heights(ax, 1 + 0.7 * extra_lines)
        ax.tick_params(axis="y", labelsize=9)
        grow_figure(ax, extra_lines.sum())
    ax.set_yticks(range(len(labels)), texts)
    ax.set_ylim(len(labels) - 0.5, -0.5)


def add_legend(ax: Axes, entries: Sequence[tuple[Any, Any]], n_columns: int | None = None) -> None:
    """Add a legend above the axes, from pairs of an artist and a name that the user chose.

    By default the legend has two columns, or one if any name is long.
    """
    texts = [escape_label(name, 2 * LEGEND_LABEL_CHARACTERS) for _, name in entries]
    has_long_name = max(map(len, texts)) > LEGEND_LABEL_CHARACTERS
    style = LEGEND_ABOVE | {"ncols": 2}
    if has_long_name:
        # A wide legend ends where the axes end, since the row labels leave room only on the left.
        style |= {"ncols": 1, "loc": "lower right", "bbox_to_anchor": (1.0, 1.0)}
    if n_columns is not None:
        style["ncols"] = n_columns

    # matplotlib skips a label that starts with an underscore, so the names are filled in later.
    artists = [artist for artist, _ in entries]
    legend = ax.legend(artists, ["-" for _ in entries], **style)
    for placeholder, text in zip(legend.get_texts(), texts, strict=True):
        placeholder.set_text(text)
    if has_long_name:
        grow_figure(ax, sum(text.count("\n") + 0.5 for text in texts))


def _hide_top_and_right_spines(ax: Axes) -> None:
    ax.spines[["top", "right"]].set_visible(False)


def _set_row_heights(ax: Axes, heights: Array) -> None:
    """Give the y axis a piecewise linear scale, on which the rows have these relative heights."""
    # Row i extends from y = i − 0.5 to y = i + 0.5.
    data_edges = _add_distant_ends(np.arange(len(heights) + 1) - 0.5)
    drawn_edges = _add_distant_ends(np.r_[0, heights.cumsum()])
    forward = partial(np.interp, xp=data_edges, fp=drawn_edges)
    inverse = partial(np.interp, xp=drawn_edges, fp=data_edges)
    ax.set_yscale("function", functions=(forward, inverse))


def _add_distant_ends(edges: Array) -> Array:
    """Add a distant point at each end, since `np.interp` is constant beyond its last points."""
    return np.r_[edges[0] - 1e3, edges, edges[-1] + 1e3]
