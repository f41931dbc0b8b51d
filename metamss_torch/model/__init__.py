"""Models as users hold them: equations that simulate, predict, and describe themselves."""

from typing import Any

from sklearn.utils.validation import check_is_fitted

from ..files import PathLike
from . import storage
from .ensemble import Ensemble, ensemble_of
from .logistic import LogisticModel
from .methods.classification import ClassifierMethods
from .narx import NARXModel
from .pickles import register_old_names

__all__ = ["NARXModel", "as_model", "kind_of", "load", "regression_model"]

register_old_names()


def load(path: PathLike) -> Any:
    """Read a model or an ensemble that its ``save`` wrote. No code in the file is run."""
    parts = storage.read(path)
    if isinstance(parts, storage.Parts):
        return _model(parts)
    return ensemble_of([_model(member) for member in parts.members], *parts[1:])


def _model(parts: storage.Parts) -> NARXModel:
    return (NARXModel if parts.definition.classes is None else LogisticModel)._of(*parts)


def as_model(source: Any, ensembles: bool = False) -> Any:
    """The model or ensemble that was given, or the one that a fitted estimator holds."""
    if isinstance(source, Ensemble) and not ensembles:
        raise TypeError("This needs a single model, such as one of the ensemble's models.")
    if isinstance(source, NARXModel | Ensemble):
        return source
    # Each of this library's estimators has a front, and gets its model by a fit.
    if not (hasattr(type(source), "front_") or hasattr(source, "model_")):
        raise TypeError(
            f"Expected a model or a fitted estimator of metamss_torch; got {kind_of(source)}."
        )
    check_is_fitted(source, "model_")
    return source.model_


def kind_of(given: Any) -> str:
    """An argument's type in words, for an error message."""
    if isinstance(given, type):
        return f"the class {given.__name__} itself"
    return f"an object of type {type(given).__name__}"


def regression_model(source: Any, ensembles: bool = False) -> NARXModel:
    """The model that was given or that a fitted estimator holds, refusing a classifier."""
    model = as_model(source, ensembles)
    if isinstance(model, ClassifierMethods):
        raise TypeError("This needs a model of a measured output, not a classifier.")
    return model
