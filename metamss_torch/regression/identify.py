"""From records to a model: the whole regression search, for any number of outputs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..engine.fixed import refined_model
from ..engine.free_run import own_segments
from ..records import Records
from ..search.candidates import Request
from ..search.method import Method
from ..terms import Equation, Term
from .coupling import Choice, coupled_scores, descend, model_of, shrinking
from .judge import Judge
from .selection import Entry, Selection
from .single import select_equation
from .trust import could_simulate_better


@dataclass(frozen=True)
class Identified:
    """The winner, other models for the front, and each output's convergence."""

    best: Choice
    others: list[Choice]
    histories: list[tuple[float, ...]]


def identify(records: Records, requests: Sequence[Request], method: Method) -> Identified:
    """Search for each output's equation, given what is allowed in each."""
    several = len(records.outputs) > 1
    # Refining against the other outputs' measured past would not help the coupled run.
    alone = replace(method, refine=False) if several else method
    selections = _select_each(records, requests, alone)
    best = tuple(selection.best for selection in selections)
    histories = [selection.history for selection in selections]
    pools = [selection.entries for selection in selections]
    if not several:
        others: list[Choice] = [(entry,) for entry in pools[0]]
    else:
        everything = [entry.equation for pool in pools for entry in pool]
        judge = Judge.of(records, own_segments(everything, records))
        settled = all(selection.by_one_step for selection in selections) and _holds(best, judge)
        if not (settled or method.published):
            separate = _select_each(records, _uncoupled(records, requests), method)
            pools = [pool + s.entries for pool, s in zip(pools, separate, strict=True)]
            everything += [entry.equation for s in separate for entry in s.entries]
            judge = Judge.of(records, own_segments(everything, records))
            best = _coupled_best([tuple(s.best for s in separate), best], pools, judge, method)
        others = shrinking(best, pools, judge)
    if method.refine is True and not all(entry.refined for entry in best):
        best = _jointly_refined(best, records, method)
    return Identified(best, others, histories)


def _select_each(records: Records, requests: Sequence[Request], method: Method) -> list[Selection]:
    selections = []
    for output, request in zip(records.outputs, requests, strict=True):
        own = records.focus(output)
        selection = select_equation(own, request, method)
        entries = selection.entries
        if not (entries and len(entries[0].equation)):
            # Nothing explains this output: its mean is the answer, where a constant is allowed.
            level = {Term(): own.levels()[0]} if request.allows(Term()) else {}
            entries = [Entry(Equation.of(level), 0.0), *entries[1:]]
        selections.append(replace(selection, entries=entries))
    return selections


def _uncoupled(records: Records, requests: Sequence[Request]) -> list[Request]:
    """Requests without the other outputs, except those that an included term needs."""
    result = []
    for output, request in zip(records.outputs, requests, strict=True):
        needed = {output} | {name for term in request.include for name, _ in term.factors}
        result.append(request.without([name for name in records.outputs if name not in needed]))
    return result


def _holds(choice: Choice, judge: Judge) -> bool:
    """Whether equations that one-step error chose also stand up as a coupled model."""
    model = model_of(choice)
    if not np.isfinite(judge.log_errors([model])[0]):
        return False
    driven = any(name in judge.error.records.inputs for e in model for name in e.signals)
    return not driven or not could_simulate_better(judge.error, model)


def _coupled_best(
    starts: list[Choice], pools: list[list[Entry]], judge: Judge, method: Method
) -> Choice:
    records = judge.error.records
    evidence = judge.evidence(model_of(starts[0]))
    choices = [descend(start, pools, judge, evidence) for start in starts]
    if method.refine is not False:
        # Equations that read only their own output were refined already.
        distinct = {tuple(map(id, choice)): choice for choice in [*choices, starts[1]]}
        coupled = [choice for choice in distinct.values() if _is_coupled(choice, records)]
        choices += [_jointly_refined(choice, records, method) for choice in coupled]
    return choices[int(coupled_scores(choices, judge, evidence).argmin())]


def _is_coupled(choice: Choice, records: Records) -> bool:
    pairs = zip(records.outputs, choice, strict=True)
    return any(set(e.equation.signals) & set(records.outputs) - {own} for own, e in pairs)


def _jointly_refined(choice: Choice, records: Records, method: Method) -> Choice:
    model = refined_model(model_of(choice), records, method.runner.pause)
    if model is None:
        return choice
    return tuple(Entry(e, entry.cost, True) for e, entry in zip(model, choice, strict=True))
