"""Whether the data look as if an equation, with noise entering it, had made them.

If so, one-step statistics are the sharpest test of its terms. Otherwise they are biased.
"""

from enum import Enum

import numpy as np
import torch
from scipy import linalg, special

from ..engine.least_squares import solve
from ..engine.refinement import EXACT, refined
from ..fitting.coefficients import LONG, one_step_errors
from ..fitting.evidence import effective_size, predictable_share
from ..fitting.noise import innovations
from ..records import rows_of
from ..search.candidates import Candidates
from ..terms import Equation
from .problem import Problem, Proposal

_NEARLY_WHITE = 0.05  # the share of a residual that its own past may explain
# The level of each test. Nonlinear feedback makes residuals come in bursts, which tests overrate.
_LEVEL = 1e-8
_ORDER = 4  # of a disturbance's autoregression
_TAIL = 4  # terms
POWER = 15  # independent free-run residuals for each term; with fewer, passing shows nothing


class Verdict(Enum):
    """The result of testing whether an equation is the plant's own."""

    REJECTED = "its residual is predictable, or its free run beats its prediction"
    OPEN = "it passes, but could simulate clearly better, or the free run holds too little to tell"
    CONFIRMED = "it passes tests that would have shown one"


def _linear_error(candidates: Candidates) -> float:
    """The mean squared one-step error with every linear term."""
    gram, linear = candidates.gram, np.flatnonzero(candidates.dictionary.linear)
    if not 0 < len(linear) <= candidates.space.width:
        return np.inf
    fit = solve(gram, torch.as_tensor(linear, device=gram.rhs.device)[None])
    weight, rows = candidates.records.weight, candidates.rows
    total = 1.0 if weight is None else weight[rows].mean()
    return float(fit.sse) * gram.energy / (total * (len(rows) - len(linear)))


def specification_test(problem: Problem, equation: Equation, candidates: Candidates) -> Verdict:
    """Test that the residual is white, and that fitting the simulation error changes little."""
    records, shooting = candidates.records, problem.in_pieces(LONG)
    if records.estimated:  # one step would only test the estimates
        return Verdict.REJECTED
    residual = records.weighed(innovations(equation, records, candidates.segments), candidates.rows)
    one_step, rounding = np.mean(residual**2), EXACT * float(shooting.spread)
    # With no input to follow, a free run says nothing about a model.
    if one_step < rounding or not candidates.dictionary.reads(problem.records.inputs).any():
        return Verdict.CONFIRMED
    if not (np.isfinite(one_step) and predictable_share(residual) < _NEARLY_WHITE):
        return Verdict.REJECTED
    before = shooting.batch([(equation.without(problem.records.noise),)])
    after, _ = refined(shooting, before, None, iterations=3)
    both = before.repeated(2)._replace(coef=torch.cat([before.coef, after.coef]))
    runs = np.nan_to_num(shooting.residuals(both)[:, 0], nan=1e50)
    # A free run that beats the one-step predictor shows noise on the measurement instead.
    simulated = max(np.mean(runs[0] ** 2), rounding)
    if problem.rows * np.log(one_step / simulated) > special.chdtri(1, _LEVEL):
        return Verdict.REJECTED
    # The median piece: near an unstable region, even the true model goes astray at times.
    firsts = np.append(0, np.cumsum(np.diff(shooting.pieces))[:-1])
    now, then = (np.add.reduceat(run**2, firsts) + rounding for run in runs)
    size, terms = effective_size(runs[0]), max(len(equation), 1)
    if size * np.median(np.log(now / then)) > special.chdtri(terms, _LEVEL):
        return Verdict.OPEN
    # A run that feedback has made poor, rather than the noise itself, gets no benefit of the doubt.
    poor = simulated > max(float(shooting.spread) / 2, 2 * one_step)
    # A few lags of a linear model can mimic a noisy sensor, which then passes for equation noise.
    mimics = bool(equation.signals) and max(simulated, _linear_error(candidates)) < 2 * one_step
    conclusive = size >= POWER * terms and not (poor or mimics)
    return Verdict.CONFIRMED if conclusive else Verdict.OPEN


def holds_against(problem: Problem, predictor: Proposal, simulator: Proposal) -> bool:
    """Whether a predictor with an open verdict stands beside the best model of a free run.

    If it runs nearly as well, it may have a few more terms, which a free run is too blunt to show.
    """
    close = problem.simulated([predictor])[0].error[0] < 2 * simulator.error[0]
    sparse = predictor.size < simulator.size + close * _TAIL
    return sparse and _likelier(problem, predictor, simulator)


def _likelier(problem: Problem, predictor: Proposal, simulator: Proposal) -> bool:
    """Whether noise in the predictor's equation explains the data better than a disturbance does.

    That disturbance is the other model's free-run residual, taken as an autoregression. Terms are
    charged as by Schwarz's criterion.
    """
    one_step = one_step_errors(predictor.model, problem.records, problem.segments)
    ((residual,),) = problem.in_pieces(1).residuals(problem.batch([simulator], 1))
    if not np.isfinite(residual).all():
        return True
    order = min(_ORDER, problem.rows // 20)
    windows = np.lib.stride_tricks.sliding_window_view(residual, order + 1)
    rows = rows_of(problem.segments)
    windows = windows[rows[order:] - rows[: len(rows) - order] == order]
    if len(windows) > 2 * order:
        past, now = windows[:, :-1], windows[:, -1]
        residual = now - past @ linalg.lstsq(past, now)[0]
    gain = np.log(max(one_step[0], 1e-300) / max(np.square(residual).mean(), 1e-300))
    count = problem.effective_rows[0]
    return bool(count * gain <= np.log(count) * (simulator.size - predictor.size) + 2 * order)
