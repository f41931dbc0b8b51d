"""All that the ``algorithm`` argument decides."""

from __future__ import annotations

from typing import Any, NamedTuple

from ..published.algorithm import PublishedContext
from ..published.classification import PublishedClassificationTask
from ..published.regression import PublishedRegressionTask
from ..search.context import Context
from ..selection.tasks import ClassificationTask, RegressionTask
from .parameters import one_of


class Algorithm(NamedTuple):
    """A search, with its defaults and the steps that a fit takes around it."""

    name: str
    context: type[Context]
    regression: type[RegressionTask]
    classification: type[ClassificationTask]
    p_value: float
    n_agents: int  # the same on every device, so that a result does not depend on it
    patience: int | None  # generations without a better model, if max_iter is not given
    cleans: bool  # it leaves out bad readings, and bridges sparse outputs
    limits: bool  # it offers automatic limits
    folds: bool  # it measures a held-out error


_ALGORITHMS = (
    Algorithm(
        "enhanced",
        Context,
        RegressionTask,
        ClassificationTask,
        p_value=0.01,  # for all the candidates together
        n_agents=32,
        patience=5,
        cleans=True,
        limits=True,
        folds=True,
    ),
    Algorithm(
        "published",
        PublishedContext,
        PublishedRegressionTask,
        PublishedClassificationTask,
        p_value=0.05,  # for each term
        n_agents=10,
        patience=None,
        cleans=False,
        limits=False,
        folds=False,
    ),
)


def algorithm_of(estimator: Any) -> Algorithm:
    """The algorithm that an estimator names. One without that argument is enhanced."""
    by_name = {algorithm.name: algorithm for algorithm in _ALGORITHMS}
    return by_name[one_of("algorithm", getattr(estimator, "algorithm", "enhanced"), tuple(by_name))]
