"""Several models that answer as one."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ..files import PathLike
from . import storage
from .classifying import Classifying
from .definition import Definition
from .narx import NARXModel
from .simulating import Simulating


class Ensemble(Simulating):
    """Models that each run on their own past. A result is the median of theirs.

    Members that diverge are left out of it, for as long as most do not.

    Attributes
    ----------
    models : list of NARXModel
    """

    def __init__(self, models: Sequence[NARXModel], tail: Any = None, bands: Any = None) -> None:
        self._models, self._tail, self._bands = tuple(models), tail, bands
        self._definition = Definition.joined([model._definition for model in models])

    @property
    def models(self) -> list[NARXModel]:
        """Copies of the members."""
        return [type(model)._of(*model._parts()) for model in self._models]

    def save(self, path: PathLike) -> None:
        """Write the ensemble as JSON, atomically. `metamss_torch.load` reads it back."""
        members = [model._parts() for model in self._models]
        storage.write_ensemble(path, members, self._tail, self._measured_bands())

    def __repr__(self) -> str:
        sizes = [model.n_terms for model in self._models]
        return f"<the median of {len(sizes)} models with {min(sizes)} to {max(sizes)} terms>"


class LogisticEnsemble(Classifying, Ensemble):
    """Classifiers that answer with the median of their log-odds."""


def ensemble_of(models: Sequence[NARXModel], tail: Any = None, bands: Any = None) -> Ensemble:
    """An ensemble of the models' own kind."""
    kind = LogisticEnsemble if isinstance(models[0], Classifying) else Ensemble
    return kind(models, tail, bands)
