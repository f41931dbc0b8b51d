"""Models as users hold them: equations that simulate, predict, and describe themselves."""

from ..files import PathLike
from . import storage
from .logistic import LogisticModel
from .narx import NARXModel

__all__ = ["NARXModel", "load"]


def load(path: PathLike) -> NARXModel:
    """Read a model that `NARXModel.save` wrote. No code in the file is run."""
    definition, error, statistics = storage.read(path)
    return (NARXModel if definition.classes is None else LogisticModel)._of(
        definition, error, statistics
    )
