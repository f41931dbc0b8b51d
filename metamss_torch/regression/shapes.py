"""Tuning the scales and knots in each search's model, by the error that it was fitted to."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..candidates.table import Candidates
from ..fitting.shape_fitting import Fit, ShapeTuner
from ..search.context import Context
from ..solvers.pool import Proposals
from ..solvers.ragged import replaced, taken
from ..solvers.refinement import EXACT, TO_CONVERGENCE
from ..solvers.refiner import Refiner
from ..terms import Equation
from ..terms.offer import tunable


def _has_shapes(equation: Equation) -> bool:
    return any(tunable(factor) for term in equation.terms for factor in term.functions)


def with_shapes_tuned(
    refiner: Refiner, best: Proposals, candidates: Sequence[Candidates], as_written: bool = False
) -> tuple[Refiner, Proposals]:
    """Each search's refined proposal after tuning, with fewer numbers where the data allow.

    One that passes for the plant's own equation also takes scales ``as_written`` by a person. With
    them comes the refiner, whose pool now holds the tuned terms.
    """
    if not refiner.pool.table.functions.numel() or refiner.stop():
        return refiner, best
    parts = (part.cpu().numpy() for part in (best.search, best.error[:, 0] + EXACT, best.starts))
    each = enumerate(zip(refiner.pool.models(best), *parts, strict=True))
    every = {i: Fit(int(search), equation, *rest) for i, ((equation,), search, *rest) in each}
    if not (
        some := {i: f for i, f in every.items() if _has_shapes(f.equation) and f.error < np.inf}
    ):
        return refiner, best
    places, rows = best.search.new_tensor([*some]), [fit.search for fit in some.values()]
    evidence = refiner.evidence(taken(best, places))[:, 0].tolist()
    rules = {
        row: candidates[row].request.rules(evidence[row], candidates[row].spreads) for row in rows
    }
    tuner = ShapeTuner(refiner.shooting, rules, refiner.stop, refiner.trust)
    fits = tuner.simplified(tuner.tuned([*some.values()]))
    fits = tuner.as_written(fits) if as_written else fits
    models = [(tuner.rounded(fit),) for fit in fits]
    refiner = replace(refiner, pool=refiner.pool.holding(models, rows))
    starts = best.starts.new_tensor(np.array([fit.starts for fit in fits]))
    tuned = refiner.proposals(models, rows)._replace(starts=starts)
    return refiner, replaced(best, places, refiner.refined(tuned, TO_CONVERGENCE))


def predictors_as_written(
    equations: dict[int, Equation], candidates: Sequence[Candidates], context: Context
) -> dict[int, Equation]:
    """Tune the least squares equations of the searches at some rows, and round their scales."""
    if not (rows := [row for row, equation in equations.items() if _has_shapes(equation)]):
        return equations
    each = [candidates[row] for row in rows]
    problems = [(own.records, own.segments, own.dictionary.max_lag) for own in each]
    rules = [own.request.rules(own.evidence, own.spreads) for own in each]
    tuner = ShapeTuner.by_one_step(problems, rules, context.device, context.pause)
    fits = tuner.tuned(tuner.fitted([Fit(i, equations[row]) for i, row in enumerate(rows)]))
    # Terms that only made up for a scale that was slightly off go once it is exact.
    for _ in range(2):
        fits = tuner.pruned(fits, lambda search, term: each[search].cost_of([term]))
        fits = tuner.as_written(tuner.simplified(fits))
    terms = (sorted(tuner.rounded(fit).terms) for fit in fits)
    refits = (own.fits([group])[0] for own, group in zip(each, terms, strict=True))
    return equations | dict(zip(rows, refits, strict=True))
