"""The look of every figure. Series differ in shape, fill or line, so none depends on colour."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BLUE, VERMILION, ORANGE, GREY = "#0072B2", "#D55E00", "#E69F00", "#666666"
COLOURS = (BLUE, VERMILION, "#000000", "#009E73", "#CC79A7", ORANGE)  # Okabe and Ito's palette


def axes(ax: Axes | None, height: float, width: float = 6.4) -> Axes:
    """The axes to draw on, in a new figure if none are given."""
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError:
            raise ImportError("Plots need matplotlib. Install surrofuse's 'plot' extra.") from None
        ax = pyplot.subplots(figsize=(width, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def label_rows(ax: Axes, labels: Sequence[Any]) -> None:
    """Name the rows of a figure, from the top down."""
    ax.set_yticks(range(len(labels)), [str(label).replace("$", r"\$") for label in labels])
    ax.set_ylim(len(labels) - 0.5, -0.5)


MARKERS = "os^DvP"

LEGEND: dict[str, Any] = {"frameon": False, "loc": "lower center", "bbox_to_anchor": (0.5, 1.0)}
