"""A classifier's run on its own predicted labels."""

import numba
import numpy as np

from .compiling import cached


@cached(numba.njit)
def run_labels(
    coef: np.ndarray,
    owner: np.ndarray,
    factors: np.ndarray,
    signals: np.ndarray,
    rows: np.ndarray,
    outputs: int,
) -> np.ndarray:
    """Log-odds at increasing rows, shape (rows, outputs).

    Each term has a coefficient, the output that owns it, and ``factors``: a signal, or -1, and a
    lag. The first signals are class indicators. Where they are NaN, the prediction is written in.
    """
    result = np.zeros((len(rows), outputs))
    for i, now in enumerate(rows):
        for j, product in enumerate(coef):
            for d in range(factors.shape[1]):
                if factors[j, d, 0] >= 0:
                    product *= signals[factors[j, d, 0], now - factors[j, d, 1]]
            result[i, owner[j]] += product
        if np.isnan(signals[0, now]):
            for o in range(outputs):
                signals[o, now] = result[i, 0] > 0 if outputs == 1 else o == result[i].argmax()
    return result
