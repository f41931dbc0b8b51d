"""Telling the caller that a run has reached a limit."""

from collections.abc import Iterable, Mapping

import numpy as np

from ...alerts import ExtrapolationWarning, warn
from ...records import Records
from ...records.limits import Limits

_ADVICE = "where the model is not to be trusted."


def far_outside(events: Iterable[tuple[str, str]]) -> str:
    """The warning for inputs that have left their trusted ranges, given each name and when."""
    texts = (f"{name!r} is far outside its training range at {when}" for name, when in events)
    return f"{'; '.join(texts)}, {_ADVICE}"


def warn_of_limits(limits: Limits, signals: Mapping[str, np.ndarray], first: int = 0) -> bool:
    """Warn of each signal, shape (samples,), that reaches a limit. Samples count from ``first``.

    Returns whether any did.
    """
    events = []
    for name, (low, high) in limits.ranges.items():
        values = signals.get(name, np.empty(0))
        if (at := np.flatnonzero((values <= low) | (values >= high))).size:
            limit = low if values[at[0]] <= low else high
            text = f"{name!r} reached its limit of {limit:.6g} at sample {max(first + at[0], 0)}"
            events.append((at[0], f"{text}, and was held in {at.size} of {len(values)} samples"))
    if not events:
        return False
    message = "; ".join(text for _, text in sorted(events))
    if limits.automatic:
        warn(f"{message}. That is outside the training data, {_ADVICE}", ExtrapolationWarning)
    else:
        warn(f"{message}.")
    return True


def with_inputs_held(limits: Limits, records: Records) -> Records:
    """Training records as the model will see them, with a warning if a limit changes an input."""
    held = limits.on_inputs(records)
    pairs = zip(records.names, records.signals, held.signals, strict=True)
    warn_of_limits(limits, {n: a for n, a, b in pairs if not np.array_equal(a, b, equal_nan=True)})
    return held
