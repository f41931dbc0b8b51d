"""Several outputs: one equation for each, judged by their coupled free run."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .judge import Choice, Entry, Judge, model_of

_SWEEPS = 5


def _replaced(choice: Choice, output: int, entry: Entry) -> Choice:
    return (*choice[:output], entry, *choice[output + 1 :])


def descend(
    choice: Choice, pools: Sequence[Sequence[Entry]], judge: Judge, evidence: np.ndarray
) -> Choice:
    """Replace one output's equation at a time with the best in its pool, until none helps."""
    for _ in range(_SWEEPS):
        before = choice
        for output, pool in enumerate(pools):
            trials = [choice, *(_replaced(choice, output, entry) for entry in pool)]
            choice = trials[int(judge.choice_scores(trials, evidence).argmin())]
        if all(a is b for a, b in zip(before, choice, strict=True)):
            break
    return choice


def shrinking(choice: Choice, pools: Sequence[Sequence[Entry]], judge: Judge) -> list[Choice]:
    """Ever smaller models, each by the step down a pool that costs the coupled run least."""
    chain: list[Choice] = []
    while True:
        trials = []
        for output, pool in enumerate(pools):
            smaller = [e for e in pool if 0 < len(e.equation) < len(choice[output].equation)]
            size = max((len(entry.equation) for entry in smaller), default=0)
            trials += [_replaced(choice, output, e) for e in smaller if len(e.equation) == size]
        if not trials:
            return chain
        choice = trials[int(judge.log_errors([model_of(trial) for trial in trials]).argmin())]
        chain.append(choice)
