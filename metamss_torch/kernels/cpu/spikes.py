"""A filter that puts a model's prediction in the place of each reading that it cannot accept."""

import numpy as np

from .lanes import kernel, part

_EVEN = 1.5  # a wrong deviation stays within this factor until it ends, as a real one would not
_WILD, _GARBAGE = 3.0, 256  # readings so far outside the range may be of any size, for so long
NEIGHBOURS, _ISOLATED = 8, 10.0  # in a burst, half of so many rows have a tenth of a deviation
_CLEAR = 2.0  # a log-likelihood ratio


@part
def _predicted(model: tuple, signals: np.ndarray, now: int) -> float:
    (coef, factors), total = model, 0.0
    for j in range(len(coef)):
        product = coef[j]
        for d in range(factors.shape[1]):
            if factors[j, d, 0] >= 0:
                product *= signals[factors[j, d, 0], now - factors[j, d, 1]]
        total += product
    return total


@part
def _cauchy_loss(model: tuple, signals: np.ndarray, first: int, last: int, scale: float) -> float:
    """Cauchy's loss on these rows. Another bad reading among them adds much the same either way."""
    total = 0.0
    for now in range(first, last):
        error = (signals[0, now] - _predicted(model, signals, now)) / scale
        total += np.log1p(error * error) if error == error else 0.0
    return total


@part
def _in_a_burst(model: tuple, signals: np.ndarray, first: int, last: int, size: float) -> bool:
    """Whether half of a reading's neighbours on one side, these rows, have errors of this size."""
    count = 0
    for now in range(first, last):
        count += abs(signals[0, now] - _predicted(model, signals, now)) > size
    return 2 * count >= NEIGHBOURS


@part
def _replace(model: tuple, signals: np.ndarray, samples: tuple, reach: float, now: int) -> tuple:
    """Run the model on while the readings stay as far off as this one.

    Returns where that ends, and how far off the reading is there.
    """
    measured, _, apart, enormous, _, stops, run = samples
    size = abs(measured[now] - _predicted(model, signals, now))
    for stop in range(now, stops[now]):
        run[stop] = min(max(_predicted(model, signals, stop), -reach), reach)
        off = abs(measured[stop] - run[stop])
        even = size / _EVEN < off < size * _EVEN
        code = (apart[now] and measured[stop] == measured[now]) or (
            enormous[now] and enormous[stop]
        )
        if stop > now and not (even or code):
            return stop, off if off == off else 0.0
        signals[0, stop] = run[stop]
    return stops[now], 0.0


@part
def _replace_garbage(
    model: tuple, signals: np.ndarray, samples: tuple, reach: float, now: int
) -> tuple:
    """Run the model on until two readings in a row agree with it.

    Returns the first of those, and how far off the one before was; or zero if there is no such end.
    """
    measured, gross, _, _, _, stops, run = samples
    agreeing, off, before, stop = 0, 0.0, 0.0, now
    while stop < min(stops[now], now + _GARBAGE) and agreeing < 2:
        signals[0, stop] = run[stop] = min(max(_predicted(model, signals, stop), -reach), reach)
        off = abs(measured[stop] - run[stop])
        agreeing = agreeing + 1 if off < min(max(gross[stop], 0.5), 1.0) else 0
        before, stop = before if agreeing else off, stop + 1
    for k in range(stop - agreeing if agreeing == 2 else now, stop):
        signals[0, k] = measured[k]
    return (stop - 2, before) if agreeing == 2 else (now, 0.0)


@part
def _evidence(
    model: tuple, signals: np.ndarray, measured: np.ndarray, stretch: tuple, scale: float
) -> float:
    """Put a replaced stretch back, and say how much likelier the rows after it were without it."""
    now, stop, last = stretch
    evidence = -_cauchy_loss(model, signals, stop, last, scale)
    for k in range(now, stop):
        signals[0, k] = measured[k]
    return evidence + _cauchy_loss(model, signals, stop, last, scale)


@kernel
def filter_spikes(
    model: tuple, signals: np.ndarray, samples: tuple, scales: tuple, found: np.ndarray
) -> None:
    """Clean the first of the ``signals``, and write each bad stretch's size into ``found``.

    A gross deviation that is let stand gets minus its size. Gaps are filled with predictions.

    ``model`` has each term's coefficient, and its factors' signals and lags. For each sample,
    ``samples`` has the output, the deviation that is gross, whether it lies apart or is
    enormous, its record's start and stop, and scratch space. ``scales`` has the noise, the largest
    prediction and the output's memory.

    A disturbance moves the plant, which goes on from there. After a bad reading it goes on from
    the prediction instead. If it has no memory, only twice a gross deviation is taken for an error.
    """
    measured, gross, apart, enormous, starts, stops, run = samples
    (noise, reach, memory), y = scales, signals[0]
    for now in range(len(y)):
        if found[now] or now < starts[now]:
            continue
        if np.isnan(y[now]):
            y[now] = min(max(_predicted(model, signals, now), -reach), reach)
        size = abs(y[now] - _predicted(model, signals, now))
        if np.isnan(measured[now]) or not size > gross[now]:
            continue
        stop, off = _replace(model, signals, samples, reach, now)
        last = min(stop + memory, stops[now])
        before, after = max(now - NEIGHBOURS, starts[now]), min(stop + NEIGHBOURS, stops[now])
        sizeable = max(size / _ISOLATED, 3 * noise)
        in_a_burst = _in_a_burst(model, signals, before, now, sizeable)
        in_a_burst |= _in_a_burst(model, signals, stop, after, sizeable)
        evidence = _evidence(model, signals, measured, (now, stop, last), noise)
        code = enormous[now] or (apart[now] and measured[stop - 1] == measured[now])
        clear, single = size > 2 * gross[now], stop - now == 1
        ends = code or (off < size if single else clear and off < size / 2)
        needed = -_CLEAR if clear and (single or code) and off < size else _CLEAR
        bad = ends and evidence > needed and (code or not in_a_burst)
        if not bad and size > _WILD:
            stop, off = _replace_garbage(model, signals, samples, reach, now)
            stretch = now, stop, min(stop + memory, stops[now])
            evidence = _evidence(model, signals, measured, stretch, noise)
            bad = off > _WILD and evidence > _CLEAR
        if bad:
            for k in range(now, stop):
                y[k], found[k] = run[k], size
        else:
            found[now] = -size
