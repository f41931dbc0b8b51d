"""Plain loops that share only the term parser with the library."""

import math

import numpy as np

from metamss_torch import Term

FORMULAS = {
    "abs": math.fabs,
    "sign": lambda v: math.copysign(v != 0, v),
    "sqrt": lambda v: math.sqrt(math.fabs(v)),
    "log": math.log,
    "tanh": math.tanh,
    "sin": math.sin,
    "cos": math.cos,
    "exp": math.exp,
    "hinge": lambda v: max(v, 0.0),
}


def factor_at(factor, signals, k):
    """One factor's value at a sample of named signals."""
    name, lag, *more = factor
    if not more:
        return signals[name][k - lag]
    function, scale, shift, difference = more
    before = signals[name][k - lag - 1] if difference else 0.0
    return FORMULAS[function](scale * (signals[name][k - lag] - before - shift))


def column(term, signals, rows):
    """A term's values at some rows of named signals."""
    values = np.ones(len(rows))
    signals = {name: np.asarray(series) for name, series in signals.items()}
    for factor in Term.parse(term).factors:
        values = values * [factor_at(factor, signals, k) for k in rows]
    return values


def design(terms, signals, rows):
    return np.column_stack([column(term, signals, rows) for term in terms])


def run(equations, signals, start, noise=None):
    """Simulate ``{output: {term: coefficient}}`` from ``start`` on, adding any noise."""
    signals = {name: np.array(values, dtype=float) for name, values in signals.items()}
    parsed = {o: [(Term.parse(t).factors, c) for t, c in e.items()] for o, e in equations.items()}
    for k in range(start, len(next(iter(signals.values())))):
        for output, equation in parsed.items():
            total = noise[output][k] if noise else 0.0
            for factors, value in equation:
                for factor in factors:
                    value *= factor_at(factor, signals, k)
                total += value
            signals[output][k] = total
    return signals


def system(equation, n=500, noise=0.01, seed=0, **inputs):
    """Inputs, shape (n, inputs), and the output of one equation; x1 is uniform by default."""
    rng = np.random.default_rng(seed)
    inputs = inputs or {"x1": rng.uniform(-1, 1, n)}
    start = max(Term.parse(term).max_lag for term in equation)
    y = run({"y": equation}, {"y": np.zeros(n), **inputs}, start, {"y": noise * rng.normal(size=n)})
    return np.column_stack(list(inputs.values())), y["y"]


def names(terms):
    return {str(term) for term in terms}


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def middle_mean(results, weights):
    """For each sample, the mean of the weighted quantile function from 0.3 to 0.7."""
    means = []
    for values in np.transpose(results):
        order = np.argsort(values)
        levels = np.append(0, np.cumsum(weights[order])) / weights.sum()
        integral = np.append(0, np.cumsum(np.diff(levels) * values[order]))
        means.append(np.diff(np.interp([0.3, 0.7], levels, integral))[0] / 0.4)
    return np.array(means)
