"""From users' lags and constraints to each search's candidates, and their Gram matrices."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import torch

from .. import kernels
from ..fitting.evidence import term_costs
from ..kernels import Gram
from ..records import Records, rows_of
from ..records.runs import cut
from ..search.context import Context, Place, TooLittleData, attempted
from ..search.request import SCREENING, Request
from ..solvers.gram import distinct, gram_of, subset
from ..solvers.ragged import stacked
from ..solvers.regressors import Rows
from ..solvers.shortlist import FULL_GRAM_LIMIT, Listing, shortlists
from ..swarm.space import Space
from . import centring
from .table import Candidates

# The most terms in a model when the user sets no cap.
DEFAULT_CAP = 64
_ROWS, _PIECES = 4096, 64  # of the sample that stands in for a record when time is up


class KnowledgeUnmet(TooLittleData):
    """No model that was found keeps to what is known of the plant."""


class DependentInclude(TooLittleData):
    """An included term adds nothing to the other included ones."""


def gather(
    searches: Mapping[Place, tuple[Records, Request]],
    context: Context,
    offsets_of: Callable[[Records, Request], dict[str, float]] | None = None,
) -> tuple[list[tuple[Place, Candidates]], Space | None]:
    """Each row's search and its candidates, and the space of all; ``None`` if there are no rows.

    A search that has any offsets gets a second row, with those taken from its signals.
    """

    def versions(search: tuple[Records, Request]) -> list[Candidates]:
        (records, request), whole = search, context.as_published
        found = [_offered(records, request, whole)]
        if offsets := offsets_of(records, request) if offsets_of else {}:
            about = records.centred(offsets), centring.centred_request(request, offsets)
            found.append(replace(_offered(*about, whole), offsets=offsets, given=request))
        return found

    rows = [(p, one) for p, own in attempted(versions, dict(searches)).items() for one in own]
    if not rows:
        return [], None
    given = [one for _, one in rows]
    each, gram, kept = _measured(given, context.device, context.pause, context.as_published)
    for (place, one), found in zip(rows, each, strict=True):
        # A centred search fails only if its included terms make a constant already.
        place.failures += [found] if isinstance(found, DependentInclude) and not one.offsets else []
    sound = {i: c for i, c in enumerate(each) if isinstance(c, Candidates)}
    if not (sound := {i: c for i, c in sound.items() if not rows[i][0].failures}):
        return [], None
    space = Space.of([*sound.values()], _narrowed(gram, kept, [*sound]))
    return [(rows[i][0], candidates) for i, candidates in sound.items()], space


def gather_candidates(
    records: Records, request: Request, device: torch.device
) -> tuple[Candidates, Gram]:
    """The candidates of the records' first output alone, and their Gram matrix."""
    (found,), gram, kept = _measured([_offered(records, request)], device, lambda: False)
    if isinstance(found, DependentInclude):
        raise found
    return found, _narrowed(gram, kept, [0])


def _offered(records: Records, request: Request, whole: bool = False) -> Candidates:
    """All that a request offers. With ``whole``, models have no default cap."""
    if whole and request.count > FULL_GRAM_LIMIT:
        raise ValueError(
            f"algorithm='published' starts each agent with half of the {request.count:,} "
            f"candidate terms, and takes at most {FULL_GRAM_LIMIT:,}. Lower the degree or the "
            "lags, or use algorithm='enhanced'."
        )
    dictionary, n_forced = request.dictionary(records.names), len(request.include)
    if len(dictionary) == 0:
        raise ValueError("No candidate terms are left: check the lags, intercept and exclude.")
    segments = records.segments(dictionary.variables)
    if (rows := len(rows_of(segments))) < max(n_forced, 1) + 2:
        raise TooLittleData(f"The lags and gaps leave only {rows} rows to fit.")
    cost, polynomial = np.zeros(len(dictionary)), dictionary.polynomial
    cost[polynomial] = term_costs(dictionary.take(polynomial), SCREENING * request.error_rate)
    cost[~polynomial] = [*map(request.function_cost, dictionary.terms(np.flatnonzero(~polynomial)))]
    cost[:n_forced] = 0
    # Tests mean little once a model has nearly as many terms as there are rows.
    default_cap = rows if whole else min(DEFAULT_CAP, rows // 3)
    cap = max(min(request.max_terms or default_cap, rows - 2), n_forced, 1)
    return Candidates(records, dictionary, segments, request, cost, cap, cap, rows)


def _measured(
    each: Sequence[Candidates], device: torch.device, stop: Callable[[], bool], whole: bool = False
) -> tuple[list[Candidates | DependentInclude], Gram, list[np.ndarray]]:
    """Each search's shortlisted candidates that are neither zero nor duplicates.

    With them come the shortlists' Gram matrices, and the places of those candidates in them. With
    ``whole``, an agent may hold every candidate.
    """

    def may_end() -> bool:
        return any(_spread(candidates) is not candidates.segments for candidates in each)

    lists, gram = shortlists([*map(_listing, each)], device, stop, functools.cache(may_end))
    if gram is None:
        each = [replace(candidates, segments=_spread(candidates)) for candidates in each]
        gram = gram_of(
            [_listing(c).rows.take(own) for c, own in zip(each, lists, strict=True)], device
        )
    # Tests count uneven weights as fewer rows.
    evidence = [max(c.records.effective_rows(c.rows), min(len(c.rows), c.cap + 2)) for c in each]
    gram = gram._replace(rows=gram.rows.new_tensor(evidence))
    keep = distinct(gram).cpu().numpy()
    if any(candidates.n_forced for candidates in each):
        forced = stacked([np.arange(c.n_forced) for c in each], gram.n_candidates)
        given = gram.rows.new_tensor(forced), torch.arange(len(each), device=device)
        keep[:, : forced.shape[1]] &= kernels.solve(gram, *given).structures.cpu().numpy() == forced
    kept = [np.flatnonzero(own) if own.any() else np.zeros(1, int) for own in keep]

    def finished(i: int, candidates: Candidates) -> Candidates | DependentInclude:
        if len(lost := np.flatnonzero(~keep[i, : candidates.n_forced])):
            return DependentInclude(
                f"include lists {candidates.request.include[lost[0]]}, but on this data it is "
                "zero or a combination of the other included terms."
            )
        index, rows = lists[i][kept[i]], len(candidates.rows)
        cap = min(candidates.cap, len(index))
        width = max(cap, rows - 2 if whole else min(cap + max(32, cap // 2), 2 * rows // 3))
        terms = {"dictionary": candidates.dictionary.take(index), "cost": candidates.cost[index]}
        sizes = {"cap": cap, "width": min(width, len(index)), "evidence": evidence[i]}
        return replace(candidates, **terms, **sizes)  # type: ignore[arg-type]

    return [finished(*pair) for pair in enumerate(each)], gram, kept


def _listing(own: Candidates) -> Listing:
    first = own.dictionary.linear if len(own.dictionary) > FULL_GRAM_LIMIT else None
    rows = Rows.of(own.records, own.rows, own.dictionary)
    return Listing(rows, own.cost, own.n_forced, own.cap, first)


def _narrowed(gram: Gram, kept: Sequence[np.ndarray], rows: list[int]) -> Gram:
    """The Gram matrices at some rows, of the candidates that each has ``kept``."""
    if len(rows) == len(kept) and sum(map(len, kept)) == int(gram.sizes.sum()):
        return gram
    structures = stacked([kept[row] for row in rows], gram.n_candidates)
    return subset(gram, gram.rows.new_tensor(structures), gram.rows.new_tensor(rows))


def _spread(candidates: Candidates) -> np.ndarray:
    """Short pieces from all over a long record, for a fit that must end before it has read all.

    They will not do if they hold under half the output's variance, or if included terms must be
    told apart, which may take every row.
    """
    rows, segments, target = candidates.rows, candidates.segments, candidates.records.measured[0]
    if len(rows) <= 2 * _ROWS or candidates.dictionary.degrees[: candidates.n_forced].any():
        return segments
    pieces = cut(segments, _PIECES)
    pieces[:, 1] = pieces[:, 0] + np.ceil(_ROWS / len(rows) * np.diff(pieces)[:, 0])
    return pieces if 2 * target[rows_of(pieces)].var() > target[rows].var() else segments
