"""The measured plants at four settings each, beside plain ARX.

The records are CSV files in the folder ``plants`` under ``METAMSS_DATA``, with the columns ``part``
(``train`` or ``test``), ``x1, x2, ...`` and ``y1, y2, ...``. The design was developed on them.
"""

import itertools
import os
from pathlib import Path

import numpy as np
from scipy import ndimage

from metamss_torch import MetaMSS, NARXModel, Term

from .common import free_run_rmse, hardware, row, spread, table, timed

SETTINGS = ((2, 2), (8, 1), (5, 2), (4, 3))  # lags, degree
FIRST = 10  # measured outputs that a test run starts from
POWERS = (1, 2, 4, 8, 16, 32)  # the long ARX's strides, and its orders
BLOWN, CAP, WORSE = 10, 2, 1.2


def folder():
    return Path(os.environ["METAMSS_DATA"], "plants")


def record_names():
    return sorted(path.stem for path in folder().glob("*.csv"))


def read(name):
    """The training part and the test part, each as ``(X, y)``."""
    data = np.genfromtxt(folder() / f"{name}.csv", delimiter=",", names=True, dtype=None)
    X, y = (
        np.column_stack([data[n] for n in data.dtype.names if n[0] == kind]).astype(float)
        for kind in "xy"
    )
    return [(X[data["part"] == part], y[data["part"] == part]) for part in ("train", "test")]


def short_names():
    """The records with one output and at most 1,000 training samples, which are quick to fit."""
    shapes = {name: read(name)[0][1].shape for name in record_names()}
    return [name for name, (samples, outputs) in shapes.items() if outputs == 1 and samples <= 1000]


def fits():
    """Every (record, lags, degree). Degree 3 is skipped with more than four signals."""
    names = record_names()
    widths = {name: sum(part.shape[1] for part in read(name)[0]) for name in names}
    return [(n, *s) for n in names for s in SETTINGS if s[1] < 3 or widths[n] <= 4]


def rrse(model, X, y):
    """The root of the mean, over the outputs, of the squared relative free-run error."""
    return float(np.sqrt(np.mean((free_run_rmse(model, X, y, FIRST) / y[FIRST:].std(0)) ** 2)))


def arx(X, y):
    """Least squares on every lag about the means; the order, 1 to 10, suits the last quarter."""
    inputs, outputs = ([f"{k}{i + 1}" for i in range(a.shape[1])] for k, a in (("x", X), ("y", y)))

    def fitted(order, rows):
        lagged = [(n, k) for n in outputs + inputs for k in range(n in outputs, order + 1)]
        means = dict(zip(outputs + inputs, np.hstack([y, X])[:rows].mean(axis=0), strict=True))
        signals = dict(zip(outputs + inputs, np.hstack([y, X]).T, strict=True))
        columns = np.column_stack([signals[n][order - k : rows - k] - means[n] for n, k in lagged])
        coef = np.linalg.lstsq(columns, y[order:rows] - y[:rows].mean(axis=0))[0]
        constants = y[:rows].mean(axis=0) - [means[n] for n, _ in lagged] @ coef
        terms = [Term(), *(Term((factor,)) for factor in lagged)]
        equations = [
            dict(zip(terms, column, strict=True)) for column in np.vstack([constants, coef]).T
        ]
        return NARXModel(equations, inputs=inputs, outputs=outputs)

    cut = 3 * len(y) // 4
    return fitted(min(range(1, 11), key=lambda n: rrse(fitted(n, cut), X[cut:], y[cut:])), len(y))


def arx_error(name):
    train, test = read(name)
    return rrse(arx(*train), *test)


def averaged(X, stride):
    """Each input's mean over the stride that ends at each sample."""
    return ndimage.uniform_filter1d(X, stride, axis=0, mode="nearest", origin=(stride - 1) // 2)


def long_arx_error(name):
    """The test error of least squares on lags at a stride, chosen by four folds of free runs.

    Lags reach 256 samples at most, and a tenth of either part. Inputs are averaged over a stride.
    """
    (X, y), (X_new, y_new) = read(name)
    both, width = np.hstack([y, X]), y.shape[1]
    means, spreads = both.mean(axis=0), both.std(axis=0) + 1e-300
    train, test = ((np.hstack(part) - means) / spreads for part in ((y, X), (y_new, X_new)))
    names, reach = [f"s{i}" for i in range(len(means))], min(256, len(y) // 10, len(y_new) // 10)
    edges, found = np.linspace(reach, len(y), 5).astype(int), []

    def misfit(model, stride, part, first, end):
        rows = slice(first - model.max_lag, end)
        inputs, outputs = averaged(part[:, width:], stride)[rows], part[rows, :width]
        return np.mean((free_run_rmse(model, inputs, outputs, 0) / part[:, :width].std(0)) ** 2)

    for stride, order in itertools.product(POWERS, POWERS):
        if stride * order > reach or order * len(names) > min(260, len(y) / 5):
            continue
        lagged = [(i, k * stride) for i in range(len(names)) for k in range(i < width, order + 1)]
        signals, rows = (
            np.hstack([train[:, :width], averaged(train[:, width:], stride)]),
            np.arange(reach, len(y)),
        )
        table = np.column_stack(
            [rows * 0 + 1, *(signals[rows - k, i] for i, k in lagged), train[rows, :width]]
        )
        blocks = [part.T @ part for part in np.split(table, edges[1:-1] - reach)]
        terms = [Term(), *(Term(((names[i], k),)) for i, k in lagged)]
        for ridge in (1e-9, 1e-5, 1e-3):

            def fitted(products):
                own = products[:-width, :-width] + ridge * len(y) * np.eye(len(terms))
                coef = np.linalg.solve(own, products[:-width, -width:])
                equations = [dict(zip(terms, column, strict=True)) for column in coef.T]
                return NARXModel(equations, inputs=names[width:], outputs=names[:width])

            spans, whole = zip(blocks, edges, edges[1:], strict=False), fitted(sum(blocks))
            folds = [misfit(fitted(sum(blocks) - b), stride, train, *span) for b, *span in spans]
            found.append(
                (max(np.mean(folds), misfit(whole, stride, train, reach, None)), stride, whole)
            )
    _, stride, model = min(found, key=lambda entry: entry[0])
    return float(np.sqrt(misfit(model, stride, test, max(FIRST, model.max_lag), None)))


def linear_errors(name):
    """The test errors of both linear rivals, by their names."""
    return {"ARX": arx_error(name), "long ARX": long_arx_error(name)}


def error(name, lags, degree, seed=0, swapped=False):
    """The test error of a default fit, its number of terms, and its seconds."""
    train, test = read(name)[:: -1 if swapped else 1]
    search = MetaMSS(lags, range(lags + 1), degree=degree, random_state=seed, verbose=False)
    model, seconds = timed(lambda: search.fit(*train).model_)
    return rrse(model, *test), model.n_terms, seconds


def typical(errors):
    """The geometric mean, with each error capped."""
    return float(np.exp(np.log(np.minimum(errors, CAP)).mean()))


def measure(seeds=1):
    cases = fits()
    plain = {name: arx_error(name) for name in record_names()}
    runs = [np.array(spread(error, [(*case, seed) for case in cases])) for seed in range(seeds)]
    table("Test RRSE (terms) at seed 0", "Record", *SETTINGS, "ARX")
    for name in plain:
        results = [run for case, run in zip(cases, runs[0], strict=True) if case[0] == name]
        cells = [f"{value:.3g} ({size:.0f})" for value, size, _ in results]
        row(name, *cells, *[""] * (len(SETTINGS) - len(results)), f"{plain[name]:.3g}")
    table(f"All {len(cases)} fits", "Seed", "geometric mean", "blown up", "over 1.2 ARX", "seconds")
    for seed, (errors, _, seconds) in enumerate(run.T for run in runs):
        worse = errors > WORSE * np.array([plain[case[0]] for case in cases])
        cells = (errors > BLOWN).sum(), worse.sum(), f"{seconds.sum():.0f}"
        row(seed, f"{typical(errors):.3f}", *cells)


if __name__ == "__main__":
    print(hardware())
    measure()
