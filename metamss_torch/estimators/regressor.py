"""Meta-MSS for regression."""

from __future__ import annotations

from typing import Any, Self

import numpy as np

from ..alerts import warn
from ..files import PathLike
from ..model.holding import with_inputs_held
from ..model.statistics import Validation
from ..model.summary import judged_by
from ..records import Records, read_table
from ..records.records import noise_names
from ..regression.pipeline import Identified, identify
from ..regression.problem import Trial
from ..search.method import Refine
from ..terms.lags import Lags, lags_by_signal
from .parameters import one_of, read_limits, read_requests
from .regression_base import NARXRegressor
from .swarm import error_rate, is_published, search_method


class MetaMSS(NARXRegressor):
    """Find the few terms of a polynomial NARX model that explain measured outputs.

    Parameters
    ----------
    ylag, xlag : int, list of int, list of lists, or dict by signal name
        ``n`` stands for lags 1 to n. ``xlag`` may list lag 0; ``ylag=0`` leaves out feedback.
    elag : int or list of int
        Lags of each output's own noise, for a NARMAX model.
    degree : int
        The most factors in a term.
    intercept : bool
        Whether the constant is a candidate.
    max_terms : int, optional
        The most terms in each output's equation, the constant counted. By default the enhanced
        search keeps to 64 free coefficients, and to a third of the samples.
    include, exclude : list of str, or dict of such lists by output name, optional
        Candidates to force in or keep out, such as ``["y(k-1)", "x1(k-2)^2"]``.
    algorithm : {"enhanced", "published"}
    n_agents : int, optional
        The size of the swarm: 10 as published, and otherwise sized to the device.
    max_iter : int, optional
        The number of generations. By default 30, and the enhanced swarm stops sooner once it
        has settled.
    p_value : float, optional
        As published, the level of each t-test (0.05). When enhanced, the chance of keeping any
        spurious term at all (0.01).
    g0, alpha : float
        Gravity is ``g0 * exp(-alpha * generation / max_iter)``.
    refine : {"auto", True, False}
        Fit the coefficients to the simulation error. ``"auto"`` does so where held-out data
        show a gain, and never under ``"published"``.
    limits : "auto", None, or dict of signal name to (lowest, highest)
        The range that each signal is held to in a run. ``"auto"`` gives a model with nonlinear
        feedback its training range, widened by a quarter on each side, except under
        ``"published"``. A dict gives physical bounds instead, with None for an open side.
    device : str, torch.device, or a list of them, optional
        By default CUDA when present, unless the search is tiny. A list spreads the restarts over
        devices of one kind.
    n_restarts : int
        Independent swarms, whose findings are merged.
    n_jobs : int, optional
        joblib workers for the restarts; by default one for each device. The result does not
        depend on it.
    max_time : float, optional
        Seconds after which the search ends with its best model so far, as it does on Ctrl-C.
    checkpoint : path, optional
        A file that the search keeps up to date, and that the same call resumes from.
    random_state : int, numpy Generator or RandomState, optional
    verbose : {"auto", True, False}
        ``"auto"`` shows a progress bar once a fit has lasted two seconds.

    Attributes
    ----------
    model_ : NARXModel
    terms_ : list of Term, or one such list for each output
    coef_ : ndarray of shape (terms,), or one for each output
    max_lag_ : int
        The model's own longest lag.
    front_ : list of NARXModel
        The best model found at each size, smallest first, each with its ``error`` and
        ``validation_error``.
    history_ : ndarray of shape (steps,), or one for each output
        The best fitness after each generation and each round of polishing.
    fitness_ : float, or ndarray of shape (outputs,)
        The search's best score, before any refinement: relative error times size penalty.

    Examples
    --------
    >>> from metamss_torch import datasets
    >>> X, y, truth = datasets.make_system("S2", random_state=0)
    >>> search = MetaMSS(ylag=4, xlag=4, degree=3, random_state=0).fit(X, y)
    >>> [str(term) for term in search.terms_]
    ['y(k-1)', 'x1(k-1)', 'x1(k-1)^2', 'x1(k-1)^3']
    """

    elag: Lags
    refine: Refine
    limits: Any

    def __init__(
        self,
        ylag: Lags = 2,
        xlag: Lags = 2,
        *,
        elag: Lags = 0,
        degree: int = 2,
        intercept: bool = True,
        max_terms: int | None = None,
        include: Any = None,
        exclude: Any = None,
        algorithm: str = "enhanced",
        n_agents: int | None = None,
        max_iter: int | None = None,
        p_value: float | None = None,
        g0: float = 100.0,
        alpha: float = 23.0,
        refine: Refine = "auto",
        limits: Any = "auto",
        device: Any = None,
        n_restarts: int = 1,
        n_jobs: int | None = None,
        max_time: float | None = None,
        checkpoint: PathLike | None = None,
        random_state: Any = None,
        verbose: bool | str = "auto",
    ) -> None:
        self._store(locals())

    def fit(self, X: Any, y: Any, lengths: Any = None) -> Self:
        """Search for the model.

        Parameters
        ----------
        X : array-like of shape (samples, inputs) or (samples,), or None for a time series
        y : array-like of shape (samples,) or (samples, outputs)
            NaN in ``X`` or ``y`` marks a gap; rows that touch it are left out.
        lengths : list of int, optional
            The sizes of separate records stacked in ``X`` and ``y``.
        """
        inputs, outputs = self._read_inputs(X, y), read_table(y, "y")
        records = Records.join(inputs, outputs, lengths)
        noise = noise_names(len(records.outputs), records.names)
        if any(map(len, lags_by_signal(self.elag, noise, "elag", 1).values())):
            records = records.with_noise(noise)
        refine = one_of("refine", self.refine, ("auto", True, False))
        requests = read_requests(self, records, error_rate(self))
        limits = read_limits(self.limits, records, is_published(self))
        held = with_inputs_held(limits, records)
        stated = {} if self.limits == "auto" else {"limits": limits.as_given()}
        with search_method(self, records, requests, refine, **stated) as method:
            found = identify(held, requests, limits, method)
            models, refined = [trial.model for trial in found.trials], found.trials[0].refined
            validations = [_validation(trial, found.horizon) for trial in found.trials]
            self._keep_models(models, refined, held, (inputs, outputs), limits, validations)
            self._keep_histories(found.histories)
        _warn_of_doubts(found, held)
        return self


def _validation(trial: Trial, horizon: int | None) -> Validation | None:
    if trial.held_out is None:
        return None
    rmse = np.sqrt(trial.held_out)
    return Validation(rmse if len(rmse) > 1 else float(rmse[0]), horizon)


def _warn_of_doubts(found: Identified, records: Records) -> None:
    """Say if the winner was not judged by a free run, or did not hold up."""
    winner = found.trials[0]
    driven = any(name in records.inputs for e in winner.model for name in e.signals)
    # Nobody expects a free run to follow a time series, or a plant that is known to be chaotic.
    if found.horizon and records.inputs and (found.drifts or not (found.plausible and driven)):
        cause = (
            "The plant integrates or is unstable, as many under feedback do, so a free run drifts."
            if found.drifts
            else "The inputs explain little of the output in a free run."
        )
        warn(f"{cause} The model was {judged_by(found.horizon)}. Use predict(X, y, steps_ahead).")
    errors = () if winner.held_out is None else winner.held_out
    spreads = np.nanvar(records.measured, axis=1)
    for name, equation, error, spread in zip(
        records.outputs, winner.model, errors, spreads, strict=False
    ):
        if equation.signals and not error < spread:
            warn(
                f"On held-out data, the model of {name!r} does no better than its mean: the "
                f"RMSE is {np.sqrt(error):.3g}, and the standard deviation {np.sqrt(spread):.3g}. "
                "Try other lags, a lower degree or more data."
            )
