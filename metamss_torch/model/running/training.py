"""From a search's equations to a model with states or a baseline, on its training records."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...fitting.compliance import with_grown, with_states_as_outputs
from ...fitting.evidence import independent_share
from ...fitting.levels import best_gain, each_record, surprises
from ...fitting.states import covariance_of, with_states
from ...records import Records, rows_of
from ...records.limits import Limits
from ...records.runs import latest
from ...records.sparse import as_measured
from ...solvers.constraints import Constraints
from ...solvers.population import Model
from ...terms import Applied
from ...terms.state import States, states_in
from ..core.definition import Baseline, Definition, Prior
from .gaps import measured_run
from .hidden import in_hindsight


def regression_definition(
    model: Model,
    states: States,
    baseline: str | None,
    records: Records,
    flat: bool,
    limits: Limits,
    seen: Records | None = None,
) -> Definition:
    """A model of measured outputs, with the limits and the start that these records give it."""
    states = states_in(model, states)

    def define(seen: Records) -> Definition:
        offered = limits.renewed(seen)
        result = Definition.fitted(model, seen, flat, offered)
        # A state whose equation was searched for could run away by itself.
        held = {n for state in states if state.grown for n in (state.name, state.input)}
        ranges = {name: pair for name, pair in offered.ranges.items() if name in held}
        ranges.update(result.limits.ranges)
        result = replace(result, limits=Limits(ranges, offered.automatic)) if held else result
        return with_room_to_rest(result, seen, states)

    return define_with_hidden(define, records, states, baseline, seen)


def with_room_to_rest(model: Definition, seen: Records, states: States) -> Definition:
    """The model with its automatic limits widened to include every known steady state."""
    seen = with_states_as_outputs(seen, states)
    if not (model.limits.automatic and (constraints := Constraints.of(seen))):
        return model
    rests = constraints.rests(with_grown(model.equations, states), seen.names).outputs[0]
    points = np.hstack([rests, constraints.points[:, rests.shape[1] :]])[
        :, constraints.sources[:-1]
    ]
    return replace(model, limits=model.limits.widened(dict(zip(seen.names, points.T, strict=True))))


def define_with_hidden(
    define: Callable[[Records], Definition],
    records: Records,
    states: States,
    baseline: str | None,
    seen: Records | None = None,
) -> Definition:
    """Build a model with ``define``, on records with the states as inputs, and add its start.

    Its start and its levels depend on its error, and that on them, so both are estimated twice.
    ``seen`` may be an earlier model's view of the records to begin from.
    """
    seen = seen or with_states(records, states)
    model = define(seen)
    if not (states or baseline):
        return model
    model = _with_prior(model, seen, records, states, baseline)
    seen = as_trained(_loosened(model), records)
    return _with_prior(define(seen), seen, records, states, baseline)


def _loosened(model: Definition) -> Definition:
    """The model with its prior's errors uncorrelated, and no limits on its low-pass states.

    A poor first start is itself a lasting error, and sets limits. Neither may excuse it.
    """
    if not model.prior:
        return model
    prior = model.prior._replace(persistence=np.ones(len(model.outputs)))
    free = {state.name for state in model.states if not state.grown}
    ranges = {name: pair for name, pair in model.limits.ranges.items() if name not in free}
    return replace(model, prior=prior, limits=replace(model.limits, ranges=ranges))


def _with_prior(
    driven: Definition, seen: Records, records: Records, states: States, kind: str | None
) -> Definition:
    levels = {
        **driven.levels,
        **{state.name: driven.levels[state.input] for state in states if not state.grown},
    }
    model = replace(driven, inputs=records.inputs, states=states, levels=levels)
    if model.classes is not None:  # labels give no start, so that is the default state
        return model
    covariance, outputs = covariance_of(seen, model.prior_signals), len(model.outputs)
    errors, baseline = as_measured(records) - measured_run(driven, seen)[0], None
    if kind:
        gains = [best_gain(error, records) if kind == "drift" else 0.0 for error in errors]
        resting = [np.nanmean(error) if np.isfinite(error).any() else 0.0 for error in errors]
        baseline = Baseline(kind, tuple(gains), tuple(map(float, resting)))
        for error, gain in zip(errors, gains, strict=True):
            error[:] = np.hstack([surprises(part, gain) for part in each_record(error, records)])
    known, spread = np.isfinite(errors), np.sqrt(covariance.diagonal()[:outputs])
    sizes = np.sqrt(np.nansum(errors**2, axis=1) / known.sum(axis=1).clip(min=1))
    sizes = np.where(known.any(axis=1), sizes, spread).clip(min=1e-6 * spread + 1e-150)
    persistence = 1 / np.array([*map(independent_share, errors, known)])
    return replace(model, prior=Prior(covariance, sizes, persistence), baseline=baseline)


def as_trained(model: Definition, records: Records) -> Records:
    """The records as `Definition.driven` is fitted to them, each start fitted to a whole record.

    An output is less the level of the sample before, so its error is all that was new in it.
    """
    if not model.hidden:
        return records
    seen, level, _ = in_hindsight(model, records)
    if not model.baseline:
        return seen
    begun = np.roll(latest(~np.isnan(records.measured), records.age), 1, axis=1) < records.age
    earlier = np.where(begun, np.roll(level, 1, axis=1), level)
    seen.measured[:] += level - earlier
    return replace(seen, level=earlier, level_gains=model.baseline.gains)


def training_errors(model: Definition, records: Records) -> np.ndarray:
    """A free run's errors, (outputs, samples): infinite once it diverges, NaN where unknown."""
    seen = as_trained(model, records)
    run, segments = measured_run(model.driven, seen)
    run[:, rows_of(segments)] = np.nan_to_num(run[:, rows_of(segments)], nan=np.inf, posinf=np.inf)
    return as_measured(seen) - run


def at_its_resting_level(model: Definition) -> Definition:
    """An equivalent model with the baseline's resting level moved into the equations.

    Each of an ensemble's members then gives the outputs beside the same level.
    """
    if not model.baseline or (model.knowledge and model.knowledge.bounds):  # they would not hold
        return model
    shift = dict(zip(model.outputs, model.baseline.resting, strict=True))

    def moved(factor: Applied) -> Applied:
        offset = 0.0 if factor.difference else shift.get(factor.name, 0.0)
        return factor._replace(shift=factor.shift + offset)

    pairs = zip(model.equations, model.outputs, strict=True)
    ranges = {
        name: (low + shift.get(name, 0.0), high + shift.get(name, 0.0))
        for name, (low, high) in model.limits.ranges.items()
    }
    return replace(
        model,
        equations=tuple(e.with_functions(moved).uncentred(shift, y).sorted() for e, y in pairs),
        levels={name: level + shift.get(name, 0.0) for name, level in model.levels.items()},
        limits=replace(model.limits, ranges=ranges),
        baseline=model.baseline._replace(resting=(0.0,) * len(shift)),
    )
