"""Terms with functions: `python -m benchmarks.functions [exact] [kinks] [systems] [drives]`."""

import functools
import itertools
import sys

import numpy as np
from scipy import signal

from metamss_torch import MetaMSS, MetaMSSCV, datasets
from metamss_torch.terms.functions import FUNCTIONS

from . import plants
from .common import PAPER_LAGS, SYSTEMS, free_run_rmse, hardware, row, spread, table, timed

EVERY = list(FUNCTIONS)


# Each plant's terms, its equation in y(k-1), y(k-2) and x1(k-1), and the range of its input.
PLANTS = {
    "quadratic drag": (
        {"y(k-1)", "x1(k-1)", "y(k-1)*abs(y(k-1))"},
        lambda a, b, x: a - 0.3 * a * abs(a) + 0.4 * x,
        (-1, 1),
    ),
    "draining tank": (
        {"y(k-1)", "x1(k-1)", "sqrt(y(k-1))"},
        lambda a, b, x: a - 0.3 * np.sqrt(abs(a)) + 0.5 * x,
        (0.05, 1.2),
    ),
    "Coulomb friction": (
        {"y(k-1)", "y(k-2)", "x1(k-1)", "sign(y(k-1)-y(k-2))"},
        lambda a, b, x: 1.6 * a - 0.7 * b - 0.04 * np.sign(a - b) + 0.2 * x,
        (-1, 1),
    ),
    "pendulum": (
        {"y(k-1)", "y(k-2)", "x1(k-1)", "sin(y(k-1))"},
        lambda a, b, x: 1.7 * a - 0.7 * b - 0.25 * np.sin(a) + 0.18 * x,
        (-1, 1),
    ),
}


def response(name, x, disturbance):
    equation, y = PLANTS[name][1], np.full(len(x), 0.5)
    for k in range(2, len(x)):
        y[k] = equation(y[k - 1], y[k - 2], x[k - 1]) + disturbance[k]
    return y


def simulated(name, seed, n=1000, on_sensor=False):
    """Noise of 0.005 enters the equation, or else the measurement."""
    rng = np.random.default_rng(seed)
    x, noise = plants.steps(rng, n, 8, *PLANTS[name][2]), 0.005 * rng.normal(size=n)
    return x, response(name, x, noise * (not on_sensor)) + noise * on_sensor


def is_exact(name, seed, on_sensor, tuned):
    options = {"random_state": seed, "verbose": False}
    search = MetaMSSCV(10, **options) if tuned else MetaMSS(3, 3, functions=EVERY, **options)
    _, seconds = timed(lambda: search.fit(*simulated(name, seed, on_sensor=on_sensor)))
    return set(map(str, search.terms_)) == PLANTS[name][0], seconds


def exact(runs=100):
    table("Exact terms", "plant", "MetaMSS", "seconds", "MetaMSSCV", "noise on the sensor")
    for name in PLANTS:
        plain, tuned, sensor = (
            np.array(spread(is_exact, [(name, 1000 + seed, *case) for seed in range(count)]))
            for *case, count in ((0, 0, runs), (0, 1, runs // 4), (1, 0, runs // 4))
        )
        shares = (f"{results[:, 0].mean():.0%}" for results in (tuned, sensor))
        row(name, f"{plain[:, 0].mean():.0%}", f"{np.median(plain[:, 1]):.2f}", *shares)


def saturating_actuator(rng, n):
    x = plants.smooth_noise(rng, n, 0.3)
    return x, signal.lfilter([0, 0.2, 0.1], [1, -1.3, 0.55], np.clip(x, -0.7, 0.5))


def _kinked(plant, seed):
    """RRSE on a new record: with hinges, with every function, and of the best polynomial."""
    rng = np.random.default_rng(seed)
    x, y, _ = plants.measured(plant, rng, 1500)
    new, _, truth = plants.measured(plant, rng, 2000)
    settings = [{"functions": ["hinge"]}, {"functions": EVERY}]
    settings += [{"degree": degree} for degree in (1, 2, 3, 4, 5)]
    searches = [MetaMSS(3, 3, random_state=seed, verbose=False, **setting) for setting in settings]
    models = [timed(lambda search=search: search.fit(x, y))[0].model_ for search in searches]
    errors = [float(free_run_rmse(model, new, truth, 10)) / truth.std() for model in models]
    return *errors[:2], min(errors[2:])


def kinks(runs=20):
    header = "hinge", "every function", "best polynomial", "ratio", "worst ratio"
    table("Median RRSE on a new record", "plant", *header)
    for plant in (plants.dead_zone_actuator, saturating_actuator):
        errors = np.array(spread(_kinked, [(plant, 1000 + seed) for seed in range(runs)]))
        ratios = errors[:, :2].T / errors[:, 2]
        cells = (" / ".join(f"{v:.2f}" for v in f(ratios, axis=1)) for f in (np.median, np.max))
        row(plant.__name__, *(f"{v:.4f}" for v in np.median(errors, axis=0)), *cells)


def _system(name, seed):
    X, y, truth = datasets.make_system(name, random_state=seed)
    search = MetaMSS(**PAPER_LAGS, functions=EVERY, random_state=seed, verbose=False)
    _, seconds = timed(lambda: search.fit(X, y))
    return set(search.terms_) == set(truth.terms), seconds


def systems(runs=100):
    table("S1 to S6 with every function on offer", "system", "exact", "seconds")
    for name in SYSTEMS:
        found = np.array(spread(_system, [(name, 1000 + seed) for seed in range(runs)]))
        row(name, f"{found[:, 0].mean():.0%}", f"{np.median(found[:, 1]):.2f}")


def drives():
    data = datasets.load_coupled_drives()
    table("Coupled drives, max_lag=10: test RMSE", "functions", "seed", "model_", "ensemble_")
    for functions, seed in itertools.product((None, "auto"), range(3)):
        search = MetaMSSCV(10, functions=functions, random_state=seed, verbose=False)
        timed(functools.partial(search.fit, *data.train))
        cells = (
            " / ".join(
                f"{free_run_rmse(model, X, y, data.n_init):.3f}" for X, y, _ in data.tests.values()
            )
            for model in (search.model_, search.ensemble_)
        )
        row(functions, seed, *cells)


if __name__ == "__main__":
    print(hardware())
    parts = {part.__name__: part for part in (exact, kinks, systems, drives)}
    for name in sys.argv[1:] or parts:
        parts[name]()
