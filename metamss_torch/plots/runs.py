"""A free run against the measurement."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..diagnostics import rmse
from ..estimators.training import outliers_in
from ..model import regression_model
from ..model.core.definition import Definition
from ..model.running.arguments import read_records
from ..model.running.results import ResultFormat
from ..model.running.scoring import compared_run
from ..records import Records, rows_of
from ..records.runs import runs_of
from .panels import DENSE, HEIGHT, label, legend, panels
from .timeline import Timeline

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ROOM = 0.5  # how far the view follows a run past the measurement, as a share of its range
_MOST_INPUTS = 16


class _Trace(NamedTuple):
    """One output, in arrays of shape (samples,)."""

    name: str
    measured: np.ndarray  # without outliers
    run: np.ndarray
    simulated: np.ndarray  # bool: the rest of the run is a measured start, or a gap
    band: np.ndarray | None  # (2, samples)
    held: dict[str, np.ndarray]  # where this output, and each input, is at a limit
    outliers: np.ndarray  # the rows' readings, and NaN in all others


def simulation(
    model: Any,
    X: Any,
    y: Any,
    *,
    output: Any = 0,
    error: bool | str = "auto",
    inputs: Any = False,
    interval: float | None = None,
    lengths: Any = None,
    fit_start: bool | int = False,
    ax: Axes | None = None,
) -> Axes:
    """A free run from the first measured outputs and after each gap, against the measurement.

    It marks where the run met a limit or diverged, and the view stays near the measurement. Past
    4,000 samples in view, a signal that swings too fast to follow is drawn as a band.

    Parameters
    ----------
    model : model, ensemble or fitted regressor
        Given an estimator and its training data, the outliers that the fit left out are marked.
    X : array-like of shape (samples, inputs) or (samples,), or None
    y : array-like of shape (samples,) or (samples, outputs)
        An index of dates or times becomes the axis.
    output : name, number, list of those, or "all"
    error : bool or "auto"
        Add a panel of measured less simulated. ``"auto"`` does on a long record, without ``ax``.
    inputs : bool, name, number, or list of those
        Add a panel for each of these inputs, or for all.
    interval : float, optional
        A level such as 0.9, whose interval is shaded.
    lengths : list of int, optional
        The sizes of separate records stacked in ``X`` and ``y``.
    fit_start : bool or int
        Fit each run's start to so many first samples, or to ten more than the model's lags.
    ax : matplotlib Axes, optional
    """
    fitted = regression_model(model, ensembles=True)
    shown = fitted._definition.output_numbers(output)
    if not (isinstance(error, bool | np.bool_) or (isinstance(error, str) and error == "auto")):
        raise ValueError(f"error must be True, False or 'auto'; got {error!r}.")
    records = read_records(fitted._definition, X, y, lengths)[0]
    columns = _input_columns(fitted._definition, inputs)
    traces = _traces(fitted, records, outliers_in(model, records), interval, fit_start)
    if error == "auto":
        error = ax is None and records.lengths.sum() > DENSE
    height = HEIGHT if len(shown) == 1 and not error else 0.7 * HEIGHT
    heights = [height, 0.5 * height][: 1 + bool(error)] * len(shown)
    column = panels(ax, heights + [0.35 * HEIGHT] * len(columns))[:, 0]
    time = Timeline.of(records.index, records.lengths)
    for number, axes in zip(shown, column[: len(heights)].reshape(len(shown), -1), strict=True):
        _draw_run(axes[0], time, traces[number], interval)
        if error:
            _draw_error(axes[1], time, traces[number])
    for name, panel in zip(columns, column[len(heights) :], strict=True):
        _draw_input(panel, time, name, fitted._definition, records)
    time.finish(column)
    return column[0]


def _input_columns(model: Definition, inputs: Any) -> list[str]:
    """The columns of X that the ``inputs`` argument asks for."""
    if inputs is None or isinstance(inputs, bool | np.bool_):
        columns = list(model.columns) if inputs else []
    else:
        listed = inputs if isinstance(inputs, list | tuple) else [inputs]
        columns = [model.column_of(given) for given in listed]
    if len(columns) > _MOST_INPUTS:
        raise ValueError(f"{len(columns)} inputs are too many to draw; list up to {_MOST_INPUTS}.")
    return columns


def _traces(
    model: Any, records: Records, outliers: np.ndarray, interval: float | None, fit_start: Any
) -> list[_Trace]:
    """Each output's run without the outliers, which are signals and samples, (2, readings)."""
    definition, bands = model._definition, model._bands_for(interval)
    left_out = np.full_like(records.measured, np.nan)
    left_out[:, outliers[1]] = records.measured[:, outliers[1]]
    records.signals[tuple(outliers)] = np.nan
    runs, segments, doubt = compared_run(definition, records, fit_start)
    rows, steps = rows_of(segments), np.zeros(runs.shape[1])
    steps[rows] = rows + 1 - np.repeat(segments[:, 0], np.diff(segments)[:, 0])
    signals = dict(zip(records.names, [*runs, *records.signals[len(runs) :]], strict=True))
    held = {
        name: (signals[name] <= low) | (signals[name] >= high)
        for name, (low, high) in definition.limits.ranges.items()
        if name in signals and (name in model.outputs or definition.reads([name]))
        if not (definition.baseline and name in model.outputs)
    }
    starts = np.setdiff1d(segments[:, :1] - np.arange(1, model.max_lag + 1), rows)
    runs[:, starts] = records.measured[:, starts]
    band = bands and ResultFormat(definition, False, []).of(
        runs.T, bands.half_widths(interval, steps, False, doubt)
    )
    return [
        _Trace(
            name,
            records.measured[i],
            runs[i],
            steps > 0,
            band and np.array([band.lower[:, i], band.upper[:, i]]),
            {key: at for key, at in held.items() if key == name or key not in model.outputs},
            left_out[i],
        )
        for i, name in enumerate(model.outputs)
    ]


def _view(measured: np.ndarray, *others: np.ndarray) -> tuple[float, float]:
    """The measurement's range, widened for the others as far as that leaves it legible."""
    low, high = np.nanmin(measured), np.nanmax(measured)
    room = _ROOM * ((high - low) or abs(high) or 1)
    values = np.hstack([measured, *map(np.ravel, others)]).clip(low - room, high + room)
    return np.nanmin(values) - 0.1 * room, np.nanmax(values) + 0.1 * room


def _draw_run(ax: Axes, time: Timeline, trace: _Trace, interval: float | None) -> None:
    measured, run, band = trace.measured, trace.run, trace.band
    label(ax, y=trace.name)
    line = time.line(ax, measured, color="0.65", linewidth=2.2, label="measured")
    known = np.pad(~np.isnan(line.get_ydata()), 1)
    if (alone := known[1:-1] & ~known[:-2] & ~known[2:]).any():  # a line cannot show these
        line.set(marker="o", markersize=3, markevery=alone.tolist())
    error = rmse(measured[trace.simulated], run[trace.simulated])
    text = f"free run, RMSE {error:.3g}" if np.isfinite(error) else "free run"
    time.line(ax, run, outlined=True, color="C0", linewidth=1, label=text)
    low, high = _view(measured, run, *([] if band is None else [band]))
    if band is not None and interval:
        # An unbounded interval fills the view, and must not overflow the drawing.
        (times, lower), (_, upper) = map(time.broken, band.clip(2 * low - high, 2 * high - low))
        text = f"{100 * interval:.4g}% interval"
        ax.fill_between(times, lower, upper, color="C0", alpha=0.25, linewidth=0, label=text)
    _mark_events(ax, time, trace)
    if len(rows := np.flatnonzero(~np.isnan(trace.outliers))):
        heights = trace.outliers[rows].clip(low, high)  # an error code sits at the view's edge
        style: dict[str, Any] = {"color": "C3", "markersize": 4, "clip_on": False}
        ax.plot(time.times[rows], heights, "x", label="outliers, left out", **style)[
            0
        ].set_in_layout(False)
    ax.set_ylim(low, high)
    legend(ax)


def _mark_events(ax: Axes, time: Timeline, trace: _Trace) -> None:
    """A strip along the top wherever a signal is held, and a line where a run diverges."""
    upright = ax.get_xaxis_transform()
    if held := {name: at for name, at in trace.held.items() if at.any()}:
        times = time.times[np.any([*held.values()], axis=0)]
        text = f"{', '.join(held)} at a limit" if len(held) < 3 else "signals at a limit"
        ax.plot(
            times,
            np.full(len(times), 0.98),
            "s",
            color="C1",
            markersize=3,
            transform=upright,
            label=f" {text}",
        )
    lost = runs_of(trace.simulated & np.isnan(trace.run), np.array([len(trace.run)]))
    if len(lost):
        style: dict[str, Any] = {"colors": "C3", "linestyles": "dashed", "linewidth": 1.2}
        ax.vlines(time.times[lost[:, 0]], 0, 1, transform=upright, label="diverged", **style)


def _draw_input(ax: Axes, time: Timeline, name: str, model: Definition, records: Records) -> None:
    """Draw one column of X: its numbers, or a level for each of a category's labels."""
    signals = records.signals[[records.names.index(signal) for signal in model.columns[name]]]
    values = signals[0]
    if labels := model.categories.get(name):
        matches = signals.T[:, None] == [*model.indicators_by_label[name].values()]
        values = np.where(np.isnan(values), np.nan, matches.all(axis=2).argmax(axis=1))
        ax.set_yticks(range(len(labels)), map(str, labels), parse_math=False)
    label(ax, y=name)
    time.line(ax, values, color="C2", linewidth=1)


def _draw_error(ax: Axes, time: Timeline, trace: _Trace) -> None:
    errors = np.where(trace.simulated, trace.measured - trace.run, np.nan)
    label(ax, y="error")
    line = time.line(ax, errors, color="C3", linewidth=0.8, label="measured less simulated")
    if np.isnan(np.diff(errors)).all():
        line.set(marker="o", markersize=2)
    ax.axhline(0, color="0.3", linewidth=0.5)
    # An error far past the measurement's own range would hide all the others.
    most = np.ptp(_view(trace.measured))
    reach = 1.05 * min(np.abs(np.nan_to_num(errors)).max() or most, most)
    ax.set_ylim(-reach, reach)
