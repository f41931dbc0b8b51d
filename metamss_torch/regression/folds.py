"""Least squares without each held-out block."""

from __future__ import annotations

from collections.abc import Sequence

from ..engine.qr import fits_without_each
from ..records import Records, rows_of
from .problem import Problem, Trial


def with_least_squares_folds(
    problem: Problem, trials: Sequence[Trial], records: Records | None = None
) -> list[Trial]:
    """The trials, with folds for the unrefined ones. ``records`` holds any noise that they read."""
    lacking = [i for i, trial in enumerate(trials) if not (trial.folds or any(trial.refined))]
    result, rows = list(trials), rows_of(problem.segments)
    if lacking and len(problem.blocks):
        equations = [trials[i].model[0] for i in lacking]
        blocks = [rows[start:stop] for start, stop in problem.blocks]
        fits = fits_without_each(equations, records or problem.records, blocks, problem.device)
        for i, own in zip(lacking, fits, strict=True):
            result[i] = trials[i]._replace(folds=(own[:, : trials[i].size],))
    return result
