"""Meta-MSS for classification."""

from __future__ import annotations

from typing import Any, Self

from ..files import PathLike
from ..terms.lags import Lags
from .classification_base import NARXClassifier
from .one_setting import check_one_setting, search_one_setting
from .parameters import read_requests
from .search_arguments import error_rate
from .searching import classification_context


class MetaMSSClassifier(NARXClassifier):
    """Find the few terms of a logistic NARX model that explain labels over time.

    The search arguments are those of `MetaMSS`. With more than two classes, each is fitted
    against the rest.

    Parameters
    ----------
    ylag : int or list of int
        Label lags, off by default. Fitting feeds back the measured labels, and so does
        ``predict(X, y)``. ``predict(X)``, and so ``score``, feed back the predicted ones.
    class_weight : "balanced" or dict of label to weight, optional
    outliers : {"auto", "keep"}
        As in `MetaMSS`, for spikes and error codes in the inputs. Labels always stand.

    Attributes
    ----------
    classes_ : ndarray of shape (classes,)
    model_ : NARXModel
        Its equations give log-odds: of ``classes_[1]``, or else of each class.
    terms_, coef_, max_lag_, front_, outliers_, history_, fitness_
        As in `MetaMSS`. A model's ``error`` is its log loss on the training data, and its
        ``validation_error`` that on held-out blocks.

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=2000)
    >>> y = np.where(3 * np.roll(x, 1) * np.roll(x, 2) > rng.logistic(size=2000), "on", "off")
    >>> MetaMSSClassifier(xlag=4, random_state=0).fit(x, y).terms_
    [Term.parse('x1(k-1)*x1(k-2)')]
    """

    def __init__(
        self,
        ylag: Lags = 0,
        xlag: Lags = 2,
        *,
        degree: int = 2,
        functions: Any = None,
        filters: Any = None,
        intercept: bool = True,
        max_terms: int | None = None,
        include: Any = None,
        exclude: Any = None,
        class_weight: Any = None,
        algorithm: str = "enhanced",
        n_agents: int | None = None,
        max_iter: int | None = None,
        p_value: float | None = None,
        g0: float = 100.0,
        alpha: float = 23.0,
        outliers: str = "auto",
        device: Any = None,
        n_restarts: int = 1,
        n_jobs: int | None = None,
        max_time: float | None = None,
        checkpoint: PathLike | None = None,
        random_state: Any = None,
        verbose: bool | str = "auto",
    ) -> None:
        self._store(locals())

    def fit(self, X: Any, y: Any, lengths: Any = None, *, sample_weight: Any = None) -> Self:
        """Search for the model.

        Parameters
        ----------
        X : array-like of shape (samples, inputs) or (samples,), or None
        y : array-like of shape (samples,)
            Text, booleans or whole numbers. NaN or None marks a gap, as NaN does in ``X``.
        lengths : list of int, optional
            The sizes of separate records stacked in ``X`` and ``y``.
        sample_weight : array-like of shape (samples,), optional
            The weight on each sample's loss, times its class's. Zero makes its label a gap.
        """
        data = self._read(X, y, lengths, sample_weight)
        requests = read_requests(self, data.records, error_rate(self))
        with classification_context(self, data, requests) as context:
            outcome, held_out = search_one_setting(self, data.task, data.records, requests, context)
            self._publish(outcome, data, held_out)
        check_one_setting(self.model_, outcome, held_out, data.task, data.records)
        return self
