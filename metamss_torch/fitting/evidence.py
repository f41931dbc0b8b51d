"""How much evidence a term needs, and how much a correlated record holds."""

import numpy as np
import torch
from scipy import fft, linalg, special

from ..solvers.autocorrelation import effective_sizes
from ..terms import Dictionary, Term
from ..terms.offer import n_tuned

_TUNED = 6.0  # for each scale or shift: about what Schwarz's criterion charges


def term_costs(dictionary: Dictionary, error_rate: float) -> np.ndarray:
    """The squared normal statistic that each candidate must reach, shape (candidates,).

    The chance of keeping any spurious term is split evenly over the degrees, and then over the
    terms of each degree, so one cubic term among many needs more evidence than a linear one.
    The constant counts as linear. A tiny cost for lag settles exact ties.
    """
    degrees = dictionary.degrees
    _, group, sizes = np.unique(np.maximum(degrees, 1), return_inverse=True, return_counts=True)
    critical = special.chdtri(1, error_rate / (len(sizes) * sizes))[group]
    return critical + 1e-3 * (np.log1p(dictionary.lag).sum(axis=1) + degrees)


def function_cost(term: Term, n_functions: int, n_variables: int, error_rate: float) -> float:
    """The squared normal statistic needed by a term that applies one of ``n_functions`` functions.

    These have an error rate of their own, split over all that screening could have picked.
    """
    choices = 2 * max(n_functions, 1) * max(n_variables, 1) ** (term.degree - 1)
    tuned = sum(map(n_tuned, term.functions))
    tie_break = 1e-3 * (sum(np.log1p(lag) for _, lag in term.variables) + term.degree)
    return float(special.chdtri(1, error_rate / choices) + _TUNED * tuned + tie_break)


def autocorrelation(series: np.ndarray, max_lag: int) -> np.ndarray:
    """Autocorrelation about zero at lags 0 to ``max_lag``; white for a series of zeros."""
    size = fft.next_fast_len(len(series) + max_lag, real=True)
    products = fft.irfft(np.abs(fft.rfft(series, size)) ** 2, size)[: max_lag + 1]
    return products / products[0] if products[0] > 0 else np.eye(1, max_lag + 1)[0]


def effective_size(residual: np.ndarray) -> float:
    """How many independent samples a residual, shape (rows,), is worth, by Bartlett's formula."""
    return float(
        effective_sizes(torch.from_numpy(residual), torch.from_numpy(np.array(len(residual))))
    )


def independent_share(residual: np.ndarray, known: np.ndarray) -> float:
    """A residual's effective size as a share of its ``known`` rows, which alone count.

    Both arguments have shape (rows,).
    """
    return effective_size(np.nan_to_num(residual[known])) / known.sum() if known.any() else 1.0


def predictable_share(residual: np.ndarray) -> float:
    """The share of a residual's energy that its own past explains, beyond clear chance."""
    rows = len(residual)
    order = max(1, min(20, rows // 20))
    correlation = autocorrelation(residual, order)
    column = correlation[:-1] + np.eye(1, order)[0] * 1e-9
    share = correlation[1:] @ linalg.solve_toeplitz(column, correlation[1:])
    return float(share - special.chdtri(order, 0.01) / rows)


def variance_inflation(residual: np.ndarray, signals: np.ndarray) -> float:
    """How much a residual's correlation inflates the test statistic of a typical signal.

    This is Bartlett's formula, averaged over ``signals``, shape (signals, rows). It is 1 if
    either side is white.
    """
    reach = max(1, int(min(len(residual) / 4, 8 * np.sqrt(len(residual)))))
    correlation = autocorrelation(residual, reach)[1:]
    sums = [correlation @ autocorrelation(row - row.mean(), reach)[1:] for row in signals]
    return max(1.0, 1 + 2 * float(np.mean(sums))) if sums else 1.0
