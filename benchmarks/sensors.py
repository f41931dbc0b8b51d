"""Faults of sensors and loggers, put into any record; and clean records that resemble them.

A fault takes a generator, the inputs and one output, and returns the two as they are logged.
"""

import numpy as np
from scipy import signal

from .misleading import catchment, motor
from .plants import smooth_noise, steps

SAMPLES = 1000


def _stretch(rng, n, share):
    first = rng.integers(n // 10, int(0.9 * n * (1 - share)))
    return slice(first, min(first + max(int(share * n), 10), n))


def _every(rng, n, period):
    """Rows a period apart or, if it is negative, that far on average."""
    if period > 0:
        return np.union1d(np.arange(rng.integers(period), n, period), [0, n - 1])
    return np.union1d(np.flatnonzero(rng.random(n) < -1 / period), [0, n - 1])


def held(period):
    def fault(rng, X, y):
        rows = _every(rng, len(y), period)
        return X, y[rows[np.searchsorted(rows, np.arange(len(y)), "right") - 1]]

    return fault


def interpolated(period):
    def fault(rng, X, y):
        rows = _every(rng, len(y), period)
        return X, np.interp(np.arange(len(y)), rows, y[rows])

    return fault


def _dropouts(rng, X, y):
    lost = np.repeat(rng.random(len(y)) < 0.2, rng.integers(3, 20, len(y)))[: len(y)]
    return X, y[np.maximum.accumulate(np.where(lost, 0, np.arange(len(y))))]


def _whole_rows(rng, X, y):
    lost, code = rng.random(len(y)) < 0.02, -999 * np.abs(np.c_[X, y]).max()
    return np.where(lost[:, None], code, X), np.where(lost, code, y)


def clipped(low, high):
    return lambda rng, X, y: (X, y.clip(*np.quantile(y, [low, high], method="nearest")))


def _changed(rows, change, output=True):
    """A fault that changes some rows of the output, or of the first input."""

    def fault(rng, X, y):
        X, y = X.copy(), y.copy()
        values, changed = y if output else X[:, 0], rows(rng, len(y))
        values[changed] = change(rng, values, changed)
        return X, y

    return fault


def _some(count):
    return lambda rng, n: rng.choice(n, min(count, n // 30), replace=False)


def _long(share):
    return lambda rng, n: _stretch(rng, n, share)


def _twice(rng, n):
    return np.r_[_stretch(rng, n // 2, 0.06)], np.r_[_stretch(rng, n // 2, 0.06)] + n // 2


def _frozen(rng, values, rows):
    return values[rows.start - 1]


def _off_by(size):
    return lambda rng, v, rows: v[rows] + size * v.std() * rng.choice([-1, 1], v[rows].shape)


UNMEASURED = {
    "held for 2": held(2),
    "held for 10": held(10),
    "held for about 6": held(-6),
    "interpolated over 4": interpolated(4),
    "interpolated over 10": interpolated(10),
    "interpolated over about 15": interpolated(-15),
    "an outage bridged by a line": _changed(
        _long(0.1), lambda _, v, rows: np.linspace(*v[rows][[0, -1]], len(v[rows]))
    ),
    "repeated through many dropouts": _dropouts,
    "frozen for 4%": _changed(_long(0.04), _frozen),
    "frozen for 15%": _changed(_long(0.15), _frozen),
    "frozen for the last 15%": _changed(lambda _, n: slice(int(0.85 * n), n), _frozen),
    "stuck twice at one value": _changed(
        lambda *a: np.concatenate(_twice(*a)), lambda _, v, rows: np.sort(v)[len(v) // 3]
    ),
    "clipped at the top": clipped(0, 0.85),
    "clipped at both ends": clipped(0.08, 0.92),
}
WRONG = {
    "spikes of 4 deviations": _changed(_some(10), _off_by(4)),
    "spikes of 20": _changed(_some(10), _off_by(20)),
    "spikes of many sizes": _changed(
        _some(12), lambda r, v, rows: _off_by(np.geomspace(3, 1e4, len(rows)))(r, v, rows)
    ),
    "three bad rows running": _changed(
        lambda r, n: r.integers(9, n - 9) + np.arange(3), lambda _, v, rows: v[rows] + 8 * v.std()
    ),
    "two bad rows of 3": _changed(
        lambda r, n: r.integers(9, n - 9) + np.arange(2), lambda _, v, rows: v[rows] + 3 * v.std()
    ),
    "a code in whole rows": _whole_rows,
    "a code for 5%": _changed(_long(0.05), lambda _, v, rows: v.mean() - 5000 * v.std()),
    "a code in four rows of five": _changed(
        lambda _, n: np.arange(n) % 5 > 0, lambda _, v, rows: v.mean() - 5000 * v.std()
    ),
    "garbage for 2%": _changed(
        _long(0.02), lambda r, v, rows: v.mean() + v.std() * r.uniform(20, 99, len(v[rows]))
    ),
    "input spikes of 15": _changed(_some(6), _off_by(15), False),
    "a code in an input": _changed(_some(3), lambda _, v, rows: -5000 * np.ptp(v) + v[0], False),
    "an input frozen for 15%": _changed(_long(0.15), _frozen, False),
}


def _lagged(u, pole):
    return signal.lfilter([0, 1 - pole], [1, -pole], u)


def _resonance(u):
    return signal.lfilter([0, 0.08, 0.07], [1, -1.7, 0.85], u)


def _followed(target, move):
    """A position that makes some move towards a target at each sample."""
    y = np.zeros(len(target))
    for k in range(1, len(y)):
        y[k] = y[k - 1] + move(target[k - 1] - y[k - 1])
    return y


def _slewed(u):
    return _followed(u, lambda gap: np.clip(0.4 * gap, -0.06, 0.06))


def _with_play(u):
    return _followed(u, lambda gap: gap - np.clip(gap, -0.3, 0.3))


def _sticking(u):
    return _followed(u, lambda gap: 0.3 * gap * (abs(gap) > 0.15))


# Each takes a generator, and returns an input and an output without noise.
PLANTS = {
    "curve": lambda r: (u := steps(r, SAMPLES, 7), _lagged(2 * u + np.roll(u, 1) ** 2, 0.8)),
    "slow lag": lambda r: (u := steps(r, SAMPLES, 60), _lagged(u, 0.98)),
    "settling lag": lambda r: (u := steps(r, SAMPLES, 70), _lagged(u, 0.6)),
    "resonance": lambda r: (u := smooth_noise(r, SAMPLES, 0.15), _resonance(u)),
    "white input": lambda r: (u := r.normal(size=SAMPLES), _lagged(u, 0.5)),
    "two levels": lambda r: (u := np.sign(steps(r, SAMPLES, 25)), _lagged(u, 0.75)),
    "no memory": lambda r: (u := steps(r, SAMPLES, 10), np.tanh(2 * np.roll(u, 1))),
    "integrator": lambda r: (u := steps(r, SAMPLES, 12), np.cumsum(np.roll(u, 1))),
    "dead zone": lambda r: (u := steps(r, SAMPLES, 30, -4, 4), motor(u, "dead zone")),
    "rate limit": lambda r: (u := steps(r, SAMPLES, 30), _slewed(u)),
    "backlash": lambda r: (u := smooth_noise(r, SAMPLES, 0.05), _with_play(u)),
    "stiction": lambda r: (u := smooth_noise(r, SAMPLES, 0.03), _sticking(u)),
    "runoff": lambda r: catchment(r, SAMPLES),
    "blows": lambda r: (
        u := steps(r, SAMPLES, 9),
        _lagged(u + 0.2 * r.standard_t(2, SAMPLES), 0.85),
    ),
    "gusts": lambda r: (u := r.standard_t(3, SAMPLES), _lagged(np.tanh(np.roll(u, 2) / 2), 0.6)),
    "doses": lambda r: (
        u := 5.0 * (r.random(SAMPLES) < 0.01) + 0.1 * r.random(SAMPLES),
        _resonance(u),
    ),
}
# The noise and the resolution, in standard deviations of the output.
SENSORS = {"fine": (0.04, 0), "rounded": (0.03, 0.01), "coarse": (0.02, 0.06), "exact": (0, 0)}
SENSORS["very coarse"] = 0.005, 0.2


def simulated(plant, sensor, seed, fault=None):
    """The clean inputs and output, and then the two as they are logged."""
    (u, y), (noise, resolution) = PLANTS[plant](rng := np.random.default_rng(seed)), SENSORS[sensor]
    step, y = resolution * y.std(), y + noise * y.std() * rng.normal(size=len(y))

    def rounded(X, y):
        return X, np.round(y / step) * step if step else y

    clean = rounded(u[:, None], y)
    return clean, rounded(*fault(rng, *clean)) if fault else clean
