"""Exact derivatives of one model's free run with respect to its coefficients.

Differentiating the difference equation gives a linear recurrence: a coefficient's sensitivity
is its term, evaluated on the simulated signals, plus the equation's slopes times the earlier
sensitivities. It holds just as well for a term whose coefficient is still zero.
"""

import numba
import numpy as np
from numpy import uint64 as unsigned


@numba.njit(cache=True, nogil=True, fastmath={"contract"})
def sensitivities(
    signals: np.ndarray,
    trace: np.ndarray,
    segments: np.ndarray,
    variables: np.ndarray,
    model: tuple,
    wanted: tuple,
    result: np.ndarray,
) -> None:
    """Fill ``result``, shape (rows, outputs, wanted terms), for the rows of the segments.

    ``signals`` is measured and ``trace``, shape (outputs, samples), simulated. ``variables`` and
    the factors are as in a `Dictionary`. ``model`` is (output, factors, coefficient) for each
    term of the model, and ``wanted`` is (output, factors) for each term to differentiate by.
    """
    owner, factors, coef = model
    wanted_owner, wanted_factors = wanted
    outputs, n_wanted, degree = len(trace), len(wanted_owner), factors.shape[1]
    # One entry for each simulated factor of each term; entries of one variable share a slope.
    entry = np.empty((factors.size, 3), np.int64)
    link = np.empty((factors.size, 2), np.int64)
    n_entries, n_links = 0, 0
    for j in range(len(coef)):
        for d in range(degree):
            if 0 <= variables[factors[j, d], 0] < outputs:
                i = 0
                while i < n_links and (link[i, 0] != owner[j] or link[i, 1] != factors[j, d]):
                    i += 1
                link[i, 0], link[i, 1], n_links = owner[j], factors[j, d], max(n_links, i + 1)
                entry[n_entries, 0], entry[n_entries, 1], entry[n_entries, 2] = j, d, i
                n_entries += 1
    value, slope, total = np.ones(len(variables)), np.empty(n_links), np.empty((outputs, n_wanted))
    by_factor, term_value = wanted_factors.T.copy().astype(np.uint32), np.empty(n_wanted)
    row = 0
    for s in range(len(segments)):
        start = segments[s, 0]
        for t in range(start, segments[s, 1]):
            for v in range(1, len(variables)):
                source, at = unsigned(variables[v, 0]), t - variables[v, 1]
                simulated = variables[v, 0] < outputs and at >= start
                value[v] = trace[source, at] if simulated else signals[source, unsigned(at)]
            for i in range(n_links):
                slope[i] = 0.0
            for e in range(n_entries):
                term = unsigned(entry[e, 0])
                product = coef[term]
                for d in range(degree):
                    if d != entry[e, 1]:
                        product *= value[unsigned(factors[term, d])]
                slope[unsigned(entry[e, 2])] += product
            for j in range(n_wanted):
                term_value[j] = value[by_factor[0, j]]
            for d in range(1, degree):
                for j in range(n_wanted):
                    term_value[j] *= value[by_factor[d, j]]
            for o in range(outputs):
                for j in range(n_wanted):
                    total[o, j] = term_value[j] if wanted_owner[j] == o else 0.0
            for i in range(n_links):
                source, lag = unsigned(variables[link[i, 1], 0]), variables[link[i, 1], 1]
                if t - lag >= start:
                    target, earlier, gain = unsigned(link[i, 0]), unsigned(row - lag), slope[i]
                    for j in range(n_wanted):
                        total[target, j] += gain * result[earlier, source, j]
            for o in range(outputs):
                for j in range(n_wanted):
                    result[row, o, j] = total[o, j]
            row += 1
