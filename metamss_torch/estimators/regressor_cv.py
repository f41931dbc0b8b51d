"""Meta-MSS for regression, with no lags or degree to guess."""

from __future__ import annotations

from typing import Any, Literal, Self

from ..files import PathLike
from ..model import NARXModel
from ..model.core.definition import Definition
from ..model.ensemble import Ensemble
from ..model.running.hidden import tail_with_hidden
from ..search.context import Refine
from ..selection.choice import choose
from ..selection.comparison import Comparison
from ..terms.lags import Lags
from .cv_results import store_cv_results
from .many_settings import allowed_requests, compare_settings, settings_identity
from .one_setting import DeferredFolds
from .regression_base import NARXRegressor
from .searching import read_regression_data, regression_context, warn_of_causes


class MetaMSSCV(NARXRegressor):
    """Find a polynomial NARX model along with its dead times, lags, degree and size.

    It has the methods and fitted members of `MetaMSS`, which use ``model_``, and takes the other
    arguments of `MetaMSS` but for ``ylag``, ``xlag``, ``degree`` and ``algorithm``.

    Several settings are searched on all the data, and again without each block of time. The
    models are weighed by their settings' errors on those blocks, and ``model_`` is as a rule the
    one that agrees best with their consensus. It may be a fold's. A model that passes for the
    plant's own equation comes first, and then one with a distant lag that most were not offered.
    It is a dense model, with every linear lag at a stride, where the blocks clearly prefer that.

    Parameters
    ----------
    max_lag : int or "auto"
        No lag is longer. ``"auto"`` looks back up to 200 samples, and a fifth of a record.
    max_degree : int
        The most factors in a term.
    functions : "auto", None, or as in `MetaMSS`
        One setting offers these functions, or all of them.
    filters : "auto", None, or as in `MetaMSS`
        Up to three more settings offer these slow states.
    cv : int
        The number of blocks of time that are held out in turn.

    Attributes
    ----------
    best_params_ : dict
        The lags and degree that the model was found at, as arguments for `MetaMSS`.
    cv_results_ : dict of columns, with a row for each setting
        ``params``, ``n_candidates``, and the ``n_terms``, ``validation_error`` and ``rank`` of its
        model, and whether that is ``dense``. The error is a held-out RRSE: of a free run, unless
        there is a column ``horizon``.
    ensemble_ : Ensemble
        The consensus of the models of the better settings. It has ``models``, ``weights``,
        ``simulate``, ``predict``, ``forecast`` and ``save``.
    term_frequencies_ : dict of Term to float, or one for each output
        The share of the folds that chose each term.

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=600)
    >>> y = np.roll(x, 40) ** 2 + 0.1 * rng.normal(size=600)
    >>> MetaMSSCV(random_state=0).fit(x, y).terms_
    [Term.parse('x1(k-40)^2')]
    """

    def __init__(
        self,
        max_lag: int | Literal["auto"] = "auto",
        max_degree: int = 3,
        *,
        functions: Any = "auto",
        filters: Any = "auto",
        cv: int = 4,
        elag: Lags = 0,
        baseline: str | None = None,
        intercept: bool = True,
        max_terms: int | None = None,
        include: Any = None,
        exclude: Any = None,
        bounds: Any = None,
        gains: Any = None,
        stable: bool = False,
        n_agents: int | None = None,
        max_iter: int | None = None,
        p_value: float | None = None,
        g0: float = 100.0,
        alpha: float = 23.0,
        refine: Refine = "auto",
        limits: Any = "auto",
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

    def fit(
        self,
        X: Any,
        y: Any,
        lengths: Any = None,
        *,
        sample_weight: Any = None,
        steady: Any = None,
        dt: float | None = None,
    ) -> Self:
        """Search for the settings and the model. The shapes are those of `MetaMSS.fit`."""
        data = read_regression_data(self, X, y, lengths, sample_weight, steady, dt)
        allowed = allowed_requests(self, data.records, {})
        identity = settings_identity(self, {})
        with regression_context(self, data, allowed, **identity) as (data, task, context):
            comparison = compare_settings(self, task, data.records, allowed, context)
            chosen = choose(comparison)
            held_out = DeferredFolds.of(comparison.held_out[chosen.number])
            self._publish(chosen.outcome, data, task, held_out)
            self.ensemble_ = _ensemble_of(comparison)
            store_cv_results(self, comparison, chosen)
            requests = comparison.plan.requests(chosen.number)
            warn_of_causes(self, task, data.records, requests, context, comparison.horizon)
        return self


def _ensemble_of(comparison: Comparison) -> Ensemble:
    """The contenders that have weight enough, as one ensemble."""
    (members, weights), records = comparison.ensemble(), comparison.records
    models = [
        NARXModel._trained(comparison.models[m], records, like=m.outcome.refined) for m in members
    ]
    joined = Definition.joined([model._definition for model in models], weights)
    return Ensemble(models, weights, tail_with_hidden(joined, records), comparison.bands)
