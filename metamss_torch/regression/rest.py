"""Step tests, which begin with the plant at rest.

A fitted start may be any state, and so can pass for a different resting level. If the data allow
it, it is far better to know that the plant had settled.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import special

from ..engine.refinement import EXACT, TO_CONVERGENCE
from ..equations.fixed import WHOLE
from ..search.candidates import Candidates
from .problem import Problem, Trial
from .refiner import Refiner
from .stepwise import reselected

_STEADY = 4  # samples for which the inputs must begin constant, if the lags are as long


def from_rest(
    refiner: Refiner, trial: Trial, predictor: Trial, candidates: Mapping[int, Candidates]
) -> Trial:
    """The best model of a plant that had settled, or the trial if a likelihood ratio rejects that.

    The trial is refined on whole records, and its residual is white.
    """
    problem = refiner.problem
    if (quiet := _with_quiet_past(problem)) is None:
        return trial
    refiner = replace(refiner, problem=quiet)
    starts = refiner.refined([trial._replace(starts=None), predictor], WHOLE, TO_CONVERGENCE)
    rested = reselected(refiner, starts, candidates)
    after, before = (np.maximum(own.error, EXACT) for own in (rested, trial))
    ratios = after * quiet.spread * quiet.rows / (before * problem.spread * problem.rows)
    states = len(problem.segments) * max(problem.depth, 1)
    critical = special.chdtri(states, candidates[trial.setting].error_rate)
    if not problem.rows * np.log(ratios).sum() < critical:
        return trial
    return replace(refiner, problem=problem).started(rested._replace(starts=None))


def _with_quiet_past(problem: Problem) -> Problem | None:
    """Before each segment, as many samples again with its first inputs and no measured output."""
    records, depth, outputs = problem.records, problem.depth, len(problem.records.outputs)
    if records.weight is not None or records.bridged is not None:
        return None
    parts = []
    for start, stop in problem.segments:
        own = records.signals[:, start - depth : stop]
        if not (own[outputs:, : min(depth, _STEADY) + 1] == own[outputs:, :1]).all():
            return None
        parts.append(np.pad(own, ((0, 0), (stop - start, 0)), "edge"))
        parts[-1][:outputs, depth : depth + stop - start] = np.nan
    lengths = np.array([part.shape[1] for part in parts])
    segments = np.column_stack([lengths.cumsum() - lengths + depth, lengths.cumsum()])
    longer = replace(records, signals=np.hstack(parts), lengths=lengths)
    return replace(problem, records=longer, segments=segments)
