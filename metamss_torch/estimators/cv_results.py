"""What an estimator that chooses its own settings reports of them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.base import is_classifier

from ..candidates.settings import Setting
from ..records import Records
from ..records.categories import signals_by_column
from ..search.request import Request
from ..selection.comparison import Comparison, Contender
from ..terms import Term
from ..terms.state import States
from . import fit_warnings


def store_cv_results(estimator: Any, comparison: Comparison, chosen: Contender) -> None:
    """Publish ``best_params_``, ``cv_results_`` and ``term_frequencies_``, and warn of doubts."""
    records, plan, held_out = comparison.records, comparison.plan, comparison.held_out
    scale = 1 if is_classifier(estimator) else comparison.task.constant_error(records).clip(1e-300)
    # By its number: the setting, its count of candidates, and its model's size and error.
    rows: dict[int, tuple[Setting, States, int, int, float]] = {}
    for contender in (chosen, *(m for m in comparison.contenders if m.fold.number == 0)):
        validation = held_out[contender.number].validation()
        error = np.sqrt(np.mean(np.square(validation.error / scale))) if validation else np.nan
        sizes = contender.outcome.n_candidates, contender.size
        rows.setdefault(contender.number, (contender.setting, contender.states, *sizes, error))
    for number in plan.distinct:  # those that a fit which was cut short did not reach
        rows.setdefault(
            number, (plan.settings[number], (), plan.settings[number].candidates, 0, np.nan)
        )
    first, *others = rows.values()
    others.sort(key=lambda row: np.nan_to_num(row[-1], nan=np.inf))
    settings, states, counts, sizes, errors = zip(first, *others, strict=True)
    estimator.cv_results_ = {
        "params": [
            _arguments(*pair, plan.widest, records) for pair in zip(settings, states, strict=True)
        ],
        "n_candidates": np.array(counts),
        "n_terms": np.array(sizes),
        "validation_error": np.array(errors),
        "dense": np.array([bool(setting.dense) for setting in settings]),
        "rank": np.arange(len(rows)) + 1,
    }
    estimator.best_params_, best = estimator.cv_results_["params"][0], held_out[chosen.number]
    if best.horizon:
        estimator.cv_results_["horizon"] = np.full(len(rows), best.horizon)
    folds = [outcome.models[0] for outcome in best.outcomes.values()]
    each = [
        _frequencies([fold[o].terms for fold in folds], equation.terms)
        for o, equation in enumerate(chosen.outcome.models[0])
    ]
    estimator.term_frequencies_ = each if len(each) > 1 else each[0]
    model = estimator.model_._definition
    fit_warnings.warn_of_horizon(model, chosen.outcome, best.horizon)
    fit_warnings.warn_of_clocks(estimator.ensemble_._definition, records)
    fit_warnings.warn_of_folds(model, best)
    if best.validation() is None:
        fit_warnings.warn_if_unchecked(records)


def _arguments(
    setting: Setting, states: States, requests: Sequence[Request], records: Records
) -> dict[str, Any]:
    """A setting as a plain estimator's arguments."""

    def lags(names: Sequence[str]) -> Any:
        columns = signals_by_column(names, records.categories).items()
        each = {
            c: sorted({k for listed in setting.lags(n).values() for k in listed})
            for c, n in columns
        }
        lists = list(each.values())
        return (
            each
            if any(listed != lists[0] for listed in lists)
            else (lists[0] if lists else []) or 0
        )

    names = records.outputs + records.inputs
    arguments = {
        "ylag": lags(records.outputs),
        "xlag": lags(records.inputs),
        "degree": setting.degree,
    }
    if any(request.functions for request in requests):
        arguments["functions"] = _functions(requests[0], records) if setting.functions else None
    if setting.states == "grown":
        arguments["filters"] = "auto"
    elif states:
        columns = signals_by_column(records.inputs, records.categories).items()
        times = {
            c: [s.time_constant for s in states if s.input in signals] for c, signals in columns
        }
        arguments["filters"] = {
            column: constants for column, constants in times.items() if constants
        }
    if any(request.exclude for request in requests):  # it may only list candidates
        arguments["exclude"] = {
            output: [str(t) for t in r.exclude if not setting.request(r, names).objection(t)]
            for output, r in zip(records.outputs, requests, strict=True)
        }
    return arguments


def _functions(request: Request, records: Records) -> Any:
    each = {name: list(functions) for name, functions in request.functions.items()}
    first = next(iter(each.values()))
    return first if each == dict.fromkeys(records.outputs + records.inputs, first) else each


def _frequencies(folds: Sequence[Sequence[Term]], chosen: Sequence[Term]) -> dict[Term, float]:
    """The share of the folds that chose each term, most often first."""
    counts = Counter(term for terms in folds for term in terms)
    terms = sorted(sorted({*counts, *chosen}), key=lambda term: -counts[term])
    return {term: counts[term] / len(folds) if folds else np.nan for term in terms}
