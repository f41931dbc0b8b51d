"""From records to a model: the whole regression search, for any number of outputs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import repeat

import numpy as np

from ..engine.fixed import refined_model
from ..engine.free_run import own_segments
from ..records import Records
from ..records.records import thinned
from ..search.candidates import Request
from ..search.method import Method
from ..terms import Equation, Term
from .coupling import descend, shrinking
from .judge import Choice, Entry, Judge, model_of
from .selection import Selection
from .simulator import MOST_ROWS
from .single import select_equation
from .trust import could_simulate_better

_POOL = 12  # of each search's best equations are tried in the coupled model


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
        judge = _judge(selections, records)
        settled = all(selection.by_one_step for selection in selections) and _holds(best, judge)
        if not (settled or method.published):
            separate = _select_each(records, _uncoupled(records, requests), method)
            judge = _judge(selections + separate, records)
            best = _coupled_best(separate, selections, judge, method)
            pools = [s.entries + pool for s, pool in zip(separate, pools, strict=True)]
            histories = [
                linked if _is_coupled(entry, output, records) else own.history
                for entry, output, own, linked in zip(
                    best, records.outputs, separate, histories, strict=True
                )
            ]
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


def _judge(selections: list[Selection], records: Records) -> Judge:
    everything = [entry.equation for selection in selections for entry in selection.entries]
    return Judge.of(records, thinned(own_segments(everything, records), MOST_ROWS))


def _coupled_best(
    separate: list[Selection], linked: list[Selection], judge: Judge, method: Method
) -> Choice:
    """The best mix of equations that read only their own output, and those that read all."""
    records = judge.error.records
    starts = [tuple(selection.best for selection in group) for group in (separate, linked)]
    pools = [a.entries[:_POOL] + b.entries[:_POOL] for a, b in zip(separate, linked, strict=True)]
    evidence = judge.evidence(model_of(starts[0]))
    choices = [descend(start, pools, judge, evidence) for start in starts]
    if method.refine is not False:
        # Equations that read only their own output were refined already.
        distinct = {tuple(map(id, choice)): choice for choice in [*choices, starts[1]]}
        coupled = [
            choice
            for choice in distinct.values()
            if any(map(_is_coupled, choice, records.outputs, repeat(records)))
        ]
        choices += [_jointly_refined(choice, records, method, MOST_ROWS) for choice in coupled]
    return choices[int(judge.choice_scores(choices, evidence).argmin())]


def _is_coupled(entry: Entry, output: str, records: Records) -> bool:
    return bool(set(entry.equation.signals) & set(records.outputs) - {output})


def _jointly_refined(
    choice: Choice, records: Records, method: Method, most_rows: int = 0
) -> Choice:
    if method.runner.stop():
        return choice
    model = refined_model(model_of(choice), records, method.runner.pause, most_rows)
    if model is None:
        return choice
    return tuple(Entry(e, entry.cost, True) for e, entry in zip(model, choice, strict=True))
