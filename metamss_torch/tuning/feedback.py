"""Inputs that answer an output within one sample, as a controller's does.

Their lag 0 predicts the output very well, on held-out data too, but by inverting the controller.
"""

import numpy as np
from scipy import linalg, signal, special

from ..records import Records, rows_of
from ..records.records import thinned
from .screening import standardised

_INPUT_LAGS, _OUTPUT_LAGS, _ROWS = 12, 2, 4096
_LEVEL = 1e-3  # of each test


def answering_inputs(records: Records) -> dict[str, str]:
    """Each input that seems to be under feedback, with the output that it answers.

    What is new in such an input goes with what is new in the output, and against the way that the
    plant then responds. So does an open loop's inverse response. But there the input may be shown
    to be independent: it is white noise, or it is held at levels that the output does not predict.
    """
    outputs, inputs = len(records.outputs), len(records.inputs)
    depth = min(_INPUT_LAGS, int(np.median(records.lengths)) // (5 * inputs + 5))
    depth = max(depth, _OUTPUT_LAGS)
    variables = np.array([(i, lag) for i in range(outputs + inputs) for lag in (0, depth)])
    segments = records.segments(variables)
    if np.diff(segments).sum() < 2 * depth * (outputs + inputs) + 2 or not inputs:
        return {}
    rows, signals = rows_of(thinned(segments, _ROWS)), standardised(records).signals
    x, y = signals[outputs : outputs + inputs], signals[:outputs]
    own = np.vstack([np.ones(len(rows)), *(x[:, rows - k] for k in range(1, depth + 1))]).T
    past = np.hstack([own, *(y[:, rows - k].T for k in range(1, _OUTPUT_LAGS + 1))])
    now, freedom = np.vstack([y, x])[:, rows].T, len(rows) - past.shape[1]
    coef = linalg.lstsq(past, now, lapack_driver="gelsy", cond=1e-10)[0]
    new = now - past @ coef
    energy = np.square(new).sum(axis=0) + 1e-20 * len(rows)

    def predicted(left: np.ndarray, terms: int) -> np.ndarray:
        """Whether so many terms leave clearly less of each input than was ``left`` without them."""
        ratio = (np.square(left).sum(axis=0) + 1e-20 * len(rows)) / energy[outputs:]
        return freedom * np.log(ratio) > special.chdtri(terms, _LEVEL)

    x_now = now[:, outputs:]
    unaided = x_now - own @ linalg.lstsq(own, x_now, lapack_driver="gelsy", cond=1e-10)[0]
    held = (x[:, rows] == x[:, rows - 1]).mean(axis=1) > 0.5
    dependent = np.where(
        held,
        predicted(unaided, outputs * _OUTPUT_LAGS),
        predicted(x_now - x_now.mean(axis=0), past.shape[1] - 1),
    )
    correlation = (new.T @ new / np.sqrt(np.outer(energy, energy)))[outputs:, :outputs]
    clear = freedom * correlation**2 > special.chdtri(1, _LEVEL)
    answers = {}
    for i, o in np.argwhere(clear & dependent[:, None]):
        gains, poles = coef[1 + i : own.shape[1] : inputs, o], coef[own.shape[1] + o :: outputs, o]
        step = signal.lfilter(gains, np.append(1, -poles), np.ones(8))
        if step[np.abs(step).argmax()] * correlation[i, o] < 0:
            answers[records.inputs[i]] = records.outputs[o]
    return answers
