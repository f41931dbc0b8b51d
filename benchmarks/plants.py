"""Simulated systems of our own, on which the defaults were chosen.

The polynomial ones have a true structure to recover. The physical ones lie outside the model
class, as measured plants do, so they are judged by their free run on a new record.
"""

import numpy as np
from scipy import signal

from metamss_torch import NARXModel, Term


def steps(rng, n, hold, low=-1.0, high=1.0):
    """Uniform random levels, each held for some samples."""
    return np.repeat(rng.uniform(low, high, n // hold + 1), hold)[:n]


def smooth_noise(rng, n, cutoff):
    """Low-pass noise of unit variance; the cutoff is a share of the Nyquist frequency."""
    x = signal.lfilter(*signal.butter(3, cutoff), rng.normal(size=n + 500))[500:]
    return x / x.std()


def random_polynomial(rng, n, on_output):
    """A stable system of 3 to 7 terms with lags to 4 and degree to 3, each of which matters.

    Noise enters the equation, or else the measurement. Returns ``x``, ``y`` and the truth.
    """
    variables = [(name, lag) for name in ("y", "x1") for lag in range(1, 5)]
    while True:
        degrees = rng.choice([1, 1, 2, 2, 3], rng.integers(1, 6))
        terms = {Term(tuple(variables[i] for i in rng.integers(8, size=d))) for d in degrees}
        terms |= {Term((variables[rng.integers(4)],)), Term((variables[rng.integers(4, 8)],))}
        coef = {term: rng.choice([-1, 1]) * rng.uniform(0.2, 0.7) for term in sorted(terms)}
        x = rng.uniform(-1, 1, n) if rng.random() < 0.5 else 0.4 * smooth_noise(rng, n, 0.6)
        noise, y = 0.01 * rng.normal(size=n), np.zeros(n)
        signals = {"y": y, "x1": x}
        parts = np.zeros((n, len(coef)))
        for k in range(4, n):
            parts[k] = [
                c * np.prod([signals[name][k - lag] for name, lag in term.factors])
                for term, c in coef.items()
            ]
            y[k] = parts[k].sum() + (0 if on_output else noise[k])
            if abs(y[k]) > 2:
                break
        else:
            if len(coef) >= 3 and parts.std(axis=0).min() > 0.01:
                return x, y + on_output * noise, NARXModel(coef, inputs=["x1"])


def _integrate(slope, state, x, substeps=4):
    """Semi-implicit Euler steps of one sample's length; returns the states before each step."""
    state, states = list(state), []
    for value in x:
        states.append(list(state))
        for _ in range(substeps):
            for i, derivative in enumerate(slope):
                state[i] += derivative(state, value) / substeps
    return np.array(states)


def draining_vessels(rng, n):
    x = np.clip(1 + 0.45 * smooth_noise(rng, n, 0.04), 0, None)
    slope = [
        lambda s, u: 0.1 * u - 0.1 * np.sqrt(max(s[0], 0)),
        lambda s, u: 0.1 * np.sqrt(max(s[0], 0)) - 0.07 * np.sqrt(max(s[1], 0)),
    ]
    return x, _integrate(slope, [1.0, 2.0], x)[:, 1]


def hardening_spring(rng, n):
    x = 0.08 * smooth_noise(rng, n, 0.5)
    slope = [lambda s, u: u - 0.08 * s[0] - 0.3 * s[1] - 0.25 * s[1] ** 3, lambda s, u: s[0]]
    return x, _integrate(slope, [0.0, 0.0], x)[:, 1]


def motor_with_friction(rng, n):
    x = smooth_noise(rng, n, 0.08)
    slope = [lambda s, u: 0.1 * u - 0.05 * s[0] - 0.03 * np.tanh(8 * s[0])]
    return x, _integrate(slope, [0.0], x)[:, 0]


def saturating_sensor(rng, n):
    x = smooth_noise(rng, n, 0.4)
    return x, np.tanh(signal.lfilter([0, 0.12, 0.06], [1, -1.55, 0.75], x) * 0.8)


def dead_zone_actuator(rng, n):
    x = smooth_noise(rng, n, 0.3)
    return x, signal.lfilter([0, 0.2, 0.1], [1, -1.3, 0.55], x - np.clip(x, -0.4, 0.6))


def three_light_modes(rng, n):
    x = smooth_noise(rng, n, 0.6)
    modes = [[1, -2 * 0.985 * np.cos(w), 0.985**2] for w in (0.35, 0.7, 1.2)]
    return x, sum(signal.lfilter([0, 1], mode, x) for mode in modes)


def heater_in_kelvin(rng, n):
    x = steps(rng, n, 15, 0.2, 1.5)
    slope = [lambda s, u: 6 * u**2 - 0.03 * (s[0] - 290) - 1.5e-10 * (s[0] ** 4 - 290**4)]
    return x, _integrate(slope, [370.0], x)[:, 0]


def filters_around_a_diode(rng, n):
    x = smooth_noise(rng, n, 0.5)
    inner = signal.lfilter(*signal.butter(2, 0.25), x)
    return x, signal.lfilter([0, 0.3], [1, -0.7], np.minimum(inner, 0.3 * inner + 0.3))


# Each plant with the lags and degree that a user would plausibly try.
PLANTS = {
    draining_vessels: (4, 2),
    hardening_spring: (4, 3),
    motor_with_friction: (3, 3),
    saturating_sensor: (4, 3),
    dead_zone_actuator: (4, 3),
    three_light_modes: (10, 1),
    heater_in_kelvin: (3, 2),
    filters_around_a_diode: (6, 2),
}


def measured(plant, rng, n):
    """A record with coloured measurement noise of 2%, and the noise-free output."""
    x, y = plant(rng, n)
    noise = 0.7 * rng.normal(size=n) + 0.7 * smooth_noise(rng, n, 0.1)
    return x, y + 0.02 * y.std() * noise, y


COUPLED = {
    "y1": {"y1(k-1)": 0.5, "y2(k-2)": -0.3, "x1(k-1)": 0.7, "y2(k-1)*x2(k-1)": 0.3},
    "y2": {"y1(k-2)": 0.2, "y2(k-1)": 0.4, "x2(k-2)": 0.6, "x1(k-1)^2": -0.3},
}


def coupled_record(rng, n, noise=0.02):
    """Two inputs, and two outputs that each depend on the other's past."""
    X, y = rng.uniform(-1, 1, (n, 2)), np.zeros((n, 2))
    signals = {"x1": X[:, 0], "x2": X[:, 1], "y1": y[:, 0], "y2": y[:, 1]}
    parsed = [[(Term.parse(t).factors, c) for t, c in e.items()] for e in COUPLED.values()]
    for k in range(2, n):
        for o, equation in enumerate(parsed):
            parts = [c * np.prod([signals[s][k - lag] for s, lag in f]) for f, c in equation]
            y[k, o] = sum(parts) + noise * rng.normal()
    return X, y
