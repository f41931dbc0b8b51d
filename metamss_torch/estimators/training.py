"""From the data that a fit is given to the records that it can use."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import is_classifier

from ..candidates.reach import AUTOMATIC_REACH
from ..kernels.announcing import announcing
from ..outliers import clean_records
from ..records import Records, Table
from ..records.pitfalls import warn_of_tied_inputs, warn_of_wraps
from ..terms.lags import is_whole, lags_by_signal
from .algorithms import algorithm_of
from .parameters import input_lags


class TrainingData(NamedTuple):
    """The records that are fitted, and how they came."""

    records: Records
    given: Records  # with their outliers, and without estimates
    inputs: Table | None
    flat: bool  # y had one dimension
    outliers: np.ndarray | None = None  # (outputs and inputs, samples), if they were looked for

    @property
    def identity(self) -> dict[str, Any]:
        """The facts about the data that a checkpoint must agree on."""
        identity: dict[str, Any] = {"data": digest(self.given.signals)}
        if self.given.weight is not None:
            identity["sample_weight"] = digest(self.given.weight)[:12]
        if self.outliers is not None and self.outliers.any():
            identity["outliers"] = int(self.outliers.sum())
        return identity


def digest(values: np.ndarray) -> str:
    """A SHA-256 of numbers, in which all NaNs are alike."""
    return hashlib.sha256(np.nan_to_num(values, nan=np.inf).astype("<f8").tobytes()).hexdigest()


def outliers_in(source: Any, records: Records) -> np.ndarray:
    """The (signal, sample) pairs, (2, readings), that an estimator left out of these records."""
    known, readings, _ = getattr(source, "_outliers", ("", np.empty(0), 0))
    same = known == digest(records.signals[: len(records.outputs + records.inputs)])
    return readings.T if same else np.empty((2, 0), np.int64)


def _lags(estimator: Any, records: Records) -> Mapping[str, Sequence[int]]:
    """The lags that a search may read. Periodic errors must not pass for a plant's seasons."""
    if hasattr(estimator, "xlag"):
        output_lags = lags_by_signal(estimator.ylag, records.outputs, "ylag", 1)
        return output_lags | input_lags(estimator.xlag, records)
    reach = int(estimator.max_lag) if is_whole(estimator.max_lag) else AUTOMATIC_REACH
    output_lags = dict.fromkeys(records.outputs, range(1, 3 if records.inputs else reach + 1))
    return output_lags | dict.fromkeys(records.inputs, range(reach + 1))


def prepare_training_data(estimator: Any, data: TrainingData) -> TrainingData:
    """Leave out bad readings, as ``outliers`` asks, and bridge outputs that are measured seldom."""
    records, labels, cleans = data.records, is_classifier(estimator), algorithm_of(estimator).cleans
    # Bridging a sparse output helps only a fit to the simulation error.
    bridges = cleans and not (labels or records.noise or estimator.refine is False)
    kind = {"labels": labels, "bridges": bridges, "only_warn": not cleans}
    with announcing(estimator.verbose is not False):
        records, left_out = clean_records(
            records, _lags(estimator, records), estimator.outliers, **kind
        )
    warn_of_wraps(records)
    warn_of_tied_inputs(records)
    return data._replace(records=records, outliers=left_out)
