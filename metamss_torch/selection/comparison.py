"""Several settings: each is searched in every fold, and weighed by its held-out error."""

from __future__ import annotations

import statistics
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..candidates.gathering import KnowledgeUnmet
from ..candidates.settings import Plan, Setting
from ..model.core.definition import Definition
from ..model.core.intervals import Bands
from ..model.reports.calibration import bands_of
from ..model.running.training import at_its_resting_level
from ..records import Records
from ..regression.horizon import ACCURATE
from ..search.context import Context, Place
from ..search.outcome import Outcome, Search
from ..solvers.population import Model
from ..terms import Term
from ..terms.factor import Variable
from ..terms.state import States, states_in
from .folds import Fold, HeldOut, folds_of
from .population import search_all
from .tasks import Task

_NEGLIGIBLE = 0.02  # of the greatest weight
_SURE = 4  # standard errors behind the best setting, at which a weight falls by a further e


@dataclass(frozen=True, eq=False)
class Contender:
    """The result of searching one setting in one fold, or on all the data."""

    number: int  # of its setting
    fold: Fold
    setting: Setting  # as that fold's screening drew it up
    outcome: Outcome

    @property
    def saw_all_data(self) -> bool:
        """Whether it comes from the search of all the records, and not from a fold's."""
        return self.fold.number == 0

    @property
    def size(self) -> int:
        """The number of terms in the contender's winning model."""
        return sum(map(len, self.outcome.models[0]))

    @property
    def states(self) -> States:
        """The slow states that the winning model reads."""
        return states_in(self.outcome.models[0], self.outcome.states)

    @property
    def terms(self) -> list[Term]:
        """The terms of the winning model, and of the equations of the states that it reads."""
        equations = *self.outcome.models[0], *(state.equation for state in self.states)
        return [term for equation in equations for term in equation.terms]

    @property
    def variables(self) -> set[Variable]:
        """The lagged signals that the winning model reads."""
        terms = (term for equation in self.outcome.models[0] for term in equation.terms)
        return {variable for term in terms for variable in term.variables}


@dataclass(frozen=True, eq=False)
class Comparison:
    """The searches of all the settings, and what held-out data say of each."""

    task: Task
    records: Records
    plan: Plan  # of all the records
    contenders: list[Contender]
    held_out: dict[int, HeldOut]  # by the setting's number
    horizon: int | None  # that all are judged over, if not by a free run

    @cached_property
    def weights(self) -> dict[int, np.ndarray]:
        """Each setting's weight for each output, (outputs,), where the best has 1.

        It falls with the held-out loss, and further for a setting that loses on every block alike.
        Blocks count by their logarithms, so that one hard block does not decide alone.
        """
        folds = list(dict.fromkeys(contender.fold for contender in self.contenders))
        shape = len(self.held_out), len(folds), len(self.records.outputs)
        logs: Any = np.full(shape, np.nan)
        for row, held_out in enumerate(self.held_out.values()):
            for fold, loss in zip(held_out.outcomes, held_out.losses, strict=False):
                logs[row, folds.index(fold)] = np.log(loss.clip(1e-300, 1e300))
        logs = np.ma.masked_invalid(logs)
        scores = logs.mean(axis=1).filled(1e3)
        gaps = logs - logs[scores.argmin(axis=0), :, np.arange(shape[2])].T
        t_squared = gaps.count(axis=1) * gaps.mean(axis=1) ** 2 / gaps.var(axis=1, ddof=1)
        excess = self.task.sharpness * (scores - scores.min(axis=0))
        excess += t_squared.filled(0) / _SURE**2
        return dict(zip(self.held_out, np.exp(-excess).clip(min=1e-12), strict=True))

    def ensemble(self) -> tuple[list[Contender], np.ndarray]:
        """The contenders of more than negligible weight, and weights, (contenders, outputs)."""
        contenders = [c for c in self.contenders if self.weights[c.number].max() > _NEGLIGIBLE]
        return contenders, np.array([self.weights[contender.number] for contender in contenders])

    def defined(self, contender: Contender, records: Records) -> Definition:
        """A contender's winner without its noise terms, which play no part in a free run."""
        model: Model = tuple(e.without(records.noise) for e in contender.outcome.models[0])
        return at_its_resting_level(self.task.defined(model, records, contender.outcome.states))

    @cached_property
    def contending(self) -> list[Contender]:
        """The contenders that bear on the choice: all but dense ones of negligible weight."""
        weighty = self.ensemble()[0]
        return [c for c in self.contenders if c in weighty or not c.setting.dense]

    @cached_property
    def models(self) -> dict[Contender, Definition]:
        """The definition of each `contending` winning model on all the records."""
        return {contender: self.defined(contender, self.records) for contender in self.contending}

    def bands(self) -> Bands | None:
        """The ensemble's intervals, from the consensus of each fold's contenders on its block."""
        contenders, weights = self.ensemble()
        folds = []
        for fold in dict.fromkeys(c.fold for c in contenders if c.fold.number):
            places = [i for i, contender in enumerate(contenders) if contender.fold is fold]
            models = [self.defined(contenders[i], fold.records) for i in places]
            folds.append((fold.span, Definition.joined(models, weights[places])))
        return bands_of(folds, self.records)


def _horizon(contenders: list[Contender]) -> int | None:
    """The one horizon that errors compare over: that of most sparse settings, or None."""
    sparse = [c.outcome for c in contenders if not c.setting.dense]
    # A dense model's history is its free-run RRSE, which can show that a run does follow the plant.
    runs = (np.square(c.outcome.histories).max() for c in contenders if c.setting.dense)
    if min(runs, default=np.inf) < ACCURATE and not any(outcome.drifts for outcome in sparse):
        return None
    middle = statistics.median_low([outcome.horizon or np.inf for outcome in sparse] or [np.inf])
    return None if middle == np.inf else int(middle)


def compare(
    task: Task,
    records: Records,
    plan: Plan,
    plans_for: Callable[[list[Records]], list[Plan]],
    count: int,
    context: Context,
) -> Comparison:
    """Search every setting on all the records, and without each of ``count`` blocks.

    The ``plan`` is that of all the records, and each fold gets its own from ``plans_for``. No
    search reads another's result. A fit that must stop ends with the settings that it has begun.
    """
    whole = Fold(0, (0, 0), records)
    any_past = np.array([(-1, 1)])  # no signal, at lag 1: a run starts from a sample or more
    folds = folds_of(records, any_past, count)
    plans = {whole: plan} | dict(zip(folds, plans_for([f.records for f in folds]), strict=True))
    places, found = dict[Place, Fold](), dict[Place, Outcome]()

    def searched(plan: Plan, share: float) -> Comparison:
        numbers = (n for n in plan.distinct if n not in {place.setting for place in places})
        new = {Place(number, fold.number): fold for number in numbers for fold in plans}
        searches = {p: Search(f.records, plans[f].requests(p.setting)) for p, f in new.items()}
        places.update(new)
        found.update(search_all(task, searches, context.until(share)) if new else {})
        return _compared(task, plans | {whole: plan}, places, found)

    comparison = searched(plan, 0.5 if plan.deferred else 0.97)
    if plan.deferred and not (context.stop() or _dense_wins_by_far(comparison)):
        comparison = searched(plan._replace(deferred=frozenset()), 0.97)
    if not context.stop.reason:
        context.progress.enter("comparing", 1)
    return comparison


def _dense_wins_by_far(comparison: Comparison) -> bool:
    """Whether a dense setting has under half of every sparse one's held-out squared error."""
    least = {True: np.inf, False: np.inf}
    for contender in (c for c in comparison.contenders if c.saw_all_data):
        losses, dense = comparison.held_out[contender.number].losses, bool(contender.setting.dense)
        if len(known := losses[~np.isnan(losses)]):
            least[dense] = min(least[dense], np.log(known.clip(1e-300, 1e300)).mean())
    return bool(least[True] + np.log(2) < least[False])


def _compared(
    task: Task, plans: dict[Fold, Plan], places: dict[Place, Fold], found: dict[Place, Outcome]
) -> Comparison:
    """The comparison of the searches so far. The first plan is that of all the records."""
    whole, *folds = plans
    records, plan = whole.records, plans[whole]
    # Knowledge that one setting cannot meet, another may have the terms for.
    errors = [place.failures[0] for place in places if place.failures and not place.fold]
    if others := [error for error in errors if not isinstance(error, KnowledgeUnmet)]:
        raise others[0]
    # A fold may have too little data. But a setting that was cut short has not been judged.
    unjudged = {p.setting for p in places if p not in found and not (p.fold and p.failures)}
    contenders = [
        Contender(
            place.setting, places[place], plans[places[place]].settings[place.setting], outcome
        )
        for place, outcome in found.items()
        if place.setting not in unjudged
    ]
    if not contenders:
        raise errors[0]
    contenders.sort(key=lambda c: c.number)  # so that a tie goes to a linear setting
    horizon = _horizon([contender for contender in contenders if contender.fold is whole])
    held_out = {c.number: HeldOut(task, records, {}, horizon, len(folds)) for c in contenders}
    for contender in contenders:
        if contender.fold is not whole:
            held_out[contender.number].outcomes[contender.fold] = contender.outcome
    return Comparison(task, records, plan, contenders, held_out, horizon)
