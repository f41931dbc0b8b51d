"""Several settings: each is searched in every fold, and weighed by its held-out error."""

from __future__ import annotations

import statistics
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..engine.population import Model
from ..equations.free_run import own_segments
from ..model.calibration import bands_of
from ..model.consensus import consensus
from ..model.definition import Definition
from ..model.intervals import Bands
from ..records import Records
from ..records.limits import MARGIN
from ..records.records import thinned
from ..regression.simulator import MOST_ROWS
from ..search.method import Method
from ..search.outcome import Outcome
from ..tuning.settings import Plan, Setting
from .folds import Fold, HeldOut, folds_of
from .tasks import Task

_NEGLIGIBLE = 0.02  # of the greatest weight
_NEARER = 2  # a fold's model has seen less of the data, so it must be so many times nearer
_AGREEMENT, _WILD = 0.01, 0.25  # squared distances, as shares of the variance
_STRETCHES = 32  # of time, that are put in another order


class Member(NamedTuple):
    """What one search found."""

    number: int  # of its setting
    fold: Fold
    setting: Setting  # as that fold's screening drew it up
    outcome: Outcome

    @property
    def size(self) -> int:
        """The number of terms in its winner."""
        return sum(map(len, self.outcome.models[0]))


@dataclass(frozen=True, eq=False)
class Comparison:
    """The searches of all the settings, and what held-out data say of each."""

    task: Task
    records: Records
    plan: Plan  # of all the records
    members: list[Member]
    held_out: dict[int, HeldOut]  # by the setting's number

    def weights(self) -> dict[int, np.ndarray]:
        """Each setting's weight for each output, (outputs,), where the best has 1.

        Blocks count by their logarithms, so that one hard block does not decide alone.
        """
        scores = {}
        for number, held_out in self.held_out.items():
            logs = np.ma.masked_invalid(np.log(held_out.losses.clip(1e-300, 1e300)))
            scores[number] = logs.mean(axis=0).filled(np.log(1e300))
        best, outputs = np.min(np.broadcast_arrays(*scores.values()), axis=0), self.records.outputs
        return {
            number: np.exp(self.task.sharpness * (best - score)).clip(min=1e-12)
            * np.ones(len(outputs))
            for number, score in scores.items()
        }

    def ensemble(self) -> tuple[list[Member], np.ndarray]:
        """The members that count, and their weights, shape (members, outputs)."""
        weights = self.weights()
        members = [m for m in self.members if weights[m.number].max() > _NEGLIGIBLE]
        return members, np.array([weights[member.number] for member in members])

    def defined(self, member: Member, records: Records) -> Definition:
        """A member's winner without its noise terms, which play no part in a free run."""
        model: Model = tuple(e.without(records.noise) for e in member.outcome.models[0])
        return self.task.defined(model, records)

    def chosen(self) -> Member:
        """The member that is returned as the one equation.

        It is the one whose runs lie nearest to the consensus: on the training inputs, and further
        out, where a model may run away. But held-out error is too blunt to tell the plant's own
        equation from a close imitation. So a model that passes for that takes its place, if it has
        no more terms, is likelier, and agrees with the consensus on the training inputs.
        """
        weights, members = self.weights(), self.members
        probes = self.records, _stretched(self.records), _reordered(self.records)
        near, far, jolted = map(self._distances, probes)
        jolted = np.maximum(jolted - _WILD, 0)
        handicaps = [
            np.inf if weights[m.number].max() <= _NEGLIGIBLE else _NEARER if m.fold.number else 1
            for m in members
        ]
        nearest = members[int(((near + far + jolted + 1e-300) * handicaps).argmin())]
        rows = self.records.signals.shape[1]
        exact = [
            (rows * m.outcome.log_noise + m.size * np.log(rows), i)
            for i, m in enumerate(members)
            if m.outcome.log_noise is not None
            and m.fold.number == 0
            and m.size <= nearest.size
            and near[i] + jolted[i] < _AGREEMENT
        ]
        return members[min(exact)[1]] if exact else nearest

    def _distances(self, records: Records) -> np.ndarray:
        """Each member's mean squared distance from the consensus, over the variance; (members,)."""
        models = [self.defined(member, self.records) for member in self.members]
        segments = own_segments([e for model in models for e in model.equations], records)
        if len(segments) == 0:
            return np.zeros(len(models))
        segments, horizon = thinned(segments, MOST_ROWS), self.held_out[0].horizon
        runs = np.array([self.task.run(model, records, segments, horizon) for model in models])
        weights = self.weights()
        middle = consensus(runs, np.array([weights[member.number] for member in self.members]))
        gaps = np.square(np.nan_to_num(runs - np.nan_to_num(middle), nan=1e100)).mean(axis=2)
        return np.mean(gaps / np.nanvar(self.records.measured, axis=1).clip(min=1e-100), axis=1)

    def bands(self) -> Bands | None:
        """The ensemble's intervals, from the consensus of each fold's members on its block."""
        members, weights = self.ensemble()
        folds = []
        for fold in dict.fromkeys(member.fold for member in members if member.fold.number):
            places = [i for i, member in enumerate(members) if member.fold is fold]
            models = [self.defined(members[i], fold.records) for i in places]
            folds.append((fold.span, Definition.joined(models, weights[places])))
        return bands_of(folds, self.records)


def compare(
    task: Task,
    records: Records,
    plan: Plan,
    planned: Callable[[Records], Plan],
    count: int,
    method: Method,
) -> Comparison:
    """Search every setting on all the records, and without each of ``count`` blocks.

    The ``plan`` is that of all the records, and each fold has its own ``planned``. No search
    reads another's result. A fit that must stop ends with the setting that it is at.
    """
    progress = method.runner.progress
    whole = Fold(0, (0, 0), records)
    plans = {whole: plan} | {
        f: planned(f.records) for f in folds_of(records, np.array([(-1, 1)]), count)
    }
    members: list[Member] = []
    for place, number in enumerate(plan.distinct):
        if members and method.runner.stop():
            break
        progress.stage = f"setting {place + 1} of {len(plan.distinct)}"
        for fold, own in plans.items():
            if outcome := fold.search(task, own.requests(number), method, number):
                members.append(Member(number, fold, own.settings[number], outcome))
    # Errors compare only over one horizon: that of most settings.
    horizons = [m.outcome.horizon or np.inf for m in members if m.fold is whole]
    horizon = None if (middle := statistics.median_low(horizons)) == np.inf else int(middle)
    held_out = {m.number: HeldOut(task, records, {}, horizon) for m in members}
    for member in members:
        if member.fold is not whole:
            held_out[member.number].outcomes[member.fold] = member.outcome
    return Comparison(task, records, plan, members, held_out)


def _stretched(records: Records) -> Records:
    """The records with each signal further from its mean. One that was positive stays so."""
    signals, levels = records.signals, records.levels()[:, None]
    floors = np.where((signals < 0).any(axis=1, keepdims=True), -np.inf, signals / 2)
    return replace(records, signals=np.maximum(levels + (1 + MARGIN) * (signals - levels), floors))


def _reordered(records: Records) -> Records:
    """The records with stretches of time in another order, so that smooth inputs jump."""
    first, *others = np.array_split(np.arange(records.signals.shape[1]), _STRETCHES)
    order = np.random.default_rng(0).permutation(len(others))
    return replace(records, signals=records.signals[:, np.concatenate([first, *(others[i] for i in order)])])
