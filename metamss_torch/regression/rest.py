"""Step tests, which begin with the plant at rest.

A fitted start may be any state, and so can pass for a different resting level. If the data allow
it, it is far better to know that the plant had settled.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from ..engine.refinement import EXACT, TO_CONVERGENCE
from ..fitting.coefficients import WHOLE
from ..search.candidates import Candidates
from .problem import Problem, Proposal
from .ranking import best_first
from .refiner import Refiner
from .stepwise import stepwise

_STEADY = 4  # samples for which the inputs must begin constant, if the lags are as long


def from_rest(
    refiner: Refiner, proposal: Proposal, predictor: Proposal, candidates: Candidates
) -> Proposal:
    """The best model of a plant that had settled, unless a likelihood ratio rejects that.

    The proposal is refined on whole records, and its residual is white.
    """
    problem = refiner.problem
    if (quiet := _with_quiet_past(problem)) is None:
        return proposal
    refiner = replace(refiner, problem=quiet)
    origins = refiner.refined([proposal._replace(starts=None), predictor], WHOLE, TO_CONVERGENCE)
    rested = best_first(quiet, stepwise(refiner, best_first(quiet, origins)[0], candidates))[0]
    rested = refiner.converged(rested, WHOLE)
    after, before = (np.maximum(p.error, EXACT) for p in (rested, proposal))
    ratios = after * quiet.variance * quiet.rows / (before * problem.variance * problem.rows)
    critical = special.chdtri(len(problem.segments) * max(problem.depth, 1), candidates.error_rate)
    if not problem.rows * np.log(ratios).sum() < critical:
        return proposal
    return rested._replace(starts=None, error=ratios * before)


def _with_quiet_past(problem: Problem) -> Problem | None:
    """The problem with each segment doubled by a past of its first inputs and no outputs."""
    records, depth, outputs = problem.records, problem.depth, len(problem.records.outputs)
    if records.weight is not None or records.estimated:
        return None
    parts = []
    for start, stop in problem.segments:
        part = records.signals[:, start - depth : stop]
        if not (part[outputs:, : min(depth, _STEADY) + 1] == part[outputs:, :1]).all():
            return None
        parts.append(np.pad(part, ((0, 0), (stop - start, 0)), "edge"))
        parts[-1][:outputs, depth : depth + stop - start] = np.nan
    lengths = np.array([part.shape[1] for part in parts])
    segments = np.column_stack([lengths.cumsum() - lengths + depth, lengths.cumsum()])
    longer = replace(records, signals=np.hstack(parts), lengths=lengths)
    return replace(problem, records=longer, segments=segments)
