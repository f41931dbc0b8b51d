"""Simulated plants that remember their inputs for long, and sensors whose level is not known."""

import numpy as np
from scipy.signal import lfilter


def low_pass(x, time_constant):
    a = np.exp(-1 / time_constant)
    return lfilter([1 - a], [1, -a], x)


def lag(rng, samples, noise=0.03):
    """y(k) = 0.9 y(k-1) + 0.2 u(k-1), under steps that are held for 15 samples."""
    u = np.repeat(rng.uniform(-1, 1, samples // 15 + 1), 15)[:samples]
    return u, lfilter([0, 0.2], [1, -0.9], u) + noise * rng.normal(size=samples)


def with_offsets(rng, offsets=(0, 2, -1.5), samples=400):
    """Records of the lag from sensors with these offsets, and their lengths."""
    u, y = np.hstack([lag(rng, samples) for _ in offsets])
    return u, y + np.repeat(offsets, samples), [samples] * len(offsets)


def with_drift(rng, samples=1200, step=0.05):
    """The lag plus a random walk."""
    u, y = lag(rng, samples)
    return u, y + step * rng.normal(size=samples).cumsum()


def wet_ground(rng, samples=1500, noise=0.03, days=50):
    """A flow that is a short lag of the rain times its own average. The ground starts dry."""
    rain = rng.exponential(1, samples) * (rng.random(samples) < 0.5)
    flow = lfilter([0, 0.4], [1, -0.6], rain * low_pass(rain, days))
    return rain, flow + noise * flow.std() * rng.normal(size=samples)


# What drives a short lag, from an input and its low-pass copy; and that lag's pole.
EXACT_FORMS = (
    (lambda x, s: x * s, 0.6),
    (lambda x, s: x * s - 0.5 * s**2, 0.8),
    (lambda x, s: 2 * s**2 + 0.3 * x, 0.5),
    (lambda x, s: x - x * s, 0.3),
)


def with_one_state(form, rng, samples, time_constant, noise=0.02):
    """A plant that the library can write exactly. Its state starts at zero, far from its mean."""
    drive, pole = EXACT_FORMS[form]
    x = np.repeat(rng.uniform(0, 2, samples // 5), 5) if form % 2 else rng.exponential(1, samples)
    y = lfilter([0, 0.4], [1, -pole], drive(x, low_pass(x, time_constant)))
    return x, (y + noise * y.std() * rng.normal(size=samples))[:, None]


def _seasons(rng, samples):
    return np.sin(2 * np.pi * (np.arange(samples) / 365 + rng.random()))


def _rain(rng, samples):
    return rng.exponential(5, samples) * (rng.random(samples) < 0.4)


def well(rng, samples):
    """A water table under rain and evaporation, a hundred days behind them."""
    rain, evaporation = _rain(rng, samples), 1.5 + 1.3 * _seasons(rng, samples)
    evaporation = evaporation * rng.uniform(0.7, 1.3, samples)
    recharge = np.maximum(low_pass(rain - evaporation, 8), -0.5)
    return np.c_[rain, evaporation], low_pass(recharge, 100) + 0.3 * low_pass(recharge, 10)


def river(rng, samples):
    """Rain runs off as far as the soil is full, and the soil dries with the seasons."""
    rain, evaporation = _rain(rng, samples), 1.5 + 1.3 * _seasons(rng, samples)
    soil, runoff = 0.5, np.empty(samples)
    for k in range(samples):
        runoff[k] = rain[k] * soil**3
        soil += (rain[k] - runoff[k] - evaporation[k] * soil) / 150
    return np.c_[rain, evaporation], 0.7 * low_pass(low_pass(runoff, 2), 1) + low_pass(runoff, 40)


def building(rng, samples):
    """A room that its heater warms within hours, and whose walls take days."""
    day = np.sin(2 * np.pi * np.arange(samples) / 24)
    outside = 4 * day + 40 * low_pass(rng.normal(size=samples), 60)
    heater = np.repeat(rng.random(samples // 6 + 1), 6)[:samples]
    walls = low_pass(outside + 15 * heater, 120)
    return np.c_[outside, heater], low_pass(0.7 * walls + 0.3 * outside + 5 * heater, 4)


def battery(rng, samples):
    """A cell's voltage: a curve of its charge, a slow polarisation and a resistance."""
    current = np.repeat(rng.uniform(-1, 1, samples // 12 + 1), 12)[:samples]
    charge = 5 * low_pass(current, 200)
    return current[:, None], np.tanh(charge) + 0.6 * low_pass(current, 15) + 0.3 * current


def unsigned_speed(rng, samples):
    """A resonant drive whose sensor cannot tell the direction."""
    x = np.repeat(rng.uniform(-1, 1, samples // 5 + 1), 5)[:samples]
    poles = np.poly([0.75, *0.9 * np.exp([0.6j, -0.6j])]).real
    return x, np.abs(lfilter([0, 0.03, 0.05], poles, x))


SLOW_PLANTS = well, river, building, battery


def disturbed(plant, rng, samples=1500):
    """A training and a test record that follow each other, with a disturbance of 15% and noise."""
    X, y = (part[1000:] for part in plant(rng, 1000 + 2 * samples))
    slow = low_pass(rng.normal(size=len(y)), 10)
    y = y + y.std() * (0.15 * slow / slow.std() + 0.03 * rng.normal(size=len(y)))
    return [(X[part], y[part, None]) for part in (slice(samples), slice(samples, None))]
