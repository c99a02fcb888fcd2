"""The look of every figure. Series differ in shape, fill or line, so none depends on colour."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from surrofuse.errors import FusionError, needing

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BLUE, VERMILION, ORANGE, GREY = "#0072B2", "#D55E00", "#E69F00", "#666666"
COLOURS = (BLUE, VERMILION, "#000000", "#009E73", "#CC79A7", ORANGE)  # Okabe and Ito's palette


def axes(ax: Axes | None, height: float, width: float = 6.4) -> Axes:
    """The axes to draw on, in a new figure if none are given."""
    if ax is None:
        with needing("plot", "matplotlib", "Plots"):
            from matplotlib import pyplot
        ax = pyplot.subplots(figsize=(width, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def label_rows(ax: Axes, labels: Sequence[Any]) -> None:
    """Name the rows of a figure, from the top down."""
    ax.set_yticks(range(len(labels)), list(map(literal, labels)))
    ax.set_ylim(len(labels) - 0.5, -0.5)


MARKERS = "os^DvP"

LEGEND: dict[str, Any] = {"frameon": False, "loc": "lower center", "bbox_to_anchor": (0.5, 1.0)}


def literal(label: Any) -> str:
    """A user's name as text, which matplotlib would typeset between dollar signs."""
    return "".join(c if c.isprintable() else " " for c in str(label)).replace("$", r"\$")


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
