"""Ordinary experiments that mislead a choice by training error, or a run from noisy samples."""

import numpy as np
from scipy import signal
from sklearn.linear_model import LogisticRegression

from metamss_torch import MetaMSS, MetaMSSClassifier, NARXModel

from . import plants
from .common import free_run_rmse, hardware, rmse, row, spread, table, timed, warned
from .plants import steps


def heater(u):
    return 21 + signal.lfilter([0, 0.6 * 0.01 * 0.07], np.poly([0.99, 0.93]), u)


def _one_step(rng):
    return 60.0 * (np.arange(600) >= rng.integers(5, 60))


def heater_step_test(rng):
    """One step, read by a coarse sensor whose first two samples differ."""
    u = _one_step(rng)
    y = 0.32 * np.round((heater(u) + 0.08 * rng.normal(size=600)) / 0.32)
    y[0] = y[1] + rng.choice([-0.32, 0.32])
    return u, y


def coloured_step_test(rng):
    """One step, read by a sensor whose noise is correlated in time."""
    u = _one_step(rng)
    noise = signal.lfilter([1], [1, -0.8], rng.normal(size=600))
    return u, heater(u) + 0.15 * noise / noise.std()


def error_on_new_steps(model, rng, rest=10):
    """The RMSE of a model of the heater, in degrees. The run starts from ``rest`` samples."""
    u = np.r_[np.zeros(rest), steps(rng, 1500, 250, 0, 100)]
    return free_run_rmse(model, u, heater(u), rest)


def heater_error(seed, degree, experiment=heater_step_test):
    rng = np.random.default_rng(seed)
    search = MetaMSS(degree=degree, random_state=seed, verbose=False)
    timed(lambda: search.fit(*experiment(rng)))
    return error_on_new_steps(search.model_, rng)


def closed_loop(rng, n, poles=(1.0, 1.0), force=0.01, sensor=0.001):
    """A mass, or another plant with two poles, that PD control takes to stepped set points."""
    _, a1, a2 = np.poly(poles)
    target, u, y, position = steps(rng, n, 100), np.zeros(n), np.zeros(n), np.zeros(n)
    push = force * rng.normal(size=n)
    for k in range(2, n):
        drive = 0.005 * (u[k - 1] + push[k - 1] + u[k - 2] + push[k - 2])
        position[k] = drive - a1 * position[k - 1] - a2 * position[k - 2]
        y[k] = position[k] + sensor * rng.normal()
        u[k] = 4 * (target[k] - y[k]) - 30 * (y[k] - y[k - 1])
    return u, y


def closed_loop_ratio(seed, **plant):
    """The error ten steps ahead as a multiple of ARX's, and whether the user was warned."""
    rng = np.random.default_rng(seed)
    train, (u, y) = (closed_loop(rng, 2000, **plant) for _ in range(2))
    search = MetaMSS(4, 4, degree=1, random_state=seed, verbose=False)
    ours, count = warned(lambda: search.fit(*train), "judged by prediction")
    terms = ["1", *(f"{name}(k-{lag})" for name in ("y", "x1") for lag in range(1, 5))]
    arx = NARXModel(terms).fit(*train)
    ratio = np.divide(*(rmse(y, model.predict(u, y, 10), 20) for model in (ours, arx)))
    return ratio, count > 0


def resonance(rng, n, period=1570, damping=0.2):
    """A second-order resonance that is sampled far too fast, and its noise-free output."""
    rate = 2 * np.pi / period
    top, bottom, _ = signal.cont2discrete(([rate**2], [1, 2 * damping * rate, rate**2]), 1)
    u = steps(rng, n, period // 3)
    return u, signal.lfilter(top[0], bottom, u)


def resonance_error(seed, n=20_000, period=1570):
    rng = np.random.default_rng(seed)
    (u, y), (u_new, y_new) = (resonance(rng, n, period) for _ in range(2))
    search = MetaMSS(4, 4, degree=1, random_state=seed, verbose=False)
    timed(lambda: search.fit(u, y + 0.02 * y.std() * rng.normal(size=n)))
    return free_run_rmse(search.model_, u_new, y_new, 10) / y_new.std()


def noisy_sensor_error(seed):
    """The RRSE on a new record of a linear plant, which was measured with 10% to 40% noise."""
    rng = np.random.default_rng(seed)
    poles, cutoff = rng.uniform([0.5, 0], [0.95, 0.6]), rng.choice([0.03, 0.1, 0.3])
    inputs = [1 + plants.smooth_noise(rng, n, cutoff) for n in (800, 1500)]
    y, y_new = (signal.lfilter([0, 1, -0.5], np.poly(poles), x) for x in inputs)
    search = MetaMSS(5, 5, random_state=seed, verbose=False)
    timed(lambda: search.fit(inputs[0], y + rng.uniform(0.1, 0.4) * y.std() * rng.normal(size=800)))
    return free_run_rmse(search.model_, inputs[1], y_new, 10) / y_new.std()


def _driven(rng, terms, X, noise=0.05):
    """A record of the model with these terms and noise in its equation, and the terms."""
    names = [f"x{i + 1}" for i in range(X.shape[1])]
    model = NARXModel(terms | {"w(k)": noise}, inputs=[*names, "w"])
    return X, model.simulate(np.column_stack([X, rng.normal(size=len(X))])), terms


def long_dead_time(rng, n=1000):
    terms = {"y(k-1)": 0.8, "x1(k-60)": 0.4, "x1(k-61)^2": 0.3}
    return _driven(rng, terms, steps(rng, n, 5, -1, 1)[:, None])


def spread_lags(rng, n=1000):
    terms = {
        "y(k-1)": 0.4,
        "y(k-24)": 0.3,
        "x1(k-2)": 0.5,
        "x1(k-45)": -0.4,
        "y(k-1)*x2(k-30)": 0.3,
    }
    return _driven(rng, terms, rng.uniform(-1, 1, (n, 2)))


def weak_echo(rng, lag, noise=0.5, n=1500):
    """A distant lag of the output that lowers the error of a free run by only about a tenth."""
    x, poles = rng.normal(size=n), np.r_[1, -0.4, np.zeros(lag - 2), -0.3]
    return x, signal.lfilter([1], poles, 0.5 * np.append(0, x[:-1]) + noise * rng.normal(size=n))


def thirty_inputs(rng, n=1500):
    terms = {"y(k-1)": 0.6, "x4(k-2)": 0.5, "x17(k-25)": -0.4, "x4(k-2)*x29(k-1)": 0.4}
    return _driven(rng, terms, rng.uniform(-1, 1, (n, 30)))


def feedthrough(rng, n=1000):
    return _driven(rng, {"y(k-1)": 0.7, "x1(k)": 0.8}, steps(rng, n, 10, -1, 1)[:, None])


def under_control(rng, n=1000, gain=1.0, dead_time=1):
    """A disturbed first-order plant under PI control, whose input answers in the same sample."""
    wanted, u, y, integral = steps(rng, n, 50, -1, 1), np.zeros(n), np.zeros(n), 0.0
    for k in range(1, n):
        y[k] = 0.9 * y[k - 1] + 0.3 * u[k - dead_time] + 0.05 * rng.normal()
        integral += wanted[k] - y[k]
        u[k] = gain * (wanted[k] - y[k] + 0.1 * integral + 0.02 * rng.normal())
    return u, y, ("y(k-1)", f"x1(k-{dead_time})")


def drifting_labels(rng, n=5000):
    """Labels in long runs. One input follows them but for a few stretches; three only drift."""
    runs = rng.integers(100, 600, n // 100)
    y = np.repeat((np.arange(len(runs)) + rng.integers(2)) % 2, runs)[:n]
    wrong = np.repeat(rng.random(n // 40 + 1) < 0.04, 40)[:n]
    decisive = 2.0 * (y ^ wrong) - 1 + 0.3 * rng.normal(size=n)
    walks = rng.uniform(-10, 10, 3) + 0.03 * rng.normal(size=(n, 3)).cumsum(axis=0)
    return np.column_stack([decisive, walks]), y


def drifting_accuracy(seed):
    """The accuracy on a new record: ours, and that of the decisive input alone."""
    rng = np.random.default_rng(seed)
    (X, y), (X_new, y_new) = (drifting_labels(rng) for _ in range(2))
    search = MetaMSSClassifier(xlag=range(4), random_state=seed, verbose=False)
    timed(lambda: search.fit(X, y))
    alone = LogisticRegression().fit(X[:, :1], y)
    return timed(lambda: search.score(X_new, y_new))[0], alone.score(X_new[:, :1], y_new)


def measure(runs=100):
    table("Errors on new data", "Case", "measure", "median", "95th percentile", "worst")

    def report(case, what, values):
        row(case, what, *(f"{value:.3g}" for value in np.percentile(values, [50, 95, 100])))

    seeds = [(seed,) for seed in range(runs)]
    for degree in (1, 2):
        errors = spread(heater_error, [(seed, degree) for seed in range(runs)])
        report(f"A heater's one step test, degree {degree}", "RMSE, degrees", errors)
    ratios, told = np.transpose(spread(closed_loop_ratio, seeds))
    report(
        f"A double integrator under PD control; {told.sum():.0f} of {runs} fits warn",
        "10-step error over ARX's",
        ratios,
    )
    report("A resonance at 1,570 samples a period", "RRSE", spread(resonance_error, seeds))
    report("A linear plant with 10% to 40% sensor noise", "RRSE", spread(noisy_sensor_error, seeds))
    ours, alone = np.transpose(spread(drifting_accuracy, seeds))
    report(
        "Labels in long runs, with drifting inputs",
        "points behind the one true input",
        100 * (alone - ours),
    )


if __name__ == "__main__":
    print(hardware())
    measure()
