"""Simulated plants that ring, with known modes."""

import numpy as np
from scipy import signal

RATE, FREQUENCIES, DAMPING = 400, np.array([3.4, 5.1, 6.5, 7.3, 9.1]), 0.015
RING_RATE, RING_FREQUENCIES, RING_DAMPINGS = 20, np.array([0.6, 1.9]), np.array([0.02, 0.03])


def multisine(rng, samples, low, high):
    """Equal sines of random phase between two frequencies in cycles a sample, of unit deviation."""
    lines = np.fft.rfftfreq(samples)
    values = np.fft.irfft(((low <= lines) & (lines <= high)) * 1j ** rng.uniform(0, 4, len(lines)))
    return values / values.std()


def accelerations(u, frequencies, damping, rate):
    """Each mode's acceleration under the force ``u``, from rest; shape (modes, samples)."""
    systems = (([1, 0, 0], [1, 2 * damping * w, w**2]) for w in 2 * np.pi * np.asarray(frequencies))
    sampled = (signal.cont2discrete(system, 1 / rate, "foh") for system in systems)
    return np.array([signal.lfilter(b[0], a, u) for b, a, _ in sampled])


def five_modes(rng, samples=16_384, noise=0.01):
    """A structure that is sampled far faster than it is shaken, at 2 to 15 Hz."""
    u = multisine(rng, samples, 2 / RATE, 15 / RATE)
    y = np.array([1, -0.7, 0.8, 1.2, -0.9]) @ accelerations(u, FREQUENCIES, DAMPING, RATE)
    return u, y + noise * y.std() * rng.normal(size=samples)


def ring_down(rng, samples=600, noise=0.01):
    """Two modes that die out, with no input."""
    rates = 2 * np.pi * RING_FREQUENCIES * (1j * np.sqrt(1 - RING_DAMPINGS**2) - RING_DAMPINGS)
    starts = np.array([1, 0.7]) * 1j ** rng.uniform(0, 4, 2)
    y = (np.exp(np.outer(np.arange(samples) / RING_RATE, rates)) @ starts).real
    return y + noise * y.std() * rng.normal(size=samples)
