"""A model's frequency response, beside the one that was measured."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import fft, signal

from ..model import regression_model
from ..model.core.definition import Definition
from ..model.frequency.modes import frequency_unit
from ..model.running.arguments import read_records
from ..model.running.scoring import compared_run
from ..records import Records, rows_of
from ..records.runs import runs_of
from .panels import label, legend
from .responses import check_numeric, grid_of_panels, inputs_shown

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WINDOWS, _LONGEST = 8, 8192  # for each input, in the longest stretch; and their most samples
_EXCITED = 1e-3  # of an input's greatest power
_SINES = 200  # frequencies at which an amplitude is tried


def frequency_response(
    model: Any,
    X: Any = None,
    y: Any = None,
    *,
    amplitude: Any = None,
    lengths: Any = None,
    input: Any = None,
    output: Any = None,
    x: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """The gain and the phase from each input to each output.

    Parameters
    ----------
    model : model, ensemble or fitted regressor
    X, y : array-like of shape (samples, inputs) and (samples, outputs), optional
        With data, it shows the band that they excite, with their measured response. The spectrum
        of a free run's error is drawn over that of the input, so that it compares with the gain.
    amplitude : float or list of float, optional
        A curve for a sine of each size, in place of the linearisation's.
    lengths : list of int, optional
    input, output : name, number, or a list of those, optional
    x : dict by input, or array-like of shape (inputs,), optional
    ax : matplotlib Axes, optional
    """
    model = regression_model(model, ensembles=True)
    plant, rate = model._definition, 1 / (model.dt or 1)
    inputs, outputs = inputs_shown(plant, input), plant.output_numbers(output)
    check_numeric(plant, inputs)
    if (X is None) != (y is None):
        raise ValueError("A measured response needs both X and y.")
    if y is None:
        frequencies, seen = model.frequency_response(x=x).frequency, None
    else:
        records = read_records(plant, X, y, lengths)[0]
        model._check_rate(records.index)
        lines, *seen = _measured(plant, records, inputs)
        frequencies = np.geomspace(lines[0], lines[-1], 4 * _SINES) * rate
    sizes = list(amplitude) if np.ndim(amplitude) else [amplitude]
    some = frequencies if amplitude is None else frequencies[:: max(len(frequencies) // _SINES, 1)]
    curves = [model.frequency_response(some, x=x, amplitude=size).response for size in sizes]
    grid = grid_of_panels(ax, 2 * len(outputs), len(inputs))
    for j, name in enumerate(inputs):
        for o, (gain, phase) in zip(outputs, grid[:, j].reshape(-1, 2), strict=True):
            if seen:
                measured, error = (part[:, o, j] for part in seen)
                _draw(gain, phase, lines * rate, measured, ".", ms=2, c="0.3", label="measured")
                gain.plot(lines * rate, error, lw=0.8, c="0.7", label="error of the run")
            for size, curve in zip(sizes, curves, strict=True):
                text = "model" if size is None else f"amplitude {float(size):g}"
                _draw(gain, phase, some, curve[:, o, [*plant.columns].index(name)], label=text)
            gain.set(xscale="log" if some[-1] > 30 * some[0] else "linear", yscale="log")
            phase.set(ylim=(-190, 190), yticks=(-180, -90, 0, 90, 180))
            label(gain, y=f"Gain of {plant.outputs[o]}" if j == 0 else None)
            label(phase, y="Phase, degrees" if j == 0 else None)
        label(grid[-1, j], x=f"Frequency of {name}, {frequency_unit(plant)}")
    if seen or amplitude is not None:
        legend(grid[0, 0])
    return grid[0, 0]


def _draw(
    gain: Axes, phase: Axes, at: np.ndarray, values: np.ndarray, *fmt: str, **style: Any
) -> None:
    angles = np.degrees(np.angle(values))
    gain.plot(at, np.where(values == 0, np.nan, np.abs(values)), *fmt, **style)
    wraps = np.flatnonzero(np.abs(np.diff(angles)) > 180) + 1
    phase.plot(np.insert(at, wraps, np.nan), np.insert(angles, wraps, np.nan), *fmt, **style)


def _measured(model: Definition, records: Records, shown: list[str]) -> tuple[np.ndarray, ...]:
    """The excited frequencies, Welch's estimate of the response, and the error over the input.

    The last two have shape (frequencies, outputs, inputs shown), and are NaN where not excited.
    """
    names = list(dict.fromkeys([*shown, *model.numeric_inputs]))
    signals = np.vstack([records.signals[[*map(records.names.index, names)]], records.measured])
    runs = runs_of(~np.isnan(signals).any(axis=0), records.lengths)
    size = min(2 * np.diff(runs).max(initial=0) // (_WINDOWS * len(names)), _LONGEST)
    if size < 8:
        raise ValueError("The data have too few samples without gaps for a measured response.")
    firsts = np.concatenate([np.arange(start, stop - size + 1, size // 2) for start, stop in runs])
    errors = np.nan_to_num(records.measured - compared_run(model, records)[0])
    windows = np.vstack([signals, errors])[:, rows_of(firsts[:, None] + [0, size])]
    windows = signal.detrend(windows.reshape(-1, len(firsts), size), type="constant")
    # The window smears the mean over the first two lines.
    spectra = fft.rfft(windows * signal.get_window("hann", size))[..., 2 : (size + 1) // 2]
    u, measured, missed = np.split(spectra.transpose(2, 0, 1), [len(names), len(signals)], axis=1)
    auto, lines = u @ u.conj().swapaxes(1, 2), (2 + np.arange(len(u))) / size
    response = measured @ u.conj().swapaxes(1, 2) @ np.linalg.pinv(auto, hermitian=True)
    power = auto.diagonal(axis1=1, axis2=2).real[:, None, : len(shown)]
    if not (excited := power > _EXCITED * power.max(axis=0)).any():
        raise ValueError("The inputs never move, so there is no measured response.")
    error = np.sqrt(np.square(np.abs(missed)).sum(axis=2, keepdims=True) / power.clip(min=1e-300))
    band = slice(*np.flatnonzero(excited.any(axis=(1, 2)))[[0, -1]] + [0, 1])
    parts = (np.where(excited, part, np.nan)[band] for part in (response[..., : len(shown)], error))
    return lines[band], *parts
