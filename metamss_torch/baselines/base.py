"""The fit that all regression baselines share."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..devices.choice import borrowing, resolve_device
from ..devices.threads import quiet_blas
from ..estimators.parameters import read_requests, read_seed
from ..search.candidates import Candidates, gather_candidates
from ..search.draws import Random, derived_seed
from ..search.outcome import Outcome, at_each_size
from ..terms import Equation

# Only used to screen a dictionary that is too large for its Gram matrix.
SCREENING_RATE = 0.5


class Picks(NamedTuple):
    """What a baseline chose for one output."""

    structures: Tensor  # (models, terms): the winner, then others for the front
    history: list[float]
    inclusion: Tensor | None = None  # (candidates,)


def fit_baseline(estimator: Any, X: Any, y: Any, lengths: Any, sample_weight: Any) -> None:
    """Fit a regressor that differs from the others only in its ``_pick`` of structures."""
    data = estimator._given(X, y, lengths, sample_weight)
    records = data.records
    requests, device = (
        read_requests(estimator, records, SCREENING_RATE),
        resolve_device(estimator.device),
    )
    seed = read_seed(getattr(estimator, "random_state", 0))
    rankings, histories, inclusion = [], [], []
    with torch.inference_mode(), quiet_blas(), borrowing(estimator.device is None):
        for position, request in enumerate(requests):
            candidates = gather_candidates(
                records.focus(records.outputs[position]), request, device
            )
            random = Random(derived_seed(seed, position), device)
            picks = estimator._pick(candidates, random)
            rankings.append(_equations(candidates, picks.structures))
            histories.append(tuple(picks.history))
            if picks.inclusion is not None:
                terms = candidates.dictionary.terms(range(candidates.space.n))
                inclusion.append(dict(zip(terms, picks.inclusion.tolist(), strict=True)))
        estimator._publish(Outcome(at_each_size(rankings), histories), data)
    if inclusion:
        estimator.inclusion_probabilities_ = inclusion if len(inclusion) > 1 else inclusion[0]


def _equations(candidates: Candidates, structures: Tensor) -> list[Equation]:
    """Fit each structure, keeping its terms in the order given."""
    rows = [[i for i in row if i < candidates.space.n] for row in structures.tolist()]
    return candidates.fitted([candidates.dictionary.terms(row) for row in rows])
