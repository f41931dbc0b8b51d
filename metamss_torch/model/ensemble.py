"""Several models that answer as one."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..files import PathLike
from ..fitting.recursive import Memory
from . import storage
from .core.definition import Definition
from .methods.classification import ClassifierMethods
from .methods.frequency import FrequencyMethods
from .narx import NARXModel
from .updating.batch import TrainingHistory


class Ensemble(FrequencyMethods):
    """Models that each run on their own past. A result is the consensus of theirs.

    That is the weighted mean of the middle 40% of the weight, or the median if there are no
    weights. Members that diverge are left out of it, for as long as most do not.

    Attributes
    ----------
    models : list of NARXModel
    """

    def __init__(
        self,
        models: Sequence[NARXModel],
        weights: np.ndarray | None = None,
        tail: Any = None,
        bands: Any = None,
    ) -> None:
        self._models, self._tail, self._bands = tuple(models), tail, bands
        self._definition = Definition.joined([model._definition for model in models], weights)

    @property
    def models(self) -> list[NARXModel]:
        """Copies of the members."""
        return [type(model)._of(*model._parts()) for model in self._models]

    @property
    def weights(self) -> np.ndarray | None:
        """Each member's weight, shape (models, outputs); None for an ensemble that is a median."""
        weights = self._definition.weights
        return None if weights is None else weights.copy()

    def _pasts(self) -> list[TrainingHistory]:
        return [past for model in self._models for past in model._pasts()]

    def _adopt(self, model: Definition, memories: list[Memory]) -> None:
        self._definition, pairs = model, zip(model.members, memories, strict=True)
        self._models = tuple(NARXModel._of(member, memory=memory) for member, memory in pairs)

    def save(self, path: PathLike) -> None:
        """Write the ensemble as JSON, atomically. `metamss_torch.load` reads it back."""
        members = [model._parts() for model in self._models]
        parts = storage.EnsembleParts(members, self.weights, self._tail, self._measured_bands())
        storage.write_ensemble(path, parts)

    def __repr__(self) -> str:
        sizes = [model.n_terms for model in self._models]
        kind = "median" if self.weights is None else "consensus"
        span = " to ".join(map(str, sorted({min(sizes), max(sizes)})))
        return f"<the {kind} of {len(sizes)} models with {span} terms>"


class LogisticEnsemble(ClassifierMethods, Ensemble):
    """Classifiers that answer with the consensus of their log-odds."""


def ensemble_of(
    models: Sequence[NARXModel], weights: np.ndarray | None, tail: Any = None, bands: Any = None
) -> Ensemble:
    """An `Ensemble` of the models, or a `LogisticEnsemble` if they are classifiers."""
    kind = LogisticEnsemble if isinstance(models[0], ClassifierMethods) else Ensemble
    return kind(models, weights, tail, bands)
