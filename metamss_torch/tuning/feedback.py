"""Inputs that answer an output within one sample, as a controller's does.

Their lag 0 predicts the output very well, on held-out data too, but by inverting the controller.
"""

import numpy as np
from scipy import linalg, special

from ..records import Records, rows_of
from ..records.records import count_rows, thinned
from .screening import standardised

_INPUT_LAGS, _OUTPUT_LAGS, _ROWS = 12, 2, 4096
_LEVEL = 1e-3  # of each test


def answering_inputs(records: Records) -> dict[str, str]:
    """Each input that seems to be under feedback, with the output that it answers.

    What is new in such an input goes with what is new in the output, and against the sign of the
    plant's gain. So does an open loop's inverse response. But there the input may be shown
    to be independent: it is white noise, or it is held at levels that the output does not predict.
    """
    outputs, inputs = len(records.outputs), len(records.inputs)
    depth = min(_INPUT_LAGS, int(np.median(records.lengths)) // (5 * inputs + 5))
    depth = max(depth, _OUTPUT_LAGS)
    variables = np.array([(i, lag) for i in range(outputs + inputs) for lag in (0, depth)])
    segments = records.segments(variables)
    if count_rows(segments) < 2 * depth * (outputs + inputs) + 2 or not inputs:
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
    follows = predicted(unaided, outputs * _OUTPUT_LAGS)  # Granger's test
    held = (x[:, rows] == x[:, rows - 1]).mean(axis=1) > 0.5
    dependent = np.where(held, follows, predicted(x_now - x_now.mean(axis=0), past.shape[1] - 1))
    correlation = (new.T @ new / np.sqrt(np.outer(energy, energy)))[outputs:, :outputs]
    clear = freedom * correlation**2 > special.chdtri(1, _LEVEL)
    # The plant's gain has the sign of an input's summed coefficients; here in standard errors.
    sums = np.pad(np.tile(np.eye(inputs), depth), ((0, 0), (1, outputs * _OUTPUT_LAGS)))
    variance = np.sum(sums @ linalg.pinvh(past.T @ past) * sums, axis=1).clip(min=1e-300)
    gain = sums @ coef[:, :outputs] / np.sqrt(np.outer(variance, energy[:outputs] / freedom))
    against = gain * np.sign(correlation) < np.where(follows, 2, -2)[:, None]
    pairs = np.argwhere(clear & against & dependent[:, None])
    return {records.inputs[i]: records.outputs[o] for i, o in pairs}
