"""A classifier's probabilities over time."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ..model import as_model
from ..records import read_lengths, read_table
from ..records.labels import class_numbers, indicators
from .panels import label, legend, panels
from .timeline import Timeline

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def probability(
    model: Any, X: Any, y: Any = None, *, lengths: Any = None, ax: Axes | None = None
) -> Axes:
    """A classifier's probabilities over time, for ``X`` of shape (samples, inputs).

    With labels ``y``, shape (samples,), each class is shaded where it is true, and a model with
    label lags is fed the measured ones. An index of dates or times becomes the axis.
    """
    model = as_model(model, ensembles=True)
    if not hasattr(model, "classes"):
        raise TypeError("probability needs a classifier. For a measured output, use simulation.")
    classes, chances = model.classes, read_table(model.predict_proba(X, y, lengths=lengths), "p")
    labels = None if y is None else indicators(y, classes).values
    index = getattr(y if X is None else X, "index", None)
    time = Timeline.of(index, read_lengths(lengths, len(chances)))
    (panel,) = column = panels(ax)[:, 0]
    for i in range(len(classes) == 2, len(classes)):
        color = f"C{i - (len(classes) == 2)}"
        text = f"P({classes[i]})"
        time.line(
            panel, chances.values[:, i], outlined=True, color=color, linewidth=0.8, label=text
        )
        if labels is not None:
            true = (class_numbers(labels.T) == i) & ~np.isnan(labels).any(axis=1)
            style = {"color": color, "alpha": 0.15, "linewidth": 0, "step": "mid"}
            panel.fill_between(*time.broken(1.0 * true), label=f"truly {classes[i]}", **style)
    panel.set_ylim(0, 1)
    label(panel, y="probability")
    time.finish(column)
    legend(panel)
    return panel
