"""Estimates of an output between sparse measurements."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from sklearn.linear_model import RidgeCV

from ..alerts import warn
from ..records import Records
from ..records.sparse import as_measured, gaps_to_bridge, with_estimates

_MEMORIES = (2, 6, 18, 54)  # samples, over which the prior on an impulse response falls by e
_REACH = 4  # the length of an impulse response, in memories
_ROWS, _COLUMNS = 1000, 400  # the most measurements and features in its regression
_RIDGES = np.logspace(-6, 2, 9)


def bridged(records: Records, lags: Sequence[int]) -> Records:
    """The records, with estimates wherever these increasing output lags need them."""
    gaps = gaps_to_bridge(records, lags)
    return records if gaps is None else estimated(records, gaps)


def estimated(records: Records, gaps: np.ndarray) -> Records:
    """The records with estimates in these gaps, shape (outputs, samples)."""
    marked = replace(records, bridged=gaps)
    lines = with_estimates(marked, np.zeros(gaps.shape))
    responses = np.zeros(gaps.shape)
    for output in np.flatnonzero(gaps.any(axis=1)):
        responses[output] = _response(records, records.measured[output])
    return with_estimates(lines, responses)


def warn_if_bridged(records: Records) -> None:
    """Say which outputs are sparse, unless the caller has been told of their gaps already."""
    if records.bridged is None or records.complete:
        return
    counts = (~np.isnan(as_measured(records))).sum(axis=1)
    sparse = np.flatnonzero(records.bridged.any(axis=1))
    listed = ", and ".join(
        f"{records.outputs[output]!r} in {counts[output]:,}" for output in sparse
    )
    warn(
        f"Of {len(records.age):,} rows, there is a measurement of {listed}. The model is fitted "
        "to those by its free run, which goes on through the NaNs between them."
    )


def _response(records: Records, output: np.ndarray) -> np.ndarray:
    """What the inputs' past explains of an output, shape (samples,).

    Straight lines would miss all that is faster than the measurements. This is an impulse response
    to each input and its square, under a prior that it is smooth and dies away.
    """
    inputs = records.signals[len(records.outputs) :][: len(records.inputs)]
    rows = np.flatnonzero(~np.isnan(output))
    rows = rows[:: -(-len(rows) // _ROWS) or 1]
    if len(inputs) == 0 or len(rows) < 8:
        return np.zeros(len(output))
    inputs = np.nan_to_num(inputs - records.levels()[len(records.outputs) :][: len(inputs), None])
    inputs /= np.abs(inputs).max(axis=1, keepdims=True).clip(min=1e-300)
    drives = np.vstack([inputs, inputs**2 - (inputs**2).mean(axis=1, keepdims=True)])
    first, best = np.arange(len(output)) - records.age, (-np.inf, np.zeros((len(drives), 1)))
    for memory in _MEMORIES:
        lags = np.arange(_REACH * memory)
        stride = -(-len(lags) * len(drives) // _COLUMNS)
        # Running sums make neighbouring lags alike.
        scale = np.exp(-lags / memory) * (lags % stride == 0) / memory
        sums = drives[:, np.maximum(rows[:, None] - lags, first[rows, None])].cumsum(axis=2) * scale
        fit = RidgeCV(_RIDGES).fit(np.hstack(list(sums[..., ::stride])), output[rows])
        if fit.best_score_ > best[0]:
            steps = np.repeat(fit.coef_.reshape(len(drives), -1), stride, 1)[:, : len(lags)] * scale
            best = fit.best_score_, steps[:, ::-1].cumsum(axis=1)[:, ::-1]
    response = np.zeros(len(output))
    for lag, gains in enumerate(best[1].T):
        response += gains @ drives[:, np.maximum(np.arange(len(output)) - lag, first)]
    return response
