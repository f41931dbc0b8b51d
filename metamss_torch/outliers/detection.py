"""From records to their bad readings: fit robustly, judge, leave out the worst, and go on."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..records import Records
from ..records.categories import indicators_in
from .frozen import frozen_input, frozen_output
from .held import held_repeats
from .input_spikes import spikes_in_input, useless_readings
from .output_spikes import spikes_in_output
from .robust import LEAST_ROWS, Regression
from .suspects import Suspects

_ROUNDS = 12


class Outliers(NamedTuple):
    """Bad readings by their kind. Each array has shape (outputs and inputs, samples)."""

    spikes: np.ndarray
    frozen: np.ndarray
    held: np.ndarray

    @classmethod
    def none(cls, records: Records) -> Outliers:
        """No bad reading at all."""
        shape = len(records.outputs + records.inputs), records.signals.shape[1]
        return cls(*np.zeros((3, *shape), bool))

    @property
    def readings(self) -> np.ndarray:
        """Those of any kind."""
        return self.spikes | self.frozen | self.held

    def blanked(self, records: Records) -> Records:
        """The records with gaps in their place."""
        if not (readings := self.readings).any():
            return records
        signals = records.signals.copy()
        signals[: len(readings)][readings] = np.nan
        return replace(records, signals=signals)


def find_held(records: Records) -> Outliers:
    """The repeats of outputs that are held from one measurement to the next."""
    found = Outliers.none(records)
    for own in range(len(records.outputs) if records.inputs else 0):
        found.held[own] = held_repeats(records, own)
    return found


def find_outliers(
    records: Records, lags: Mapping[str, Sequence[int]], known: Outliers, labels: bool
) -> Outliers:
    """Judge the other readings, given a search's lags. Outputs that are ``labels`` all stand."""
    records, found = records.with_noise(()), Outliers(*np.array(known))
    for _ in range(_ROUNDS if records.signals.shape[1] >= LEAST_ROWS else 0):
        if not _add_worst(found, found.blanked(records), lags, labels):
            break
    return found


def _add_worst(
    found: Outliers, records: Records, lags: Mapping[str, Sequence[int]], labels: bool
) -> bool:
    """Mark more readings, if there are any. Inputs come first: their errors spoil the fits."""
    outputs, indicators = len(records.outputs), indicators_in(records.categories)
    if labels:
        indicators += records.outputs
    suspects = [
        Suspects.of(signal, records.lengths, name in indicators, name in records.outputs)
        for name, signal in zip(records.names, records.signals, strict=True)
    ]
    inputs, before = range(outputs, len(suspects)), found.readings.sum()
    if labels and not any(own.apart.any() for own in suspects):
        return False
    regressions = {}
    for own, name in enumerate(records.outputs):
        alone = replace(records, signals=records.signals[[own, *inputs]], outputs=(name,))
        regression = Regression.of(alone, [suspects[own], *suspects[outputs:]], lags)
        if len(regression.rows()) >= LEAST_ROWS:
            regressions[own] = regression
    fits = {own: fit for own, r in regressions.items() if not labels and (fit := r.robust_fit())}
    for own, fit in fits.items():
        for signal, row in enumerate(inputs, 1):
            found.spikes[row] |= spikes_in_input(regressions[own], signal, fit)
            # A logger's error code often fills a whole row.
            same = suspects[own].enormous & suspects[row].enormous
            found.spikes[[own, row]] |= same & (records.signals[own] == records.signals[row])
    if found.readings.sum() > before:
        return True
    for own, fit in fits.items():
        bad, signal = spikes_in_output(regressions[own], fit), records.signals[own]
        # An error code that is bad in one row is bad in every row.
        found.spikes[own] |= bad | np.isin(signal, signal[bad & suspects[own].enormous])
    if found.readings.sum() > before:
        return True
    for signal, row in enumerate(inputs if regressions else (), 1):
        found.spikes[row] |= useless_readings(list(regressions.values()), signal)
    if found.readings.sum() > before:
        return True
    for own, fit in fits.items():
        found.frozen[own] |= frozen_output(regressions[own], fit)
        for signal, row in enumerate(inputs, 1):
            found.frozen[row] |= frozen_input(regressions[own], signal, fit)
    return bool(found.readings.sum() > before)
