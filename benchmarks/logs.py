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
from .common import PAPER_LAGS, SYSTEMS, free_run_rmse, hardware, row, spread, table, timed
from .misleading import catchment

TERMS = {"y(k-1)", "x1(k-1)", "x1(k-2)^2"}
SAMPLES, NOISE, RUNS = 1000, 0.03, 20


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
        data, own = {"u": u, "y": sensed(rng, plant(u))}, np.sort(rows(rng))
        for name in signals:
            data[name][own] = change(rng, data[name], own)
        return data["u"], data["y"], own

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
    search, kept, tuned = fitted(u, y), fitted(u, y, outliers="keep"), fitted(u, y, None, MetaMSSCV)
    marked = search.outliers_
    errors = [new_error(own.model_) for own in (search, tuned, kept)]
    exact = set(map(str, search.terms_)) == TERMS
    return *errors, exact, marked[rows].mean(), marked.sum() - marked[rows].sum()


def faults():
    header = "RRSE: median (worst)", "`MetaMSSCV`", 'with "keep"', "true terms", "found", "others"
    table(f"Faulty logs, {RUNS} of each", "Log", *header)
    logs = {"clean": _fault("", _some(1), None)} | FAULTS | {"y at every fifth sample": SPARSE}
    for name, log in logs.items():
        runs = np.array(spread(_faulty, [(log, seed) for seed in range(RUNS)])).T
        errors = [f"{np.median(own):.3f} ({own.max():.3f})" for own in runs[:3]]
        found = f"{runs[4].mean():.0%}" if name in FAULTS else ""
        row(name, *errors, f"{runs[3].mean():.0%}", found, f"{runs[5].mean():.1f}")
    errors = []
    for rng in map(np.random.default_rng, range(RUNS)):
        X, y = switched(rng)
        errors.append(new_error(fitted(X, sensed(rng, y)).model_, *switched(rng)))
    row("a category that switches the gain", f"{np.median(errors):.3f} ({max(errors):.3f})")


def cost():
    table("Seconds for a fit of clean data", "Record", '"auto"', '"keep"')
    systems = [datasets.make_system(n, random_state=s)[:2] for n in SYSTEMS for s in range(20)]
    f16 = [datasets.load_f16().train] * 9, {"ylag": 10, "xlag": 10}
    for name, (records, lags) in {"S1 to S6": (systems, PAPER_LAGS), "F-16": f16}.items():
        seconds = [
            [timed(lambda: fitted(*data, outliers=own, **lags))[1] for own in ("auto", "keep")]
            for data in records
        ]
        row(name, *(f"{own:.3g}" for own in np.median(seconds, axis=0)))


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
        row(name.strip("<>"), *(f"{1000 * own:.3g}" for own in seconds))


if __name__ == "__main__":
    print(hardware())
    faults()
    cost()
    step_times()
