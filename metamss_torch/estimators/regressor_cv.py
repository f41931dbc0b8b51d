"""Meta-MSS for regression, with no lags or degree to guess."""

from __future__ import annotations

import functools
from typing import Any, Literal, Self

import numpy as np

from ..alerts import warn
from ..engine.population import Model
from ..files import PathLike
from ..model import NARXModel
from ..model.calibration import bands_of
from ..model.definition import Definition
from ..model.ensemble import Ensemble
from ..model.gaps import tail_of
from ..records import Records
from ..records.limits import Limits
from ..regression.comparison import compare
from ..regression.pipeline import identify
from ..search.comparison import Comparison
from ..search.method import Refine
from ..terms.factor import signal_text
from ..terms.lags import Lags
from ..tuning.feedback import answering_inputs
from .search_base import SearchRegressor, warn_of_doubts
from .tuned import identity, plan, report, widest_requests


class MetaMSSCV(SearchRegressor):
    """Find a polynomial NARX model along with its dead times, lags, degree and size.

    It has the methods and fitted members of `MetaMSS`, which use ``model_``, and takes the other
    arguments of `MetaMSS` but for ``ylag``, ``xlag``, ``degree`` and ``algorithm``.

    Parameters
    ----------
    max_lag : int or "auto"
        No lag is longer. ``"auto"`` looks back up to 200 samples, and a fifth of a record.
    max_degree : int
        The most factors in a term.
    functions : "auto", None, or as in `MetaMSS`
        One setting offers these functions, or all of them. It wins if its held-out error is clearly
        lower, after a charge for its terms.
    cv : int
        The number of blocks of time that are held out in turn.

    Attributes
    ----------
    best_params_ : dict
        The lags and degree that the model was found at, as arguments for `MetaMSS`.
    cv_results_ : dict of columns, with a row for each setting
        ``params``, ``n_candidates``, and the ``n_terms``, ``validation_error`` and ``rank`` of its
        best model. The error is a held-out RRSE, and the rank also weighs the model's size.
    ensemble_ : Ensemble
        The median of the folds' models and the best others. It has ``models``, ``simulate``,
        ``predict``, ``forecast`` and ``save``.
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
        cv: int = 4,
        elag: Lags = 0,
        intercept: bool = True,
        max_terms: int | None = None,
        include: Any = None,
        exclude: Any = None,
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

    def fit(self, X: Any, y: Any, lengths: Any = None, *, sample_weight: Any = None) -> Self:
        """Search for the settings and the model. The shapes are those of `MetaMSS.fit`."""
        data = self._read(X, y, lengths, sample_weight)
        records = data.records
        answers = answering_inputs(records)
        widest = widest_requests(self, records, {}, answers)
        with self._searching(data, widest, **identity(self, {})) as (held, limits, method):
            settings = plan(self, held, widest, method)
            found = identify(held, settings.requests, limits, settings.method)
            comparison = compare(found, settings.requests, settings.method)
            winner = found.trials[0]
            ensemble = _ensemble(winner.model, comparison, held, data.flat, limits)
            self._publish(found, data._replace(records=held), limits)
        errors = (
            np.nan if winner.held_out is None else winner.held_out / found.ranking.problem.spread
        )
        report(self, held, settings, comparison, winner.model, float(np.sqrt(np.mean(errors))))
        self.ensemble_ = ensemble
        forced = {
            factor for request in widest for term in request.include for factor in term.variables
        }
        for name, output in answers.items():
            if (name, 0) not in forced:
                warn(
                    f"{name!r} seems to answer {output!r} within a sample, as a controller does, "
                    "so its lag 0 is left out. If the loop was open, pass "
                    f"include={[signal_text(name, 0)]}."
                )
        warn_of_doubts(found, held)
        return self


def _ensemble(
    winner: Model, comparison: Comparison, records: Records, flat: bool, limits: Limits
) -> Ensemble:
    """Members are for free runs, in which noise terms play no part."""

    def defined(model: Model) -> Definition:
        process = [equation.without(records.noise) for equation in model]
        return Definition.fitted(process, records, flat, limits)

    folds = [(span, [*map(defined, models)]) for span, models in comparison.folds]
    members = [
        *map(defined, [winner, *comparison.runners_up]),
        *(m for _, own in folds for m in own),
    ]
    joined = [(span, Definition.joined(own)) for span, own in folds]
    models = [NARXModel._trained(member, records) for member in members]
    tail = tail_of(Definition.joined(members), records)
    return Ensemble(models, tail, functools.partial(bands_of, joined, records))
