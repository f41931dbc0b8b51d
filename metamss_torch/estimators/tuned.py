"""What the two estimators that choose their own settings share."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..engine.population import Model
from ..model.definition import MAX_LAG
from ..records import Records
from ..records.categories import signals_by_column
from ..records.checks import check_length
from ..search.comparison import Comparison
from ..search.method import Method
from ..search.request import Request
from ..search.sharing import Shared
from ..terms import Term
from ..terms.dictionary import count_candidates
from ..terms.lags import is_whole
from ..terms.parsing import MAX_DEGREE
from ..tuning.functions import screened
from ..tuning.reach import reach_of
from ..tuning.settings import Setting, covering, settings_for
from .parameters import check_records, requests_within, whole
from .swarm import error_rate

MAX_FOLDS, MAX_VARIABLES = 20, 20_000


class Plan(NamedTuple):
    """The settings that a fit compares."""

    settings: list[Setting]
    widest: Sequence[Request]  # for each output, all that they were chosen within
    requests: list[list[Request]]  # for each output, one for each setting
    method: Method


def widest_requests(
    estimator: Any,
    records: Records,
    fixed: Mapping[str, Sequence[int]],
    delayed: Collection[str] = (),
) -> list[Request]:
    """All that may be offered to each output. The ``delayed`` inputs have no lag 0."""
    given = estimator.max_lag
    automatic = isinstance(given, str) and given == "auto"
    if not (automatic or (is_whole(given) and 1 <= given <= MAX_LAG)):
        raise ValueError(
            f"max_lag must be 'auto' or a whole number from 1 to {MAX_LAG:,}; got {given!r}."
        )
    degree = whole("max_degree", estimator.max_degree, 1, MAX_DEGREE)
    whole("cv", estimator.cv, 2, MAX_FOLDS)
    free = [name for name in records.outputs + records.inputs if name not in fixed]

    def lags(longest: int, later: Collection[str]) -> dict[str, Sequence[int]]:
        first = {name: int(name in records.outputs or name in later) for name in free}
        return {**{name: range(first[name], longest + 1) for name in free}, **fixed}

    # Constraints are checked against what the user allows, not against what the record does.
    allowed = lags(MAX_LAG if automatic else given, ())
    requests = requests_within(estimator, records, allowed, degree, error_rate(estimator))
    if not automatic and any(
        len(own) and own[-1] > given for r in requests for own in r.lags.values()
    ):
        raise ValueError(f"ylag and elag must list no lag past the max_lag of {given}.")
    check_length(records, 1)
    reach = reach_of(records, None if automatic else given)
    if len(free) * reach > MAX_VARIABLES:
        if not automatic or len(free) > MAX_VARIABLES:
            raise ValueError(
                f"{len(free):,} signals at lags up to {reach:,} are too many to screen; the limit "
                f"is {MAX_VARIABLES:,} lagged signals. Lower max_lag, or leave out inputs."
            )
        reach = MAX_VARIABLES // len(free)
    return [replace(request, lags={**request.lags, **lags(reach, delayed)}) for request in requests]


def identity(estimator: Any, fixed: Mapping[str, Sequence[int]]) -> dict[str, Any]:
    """What a checkpoint must agree on, in place of lags that were never given."""
    max_lag, given = estimator.max_lag, [list(own) for own in fixed.values()]
    max_lag = max_lag if isinstance(max_lag, str) else int(max_lag)
    return {"max_lag": max_lag, "cv": int(estimator.cv), "xlag": None, "ylag": given}


def plan(
    estimator: Any,
    records: Records,
    widest: Sequence[Request],
    method: Method,
    fixed: Collection[str] = (),
) -> Plan:
    """Screen the records, and prepare a search over the settings that this suggests."""
    method.runner.progress.stage = "screening lags"
    settings = settings_for(records, widest, method, fixed)
    method.runner.progress.stage = "searching"
    requests = [[setting.request(own, records) for setting in settings] for own in widest]
    every = [request for own in requests for request in own]
    for request in every:
        count_candidates(request.lags, request.degree)
    check_records(records, every)
    requests = screened(records, requests, method)
    shared = Shared([request.lags for request in every])
    return Plan(settings, widest, requests, replace(method, folds=int(estimator.cv), shared=shared))


def report(
    estimator: Any,
    records: Records,
    plan: Plan,
    comparison: Comparison,
    winner: Model,
    error: float,
) -> None:
    """Publish ``best_params_``, ``cv_results_`` and ``term_frequencies_``."""
    settings = plan.settings
    best = (
        covering(settings, winner, records.noise)
        if comparison.chosen is None
        else settings[comparison.chosen]
    )
    rows = {best: (sum(map(len, winner)), error)}
    for number in (*comparison.errors, *range(len(settings))):
        rows.setdefault(settings[number], comparison.errors.get(number, (0, np.nan)))
    widest = plan.widest
    params = [_arguments(setting, widest, records) for setting in rows]
    counts = {
        s: s.candidates + len(r.applied) for s, r in zip(settings, plan.requests[0], strict=True)
    }
    estimator.best_params_ = params[0]
    estimator.cv_results_ = {
        "params": params,
        "n_candidates": np.array([counts.get(setting, setting.candidates) for setting in rows]),
        "n_terms": np.array([size for size, _ in rows.values()]),
        "validation_error": np.array([error for _, error in rows.values()]),
        "rank": np.arange(len(rows)) + 1,
    }
    folds = comparison.by_fold
    each = [_frequencies([fold[o].terms for fold in folds], e.terms) for o, e in enumerate(winner)]
    estimator.term_frequencies_ = each if len(each) > 1 else each[0]


def _arguments(setting: Setting, requests: Sequence[Request], records: Records) -> dict[str, Any]:
    """A setting as a plain estimator's arguments."""

    def lags(names: Sequence[str]) -> Any:
        columns = signals_by_column(names, records.categories).items()
        each = {c: sorted({k for own in setting.lags(n).values() for k in own}) for c, n in columns}
        lists = list(each.values())
        return each if any(own != lists[0] for own in lists) else (lists[0] if lists else []) or 0

    arguments = {
        "ylag": lags(records.outputs),
        "xlag": lags(records.inputs),
        "degree": setting.degree,
    }
    if any(request.functions for request in requests):
        arguments["functions"] = _functions(requests[0], records) if setting.functions else None
    if any(request.exclude for request in requests):  # it may only list candidates
        arguments["exclude"] = {
            output: [str(t) for t in r.exclude if not setting.request(r, records).objection(t)]
            for output, r in zip(records.outputs, requests, strict=True)
        }
    return arguments


def _functions(request: Request, records: Records) -> Any:
    each = {name: list(own) for name, own in request.functions.items()}
    first = next(iter(each.values()))
    return first if each == dict.fromkeys(records.outputs + records.inputs, first) else each


def _frequencies(folds: Sequence[Sequence[Term]], chosen: Sequence[Term]) -> dict[Term, float]:
    """The share of the folds that chose each term, most often first."""
    counts = Counter(term for terms in folds for term in terms)
    terms = sorted(sorted({*counts, *chosen}), key=lambda term: -counts[term])
    return {term: counts[term] / len(folds) if folds else np.nan for term in terms}
