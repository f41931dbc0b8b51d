"""The one equation: the member of a comparison that is held against the consensus of all."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..equations.free_run import own_segments
from ..model.consensus import consensus
from ..records import Records
from ..records.limits import MARGIN
from ..records.records import thinned
from ..regression.simulator import MOST_ROWS
from .comparison import Comparison, Member

_NEARER = 2  # a fold's model has seen less of the data, so it must be so many times nearer
_AGREEMENT, _WILD = 0.01, 0.25  # squared distances, as shares of the variance
_STRETCHES = 32  # of time, that are put in another order


def choose(comparison: Comparison) -> Member:
    """The member whose runs lie nearest to the consensus, or an exact model.

    The runs are on the training inputs; on those further out, where a model may run away; and on
    inputs that jump, where only a wild answer counts against it. Held-out blocks may have no such
    jumps, so every member has the same say there.

    Held-out error is too blunt to tell the plant's own equation from a close imitation. So the
    likeliest model that passes for that is taken, if it is no larger and agrees with the consensus.
    """
    records, members = comparison.records, comparison.members
    weights = np.array([comparison.weights[member.number] for member in members])
    near, far = (_distances(comparison, probe, weights) for probe in (records, _stretched(records)))
    wild = np.maximum(_distances(comparison, _reordered(records), np.ones_like(weights)) - _WILD, 0)
    handicaps = [_NEARER if member.fold.number else 1 for member in members]
    nearest = int(np.argmin((near + far + wild + 1e-300) * handicaps))
    rows = records.signals.shape[1]
    exact = [
        (rows * member.outcome.log_noise + _parameters(member) * np.log(rows), i)
        for i, member in enumerate(members)
        if member.outcome.log_noise is not None
        and member.fold.number == 0
        and member.size <= members[nearest].size
        and near[i] + wild[i] < _AGREEMENT
    ]
    return members[min(exact)[1] if exact else nearest]


def _parameters(member: Member) -> int:
    """Its terms. A function in a product counts again: of so many, one imitates any polynomial."""
    terms = [term for equation in member.outcome.models[0] for term in equation.terms]
    return len(terms) + sum(term.degree > 1 for term in terms if term.functions)


def _distances(comparison: Comparison, probe: Records, weights: np.ndarray) -> np.ndarray:
    """Each member's mean squared distance from the consensus, over the variance; (members,)."""
    records, members = comparison.records, comparison.members
    models = [comparison.defined(member, records) for member in members]
    segments = own_segments([equation for model in models for equation in model.equations], probe)
    if len(segments) == 0:
        return np.zeros(len(models))
    segments, horizon = thinned(segments, MOST_ROWS), comparison.held_out[0].horizon
    runs = np.array([comparison.task.run(model, probe, segments, horizon) for model in models])
    middle = consensus(runs, weights)
    gaps = np.square(np.nan_to_num(runs - np.nan_to_num(middle), nan=1e100)).mean(axis=2)
    return np.mean(gaps / np.nanvar(records.measured, axis=1).clip(min=1e-100), axis=1)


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
