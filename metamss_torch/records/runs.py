"""Stretches of samples, as (start, stop) pairs: finding, listing and cutting them."""

import numpy as np

LEAST_GAPS = 8  # fewer are taken for outages, not for slow sampling
_OUTAGE = 8  # a gap over so many times the median length is an outage


def count_rows(segments: np.ndarray) -> int:
    """How many samples lie inside the (start, stop) pairs."""
    return int(np.diff(segments).sum())


def rows_of(segments: np.ndarray) -> np.ndarray:
    """Every sample number inside the (start, stop) pairs, shape (rows,)."""
    sizes = segments[:, 1] - segments[:, 0]
    return np.arange(sizes.sum()) + np.repeat(segments[:, 1] - np.cumsum(sizes), sizes)


def runs_of(marked: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The start and stop of each run of marked samples within a record, shape (runs, 2)."""
    joined = np.r_[False, marked[1:] & marked[:-1], False]
    joined[np.cumsum(lengths)] = False
    starts, stops = (np.flatnonzero(marked & ~linked) for linked in (joined[:-1], joined[1:]))
    return np.column_stack([starts, stops + 1])


def latest(known: np.ndarray, age: np.ndarray) -> np.ndarray:
    """How far back the latest known sample lies: one past the record's start if there is none."""
    samples = np.arange(len(age))
    return np.minimum(samples - np.maximum.accumulate(np.where(known, samples, -1), -1), age + 1)


def held_over_gaps(signals: np.ndarray, age: np.ndarray, rest: np.ndarray) -> np.ndarray:
    """Signals, (signals, samples), with each NaN at the last value, or else at their ``rest``."""
    if not (missing := np.isnan(signals)).any():
        return signals
    back = latest(~missing, age)
    last = np.take_along_axis(signals, np.arange(len(age)) - back, 1)
    return np.where(back > age, rest[:, None], last)


def spans_of(rows: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    """The samples where blocks of these rows start and stop. Both have shape (blocks, 2)."""
    return rows[blocks - [0, 1]] + [0, 1]


def cut(segments: np.ndarray, count: int) -> np.ndarray:
    """The segments cut into even pieces, none longer than their total over ``count``."""
    span = -(-count_rows(segments) // count)
    edges = [np.linspace(a, b, 1 - (a - b) // span).round().astype(np.int64) for a, b in segments]
    return np.vstack([np.column_stack([bounds[:-1], bounds[1:]]) for bounds in edges])


def thinned(segments: np.ndarray, rows: int) -> np.ndarray:
    """Segments of about this many samples at most, spread evenly over the given ones."""
    share = rows / count_rows(segments)
    if share >= 1:
        return segments
    pieces = cut(segments, 4)
    if len(pieces) > 8:
        # Pieces are picked in proportion to their length, so many short ones are kept whole.
        ends = np.cumsum(np.diff(pieces))
        marks = np.linspace(0, ends[-1] - 1, max(8, int(share * len(pieces))))
        pieces = pieces[np.unique(np.searchsorted(ends, marks, side="right"))]
        share = min(1, rows / count_rows(pieces))
    pieces[:, 1] = pieces[:, 0] + np.ceil(share * np.diff(pieces)[:, 0])
    return pieces


def short_gaps(missing: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The gaps between the readings of a signal that is sampled slowly, shape (gaps, 2)."""
    if len(gaps := runs_of(missing, lengths)) < LEAST_GAPS:
        return gaps[:0]
    sizes, whole = np.diff(gaps)[:, 0], np.repeat(lengths, lengths)[gaps[:, 0]]
    return gaps[(sizes <= _OUTAGE * np.median(sizes)) & (sizes < whole)]
