"""Step tests, which begin with the plant at rest.

A fitted start may be any state, and so can pass for a different resting level. If the data allow
it, it is far better to know that the plant had settled.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from ..candidates.table import Candidates
from ..solvers.pool import Proposals
from ..solvers.population import Model
from ..solvers.problem import Problem
from ..solvers.ragged import joined, replaced, taken
from ..solvers.refinement import EXACT, TO_CONVERGENCE
from ..solvers.refiner import Problems, Refiner
from ..solvers.stepwise import stepwise

_STEADY = 4  # samples for which the inputs must begin constant, if the lags are as long


def from_rest(
    refiner: Refiner,
    white: Proposals,
    predictors: Sequence[Model],
    candidates: Sequence[Candidates],
) -> Proposals:
    """Each search's best model of a plant that had settled, unless a likelihood ratio rejects that.

    The proposals, of some searches, are refined on whole records and leave white noise.
    """
    each, searches = refiner.problems.each, white.search.tolist()
    quiet = {row: past for row in searches if (past := _with_quiet_past(each[row]))}
    if not quiet:
        return white
    longer = Problems([quiet.get(row, own) for row, own in enumerate(each)], white.coef.device)
    resting = replace(refiner, problems=longer)
    places = white.search.new_tensor([*map(searches.index, quiet)])
    given = taken(white, places)
    both = joined(
        [resting.restarted(given), resting.proposals([predictors[row] for row in quiet], [*quiet])]
    )
    origins = resting.ranked(resting.refined(both, TO_CONVERGENCE), 1)
    rested = resting.refined(resting.ranked(stepwise(resting, origins)[0], 1), TO_CONVERGENCE)
    after, before = (
        (p.error.clamp(min=EXACT) * (r.shooting.rows[:, None] * r.shooting.spread)[p.search])[:, 0]
        for p, r in ((rested, resting), (given, refiner))
    )
    freedom = [len(each[row].segments) * max(each[row].depth, 1) for row in quiet]
    critical = after.new_tensor(
        special.chdtri(freedom, [candidates[row].error_rate for row in quiet])
    )
    fits = refiner.shooting.rows[given.search] * (after / before).log() < critical
    rested = refiner.restarted(rested)._replace(
        error=(after / before)[:, None] * given.error.clamp(min=EXACT)
    )
    return replaced(white, places[fits], taken(rested, fits))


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
