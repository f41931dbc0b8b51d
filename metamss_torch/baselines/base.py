"""The fit that all regression baselines share."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..candidates.gathering import gather_candidates
from ..candidates.table import Candidates
from ..devices.choice import borrowing, resolve_device
from ..devices.threads import quiet_blas
from ..estimators.parameters import read_requests, read_seed
from ..search.outcome import Outcome, at_each_size
from ..solvers.structures import Structures
from ..swarm.archive import Archive
from ..swarm.draws import derived_seed
from ..swarm.space import Space
from ..terms import Equation
from .draws import Uniform

# Only used to screen a dictionary that is too large for its Gram matrix.
SCREENING_RATE = 0.5


class Picks(NamedTuple):
    """What a baseline chose for one output."""

    structures: Tensor  # (models, terms): the winner, then others for the front
    history: list[float]
    inclusion: Tensor | None = None  # (candidates,)


def alone(structures: Tensor) -> Structures:
    """Structures, shape (agents, terms), as those of the only search."""
    return Structures(structures, 0 * structures[:, 0])


def best_first(archive: Archive) -> Tensor:
    """The only search's best structure of each size, best first; shape (models, terms)."""
    (terms, _), scores = archive.entries()
    return terms[scores.argsort(stable=True)]


def fit_baseline(estimator: Any, X: Any, y: Any, lengths: Any, sample_weight: Any, dt: Any) -> None:
    """Fit a regressor that differs from the others only in its ``_pick`` of structures."""
    data = estimator._given(X, y, lengths, sample_weight, dt)
    records = data.records
    requests = read_requests(estimator, records, SCREENING_RATE)
    device = resolve_device(estimator.device)
    seed = read_seed(getattr(estimator, "random_state", 0))
    rankings, histories, inclusion = [], [], []
    with torch.inference_mode(), quiet_blas(), borrowing(estimator.device is None):
        for position, request in enumerate(requests):
            candidates, gram = gather_candidates(
                records.focus(records.outputs[position]), request, device
            )
            random = Uniform(derived_seed(seed, position), device)
            picks = estimator._pick(candidates, Space.of([candidates], gram), random)
            rankings.append(_equations(candidates, picks.structures))
            histories.append(tuple(picks.history))
            if picks.inclusion is not None:
                inclusion.append(dict(zip(candidates.terms, picks.inclusion.tolist(), strict=True)))
        estimator._publish(Outcome(at_each_size(rankings), histories), data)
    if inclusion:
        estimator.inclusion_probabilities_ = inclusion if len(inclusion) > 1 else inclusion[0]


def _equations(candidates: Candidates, structures: Tensor) -> list[Equation]:
    """Fit each structure, keeping its terms in the order given."""
    terms = candidates.terms
    return candidates.fits(
        [[terms[i] for i in row if i < len(terms)] for row in structures.tolist()]
    )
