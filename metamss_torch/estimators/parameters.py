"""Checking an estimator's arguments, and reading them into requests for a search."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from sklearn.base import is_classifier

from ..candidates.filters import offered_states
from ..fitting.states import with_states
from ..model.running.domains import check_domains
from ..records import Records
from ..records.categories import indicators_in, signals_by_column
from ..records.checks import check_length, check_magnitudes, usable_segments
from ..records.limits import UNLIMITED, Limits, read_range
from ..search.request import Request, variables_of
from ..terms import Term
from ..terms.dictionary import count_candidates
from ..terms.lags import is_whole, lags_by_signal
from ..terms.offer import functions_by_signal
from ..terms.parsing import MAX_DEGREE

MAX_TERMS = 512
MAX_ARGUMENTS = 600  # lagged signals that functions may take


def read_whole(name: str, value: Any, least: int = 1, most: float = np.inf) -> int:
    """Check that an argument is a whole number in a range."""
    if not (is_whole(value) and least <= value <= most):
        span = f"of {least} or more" if most == np.inf else f"from {least} to {most:,}"
        raise ValueError(f"{name} must be a whole number {span}; got {value!r}.")
    return int(value)


def read_real(name: str, value: Any, above: float = 0, below: float = np.inf) -> float:
    """Check that an argument is a number strictly inside a range."""
    if isinstance(value, bool) or not isinstance(value, Real) or not above < float(value) < below:
        span = f"above {above}" + ("" if below == np.inf else f" and below {below}")
        raise ValueError(f"{name} must be a number {span}; got {value!r}.")
    return float(value)


def one_of(name: str, value: Any, options: Sequence[Any]) -> Any:
    """Check that an argument is one of a few options, and return that option."""
    if isinstance(value, str | int | np.bool_ | None) and value in options:
        return options[options.index(value)]
    raise ValueError(f"{name} must be one of {list(options)}; got {value!r}.")


def read_seed(random_state: Any) -> int:
    """One whole number from which all randomness follows. Global generators are never used."""
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    if random_state is None or isinstance(random_state, np.random.Generator):
        return int(np.random.default_rng(random_state).integers(2**63))
    return read_whole("random_state", random_state, 0)


def read_limits(limits: Any, records: Records, automatic: bool) -> Limits:
    """The limits that are on offer to a search's models."""
    if isinstance(limits, Mapping):
        labels = indicators_in(records.categories)
        names = [name for name in records.outputs + records.inputs if name not in labels]
        if unknown := [name for name in limits if name not in names]:
            raise ValueError(f"limits names {unknown}, but the signals are {names}.")
        ranges = {name: read_range(name, limits[name]) for name in names if name in limits}
        return Limits({name: pair for name, pair in ranges.items() if pair != UNLIMITED})
    if limits is not None and not (isinstance(limits, str) and limits == "auto"):
        raise ValueError(
            f"limits must be 'auto', None, or a dict such as {{'y': (0, None)}}; got {limits!r}."
        )
    return Limits.around(records) if limits and automatic else Limits()


def read_baseline(baseline: Any, limits: Limits, records: Records) -> str | None:
    """The kind of level that the outputs have beside their equations, if any."""
    baseline = one_of("baseline", baseline, (None, "record", "drift"))
    bounded = [name for name in records.outputs if name in limits.ranges and not limits.automatic]
    if baseline and bounded:
        raise ValueError(
            f"limits bounds {bounded[0]!r}, but with a baseline its level is not known. Leave out "
            "one of the two."
        )
    return baseline


def _terms_for(spec: Any, output: str, outputs: Sequence[str], name: str) -> tuple[Term, ...]:
    if isinstance(spec, Mapping):
        if unknown := [key for key in spec if key not in outputs]:
            raise ValueError(f"{name} names {unknown}, but the outputs are {list(outputs)}.")
        spec = spec.get(output)
    if spec is None:
        return ()
    if isinstance(spec, str | Term) or not hasattr(spec, "__iter__"):
        spec = [spec]
    terms = [Term.parse(text) for text in spec]
    return tuple(sorted(set(terms)))


def input_lags(xlag: Any, records: Records) -> dict[str, Sequence[int]]:
    """Each input's lags. They are given by column, and a category's hold for all its labels."""
    columns = signals_by_column(records.inputs, records.categories)
    lags = lags_by_signal(xlag, list(columns), "xlag", 0)
    return {name: lags[column] for column, names in columns.items() for name in names}


def read_requests(estimator: Any, records: Records, error_rate: float) -> list[Request]:
    """What the estimator's arguments allow in each output's equation.

    Everything that can be refused is refused here, before any large array exists.
    """
    degree = read_whole("degree", estimator.degree, 1, MAX_DEGREE)
    lags = lags_by_signal(estimator.ylag, records.outputs, "ylag", 1)
    lags |= input_lags(estimator.xlag, records)
    requests = requests_within(estimator, records, lags, degree, error_rate)
    for request in requests:
        count_candidates(request.lags, degree)
    if (count := sum(len(lags[name]) for name in requests[0].functions)) > MAX_ARGUMENTS:
        raise ValueError(
            f"functions applies to {count:,} lagged signals, and the limit is {MAX_ARGUMENTS}. "
            "List fewer lags, or give functions as a dict for only some signals."
        )
    check_records(records, requests)
    return requests


def requests_within(
    estimator: Any,
    records: Records,
    lags: Mapping[str, Sequence[int]],
    degree: int,
    error_rate: float,
) -> list[Request]:
    """Each output's request at these lags and this degree, within the other arguments."""
    intercept = one_of("intercept", estimator.intercept, (True, False))
    cap = estimator.max_terms
    cap = None if cap is None else read_whole("max_terms", cap, 1, MAX_TERMS)
    noise = lags_by_signal(getattr(estimator, "elag", 0), records.noise, "elag", 1)
    measured = records.inputs if is_classifier(estimator) else records.outputs + records.inputs
    measured = tuple(name for name in measured if name not in indicators_in(records.categories))
    functions, requests = functions_by_signal(getattr(estimator, "functions", None), measured), []
    filters = getattr(estimator, "filters", None)
    states, automatic = offered_states(filters, records), isinstance(filters, str)
    states = tuple(state for state in states if len(lags[state.input]) or not automatic)
    kinds = ("none", "low-pass", "grown") if automatic else ("low-pass",)
    named = () if automatic else states  # only these have names that a user can know
    seen = with_states(records, named)
    for position, output in enumerate(records.outputs):
        offered = {**lags, **{name: noise[name] for name in records.noise[position : position + 1]}}
        include, exclude = (
            _terms_for(getattr(estimator, name), output, records.outputs, name)
            for name in ("include", "exclude")
        )
        bounded = records.knowledge.bounds.get(output, {}) if records.knowledge else {}
        include = tuple(sorted({*include, *bounded}))
        request = Request(offered, degree, intercept, include, exclude, cap, error_rate, functions)
        _check_request(request.reading(named), bounded)
        check_domains(seen, include)
        requests.append(
            replace(request, states=states, automatic_states=automatic, state_kinds=kinds)
        )
    return requests


def check_records(records: Records, requests: Sequence[Request]) -> None:
    """Refuse records that cannot support all these requests, and warn of rows that are lost."""
    each, forced = [r.lags for r in requests], max(1, *(len(r.include) for r in requests))
    longest = max(
        (listed[-1] for lags in each for listed in lags.values() if len(listed)), default=0
    )
    check_length(records, longest, forced)
    usable_segments(records, variables_of(records.names, each), forced)
    check_magnitudes(records, max(request.degree for request in requests))


def _check_request(request: Request, bounded: Collection[Term]) -> None:
    for term in request.include:
        if term in request.exclude:
            name = "bounds" if term in bounded else "include"
            raise ValueError(f"The term {term} is in both {name} and exclude.")
        if term in bounded and (reason := request.objection(term)):
            raise ValueError(f"bounds lists {term}, which is not a candidate: {reason}.")
    for name, terms in (("include", request.include), ("exclude", request.exclude)):
        for term in terms:
            reason = request.objection(term)
            if reason and (term.factors or name == "include"):
                raise ValueError(f"{name} lists {term}, which is not a candidate: {reason}.")
    if len(request.include) > (request.max_terms or MAX_TERMS):
        raise ValueError(
            f"include lists {len(request.include)} terms, more than the max_terms of "
            f"{request.max_terms or MAX_TERMS}."
        )
