"""The frequency response of a model: to small sines, and to sines of a given size."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...alerts import warn
from ..core.consensus import consensus
from ..core.definition import Definition
from ..plant.probing import MAX_PROBE_SAMPLES, Rest
from ..running.alerts import warn_if_held
from .modes import frequency_unit
from .transfer import transfers_of

_POINTS = 400  # in a grid of frequencies, beside those of the poles
_SETTLING = 12  # time constants before a first look
_PERIODS, _SHORTEST = 4, 256  # in a window: the least of each, and of samples
# Of a harmonic: how far it may differ between two windows to end the looks, and after the last.
_SETTLED, _RESTLESS = 1e-3, 0.05
_LOOKS = 3  # each four times as late, since a nonlinear plant may settle slowly in a large swing


class FrequencyResponse(NamedTuple):
    """How each output answers a sine in each input.

    Attributes
    ----------
    frequency : ndarray of shape (frequencies,)
        In Hz if the model has a ``dt``, and else in cycles a sample.
    response : complex ndarray of shape (frequencies, outputs, inputs)
        Its size is the gain, and its angle the phase. It is NaN for a categorical input.
    """

    frequency: np.ndarray
    response: np.ndarray


def grid_of(model: Definition, inputs: np.ndarray) -> np.ndarray:
    """Frequencies from below the slowest pole to half the sampling rate, with every resonance."""
    poles = np.concatenate([own.poles.values for own in transfers_of(model, inputs)[0]])
    slowest = np.abs(np.log(poles)).min(initial=1 / max(model.max_lag, 1) if not len(poles) else 1)
    lowest = max(slowest / (2 * np.pi) / 10, 1 / max(model.samples, 10_000))
    grid = np.geomspace(lowest, 0.5, _POINTS, endpoint=False)
    peaks = np.angle(poles) / (2 * np.pi) if not model.members else np.empty(0)
    return np.union1d(grid, peaks[(grid[0] < peaks) & (peaks < grid[-1])])


def complex_consensus(each: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """The consensus of the real and of the imaginary parts, shape (members, outputs, ...)."""
    return consensus(each.real, weights) + 1j * consensus(each.imag, weights)


def small_signal(model: Definition, inputs: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """The linearisation's response, shape (frequencies, outputs, columns of X)."""
    transfers, weights = transfers_of(model, inputs)
    each = [own.answer(frequencies)[:, : len(model.outputs)].swapaxes(0, 1) for own in transfers]
    places = [model.inputs.index(names[0]) for names in model.columns.values()]
    response = complex_consensus(np.array(each)[..., places], weights).swapaxes(0, 1)
    return np.where([column in model.categories for column in model.columns], np.nan, response)


def describing_function(
    model: Definition, inputs: np.ndarray, frequencies: np.ndarray, amplitude: float
) -> np.ndarray:
    """The first harmonic of the settled answer to a sine, over that sine; as `small_signal`."""
    if not ((frequencies > 0) & (frequencies < 0.5)).all():
        raise ValueError("A sine needs a frequency above zero, and below half the sampling rate.")
    rest = Rest.of(model, inputs)
    response = np.zeros((len(frequencies), len(model.outputs), len(model.columns)), complex)
    response[..., [column in model.categories for column in model.columns]] = np.nan
    restless = np.zeros(len(frequencies), bool)
    for name in model.numeric_inputs:
        swing, own = amplitude * (np.array(model.inputs) == name), np.arange(len(frequencies))
        wait = model.max_lag + _SETTLING * min(rest.time_constant, MAX_PROBE_SAMPLES / 1000)
        for look in range(_LOOKS):
            early, late = _harmonics(rest, swing, frequencies[own], int(wait * 4**look), not look)
            response[own, :, [*model.columns].index(name)] = late / amplitude
            scale = np.abs(late) + _SETTLED * np.nan_to_num(np.abs(late)).max(axis=0, initial=0)
            share = _SETTLED if look < _LOOKS - 1 else _RESTLESS
            own = own[(np.abs(late - early) > share * scale).any(axis=1)]
        restless[own] = True
    numeric = [column not in model.categories for column in model.columns]
    lost = np.isnan(response[..., numeric]).any(axis=(1, 2))
    for where, what in ((lost, "diverges, and is NaN"), (restless, "has not settled")):
        if where.any():
            first = f"{frequencies[where][0] / (model.dt or 1):.4g} {frequency_unit(model)}"
            warn(
                f"At {where.sum()} of the frequencies, of which the first is {first}, the response "
                f"to an amplitude of {amplitude:g} {what}."
            )
    return response


def _harmonics(
    rest: Rest, swing: np.ndarray, frequencies: np.ndarray, wait: int, reports: bool
) -> np.ndarray:
    """The first harmonics in two windows after a ``wait``, shape (2, frequencies, outputs).

    The inputs ``swing`` about their rest by these amplitudes, shape (inputs,).
    """
    windows = np.maximum(_PERIODS, np.ceil(_SHORTEST * frequencies)) / frequencies
    if (lengths := np.ceil(wait + 2 * windows)).max(initial=0) > MAX_PROBE_SAMPLES:
        raise ValueError(
            f"A frequency is too low for a sine: its run would be over {MAX_PROBE_SAMPLES:,} "
            "samples long."
        )
    model, lengths = rest.model, lengths.astype(np.int64)
    result = np.empty((2, len(frequencies), len(model.outputs)), complex)
    batches = np.cumsum(lengths) * max(len(model.members), 1) // MAX_PROBE_SAMPLES
    for own in (np.flatnonzero(batches == batch) for batch in np.unique(batches)):
        firsts, which = np.cumsum(lengths[own]) - lengths[own], np.repeat(own, lengths[own])
        age = np.arange(len(which)) - np.repeat(firsts, lengths[own])
        turn = np.exp(2j * np.pi * frequencies[which] * age)
        records, run = rest.run(rest.inputs[:, None] + np.outer(swing, turn.imag), lengths[own])
        if reports and own[0] == 0:
            warn_if_held(model.driven, records, run, 0)
        # A Hann window of whole periods is blind to the level, and to every other harmonic.
        place = (age - wait) / windows[which]
        for number in range(2):
            hann = np.sin(np.pi * place) ** 2 * (np.floor(place) == number)
            parts = hann, hann / turn**2, (run - run[:, :1]) * (hann / turn)
            size, image, product = (np.add.reduceat(part, firsts, axis=-1) for part in parts)
            harmonic = (product * size - product.conj() * image) / (size**2 - np.abs(image) ** 2)
            result[number, own] = 2j * harmonic.T
        # A run that diverges takes the later ones of its batch with it.
        for i in own[np.isnan(result[1, own]).any(axis=1)][1:]:
            result[:, i : i + 1] = _harmonics(rest, swing, frequencies[i : i + 1], wait, False)
    return result
