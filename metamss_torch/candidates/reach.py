"""How far back a record lets a model look."""

import numpy as np

from ..records import Records

AUTOMATIC_REACH = 200  # samples


def reach_of(records: Records, max_lag: int | None) -> int:
    """The longest lag that is screened. Each sample of it costs a row at every record's start.

    It keeps four fifths of the rows, or two thirds if the user gave a ``max_lag``.
    """
    age, lost = records.age, 1 / 5 if max_lag is None else 1 / 3
    most = min(AUTOMATIC_REACH if max_lag is None else max_lag, int(np.quantile(age, lost)))
    inputs = records.signals[len(records.outputs) :][: len(records.inputs)]
    changes = age[1:][(np.abs(np.diff(inputs)) > 0).any(axis=0) & (age[1:] > 0)]
    if changes.size and changes.max() <= 2 * most:
        most = min(most, _in_a_step_test(records, int(changes.min())))
    return max(most, 1)


def _in_a_step_test(records: Records, step: int) -> int:
    """The longest lag for inputs that change only early, whose rows long lags would use up.

    So lags reach over the dead time, plus half of the samples before the step.
    """
    age = records.age
    moved = np.nan_to_num(records.measured - records.measured[:, np.arange(len(age)) - age])
    noise = np.diff(moved, 2).std(axis=1, keepdims=True) / np.sqrt(6) if len(age) > 2 else 0
    size = np.where(age >= step, np.abs(moved), 0)
    first, later = (
        int(age[(size > n * noise).any(axis=0)].min(initial=age.max())) for n in (6, 24)
    )
    # A slow response starts as a parabola, and takes as long again to grow fourfold.
    began = first - min(later - first, first)
    return max(began - step, 0) + max(step // 2, 2)
