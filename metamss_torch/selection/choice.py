"""Choosing the one equation: each contender is held against the consensus of all."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..candidates.screening import NEAR
from ..fitting.free_run import readable_segments
from ..model.core.consensus import consensus
from ..model.core.definition import Definition
from ..model.running.hidden import with_hidden_estimated
from ..records import Records
from ..records.limits import MARGIN
from ..records.runs import thinned
from ..solvers.problem import MOST_ROWS
from .comparison import Comparison, Contender
from .tasks import CLOSE, ClassificationTask

_NEARER = 2  # a fold's model has seen less of the data, so it must be so many times nearer
_AGREEMENT = 0.01  # a squared distance, as a share of the variance
_STATES = 0.01  # a model with slow states must be nearer by this share of the held-out error
# A dense model needs so many times the weight: that of a held-out RMSE about a ninth lower, or of
# one half as large against a model that passes for the plant's own equation.
_CLEARLY, _PLAINLY = 2, 50
_STRETCHES = 32  # of time, that are put in another order


class _Charges(NamedTuple):
    """What counts against each contender, as shares of the outputs' variance; (contenders,)."""

    distance: np.ndarray  # of its run from the consensus, on the training inputs
    stretched: np.ndarray  # the same on inputs further out, where a model may run away
    overshoot: np.ndarray  # out of the outputs' range, on inputs that jump
    states: np.ndarray


def choose(comparison: Comparison) -> Contender:
    """The one equation of a comparison, by four rules. A later one overrides an earlier one.

    1. The sparse contender whose runs lie nearest to the consensus of all.
    2. The best sparse setting's model, if it has a distant lag that the first was not offered.
    3. A model that passes for the plant's own equation, if it is no larger than the larger of them.
    4. The best dense setting's model, if the folds clearly prefer that.
    """
    records, contenders = comparison.records, comparison.contending
    charges = _Charges(
        _distances(comparison, records),
        _distances(comparison, _stretched(records)),
        _overshoots(comparison),
        _charges_for_states(comparison),
    )
    nearest = _nearest(comparison, charges)
    outvoted = _outvoted(comparison, contenders[nearest])
    favourites = [*(i for i in outvoted if charges.overshoot[i] < _AGREEMENT), nearest]
    most_terms = max(len(contenders[i].terms) for i in favourites)
    exact = _likeliest_exact(comparison, charges, most_terms, charges.states[nearest])
    dense = [
        c
        for c, overshoot in zip(contenders, charges.overshoot, strict=True)
        # A hundred products under a ridge serve an ensemble, but extrapolate too wildly alone.
        if c.setting.dense not in ("", "ridge") and c.saw_all_data
        if overshoot < _AGREEMENT or all(term.linear for term in c.terms)
    ]
    if exact is None:
        return _dense_or(comparison, dense, contenders[favourites[0]], _CLEARLY)
    return _dense_or(comparison, dense, contenders[exact], _PLAINLY)


def _dense_or(
    comparison: Comparison, dense: list[Contender], favourite: Contender, ratio: float
) -> Contender:
    """The best ``dense`` contender if it weighs so many times more, and else the favourite."""

    def weight(contender: Contender) -> float:
        return comparison.weights[contender.number].mean()

    best = max(dense, key=weight, default=favourite)
    if comparison.horizon or not weight(best) > ratio * weight(favourite):
        return favourite
    held_out = comparison.held_out[favourite.number]
    if held_out.validation() is None:
        return favourite
    # Between errors as small as rounding, weights mean nothing.
    close = np.sqrt(CLOSE) * comparison.task.constant_error(comparison.records)
    return best if np.any(held_out.fitted_error > close) else favourite


def _nearest(comparison: Comparison, charges: _Charges) -> int:
    """The place of the contender with the least charges."""
    handicaps = [1 if contender.saw_all_data else _NEARER for contender in comparison.contending]
    runs = charges.distance + charges.stretched + charges.overshoot + 1e-300
    dense = [bool(contender.setting.dense) for contender in comparison.contending]
    return int(np.lexsort((runs * handicaps + charges.states, dense))[0])


def _likeliest_exact(
    comparison: Comparison, charges: _Charges, most_terms: int, most_for_states: float
) -> int | None:
    """The place of the best model by Schwarz's criterion, of those that leave only white noise.

    Held-out error is too blunt to tell the plant's own equation from a close imitation. The
    model must be one of all the data, and agree with the consensus.
    """
    rows = comparison.records.signals.shape[1]
    criteria = [
        (rows * contender.outcome.log_noise + _parameters(contender) * np.log(rows), i)
        for i, contender in enumerate(comparison.contending)
        if contender.outcome.log_noise is not None  # it passes for the plant's own equation
        and contender.saw_all_data
        and len(contender.terms) <= most_terms
        and charges.states[i] <= most_for_states
        and charges.distance[i] + charges.overshoot[i] < _AGREEMENT
    ]
    return min(criteria)[1] if criteria else None


def _charges_for_states(comparison: Comparison) -> np.ndarray:
    """How much nearer each contender must be for its states, shape (contenders,).

    It is a share of the held-out error, as far as a setting without states does as well. A state
    whose equation was searched for counts twice.
    """
    contenders, weights = comparison.contending, comparison.weights
    plain = comparison.task.constant_error(comparison.records).clip(min=1e-100)
    checked = (held_out for held_out in comparison.held_out.values() if held_out.validation())
    least = min([1.0, *(np.mean(np.square(held_out.fitted_error / plain)) for held_out in checked)])
    rival = max([0.0, *(weights[c.number].mean() for c in contenders if not c.setting.states)])
    return (
        _STATES * least * rival * np.array([bool(c.states) + c.outcome.grown for c in contenders])
    )


def _outvoted(comparison: Comparison, nearest: Contender) -> list[int]:
    """The place of the best setting's predictor, if it has a distant lag and leaves only noise.

    Most settings lack such a lag, so the consensus may too.
    """
    sparse = (c.number for c in comparison.contending if not c.setting.dense)
    best = max(sparse, key=lambda number: comparison.weights[number].mean(), default=None)
    return [
        i
        for i, contender in enumerate(comparison.contending)
        if contender.number == best
        and contender.saw_all_data
        and contender.outcome.plausible  # its residual looks like noise
        and not any(contender.outcome.refined)
        and any(lag > NEAR for _, lag in contender.variables - nearest.setting.variables)
    ]


def _parameters(contender: Contender) -> int:
    """A contender's number of terms, in which a product with a function counts twice.

    There are so many such products that one of them imitates any polynomial.
    """
    return len(contender.terms) + sum(term.degree > 1 for term in contender.terms if term.functions)


def _distances(comparison: Comparison, probe: Records) -> np.ndarray:
    """How far each contender's run is from the consensus; (contenders,)."""
    runs, _ = _runs(comparison, probe)
    weights = np.array(
        [comparison.weights[contender.number] for contender in comparison.contending]
    )
    return _mean_square(runs - np.nan_to_num(consensus(runs, weights)), comparison.records.measured)


def _overshoots(comparison: Comparison) -> np.ndarray:
    """How much further than most each contender leaves the outputs' range if inputs jump."""
    if isinstance(comparison.task, ClassificationTask):  # log-odds have no range
        return np.zeros(len(comparison.contending))
    runs, measured = _runs(comparison, _reordered(comparison.records))
    ends = (end(measured, axis=1, keepdims=True) for end in (np.nanmin, np.nanmax))
    beyond = _mean_square(runs - runs.clip(*ends), measured)
    # A plant that rings does overshoot, and then only the dense models that weigh most show it.
    weights = np.array([comparison.weights[c.number].mean() for c in comparison.contending])
    dense = [bool(contender.setting.dense) for contender in comparison.contending]
    usual = np.where(dense, consensus(beyond[:, None], weights[:, None]), np.median(beyond))
    return np.maximum(beyond - usual, 0)


def _runs(comparison: Comparison, probe: Records) -> tuple[np.ndarray, np.ndarray]:
    """Each contender's run, (contenders, outputs, rows); and the outputs less any baseline."""
    every = Definition.joined([*comparison.models.values()])
    seen, models = with_hidden_estimated(every, probe, 0).records, list(every.driven.members)
    segments = readable_segments(every.driven.equations, seen)
    if len(segments) == 0:
        return np.zeros((len(models), len(probe.outputs), 1)), seen.measured
    segments, horizon = thinned(segments, MOST_ROWS), comparison.horizon
    return comparison.task.runs(models, seen, segments, horizon), seen.measured


def _mean_square(gaps: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """Each contender's mean squared gap, as a share of the outputs' variance; (contenders,)."""
    squares = np.square(np.nan_to_num(gaps, nan=1e100)).mean(axis=2)
    return np.mean(squares / np.nanvar(measured, axis=1).clip(min=1e-100), axis=1)


def _stretched(records: Records) -> Records:
    """The records with each signal further from its mean. One that was positive stays so."""
    signals, levels = records.signals, records.levels()[:, None]
    floors = np.where((signals < 0).any(axis=1, keepdims=True), -np.inf, signals / 2)
    return replace(records, signals=np.maximum(levels + (1 + MARGIN) * (signals - levels), floors))


def _reordered(records: Records) -> Records:
    """The records with stretches of time in another order, so that smooth inputs jump."""
    first, *others = np.array_split(np.arange(records.signals.shape[1]), _STRETCHES)
    order = np.random.default_rng(0).permutation(len(others))
    samples = np.concatenate([first, *(others[i] for i in order)])
    return replace(records, signals=records.signals.take(samples, 1))
