"""A model in use: its gain and time constant, an update after a change, and a colder day.

python -m benchmarks.in_use [figures] [update] [tclab] [start]
"""

import copy
import itertools
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy import signal

from metamss_torch import MetaMSS, MetaMSSCV, load

from .common import free_run_rmse, hardware, rmse, row, spread, table, timed
from .knowledge import PLANTS, from_rest
from .measured import SETTINGS, read
from .plants import steps

# Continuous plants: the gain, the lags' time constants and the dead time, in samples.
LINEAR = [(2.0, [10], 0), (-0.5, [40], 3), (30.0, [4], 12), (1.0, [20, 5], 2), (0.01, [8, 8], 0)]


def known_figures(gain, lags, dead, seed):
    """The default search's gain and time constant over SciPy's, and its dead time less the true."""
    plant = signal.lti([gain], np.poly1d(-1 / np.array(lags), True).coef * np.prod(lags))
    rng, times = np.random.default_rng(seed), np.arange(2000.0)
    x = steps(rng, 2000, 30)
    y = signal.lsim(plant, np.pad(x, (dead, 0))[:2000], times, interp=False)[1]
    y += 0.03 * y.std() * rng.normal(size=2000)
    search = timed(lambda: MetaMSSCV(random_state=seed, verbose=False).fit(x, y))[0]
    found = timed(lambda: search.step_response(0))[0]
    t, response = plant.step(T=np.arange(0, 400, 0.01))
    constant = t[np.argmax(response / gain >= 1 - np.exp(-1))]
    return found.gain / gain - 1, found.time_constant / constant - 1, found.dead_time - dead


def figures(seeds=4):
    columns = "Gain", "Time constant", "Dead time, samples", "Within 3%"
    table(f"The largest error of {seeds} records", "Gain, lags, dead time", *columns)
    for plant in LINEAR:
        errors = np.abs(spread(known_figures, [(*plant, seed) for seed in range(seeds)]))
        (gain, constant, dead), within = errors.max(axis=0), (errors[:, :2] <= 0.03).all(1).sum()
        row(plant, f"{gain:.1%}", f"{constant:.1%}", f"{dead:.0f}", within)


def after_a_change(plant, change, seed):
    """Test RMSEs over the one before the change: left alone, updated after `load`, and streamed."""
    rng, inputs = np.random.default_rng(seed), PLANTS[plant]

    def record(samples, gain):
        X = np.column_stack([steps(rng, samples, 20, 0, 1) for _ in range(inputs)])
        return X, gain * from_rest(plant, X) + noise * rng.normal(size=samples)

    noise = 0
    noise = 0.03 * record(1000, 1)[1].std()
    search = MetaMSS(3, 3, degree=3, random_state=seed, verbose=False)
    model = timed(lambda: search.fit(*record(1000, 1)).model_)[0]
    (X, y), test = record(1000, change), record(1000, change)
    with tempfile.TemporaryDirectory() as folder:
        timed(lambda: model.save(Path(folder, "model.json")))
        loaded = load(Path(folder, "model.json"))
    timed(lambda: loaded.update(X, y, forgetting=0.99))
    stream = model.stream(y[:10], X[:10], forgetting=0.99)
    timed(lambda: [stream.step(*sample) for sample in zip(X[10:], y[10:], strict=True)])
    before = free_run_rmse(model, *record(1000, 1), 10)
    return [free_run_rmse(version, *test, 10) / before for version in (model, loaded, stream.model)]


def update(seeds=10):
    cases = [*itertools.product(PLANTS, (0.8, 1.2), range(seeds))]
    ratios = np.array(spread(after_a_change, cases)).T
    table(
        f"Test RMSE over that before a change of gain, in {len(cases)} cases",
        "",
        "Median",
        "Worst",
        "Within 1.5",
    )
    for name, ratio in zip(("Left alone", "`update`", "A learning stream"), ratios, strict=True):
        row(name, f"{np.median(ratio):.2f}", f"{ratio.max():.2f}", (ratio <= 1.5).sum())


def tclab():
    """The test record begins 8 degrees colder. Its samples are a second apart."""
    train, (X, y) = read("tclab")
    searches = (MetaMSSCV(baseline=b, random_state=0, verbose=False) for b in (None, "drift"))
    plain, drifting = (timed(lambda s=s: s.fit(*train).model_)[0] for s in searches)
    columns = "As fitted", "`update`, forgetting 0.95", '`baseline="drift"`'
    table("Cover of the 90% interval, and RMSE, on the rest of tclab's test", "Seen, s", *columns)
    for n in (60, 120, 300):
        cells, updated = [], copy.deepcopy(plain)
        timed(lambda: updated.update(X[:n], y[:n], forgetting=0.95))
        for model in (plain, updated, drifting):
            past = {"y_past": y[:n], "X_past": X[:n], "interval": 0.9}
            value, lower, upper = timed(lambda: model.forecast(len(y) - n, X[n:], **past))[0]
            cover = np.mean((lower <= y[n:]) & (y[n:] <= upper))
            cells.append(f"{cover:.0%}; {rmse(y[n:], value, 0)[0]:.2f}")
        row(n, *cells)


def start():
    train, (X, y) = read("heating_system")
    table("The RMSE that `score` stands for on heating_system", "Search", "As measured", "Fitted")
    searches = [MetaMSS(lags, [*range(lags + 1)], degree=degree) for lags, degree in SETTINGS]
    for search in (MetaMSSCV(), *searches):
        timed(lambda: search.set_params(random_state=0, verbose=False).fit(*train))
        scores = [
            timed(lambda: search.score(X, y, fit_start=fit_start))[0] for fit_start in (False, True)
        ]
        spreads = y[search.max_lag_ :].std(), y[search.max_lag_ + 10 :].std()
        errors = np.sqrt(1 - np.array(scores)) * spreads
        row(getattr(search, "ylag", "CV"), *(f"{error:.2f}" for error in errors))


if __name__ == "__main__":
    print(hardware())
    for name in sys.argv[1:] or ("figures", "update", "tclab", "start"):
        globals()[name]()
