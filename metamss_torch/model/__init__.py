"""Models as users hold them: equations that simulate, predict, and describe themselves."""

from typing import Any

from sklearn.utils.validation import check_is_fitted

from ..files import PathLike
from . import storage
from .logistic import LogisticModel
from .narx import NARXModel

__all__ = ["NARXModel", "as_model", "load", "regression_model"]


def load(path: PathLike) -> NARXModel:
    """Read a model that `NARXModel.save` wrote. No code in the file is run."""
    parts = storage.read(path)
    return (NARXModel if parts[0].classes is None else LogisticModel)._of(*parts)


def as_model(source: Any) -> Any:
    """A model itself, or the one that a fitted estimator holds."""
    if isinstance(source, NARXModel):
        return source
    check_is_fitted(source, "model_")
    return source.model_


def regression_model(source: Any) -> NARXModel:
    """As `as_model`, refusing a classifier."""
    model = as_model(source)
    if isinstance(model, LogisticModel):
        raise TypeError("This needs a model of a measured output, not a classifier.")
    return model
