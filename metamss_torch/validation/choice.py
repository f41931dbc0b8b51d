"""Choosing the one equation: each contender is held against the consensus of all."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..fitting.free_run import readable_segments
from ..model.core.consensus import consensus
from ..model.core.definition import Definition
from ..model.running.hidden import with_hidden_estimated
from ..records import Records
from ..records.limits import MARGIN
from ..records.runs import thinned
from ..regression.simulator import MOST_ROWS
from ..tuning.screening import NEAR
from .comparison import Comparison, Contender
from .tasks import ClassificationTask

_NEARER = 2  # a fold's model has seen less of the data, so it must be so many times nearer
_AGREEMENT = 0.01  # a squared distance, as a share of the variance
_STATES = 0.01  # a model with slow states must be nearer by this share of the held-out error
_STRETCHES = 32  # of time, that are put in another order


def choose(comparison: Comparison) -> Contender:
    """The contender whose runs lie nearest to the consensus, or an exact model.

    The runs are on the training inputs, and on those further out, where a model may run away. It
    also counts against a contender if inputs that jump drive it out of range.

    Held-out error is too blunt to tell the plant's own equation from a close imitation. So the
    likeliest model that passes for that is taken, if it is no larger and agrees with the consensus.
    """
    records, contenders = comparison.records, comparison.contenders
    near, far = (_distances(comparison, probe) for probe in (records, _stretched(records)))
    wild = _overshoots(comparison)
    handicaps = [_NEARER if contender.fold.number else 1 for contender in contenders]
    slow = _charges_for_states(comparison)
    nearest = int(np.argmin((near + far + wild + 1e-300) * handicaps + slow))
    clear = [i for i in _outvoted(comparison, contenders[nearest]) if wild[i] < _AGREEMENT]
    favourites = [contenders[i] for i in (*clear, nearest)]
    rows = records.signals.shape[1]
    exact = [
        (rows * contender.outcome.log_noise + _parameters(contender) * np.log(rows), i)
        for i, contender in enumerate(contenders)
        if contender.outcome.log_noise is not None
        and contender.fold.number == 0
        and len(contender.terms) <= max(len(favourite.terms) for favourite in favourites)
        and slow[i] <= slow[nearest]
        and near[i] + wild[i] < _AGREEMENT
    ]
    return contenders[min(exact)[1]] if exact else favourites[0]


def _charges_for_states(comparison: Comparison) -> np.ndarray:
    """How much nearer each contender must be for its states, shape (contenders,).

    It is a share of the held-out error, as far as a setting without states does as well. A state
    whose equation was searched for counts twice.
    """
    contenders, weights = comparison.contenders, comparison.weights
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
    best = max(comparison.weights, key=lambda number: comparison.weights[number].mean())
    return [
        i
        for i, contender in enumerate(comparison.contenders)
        if (contender.number, contender.fold.number) == (best, 0)
        and contender.outcome.plausible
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
        [comparison.weights[contender.number] for contender in comparison.contenders]
    )
    return _mean_square(runs - np.nan_to_num(consensus(runs, weights)), comparison.records.measured)


def _overshoots(comparison: Comparison) -> np.ndarray:
    """How much further than most each contender leaves the outputs' range if inputs jump."""
    if isinstance(comparison.task, ClassificationTask):  # log-odds have no range
        return np.zeros(len(comparison.contenders))
    runs, measured = _runs(comparison, _reordered(comparison.records))
    ends = (end(measured, axis=1, keepdims=True) for end in (np.nanmin, np.nanmax))
    beyond = _mean_square(runs - runs.clip(*ends), measured)
    return np.maximum(beyond - np.median(beyond), 0)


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
