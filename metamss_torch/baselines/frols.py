"""Forward regression with orthogonal least squares."""

from __future__ import annotations

from typing import Any, Self

import numpy as np

from ..candidates.table import Candidates
from ..estimators.parameters import one_of
from ..estimators.regression_base import NARXRegressor
from ..solvers.least_squares import coefficients, forward_paths
from ..solvers.structures import prefixes
from ..swarm.space import Space
from ..terms.lags import Lags
from .base import Picks, fit_baseline
from .draws import Uniform


def first_minimum(values: np.ndarray, skip: int) -> int:
    """The first position from ``skip`` on after which the values stop falling."""
    return skip + int(np.argmax(np.diff(values[skip:], append=np.inf) >= 0))


class FROLS(NARXRegressor):
    """Add the term of largest error reduction ratio, until an information criterion rises.

    The lag arguments and the fitted members are those of `MetaMSS`. ``terms_`` is in the order
    of selection, and ``history_`` holds the criterion at each size up to the chosen one.

    Parameters
    ----------
    criterion : {"bic", "aic", "fpe", None}
        With None, the model has ``max_terms`` terms.

    Attributes
    ----------
    err_ : ndarray of shape (terms,), or one for each output
        Each term's error reduction ratio.
    """

    criterion: str | None

    def __init__(
        self,
        ylag: Lags = 2,
        xlag: Lags = 2,
        *,
        degree: int = 2,
        intercept: bool = True,
        max_terms: int | None = None,
        include: Any = None,
        exclude: Any = None,
        criterion: str | None = "bic",
        device: Any = None,
    ) -> None:
        self._store(locals())

    def fit(
        self,
        X: Any,
        y: Any,
        lengths: Any = None,
        *,
        sample_weight: Any = None,
        dt: float | None = None,
    ) -> Self:
        """Select each output's terms. The shapes are those of `MetaMSS.fit`."""
        fit_baseline(self, X, y, lengths, sample_weight, dt)
        return self

    @property
    def err_(self) -> Any:
        """Each term's error reduction ratio."""
        model = self._fitted_model()
        return model._by_output([statistics.error_reduction for statistics in model._statistics])

    def _pick(self, candidates: Candidates, space: Space, random: Uniform) -> Picks:
        criterion = one_of("criterion", self.criterion, ("bic", "aic", "fpe", None))
        path = forward_paths(space.gram, space.smallest, space.cap, space.cost, pays=False)
        if len((nested := prefixes(path, space.n)).terms) == 0:
            return Picks(path.terms, [])
        sse = coefficients(space.gram, nested)[2] * space.gram.energy.clamp(min=1e-290)
        rows, sizes = candidates.evidence, np.arange(1, len(sse) + 1)
        penalties = {
            "bic": sizes * np.log(rows),
            "aic": 2 * sizes,
            "fpe": rows * np.log((rows + sizes) / (rows - sizes)),
        }
        values = rows * np.log(sse.cpu().numpy() / rows) + penalties.get(criterion, 0)
        skip = max(candidates.n_forced - 1, 0)
        last = first_minimum(values, skip) if criterion else len(sizes) - 1
        return Picks(nested.terms[[last, *range(skip, last)]], values[: last + 1].tolist())
