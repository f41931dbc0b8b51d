"""The axes that a plot is drawn on. Users' names stay text: their dollar signs are no formula."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..model import kind_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

WIDTH, HEIGHT = 8.0, 3.2  # inches, of a plot with one panel
DENSE = 4000  # samples in view, past which the eye cannot compare two lines


def panels(
    ax: Axes | None,
    heights: Sequence[float] = (HEIGHT,),
    columns: int = 1,
    width: float = WIDTH,
    by_column: bool = False,
) -> np.ndarray:
    """Axes that share their x axis, or do so ``by_column``; shape (rows, columns).

    Sizes in inches are for a new figure.
    """
    try:
        from matplotlib import axes, pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: install the 'plot' extra.") from error
    if ax is None:
        ax = pyplot.subplots(figsize=(width, sum(heights)), layout="constrained")[1]
    elif not isinstance(ax, axes.Axes):
        raise TypeError(f"ax must be one matplotlib Axes, or None; got {kind_of(ax)}.")
    grid = np.full((len(heights), columns), ax, object)
    if grid.size > 1:
        figure: Any = ax.figure
        if (space := ax.get_subplotspec()) is None:
            left, bottom, right, top = ax.get_position().extents
            space = figure.add_gridspec(left=left, bottom=bottom, right=right, top=top)[0]
        cells = space.subgridspec(*grid.shape, height_ratios=heights)
        ax.set_subplotspec(cells[0, 0])
        for i in range(1, grid.size):
            shared = ax if not by_column else grid[0, i % columns] if i >= columns else None
            grid.flat[i] = figure.add_subplot(cells[i], sharex=shared)
    for panel in grid.flat:
        panel.spines[["top", "right"]].set_visible(False)
    for panel in grid[:-1].flat:
        panel.tick_params(labelbottom=False)
    return grid


def label(ax: Axes, x: str | None = None, y: str | None = None) -> None:
    """Name one or both axes."""
    for axis, text in ((ax.xaxis, x), (ax.yaxis, y)):
        if text is not None:
            axis.set_label_text(text, parse_math=False)


def legend(ax: Axes, handles: Sequence[Any] | None = None, **options: Any) -> None:
    """A legend of these artists, or of all that have a label; by default above the panel."""
    shown: Any = ax.get_legend_handles_labels()[0] if handles is None else handles
    above: dict[str, Any] = {
        "loc": "lower left",
        "bbox_to_anchor": (0, 1),
        "ncols": 4,
        "borderaxespad": 0.2,
    }
    # The texts are set afterwards, as matplotlib hides those that start with an underscore.
    box = ax.legend(shown, ["-"] * len(shown), frameon=False, fontsize="small", **above | options)
    for text, artist in zip(box.get_texts(), shown, strict=True):
        text.set(text=artist.get_label(), parse_math=False)
