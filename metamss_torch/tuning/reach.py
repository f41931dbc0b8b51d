"""How far back a record lets a model look."""

import numpy as np

from ..records import Records

AUTOMATIC_REACH = 200  # samples


def reach_of(records: Records, max_lag: int | None) -> int:
    """The longest lag that is screened. Each sample of it costs a row at every record's start.

    Left to itself it keeps four fifths of the rows, and of a user's ``max_lag`` two thirds. It
    also keeps half of what each signal does, which in a step test all happens early.
    """
    age, share = records.age, 4 / 5 if max_lag is None else 2 / 3
    most = min(AUTOMATIC_REACH if max_lag is None else max_lag, int(np.quantile(age, 1 - share)))
    centred = np.nan_to_num(records.signals - records.levels()[:, None])
    rows = _from_each_age(age, np.ones(len(age)))[: most + 1]
    kept = np.ones(most + 1, dtype=bool)
    for signal in centred:
        total, squares = (_from_each_age(age, signal**power)[: most + 1] for power in (1, 2))
        kept &= squares - total**2 / rows >= squares[0] / 2
    return max(int(np.argmin(np.append(kept, False))) - 1, min(most, 2), 1)


def _from_each_age(age: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The sum of the values at each position in a record, and at all later ones."""
    return np.bincount(age, values)[::-1].cumsum()[::-1]
