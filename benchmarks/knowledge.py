"""What knowledge of a plant is worth on short, poorly excited records.

python -m benchmarks.knowledge [seeds] [first seed] [cv]
python -m benchmarks.knowledge speed
"""

import itertools
import sys
import warnings

import numpy as np
from scipy import signal

from metamss_torch import MetaMSS, MetaMSSCV, datasets

from .common import free_run_rmse, hardware, row, spread, table, timed, warned
from .plants import _integrate, steps

SAMPLES, NOISE, SETTLING = 100, 0.1, 400  # the noise is a share of the test output's spread
SLACK = 0.1  # of the largest gain: how roughly the gains are known


def lag(X):
    return signal.lfilter([0, 0.1], [1, -0.95], X[:, 0])


def two_lags(X):
    return signal.lfilter([0, 0, 0.03], np.convolve([1, -0.9], [1, -0.8]), X[:, 0])


def mixer(X):
    return signal.lfilter([0, 0.08], [1, -0.92], X @ [1.5, -0.7])


def square_law(X):
    return signal.lfilter([0, 0.07], [1, -0.93], (X[:, 0] + 0.5) ** 2)


def vented_heater(X):
    slope = [lambda s, u: 0.1 * (u[0] + 0.5) ** 2 - (0.05 + 0.05 * u[1]) * s[0]]
    return _integrate(slope, [1.0], X)[:, 0]


def draining_tank(X):
    slope = [lambda s, u: 0.15 * (u[0] + 0.5) - 0.15 * np.sqrt(max(s[0], 0))]
    return _integrate(slope, [1.0], X)[:, 0]


PLANTS = {lag: 1, two_lags: 1, mixer: 2, square_law: 1, vented_heater: 2, draining_tank: 1}


def too_quick(rng, inputs):
    """Inputs that change long before the plant has followed."""
    return np.column_stack([steps(rng, SAMPLES, 2, 0, 1) for _ in range(inputs)])


def one_late_move(rng, inputs):
    """Each input crosses its range once, and the record ends before the plant has settled."""
    moves = np.arange(SAMPLES)[:, None] >= SAMPLES - rng.integers(8, 25, inputs)
    return (moves ^ (rng.random(inputs) < 0.5)).astype(float)


def seldom_moved(rng, inputs):
    """Inputs that rest, but for a few short pulses."""
    X = np.full((SAMPLES, inputs), 0.5)
    for column, level in itertools.product(X.T, (0, 1, 0, 1)):
        column[rng.integers(5, SAMPLES - 10) :][:3] = level
    return X


def faint(rng, inputs):
    """Moves of a fifth of the range that the model is used over, as a running plant allows."""
    return np.column_stack([steps(rng, SAMPLES, 10, 0.4, 0.6) for _ in range(inputs)])


EXCITATIONS = too_quick, one_late_move, seldom_moved, faint


def from_rest(plant, X):
    return plant(np.vstack([np.tile(X[0], (SETTLING, 1)), X]))[SETTLING:]


def grid_over(X, count):
    axes = np.linspace(X.min(axis=0), X.max(axis=0), count).T
    return np.array([*itertools.product(*axes)])


def gains_at(rest, points):
    """Central differences of a function of rows of inputs, shape (inputs, points)."""
    nudges = 1e-4 * np.eye(points.shape[1])
    return np.array([(rest(points + nudge) - rest(points - nudge)) / 2e-4 for nudge in nudges])


def case(plant, excitation, seed):
    """A training record, a clean test record of long steps, and each kind of knowledge."""
    rng, inputs = np.random.default_rng(seed), PLANTS[plant]
    X = excitation(rng, inputs)
    X_test = np.column_stack([steps(rng, 1200, 60, 0, 1) for _ in range(inputs)])
    y_test = from_rest(plant, X_test)
    y = from_rest(plant, X) + NOISE * y_test.std() * rng.normal(size=SAMPLES)

    def rest(points):
        return np.array([from_rest(plant, point[None])[0] for point in points])

    points = grid_over(X, 3)
    true = {f"x{i}": gain for i, gain in enumerate(gains_at(rest, points), 1)}
    room = {name: SLACK * np.abs(gain).max() for name, gain in true.items()}
    signs = {name: (0, None) if gain.min() > 0 else (None, 0) for name, gain in true.items()}
    ranges = {
        name: (gain.min() - room[name], gain.max() + room[name]) for name, gain in true.items()
    }
    steady = points, rest(points) + NOISE / 3 * y_test.std() * rng.normal(size=len(points))
    kinds = {
        "nothing": ({}, None),
        "`stable=True`": ({"stable": True}, None),
        "signs": ({"gains": signs}, None),
        "gains": ({"gains": ranges}, None),
        "steady points": ({}, steady),
    }
    return (X, y), (X_test, y_test), kinds


def complies(model, X, arguments):
    """Whether `steady_state` agrees, on a grid that the fit never saw."""
    points = grid_over(X, 12).clip(X.min(axis=0) + 1e-4, X.max(axis=0) - 1e-4)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        gains, rests = gains_at(model.steady_state, points), model.steady_state(points)
    met = np.isfinite(rests).all() or not arguments
    for gain, (low, high) in zip(gains, arguments.get("gains", {}).values(), strict=False):
        slack = 1e-3 * np.abs(gain).max() + 1e-7
        met &= (low is None or gain.min() >= low - slack) and (
            high is None or gain.max() <= high + slack
        )
    return met


def trial(plant, excitation, seed, cv):
    """For each kind of knowledge: the RRSE, if it was met, false alarms, and if the gains are."""
    train, test, kinds = case(plant, excitation, seed)
    results = {}
    for kind in ("nothing", "gains") if cv else kinds:
        arguments, steady = kinds[kind]
        search = (MetaMSSCV if cv else MetaMSS)(random_state=seed, verbose=False, **arguments)
        alarms = warned(lambda: search.fit(*train, steady=steady), "contradict")[1]
        models = [*search.front_, *([search.ensemble_] if cv else [])]
        met = all(complies(model, train[0], arguments) for model in models)
        error = free_run_rmse(search.model_, *test, 10) / test[1].std()
        results[kind] = error, met, alarms, complies(search.model_, train[0], kinds["gains"][0])
    return results


def worth(seeds=10, first=0, cv=False):
    cases = [*itertools.product(PLANTS, EXCITATIONS, range(first, first + seeds))]
    results = spread(trial, [(*case, cv) for case in cases])
    names = [excitation.__name__.replace("_", " ") for excitation in EXCITATIONS]
    columns = "Median", *names, "Mean", "Worse than the mean", "Kept to", "False warnings"
    table(f"Test RRSE on {len(cases)} records", "Known", *columns)
    for kind in results[0]:
        errors, met, alarms, _ = np.array([result[kind] for result in results]).T
        parts = (errors[[case[1] is excitation for case in cases]] for excitation in EXCITATIONS)
        medians = (f"{np.median(part):.3f}" for part in (errors, *parts))
        counts = (int(flags.sum()) for flags in (errors > 1, met, alarms))
        row(kind, *medians, f"{np.exp(np.log(errors.clip(max=2)).mean()):.3f}", *counts)
    table("Median RRSE, by the fit without knowledge", "Its gains", "Records", "Nothing", "Gains")
    for name, inside in (("Out of range", False), ("Within range", True)):
        part = [result for result in results if result["nothing"][3] == inside]
        medians = (np.median([result[kind][0] for result in part]) for kind in ("nothing", "gains"))
        row(name, len(part), *(f"{median:.3f}" for median in medians))


def speed():
    X, y = datasets.make_air_heater(1000, 0)
    table("Seconds on the air heater", "Search", "Nothing known", "Both signs")
    for search in (MetaMSS(2, [[14, 15, 16], [1, 2]]), MetaMSSCV()):
        search.set_params(random_state=0, verbose=False)
        each = [None, {"x1": (0, None), "x2": (None, 0)}] * 2  # the first two load the kernels
        times = [timed(lambda: search.set_params(gains=gains).fit(X, y))[1] for gains in each]
        row(type(search).__name__, *(f"{seconds:.2f}" for seconds in times[2:]))


if __name__ == "__main__":
    print(hardware())
    speed() if "speed" in sys.argv else worth(*map(int, sys.argv[1:3]), cv="cv" in sys.argv)
