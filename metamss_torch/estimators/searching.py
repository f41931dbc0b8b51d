"""The steps that the Meta-MSS estimators take before and after a search."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from ..model.running.limits import with_inputs_held
from ..records import Records
from ..records.records import noise_names
from ..search.context import Context
from ..search.request import Request
from ..selection.tasks import RegressionTask
from ..terms.lags import lags_by_signal
from .algorithms import algorithm_of
from .classification_base import LabelledData
from .knowledge import knowledge_identity, read_knowledge
from .knowledge_warnings import warn_of_conflicts
from .level_warnings import warn_of_levels
from .parameters import one_of, read_baseline, read_limits
from .search_arguments import search_context
from .training import TrainingData, prepare_training_data


def read_regression_data(
    estimator: Any, X: Any, y: Any, lengths: Any, sample_weight: Any, steady: Any, dt: Any
) -> TrainingData:
    """Check a regressor's data, clean them, and add its noise signals and what is known."""
    data = estimator._given(X, y, lengths, sample_weight, dt)
    noise = noise_names(len(data.records.outputs), data.records.names)
    if any(map(len, lags_by_signal(estimator.elag, noise, "elag", 1).values())):
        records = data.records.with_noise(noise)
        data = data._replace(records=records, given=records)
    data = prepare_training_data(estimator, data)
    knowledge = read_knowledge(estimator, steady, data.records)
    return data._replace(records=data.records.knowing(knowledge))


def warn_of_causes(
    estimator: Any,
    task: RegressionTask,
    records: Records,
    requests: Sequence[Request],
    context: Context,
    horizon: int | None,
) -> None:
    """Warn if the model's error comes from the user's knowledge, or else a wandering level."""
    model = estimator.model_._definition
    if not (warn_of_conflicts(model, task, records, requests, context) or horizon):
        warn_of_levels(model, records)


@contextmanager
def regression_context(
    estimator: Any, data: TrainingData, requests: Sequence[Request], **more: Any
) -> Iterator[tuple[TrainingData, RegressionTask, Context]]:
    """The context of a regressor's search: its data within limits, its task and its context."""
    refine, records = one_of("refine", estimator.refine, ("auto", True, False)), data.records
    algorithm = algorithm_of(estimator)
    limits = read_limits(estimator.limits, records, algorithm.limits)
    baseline = read_baseline(estimator.baseline, limits, records)
    held = with_inputs_held(limits, records)
    if estimator.checkpoint is not None:
        more |= data.identity | (
            {} if estimator.limits == "auto" else {"limits": limits.as_given()}
        )
        more |= knowledge_identity(records.knowledge)
    with search_context(estimator, records, requests, refine, **more) as context:
        yield (
            data._replace(records=held),
            algorithm.regression(limits, data.flat, baseline),
            context,
        )


def classification_context(
    estimator: Any, data: LabelledData, requests: Sequence[Request], **more: Any
) -> AbstractContextManager[Context]:
    """The context of a classifier's search."""
    if estimator.checkpoint is not None:  # nothing else needs the data's hash
        more |= data.training.identity | {"class_weight": data.class_weights.tolist()}
    return search_context(estimator, data.records, requests, **more)
