"""Meta-MSS for regression."""

from __future__ import annotations

from typing import Any, Self

from ..files import PathLike
from ..search.context import Refine
from ..terms.lags import Lags
from .one_setting import check_one_setting, search_one_setting
from .parameters import read_requests
from .regression_base import NARXRegressor
from .search_arguments import error_rate
from .searching import read_regression_data, regression_context, warn_of_causes
from .stride_warnings import warn_of_fine_lags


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
    functions : list of str, or dict of such lists by signal name, optional
        Functions of a lagged signal that may be factors: ``"abs"``, ``"sign"``, ``"sqrt"``,
        ``"log"``, ``"tanh"``, ``"sin"``, ``"cos"``, ``"exp"`` and ``"hinge"``. The first two also
        take a one-step difference, and ``"auto"`` is all of them.
        Scales and knots are fitted to the data.
    filters : "auto", or dict of time constants in samples by input, optional
        Slow states that may be factors: low-pass copies of inputs, whose time constants are then
        tuned. ``{"rain": [10, 100]}`` offers ``rain_slow(k-1)`` and ``rain_slow2(k-1)``. ``"auto"``
        offers a range for every input, may add terms to one state's own equation, and keeps states
        only if they beat a search without them.
    baseline : {None, "record", "drift"}
        A level that the outputs have beside their equations: an offset in each record, or one that
        wanders. A run takes it from ``y_init``.
    intercept : bool
        Whether the constant is a candidate.
    max_terms : int, optional
        The most terms in each output's equation, the constant counted. By default the enhanced
        search keeps to 64 free coefficients, and to a third of the samples.
    include, exclude : list of str, or dict of such lists by output name, optional
        Candidates to force in or keep out, such as ``["y(k-1)", "x1(k-2)^2"]``.
    bounds : dict of term to (lowest, highest), optional
        Ranges for coefficients, with None for an open side. A number fixes the value. These terms
        are included. With several outputs, a dict of such dicts by output.
    gains : dict of input name to (lowest, highest), optional
        The same for steady-state gains, at every operating point within the inputs' training
        ranges. An output with a gain must settle there.
    stable : bool
        Take only models that settle at all those operating points.
    algorithm : {"enhanced", "published"}
    n_agents : int, optional
        The size of the swarm: 10 as published, and otherwise 32 on every device.
    max_iter : int, optional
        The number of generations. By default 30, and the enhanced swarm stops sooner once it
        has settled.
    p_value : float, optional
        As published, the level of each t-test (0.05). When enhanced, the chance of keeping any
        spurious term at all (0.01).
    g0, alpha : float
        Gravity is ``g0 * exp(-alpha * generation / max_iter)``.
    refine : {"auto", True, False}
        Fit the coefficients to the simulation error. ``"auto"`` does so unless least squares
        has found the plant's own equation, and never under ``"published"``.
    limits : "auto", None, or dict of signal name to (lowest, highest)
        The range that each signal is held to in a run. ``"auto"`` gives a model with nonlinear
        feedback its training range, widened by a quarter on each side, except under
        ``"published"``. A dict gives physical bounds instead, with None for an open side.
    outliers : {"auto", "keep"}
        ``"auto"`` leaves out readings that the plant cannot have produced, with a warning: spikes,
        error codes, a frozen sensor and held values. Under ``"published"`` it only warns.
    device : str, torch.device, or a list of them, optional
        By default the CPU, and a GPU for the stages where it pays. A named device runs them all.
        A list gives each device a worker. Each worker looks for its own.
    n_restarts : int
        Independent swarms, whose findings are merged.
    n_jobs : int, optional
        joblib workers, which divide the restarts, folds and settings; by default one for each
        device. The result does not depend on it.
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
        Its ``validation_error`` and its intervals come from four more searches, each without one
        block of the data. They are made when either is first needed.
    terms_ : list of Term, or one such list for each output
    coef_ : ndarray of shape (terms,), or one for each output
    max_lag_ : int
        The model's own longest lag.
    front_ : list of NARXModel
        The best model found at each size, smallest first, each with its ``error`` and
        ``validation_error``.
    outliers_ : ndarray of bool, shape (samples,)
        The training rows in which a reading was left out.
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

    def __init__(
        self,
        ylag: Lags = 2,
        xlag: Lags = 2,
        *,
        elag: Lags = 0,
        degree: int = 2,
        functions: Any = None,
        filters: Any = None,
        baseline: str | None = None,
        intercept: bool = True,
        max_terms: int | None = None,
        include: Any = None,
        exclude: Any = None,
        bounds: Any = None,
        gains: Any = None,
        stable: bool = False,
        algorithm: str = "enhanced",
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
        """Search for the model.

        Parameters
        ----------
        X : array-like of shape (samples, inputs) or (samples,), or None for a time series
            A frame's columns of dtype ``category``, or of plain labels, are categorical.
        y : array-like of shape (samples,) or (samples, outputs)
            NaN in ``X`` or ``y`` marks a gap; rows that touch it are left out. An output that is
            measured less often than the inputs has NaN between its measurements.
        lengths : list of int, optional
            The sizes of separate records stacked in ``X`` and ``y``.
        sample_weight : array-like of shape (samples,), optional
            The weight on each sample's squared error. Zero makes its outputs a gap.
        steady : pair of array-likes of shape (points, inputs) and (points, outputs), optional
            Steady operating points. Together they weigh as much as all the samples.
        dt : float, optional
            Seconds a sample, for data without a clock. Frequencies are then in Hz.
        """
        data = read_regression_data(self, X, y, lengths, sample_weight, steady, dt)
        requests = read_requests(self, data.records, error_rate(self))
        with regression_context(self, data, requests) as (data, task, context):
            outcome, held_out = search_one_setting(self, task, data.records, requests, context)
            self._publish(outcome, data, task, held_out)
            warn_of_causes(self, task, data.records, requests, context, outcome.horizon)
        if held_out and not (held_out.stopped or outcome.horizon):
            warn_of_fine_lags(self.model_, data.records, requests)
        check_one_setting(self.model_, outcome, held_out, task, data.records)
        return self
