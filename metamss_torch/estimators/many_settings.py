"""The search of the two estimators that choose their own settings."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from sklearn.base import is_classifier

from ..alerts import warn
from ..candidates.reach import AUTOMATIC_REACH, reach_of
from ..candidates.settings import Plan, draw_up_settings
from ..dense.scales import allows_dense, with_dense_settings
from ..model.core.definition import MAX_LAG
from ..records import Records
from ..records.checks import check_length, check_magnitudes
from ..search.context import Context
from ..search.request import Request
from ..selection.comparison import Comparison, compare
from ..selection.tasks import Task
from ..terms.dictionary import count_candidates
from ..terms.factor import signal_text
from ..terms.lags import is_whole
from ..terms.parsing import MAX_DEGREE
from .parameters import check_records, read_whole, requests_within
from .search_arguments import error_rate

MAX_FOLDS, MAX_VARIABLES = 20, 20_000


def _max_lag(estimator: Any) -> int | None:
    given = estimator.max_lag
    if isinstance(given, str) and given == "auto":
        return None
    if not (is_whole(given) and 1 <= given <= MAX_LAG):
        raise ValueError(
            f"max_lag must be 'auto' or a whole number from 1 to {MAX_LAG:,}; got {given!r}."
        )
    return int(given)


def allowed_requests(
    estimator: Any, records: Records, fixed: Mapping[str, Sequence[int]]
) -> list[Request]:
    """Each output's widest request: all that the user allows, as far as it can be screened."""
    given = _max_lag(estimator)
    degree = read_whole("max_degree", estimator.max_degree, 1, MAX_DEGREE)
    read_whole("cv", estimator.cv, 2, MAX_FOLDS)
    free = [name for name in records.outputs + records.inputs if name not in fixed]

    def lags(longest: int) -> dict[str, Sequence[int]]:
        return {**{n: range(int(n in records.outputs), longest + 1) for n in free}, **fixed}

    # Constraints are checked against what the user allows, not against what the record does.
    rate = error_rate(estimator)
    requests = requests_within(estimator, records, lags(given or MAX_LAG), degree, rate)
    if given and any(
        len(listed) and listed[-1] > given for r in requests for listed in r.lags.values()
    ):
        raise ValueError(f"ylag and elag must list no lag past the max_lag of {given}.")
    check_length(records, 1)
    reach, most = reach_of(records, given), MAX_VARIABLES // max(len(free), 1)
    if reach > most and (given or not most):
        raise ValueError(
            f"{len(free):,} signals at lags up to {reach:,} are too many to screen; the limit "
            f"is {MAX_VARIABLES:,} lagged signals. Lower max_lag, or leave out inputs."
        )
    screened = lags(min(given or AUTOMATIC_REACH, most))
    return [replace(request, lags={**request.lags, **screened}) for request in requests]


def settings_identity(estimator: Any, fixed: Mapping[str, Sequence[int]]) -> dict[str, Any]:
    """The arguments that a checkpoint must agree on, in place of lags that were never given."""
    max_lag, given = estimator.max_lag, [list(lags) for lags in fixed.values()]
    max_lag = max_lag if isinstance(max_lag, str) else int(max_lag)
    return {"max_lag": max_lag, "cv": int(estimator.cv), "xlag": None, "ylag": given}


def compare_settings(
    estimator: Any, task: Task, records: Records, allowed: Sequence[Request], context: Context
) -> Comparison:
    """Screen the records, say what that leaves out, and search every setting in every fold."""
    context.progress.enter("screening lags", 0.1)
    limit, labels = _max_lag(estimator), is_classifier(estimator)
    dense = not (labels or task.baseline) and allows_dense(allowed, records, context)
    if dense:
        check_magnitudes(records, allowed[0].degree)

    def plans_for(each: Sequence[Records]) -> list[Plan]:
        plans = draw_up_settings(each, allowed, limit, labels, context) if each else []
        return with_dense_settings(plans, each, context) if dense else plans

    (whole_plan,) = plans_for([records])
    for name in whole_plan.gappy:
        warn(f"{name!r} is left out: its gaps would cost most rows, and it shows no effect.")
    forced = {
        factor for request in allowed for term in request.include for factor in term.variables
    }
    for name, output in whole_plan.answering.items():
        if (name, 0) not in forced:
            warn(
                f"{name!r} seems to answer {output!r} within a sample, as a controller does, so "
                "its lag 0 is left out. If the loop was open, pass "
                f"include={[signal_text(name, 0)]}."
            )
    for setting in whole_plan.settings:
        count_candidates(setting.lags(records.names), setting.degree)
    check_records(records, whole_plan.requests(0))
    check_magnitudes(records, max(setting.degree for setting in whole_plan.settings))
    return compare(task, records, whole_plan, plans_for, int(estimator.cv), context)
