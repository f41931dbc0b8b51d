"""How a search went, and the models that it had to choose from."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ..model import as_model, kind_of
from ..model.front import Front
from ..model.reports.summary import horizon_text
from .panels import HEIGHT, label, legend, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_ERRORS: tuple[dict[str, Any], ...] = (
    {"label": "training", "color": "0.7", "linewidth": 3.5, "marker": "o", "markersize": 5},
    {"label": "held out", "color": "C0", "linewidth": 1.2, "marker": "."},
)


def _fitted(search: Any, plot: str) -> Any:
    if not hasattr(type(search), "front_"):
        raise TypeError(
            f"{plot} needs a fitted search, such as MetaMSS().fit(X, y); got {kind_of(search)}. A "
            "model alone keeps no record of its search."
        )
    as_model(search)  # refuses one that is not fitted
    return search


def convergence(search: Any, *, ax: Axes | None = None) -> Axes:
    """A fitted search's best fitness after each step, with a line for each output."""
    names, histories = _fitted(search, "convergence").model_.outputs, search.history_
    ((panel,),) = panels(ax)
    label(panel, "step", "best fitness")
    lines = [
        panel.step(np.arange(len(history)) + 1, history, ".-", where="post", label=name)[0]
        for name, history in zip(names, histories if len(names) > 1 else [histories], strict=True)
    ]
    panel.locator_params(axis="x", integer=True)
    if len(lines) > 1:
        legend(panel, lines)
    return panel


def front(search: Any, *, ax: Axes | None = None) -> Axes:
    """Training and held-out error against size, for a fitted search or its ``front_``.

    The chosen model is ringed, and each of several outputs has a panel.
    """
    models = search if isinstance(search, Front) else _fitted(search, "front").front_
    errors, sizes = models.errors(), np.array([model.n_terms for model in models])
    chosen = np.array([model is models.chosen for model in models], bool)
    styles = (
        _ERRORS[0],
        _ERRORS[1] | {"label": f"held out{horizon_text(models.chosen.validation_horizon)}"},
    )
    column = panels(ax, [HEIGHT if len(errors) == 1 else 0.55 * HEIGHT] * len(errors))[:, 0]
    for panel, (name, pair) in zip(column, errors.items(), strict=True):
        label(panel, y=models.measure if len(errors) == 1 else f"{models.measure} of {name}")
        for values, style in zip(pair, styles, strict=True):
            if (known := np.isfinite(values)).any():
                panel.plot(sizes[known], values[known], **style)
        ring = np.broadcast_to(sizes, pair.shape)[:, chosen].ravel(), pair[:, chosen].ravel()
        panel.plot(*ring, "ko", fillstyle="none", markersize=11, label="chosen")
        if len(finite := pair[np.isfinite(pair)]) and finite.max() > 10 * finite.min() > 0:
            panel.set_yscale("log")
        panel.margins(y=0.12)
    label(column[-1], x="terms")
    column[-1].locator_params(axis="x", integer=True)
    legend(column[0])
    return column[0]
