"""A classifier's run on its own predicted labels."""

import numba
import numpy as np


@numba.njit(cache=True, nogil=True)
def run_labels(
    coef: np.ndarray, signal: np.ndarray, lag: np.ndarray, signals: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """Log-odds at increasing rows, shape (rows, outputs), for one agent of a `Population`.

    The first signals are class indicators. Where they are NaN, the prediction is written in.
    """
    outputs, terms, degree = signal.shape
    result = np.zeros((len(rows), outputs))
    for i, now in enumerate(rows):
        for o in range(outputs):
            for j in range(terms):
                product = coef[o, j]
                for d in range(degree):
                    if signal[o, j, d] >= 0:
                        product *= signals[signal[o, j, d], now - lag[o, j, d]]
                result[i, o] += product
        if np.isnan(signals[0, now]):
            for o in range(outputs):
                signals[o, now] = result[i, 0] > 0 if outputs == 1 else o == result[i].argmax()
    return result
