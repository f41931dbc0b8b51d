"""Plots of models and searches. Each takes an optional ``ax`` and returns it.

They need matplotlib, which is the ``plot`` extra.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from . import diagnostics
from .estimators.training import outliers_in
from .model import as_model, regression_model
from .model.arguments import read_records
from .model.results import Form
from .model.scoring import compared_run
from .records import read_table, rows_of
from .records.labels import class_numbers, indicators

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence", "front", "probability", "residual_tests", "simulation"]


def _axes(ax: Axes | None, x_label: str, y_label: str) -> Axes:
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise ImportError("Plots need matplotlib: install the 'plot' extra.") from error
        ax = pyplot.subplots(figsize=(7.5, 3.2), layout="constrained")[1]
    # Names are users' text, so dollar signs in them are not mathematics.
    ax.set_xlabel(x_label, parse_math=False)
    ax.set_ylabel(y_label, parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _legend(ax: Axes) -> Axes:
    legend = ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False)
    for text in legend.get_texts():
        text.set_parse_math(False)
    return ax


def _whole_ticks(ax: Axes) -> None:
    ax.locator_params(axis="x", integer=True)


def simulation(
    model: Any,
    X: Any,
    y: Any,
    *,
    output: int | str = 0,
    interval: float | None = None,
    lengths: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """A free run from the first measured outputs and after each gap, against the measurement.

    ``X`` has shape (samples, inputs) and ``y`` (samples,) or (samples, outputs). ``output``
    picks one of several, by name or number. ``interval``, such as 0.9, shades that interval.
    Given an estimator and its training data, it marks the outliers that the fit left out.
    """
    source, model = model, regression_model(model, ensembles=True)
    if output not in (*model.outputs, *range(len(model.outputs))):
        raise ValueError(
            f"output must be one of {list(model.outputs)}, or its number; got {output!r}."
        )
    own = model.outputs.index(output) if isinstance(output, str) else output
    bands, records = model._bands_for(interval), read_records(model._definition, X, y, lengths)[0]
    readings = records.measured[own].copy()
    signals, marked = outliers_in(source, records)
    records.signals[signals, marked] = np.nan
    runs, segments = compared_run(model._definition, records)
    measured, run, rows = records.measured[own], runs[own], rows_of(segments)
    error = diagnostics.rmse(measured[rows], run[rows])
    ax = _axes(ax, "sample", model.outputs[own])
    (line,) = ax.plot(measured, color="0.65", linewidth=2.2, label="measured")
    if (
        alone := ~np.isnan(measured)
        & np.isnan(np.roll(measured, 1))
        & np.isnan(np.roll(measured, -1))
    ).any():
        line.set(marker="o", markersize=3, markevery=alone.tolist())
    starts = np.setdiff1d(segments[:, :1] - np.arange(1, model.max_lag + 1), rows)
    run[starts] = measured[starts]
    ax.plot(run, linewidth=1, label=f"free run, RMSE {error:.3g}")
    low, high = ax.get_ylim()
    if bands:
        steps = np.zeros(len(run))
        steps[rows] = rows + 1 - np.repeat(segments[:, 0], np.diff(segments)[:, 0])
        band = Form(model._definition, False, []).of(
            runs.T, bands.half_widths(interval, steps, False)
        )
        # An unbounded interval fills the view, and must not set it.
        lower, upper = np.clip(
            [band.lower[:, own], band.upper[:, own]], 2 * low - high, 2 * high - low
        )
        label = f"{100 * interval:.4g}% interval"  # type: ignore[operator]
        ax.fill_between(range(len(run)), lower, upper, alpha=0.25, linewidth=0, label=label)
    if len(marked := np.unique(marked)):  # an error code is drawn at the edge of the view
        heights = np.nan_to_num(readings[marked], nan=low).clip(low, high)
        ax.plot(marked, heights, "x", color="C3", markersize=4, label="outliers, left out")
    return _legend(ax)


def convergence(search: Any, *, ax: Axes | None = None) -> Axes:
    """A fitted search's best fitness after each step, with a line for each output."""
    names, histories = as_model(search).outputs, search.history_
    ax = _axes(ax, "step", "best fitness")
    for name, history in zip(names, histories if len(names) > 1 else [histories], strict=True):
        ax.step(np.arange(len(history)) + 1, history, ".-", where="post", label=f" {name}")
    _whole_ticks(ax)
    return _legend(ax) if len(names) > 1 else ax


def front(search: Any, *, ax: Axes | None = None) -> Axes:
    """Training error against size for a fitted search's ``front_``, with its choice ringed."""
    chosen, models = as_model(search), search.front_
    classifies = hasattr(chosen, "classes")
    ax = _axes(ax, "terms", "log loss" if classifies else "free-run RMSE")
    errors = np.array([np.ravel(model.error) for model in models]).reshape(len(models), -1)
    for name, column in zip(chosen.outputs, errors.T, strict=False):
        label = f" {name}" if errors.shape[1] > 1 else "best of its size"
        ax.plot([model.n_terms for model in models], column, ".-", label=label)
    ring = np.ravel(chosen.error)
    ax.plot(
        [chosen.n_terms] * len(ring), ring, "ko", fillstyle="none", markersize=11, label="chosen"
    )
    if errors.size and errors.max() > 10 * errors.min() > 0:
        ax.set_yscale("log")
    _whole_ticks(ax)
    return _legend(ax)


def residual_tests(model: Any, X: Any, y: Any, *, ax: Axes | None = None, **options: Any) -> Axes:
    """The correlations of `diagnostics.residual_tests`, side by side, with their bands.

    ``X`` has shape (samples, inputs) and ``y`` (samples,) or (samples, outputs). The shaded band
    holds 95% of a true model's values, and a test in red has crossed the verdict's dashed limit.
    """
    result = diagnostics.residual_tests(model, X, y, **options)
    ax = _axes(
        ax,
        f"lags up to {max((t.lags[-1] for t in result.tests), default=0)} of each test",
        "correlation",
    )
    for i, test in enumerate(result.tests):
        span = i - 0.45, i + 0.45
        ax.fill_between(span, -test.band, test.band, color="0.9", linewidth=0)
        ax.hlines(
            [-test.limit, test.limit], *span, colors="0.5", linestyles="dashed", linewidth=0.8
        )
        place = i - 0.4 + 0.8 * test.lags / test.lags[-1]
        ax.vlines(place, 0, test.values, colors="C0" if test.passed else "C3")
    names = [test.name for test in result.tests]
    ax.set_xticks(range(len(names)), names, parse_math=False, rotation=0 if len(names) < 6 else 90)
    ax.set_title("passed" if result.passed else "failed", loc="left")
    return ax


def probability(
    model: Any, X: Any, y: Any = None, *, lengths: Any = None, ax: Axes | None = None
) -> Axes:
    """A classifier's probabilities over time, for ``X`` of shape (samples, inputs).

    With labels ``y``, shape (samples,), each class is shaded where it is true, and a model with
    label lags is fed the measured ones.
    """
    model = as_model(model, ensembles=True)
    if not hasattr(model, "classes"):
        raise TypeError("probability needs a classifier.")
    chances, classes = (
        read_table(model.predict_proba(X, y, lengths=lengths), "p").values,
        model.classes,
    )
    truth = None if y is None else class_numbers(indicators(y, classes).values.T)
    ax = _axes(ax, "sample", "probability")
    for i in range(len(classes) == 2, len(classes)):
        (line,) = ax.plot(chances[:, i], linewidth=0.8, label=f"P({classes[i]})")
        if truth is not None:
            style: dict[str, Any] = {
                "color": line.get_color(),
                "alpha": 0.15,
                "linewidth": 0,
                "step": "mid",
            }
            ax.fill_between(range(len(truth)), truth == i, label=f"truly {classes[i]}", **style)
    ax.set_ylim(0, 1)
    return _legend(ax)
