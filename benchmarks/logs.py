"""Plant logs as they come: bad readings, sparse outputs, and a stream's step.

The plant is y(k) = 0.8 y(k-1) + 0.4 u(k-1) + 0.2 u(k-2)², with a sensor's noise of 0.03 and 1,000
samples of steps. Errors are on a new, clean record.
"""

import time

import numpy as np
import pandas as pd
from scipy import signal

from metamss_torch import MetaMSS, MetaMSSCV, datasets

from . import plants
from .common import free_run_rmse, hardware, rounded, row, spread, table, timed
from .misleading import catchment

TERMS = {"y(k-1)", "x1(k-1)", "x1(k-2)^2"}
SAMPLES, NOISE = 1000, 0.03


def steps(rng, hold=10, samples=SAMPLES):
    return plants.steps(rng, samples, hold)


def plant(u, disturbance=0.0, gain=1.0):
    drive = 0.4 * np.append(0, (gain * u)[:-1]) + 0.2 * np.append([0, 0], u[:-2] ** 2)
    return signal.lfilter([1], [1, -0.8], drive + disturbance)


def sensed(rng, y):
    return y + NOISE * rng.normal(size=len(y))


def _fault(signals, rows, change, hold=10):
    """A log whose ``signals``, "u" or "y" or both, are changed at some rows; and those rows."""

    def log(rng):
        u = steps(rng, hold)
        data, changed = {"u": u, "y": sensed(rng, plant(u))}, np.sort(rows(rng))
        for name in signals:
            data[name][changed] = change(rng, data[name], changed)
        return data["u"], data["y"], changed

    return log


def _some(count):
    return lambda rng: rng.choice(SAMPLES, count, replace=False)


def _stretch(length):
    return lambda rng: np.arange(length) + 10 * rng.integers(10, 70) + 3


def _off_by(size):
    return lambda rng, values, rows: values[rows] + size * rng.choice([-1, 1], len(rows))


def _code(value):
    return lambda rng, values, rows: value


def _frozen(rng, values, rows):
    return values[rows[0] - 1]


def _between(rng):
    return np.flatnonzero(np.arange(SAMPLES) % 5)


def _between_tenths(rng):
    return np.flatnonzero(np.arange(SAMPLES) % 10)


def _interpolated(rng, values, rows):
    known = np.setdiff1d(np.arange(SAMPLES), rows)
    return np.interp(rows, known, values[known])


FAULTS = {
    "ten spikes of ±10 in y": _fault("y", _some(10), _off_by(10)),
    "one value of 100 in y": _fault("y", _some(1), _code(100)),
    "one value of -9999 in y": _fault("y", _some(1), _code(-9999)),
    "-9999 in 60 rows of y": _fault("y", _stretch(60), _code(-9999)),
    "twenty wild values in a row in y": _fault(
        "y", _stretch(20), lambda r, *_: r.uniform(20, 99, 20)
    ),
    "-9999 between every fifth y": _fault("y", _between, _code(-9999)),
    "ten spikes of ±10 in u": _fault("u", _some(10), _off_by(10)),
    "-9999 in five whole rows": _fault("uy", _some(5), _code(-9999)),
    "y frozen for 15%": _fault("y", _stretch(150), _frozen),
    "u frozen for 15%": _fault("u", _stretch(150), _frozen),
    "both frozen for 15%": _fault("uy", _stretch(150), _frozen),
    "y held for five samples": _fault("y", _between, lambda _, y, rows: y[rows - rows % 5]),
    "y interpolated between every tenth": _fault("y", _between_tenths, _interpolated, 7),
    "a straight line over 10% of y": _fault("y", _stretch(100), _interpolated),
}
SPARSE = _fault("y", _between, _code(np.nan))


def _during(rng, values, length, change):
    first, values = rng.integers(100, 600), values.copy()
    values[first : first + length] = change(values[first : first + length])
    return values


def _driven(length, change, sensor=sensed):
    def log(rng):
        u = _during(rng, steps(rng), length, change)
        return u, sensor(rng, plant(u))

    return log


def _disturbed(length, change):
    def log(rng):
        u = steps(rng)
        return u, plant(u, _during(rng, NOISE * rng.normal(size=SAMPLES), length, change))

    return log


def _settled(rng):
    u = steps(rng, 100)
    return u, plant(u).round(2)


def _often_off(rng):
    u = (steps(rng, 20) > 0) * (50 + 0.3 * rng.normal(size=SAMPLES))
    return u, sensed(rng, signal.lfilter([0, 0.1], [1, -0.9], u))


def _floods(rng):
    rain, flow = catchment(rng)
    return rain, flow * (1 + 0.05 * rng.normal(size=len(flow)))


CLEAN = {
    "a burst of the input": _driven(30, lambda u: 8 * u),
    "one pulse of the input": _driven(1, lambda u: 10),
    "a burst of disturbances": _disturbed(30, lambda e: 20 * e),
    "one blow to the plant": _disturbed(1, lambda e: 5),
    "quantised flats": _driven(300, lambda u: 0.3, lambda rng, y: np.round(4 * y) / 4),
    "a long rest": _driven(300, lambda u: 0.3),
    "a rest without noise": _driven(300, lambda u: 0.5, lambda rng, y: y),
    "settled steps, rounded": _settled,
    "a machine that is often off": _often_off,
    "floods": _floods,
}


def switched(rng, labels=(1, 2, 3)):
    """A log in which a categorical input switches the gain between 1, -1 and 0.4."""
    u, mode = steps(rng), np.repeat(rng.permutation(np.arange(20) % 3), SAMPLES // 20)
    X = pd.DataFrame({"u": u, "mode": pd.Categorical(np.array(labels)[mode])})
    return X, plant(u, gain=np.array([1, -1, 0.4])[mode])


def new_error(model, X=None, y=None):
    if X is None:
        y = plant(X := steps(np.random.default_rng(1000)))
    return float(free_run_rmse(model, X, y, 2) / y.std())


def fitted(X, y, lengths=None, estimator=MetaMSS, **settings):
    search = estimator(random_state=0, verbose=False, **settings)
    return timed(lambda: search.fit(X, y, lengths))[0]


def _faulty(log, seed):
    u, y, rows = log(np.random.default_rng(seed))
    search, kept = fitted(u, y), fitted(u, y, outliers="keep")
    return new_error(search.model_), new_error(kept.model_), search.outliers_[rows].mean()


def faults(runs=10):
    header = "default", '`outliers="keep"`', "bad rows found"
    table(f"Median RRSE (worst) of `MetaMSS()`, on {runs} logs each", "Log", *header)
    for name, log in ({"clean": _fault("", _some(1), None)} | FAULTS).items():
        *errors, marked = np.array(spread(_faulty, [(log, seed) for seed in range(runs)])).T
        cells = (
            f"{rounded(np.median(column), 2)} ({rounded(column.max(), 2)})" for column in errors
        )
        row(name, *cells, f"{marked.mean():.0%}" if name in FAULTS else "")


def step_times():
    table("Microseconds for one sample", "Model", "`step`", "`forecast(1)`")
    u, y, _ = FAULTS["one value of 100 in y"](np.random.default_rng(0))
    X, z, _ = datasets.load_f16().train
    ensemble = fitted(u, y, None, MetaMSSCV).ensemble_
    cases = (fitted(u, y).model_, u, y), (fitted(X, z, ylag=10, xlag=10).model_, X, z)
    for model, inputs, outputs in (*cases, (ensemble, u, y)):
        past, seconds = (outputs[-50:], inputs[-50:]), []
        stream = model.stream(*past)
        for step in (
            stream.step,
            lambda x: model.forecast(1, [x], y_past=past[0], X_past=past[1]),
        ):
            began = time.perf_counter()
            for x in inputs[:1000]:
                step(x)
            seconds.append(time.perf_counter() - began)
        name = repr(model) if model is ensemble else f"{model.n_terms} terms"
        row(name.strip("<>"), *(rounded(1000 * duration) for duration in seconds))


if __name__ == "__main__":
    print(hardware())
    faults()
    step_times()
