"""Warning that the data contradict what the user knows. The model keeps to the knowledge."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from ..alerts import warn
from ..fitting.breaches import CLEARLY, breaches
from ..fitting.compliance import with_grown, with_states_as_outputs
from ..fitting.free_run import readable_segments
from ..fitting.states import with_states
from ..model.core.definition import Definition
from ..model.running.training import as_trained
from ..records import Records
from ..records.runs import thinned
from ..search.context import Context
from ..search.outcome import Search
from ..search.request import Request
from ..selection.population import search_one
from ..selection.tasks import CLOSE, RegressionTask
from ..solvers.constraints import Constraints, PopulationAtRest
from ..solvers.problem import MOST_ROWS, Problem
from ..solvers.refinement import refined
from ..solvers.refiner import evidence_of
from ..solvers.shooting import Shooting

_FREE = 1000  # the number of the setting that is searched without the knowledge
_EVIDENT = 30.0  # in the deviance, after Schwarz's charge for more terms
_SLOWER = 10  # times the slowest time constant without the knowledge
_MISSED = 3.0  # times the RMSE on the samples


def warn_of_conflicts(
    model: Definition,
    task: RegressionTask,
    records: Records,
    requests: Sequence[Request],
    context: Context,
) -> bool:
    """Name what a search without the knowledge contradicts, if it fits the samples far better.

    Returns whether there was a warning, which then explains any other sign of a poor fit.
    """
    if (knowledge := records.knowledge) is None:
        return False
    plain = records.knowing(None)
    rmse = _fit(model, plain)[0]
    missed = _missed_points(model, records, _MISSED * rmse)
    found, better, how = dict[str, str](), "", ""
    if not context.stop():
        outcome = search_one(task, Search(plain, requests), context, _FREE)
        free = task.defined(outcome.models[0], plain, outcome.states)
        least, evidence = _fit(free, plain)
        charge = np.log(len(records.age)) * (len(free.terms) - len(model.terms))
        gains = 2 * np.log(rmse / least)
        worse = (rmse > CLEARLY * least).any() and gains @ evidence > _EVIDENT + max(charge, 0)
        # Any gain is within reach of a mode that is too slow for the samples to show.
        slow, usual = _time_constant(model, records), _time_constant(free, records)
        hidden = slow > max(len(records.age) / 2, _SLOWER * usual)
        # Where no free run follows the plant, the errors say nothing.
        if worse or hidden or (outcome.drifts and knowledge.settles):
            seen = with_states(records, free.states)
            found = breaches(free.equations, seen, free.states, clearly=True)
            if rows := _missed_points(free, records, _MISSED * least):
                found[f"steady at rows {rows}"] = "other outputs there"
            better = f", and an RMSE of {_listed(least)} against {_listed(rmse)}" * bool(worse)
            how = f", but only through a time constant of {slow:.0f} samples" * bool(hidden)
    if found:
        warn(
            f"The data contradict {' and '.join(found)}: a model without that knowledge has "
            f"{' and '.join(found.values())}{better}. The result keeps to what you gave{how}."
        )
    elif missed:
        warn(
            f"The model misses steady at rows {missed} by over {_MISSED:g} times its RMSE. Those "
            "points disagree with the samples or with each other, or need a higher degree."
        )
    return bool(found or missed)


def _listed(values: np.ndarray) -> str:
    return ", ".join(f"{value:.3g}" for value in values)


def _fit(model: Definition, records: Records) -> tuple[np.ndarray, np.ndarray]:
    """Each output's free-run RMSE, and the evidence behind it.

    The starts are fitted, or a model that forgets a noisy one would seem far better.
    """
    seen, limits = as_trained(model, records), replace(model.limits, automatic=False)
    segments = thinned(readable_segments(model.equations, seen), MOST_ROWS)
    problem = Problem(seen, segments, model.max_lag, limits)
    process = tuple(equation.without(records.noise) for equation in model.equations)
    batch = (shooting := Shooting.of([problem])).batch([process])
    batch, errors = refined(
        shooting, batch._replace(free=batch.free & False), torch.ones_like(shooting.spread)
    )
    rmse = np.sqrt((errors[0].numpy().clip(max=1e100) + CLOSE) * problem.variance)
    return rmse, evidence_of(shooting, batch)[0].numpy()


def _rests(model: Definition, records: Records) -> PopulationAtRest:
    """The model at each of the operating points that the records know of."""
    seen = with_states_as_outputs(with_states(records, model.states), model.states)
    constraints = Constraints.of(seen)
    assert constraints is not None
    return constraints.rests(with_grown(model.equations, model.states), seen.names)


def _time_constant(model: Definition, records: Records) -> float:
    """The model's longest time constant at any known operating point, in samples."""
    radius = _rests(model, records).radius.max(initial=1e-3)
    return -1 / np.log(radius) if radius < 1 else np.inf


def _missed_points(model: Definition, records: Records, allowed: np.ndarray) -> list[int]:
    """The first few steady points whose outputs the model misses by more than ``allowed``."""
    if not (records.knowledge and (steady := records.knowledge.steady)):
        return []
    wanted = np.array([steady[y] for y in model.outputs]).T
    (rests,) = _rests(model, records).outputs
    gaps = np.abs(np.nan_to_num(rests[-len(wanted) :, : len(allowed)], nan=np.inf) - wanted)
    # A hundredth of the output's spread is no miss, however exact the samples are.
    allowed = np.maximum(allowed, 0.01 * np.nanstd(records.measured, axis=1))
    return np.flatnonzero((gaps > allowed).any(axis=1))[:10].tolist()
