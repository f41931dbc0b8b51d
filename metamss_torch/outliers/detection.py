"""From records to their bad readings: fit robustly, judge, leave out the worst, and go on."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..records import Records
from ..records.categories import indicators_in
from .faults import Fault
from .frozen_inputs import frozen_input
from .input_spikes import spikes_in_input, useless_readings
from .output_spikes import spikes_in_output
from .robust import LEAST_ROWS, SuspectRegression
from .suspects import Suspects
from .unmeasured import unmeasured_rows

_ROUNDS = 12


def blanked(records: Records, readings: np.ndarray) -> Records:
    """The records with gaps in place of some readings, shape (outputs and inputs, samples)."""
    if not readings.any():
        return records
    signals = records.signals.copy()
    signals[: len(readings)][readings] = np.nan
    return replace(records, signals=signals)


def find_faults(
    records: Records, lags: Mapping[str, Sequence[int]], labels: bool = False, spikes: bool = True
) -> np.ndarray:
    """Each reading's `Fault` or zero, shape (outputs and inputs, samples), given a search's lags.

    Outputs that are ``labels`` all stand. Without ``spikes``, only unmeasured rows are looked for.
    """
    records = records.with_noise(())
    faults = np.zeros(records.signals.shape, np.int8)
    if records.signals.shape[1] < LEAST_ROWS:
        return faults
    regressions = _regressions(records, lags, labels)
    for output, regression in {} if labels else regressions.items():
        faults[output] = unmeasured_rows(regression)
    for _ in range(_ROUNDS * spikes):
        if (lost := (faults > 0) & (faults != Fault.AT_A_STOP)).any():
            regressions = _regressions(blanked(records, lost), lags, labels)
        if not (new := np.where(lost, 0, _worst(regressions, records, labels))).any():
            break
        faults = np.where(new, new, faults)
    return faults


def _regressions(
    records: Records, lags: Mapping[str, Sequence[int]], labels: bool
) -> dict[int, SuspectRegression]:
    """One for each output that has enough rows, by the output's number."""
    outputs, indicators = len(records.outputs), indicators_in(records.categories)
    if labels:
        indicators += records.outputs
    suspects = [
        Suspects.of(signal, records.lengths, name in indicators, name in records.outputs)
        for name, signal in zip(records.names, records.signals, strict=True)
    ]
    if labels and not any(suspect.apart.any() for suspect in suspects):
        return {}
    regressions = {}
    for output, name in enumerate(records.outputs):
        signals = records.signals[[output, *range(outputs, len(suspects))]]
        alone = replace(records, signals=signals, outputs=(name,))
        regression = SuspectRegression.of(alone, [suspects[output], *suspects[outputs:]], lags)
        if len(regression.rows()) >= LEAST_ROWS:
            regressions[output] = regression
    return regressions


def _worst(
    regressions: Mapping[int, SuspectRegression], records: Records, labels: bool
) -> np.ndarray:
    """The faults of the first kind that has any. Inputs come first: their errors spoil the fits."""
    inputs = list(enumerate(range(len(records.outputs), len(records.names)), 1))
    bad = np.zeros(records.signals.shape, bool)
    fits = {
        output: fit for output, r in regressions.items() if not labels and (fit := r.robust_fit())
    }
    for output, fit in fits.items():
        suspects = regressions[output].suspects
        for signal, row in inputs:
            bad[row] |= spikes_in_input(regressions[output], signal, fit)
            # A logger's error code often fills a whole row.
            same = suspects[0].enormous & suspects[signal].enormous
            bad[[output, row]] |= same & (records.signals[output] == records.signals[row])
    for output, fit in {} if bad.any() else fits.items():
        bad[output] = spikes_in_output(regressions[output], fit)
    for signal, row in inputs if regressions and not bad.any() else ():
        bad[row] = useless_readings(list(regressions.values()), signal)
    if bad.any():
        return bad * np.int8(Fault.SPIKE)
    for output, fit in fits.items():
        for signal, row in inputs:
            bad[row] |= frozen_input(regressions[output], signal, fit)
    return bad * np.int8(Fault.FROZEN)
