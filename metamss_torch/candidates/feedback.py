"""Inputs that answer an output within one sample, as a controller's does.

Their lag 0 predicts the output very well, on held-out data too, but by inverting the controller.
"""

import numpy as np
from scipy import linalg, special, stats

from ..records import Records, rows_of
from ..records.runs import count_rows, thinned
from .screening import MOST_SCREENED_ROWS, NEAR, standardised

_CLOSELY = 0.7  # a rank correlation
_LEVEL = 1e-3  # of a test


def _least_squares(columns: np.ndarray, targets: np.ndarray) -> np.ndarray:
    return linalg.lstsq(columns, targets, lapack_driver="gelsy", cond=1e-10)[0]


def answering_inputs(records: Records) -> dict[str, str]:
    """Each input that seems to be under feedback, with the output that it answers.

    Such an input moves at most samples, and can be foreseen in part. What is new in it goes
    closely with what is new in the output, and not with the sign of the plant's gain.
    """
    outputs, inputs = len(records.outputs), len(records.inputs)
    depth = max(min(NEAR, int(np.median(records.lengths)) // (5 * inputs + 5)), 2)
    segments = records.segments(
        np.array([(i, k) for i in range(outputs + inputs) for k in (0, depth)])
    )
    if count_rows(segments) < 2 * depth * (outputs + inputs) + 2 or not inputs:
        return {}
    rows, signals = rows_of(thinned(segments, MOST_SCREENED_ROWS)), standardised(records).signals
    x, y = signals[outputs : outputs + inputs], signals[:outputs]
    lagged = [x[:, rows - k] for k in range(1, depth + 1)] + [y[:, rows - k] for k in (1, 2)]
    past, now = np.vstack([*lagged, np.ones(len(rows))]).T, np.vstack([y, x])[:, rows].T
    coef = _least_squares(past, now)
    new = now - past @ coef
    ranks = stats.rankdata(new.round(10), axis=0) - (len(rows) + 1) / 2
    ranks /= np.linalg.norm(ranks, axis=0).clip(min=1)
    correlation = ranks[:, outputs:].T @ ranks[:, :outputs]
    # The plant's gain has the sign of an input's summed coefficients; here in standard errors.
    sums = np.pad(np.tile(np.eye(inputs), depth), ((0, 0), (0, 2 * outputs + 1)))
    variance = np.sum(sums @ linalg.pinvh(past.T @ past) * sums, axis=1)
    errors = np.sqrt(np.outer(variance, new[:, :outputs].var(axis=0)).clip(min=1e-300))
    gain = sums @ coef[:, :outputs] / errors * np.sign(correlation)
    # Granger's test. If the outputs' past helps to predict the input, an unclear sign is enough.
    input_past = np.delete(past, slice(-2 * outputs - 1, -1), axis=1)
    unaided = now[:, outputs:] - input_past @ _least_squares(input_past, now[:, outputs:])
    ratio = (unaided.var(axis=0) + 1e-20) / (new[:, outputs:].var(axis=0) + 1e-20)
    follows = (len(rows) - past.shape[1]) * np.log(ratio) > special.chdtri(2 * outputs, _LEVEL)
    against = gain < np.where(follows, 2, -2)[:, None]
    moving = (x[:, rows] != x[:, rows - 1]).mean(axis=1) > 0.5
    foreseen = new[:, outputs:].var(axis=0) < now[:, outputs:].var(axis=0) / 2
    pairs = np.argwhere((np.abs(correlation) > _CLOSELY) & against & (moving & foreseen)[:, None])
    return {records.inputs[i]: records.outputs[o] for i, o in pairs}
