"""Compare: what a search over several settings says of each, and the models for an ensemble."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..engine.population import Model
from ..equations.validation import blocks_of
from ..records import Records, rows_of
from ..records.records import spans_of
from ..search.candidates import DependentInclude
from ..search.comparison import FOLD_SETTINGS, Comparison
from ..search.method import Method
from ..search.request import Request
from .pipeline import Ranking, identify_class

_CLOSE = 1.02  # a setting with more than this times the best log loss would only blur the ensemble


def compare(
    rankings: Sequence[Ranking],
    records: Records,
    requests: Sequence[Sequence[Request]],
    weight: np.ndarray,
    method: Method,
    loss: Callable[[Model], float],
) -> Comparison:
    """Each setting's best model with its held-out ``loss``, and those that each fold chooses."""
    assert method.shared is not None
    # Read from the end, so that each setting keeps its best.
    each = [dict(zip(r.settings[::-1], r.equations[::-1], strict=True)) for r in rankings]
    order = [s for s in dict.fromkeys(rankings[0].settings) if all(s in own for own in each)]
    best = {setting: tuple(own[setting] for own in each) for setting in order}
    if len(rankings) > 1:
        order.sort(key=lambda setting: loss(best[setting]))
    leaders = list({tuple(e.terms for e in best[s]): s for s in order[::-1]}.values())
    close = [s for s in leaders if not loss(best[s]) > _CLOSE * loss(best[order[0]])]
    leaders = sorted(close, key=order.index)[:FOLD_SETTINGS]
    rows, folds = rows_of(method.shared.segments(records)), []
    blocks = blocks_of(len(rows), method.folds)
    for block, (start, stop) in zip(blocks, spans_of(rows, blocks).tolist(), strict=True):
        # A fold needs every class, and its absence, in the other blocks.
        if not np.ptp(records.measured[:, np.delete(rows, slice(*block))], axis=1).all():
            continue
        own = replace(records, held_out=(start, stop))
        try:
            models = [_best(own, [r[s] for r in requests], weight, method) for s in leaders]
        except DependentInclude:  # only this block tells the included terms apart
            continue
        if method.runner.stop():
            break
        folds.append((own.held_out, models))
    return Comparison(
        {s: (sum(map(len, best[s])), loss(best[s])) for s in order},
        rankings[0].settings[0] if len(rankings) == 1 else None,
        [models[0] for _, models in folds],
        folds,
        [best[s] for s in leaders[len(rankings) == 1 :]],
    )


def _best(
    records: Records, requests: Sequence[Request], weight: np.ndarray, method: Method
) -> Model:
    pairs = zip(records.outputs, requests, strict=True)
    return tuple(
        identify_class(records.focus(output), [request], weight, method, False).equations[0]
        for output, request in pairs
    )
