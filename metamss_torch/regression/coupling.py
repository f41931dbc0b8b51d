"""Several outputs: one equation for each, judged by their coupled free run."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..engine.output_error import Model
from .judge import Judge, optimism
from .selection import Entry

Choice = tuple[Entry, ...]

_SWEEPS = 5


def model_of(choice: Choice) -> Model:
    """The chosen equations."""
    return tuple(entry.equation for entry in choice)


def _replaced(choice: Choice, output: int, entry: Entry) -> Choice:
    return (*choice[:output], entry, *choice[output + 1 :])


def coupled_scores(choices: Sequence[Choice], judge: Judge, evidence: np.ndarray) -> np.ndarray:
    """Each choice's free-run score, shape (choices,); lower is better."""
    penalties = [
        sum(
            entry.cost / n + entry.refined * optimism((entry.equation,), np.array([n]))
            for entry, n in zip(choice, evidence, strict=True)
        )
        for choice in choices
    ]
    return judge.scores([model_of(choice) for choice in choices], penalties)


def descend(
    choice: Choice, pools: Sequence[Sequence[Entry]], judge: Judge, evidence: np.ndarray
) -> Choice:
    """Replace one output's equation at a time with the best in its pool, until none helps."""
    for _ in range(_SWEEPS):
        before = choice
        for output, pool in enumerate(pools):
            trials = [choice, *(_replaced(choice, output, entry) for entry in pool)]
            choice = trials[int(coupled_scores(trials, judge, evidence).argmin())]
        if all(a is b for a, b in zip(before, choice, strict=True)):
            break
    return choice


def shrinking(choice: Choice, pools: Sequence[Sequence[Entry]], judge: Judge) -> list[Choice]:
    """Ever smaller models, each by the step down a pool that costs the coupled run least."""
    chain: list[Choice] = []
    while True:
        trials = []
        for output, pool in enumerate(pools):
            sizes = [
                len(e.equation) for e in pool if 0 < len(e.equation) < len(choice[output].equation)
            ]
            smaller = [e for e in pool if sizes and len(e.equation) == max(sizes)]
            trials += [_replaced(choice, output, entry) for entry in smaller]
        if not trials:
            return chain
        choice = trials[int(judge.log_errors([model_of(trial) for trial in trials]).argmin())]
        chain.append(choice)
