"""Logistic NARX: forward orthogonal selection, then a logistic fit."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
import torch

from ..candidates.centring import with_constant
from ..candidates.gathering import DependentInclude, gather_candidates
from ..candidates.table import Candidates
from ..devices.choice import borrowing, resolve_device
from ..devices.threads import quiet_blas
from ..estimators.classification_base import NARXClassifier
from ..estimators.parameters import one_of, read_requests
from ..fitting.logistic import fit_logistic
from ..kernels import Gram
from ..search.outcome import Outcome, at_each_size
from ..solvers.least_squares import forward_paths
from ..solvers.qr import evaluate
from ..swarm.space import Space
from ..terms import Equation, Term
from ..terms.lags import Lags
from .base import SCREENING_RATE
from .frols import first_minimum


class LogisticNARX(NARXClassifier):
    """Add the term whose new part has the highest biserial correlation with the labels.

    The constant comes first. A term's part that is orthogonal to those before it then has mean
    zero, so its biserial correlation ranks it as its error reduction ratio does. The lag
    arguments and the fitted members are those of `MetaMSSClassifier`.

    Parameters
    ----------
    criterion : {"bic", None}
        Stop when the logistic model's BIC rises, or only at ``max_terms``.
    """

    criterion: str | None
    device: Any

    def __init__(
        self,
        ylag: Lags = 0,
        xlag: Lags = 2,
        *,
        degree: int = 2,
        intercept: bool = True,
        max_terms: int | None = 10,
        include: Any = None,
        exclude: Any = None,
        class_weight: Any = None,
        criterion: str | None = "bic",
        device: Any = None,
    ) -> None:
        self._store(locals())

    def fit(self, X: Any, y: Any, lengths: Any = None, *, sample_weight: Any = None) -> Self:
        """Select terms from ``X``, shape (samples, inputs), and labels of shape (samples,)."""
        data, device = self._read(X, y, lengths, sample_weight), resolve_device(self.device)
        one_of("criterion", self.criterion, ("bic", None))
        requests, paths = read_requests(self, data.records, SCREENING_RATE), []
        with torch.inference_mode(), quiet_blas(), borrowing(self.device is None):
            for output, request in zip(data.records.outputs, requests, strict=True):
                records = data.records.focus(output)
                room = len(request.include) < (request.max_terms or np.inf)
                first = with_constant(request) if room and request.allows(Term()) else request
                try:
                    found = gather_candidates(records, first, device)
                except DependentInclude:  # the included terms may make a constant already
                    found = gather_candidates(records, request, device)
                paths.append(self._path(*found, data.weight))
            models = at_each_size([equations[::-1] for equations, _ in paths])
            self._publish(Outcome(models, [tuple(values) for _, values in paths]), data)
        return self

    def _path(
        self, candidates: Candidates, gram: Gram, weight: np.ndarray
    ) -> tuple[list[Equation], list[float]]:
        """The equation and its BIC at each size, up to the chosen one."""
        records, rows, space = candidates.records, candidates.rows, Space.of([candidates], gram)
        (path,), _ = forward_paths(gram, space.smallest, space.cap, space.cost, pays=False)
        order = path[path < space.n].tolist()
        terms, sign = candidates.dictionary.terms(order), 1 - 2 * records.measured[0, rows]
        equations, values = [], []
        for size in range(min(max(candidates.n_forced, 1), len(terms)), len(terms) + 1):
            equations.append(fit_logistic(terms[:size], records, rows, weight).equation)
            losses = np.logaddexp(0, sign * evaluate(equations[-1], records, rows))
            deviance = 2 * len(rows) * np.average(losses, weights=weight[rows])
            values.append(float(deviance + size * np.log(len(rows))))
        end = first_minimum(np.array(values), 0) + 1 if self.criterion else None
        return equations[:end], values[:end]
