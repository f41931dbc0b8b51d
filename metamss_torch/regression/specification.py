"""Whether the data look as if an equation, with noise entering it, had made them.

If so, one-step statistics are the sharpest test of its terms. Otherwise they are biased.
"""

from collections.abc import Sequence
from enum import Enum

import numpy as np
from scipy import linalg, special

from ..candidates.table import Candidates
from ..fitting.coefficients import LONG, WHOLE, one_step_errors
from ..fitting.evidence import effective_size, predictable_share
from ..fitting.noise import innovations
from ..records import rows_of
from ..solvers.least_squares import coefficients
from ..solvers.problem import Problem
from ..solvers.ragged import joined
from ..solvers.refinement import EXACT, refined
from ..solvers.refiner import Problems
from ..swarm.space import Space
from ..terms import Equation
from .predictor import Predictors
from .proposal import Proposal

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


def specification_test(
    problems: Problems, equations: Sequence[Equation], found: Sequence[Predictors], space: Space
) -> list[Verdict]:
    """Test that each residual is white, and that fitting the simulation error changes little."""
    each = [own.plain for own in found]
    verdicts, one_step = map(
        list, zip(*map(_by_residual, problems.each, equations, each), strict=True)
    )
    if not (white := [row for row, verdict in enumerate(verdicts) if verdict is Verdict.OPEN]):
        return verdicts
    shooting = problems.in_pieces(LONG)
    before = shooting.batch(
        [(equations[row].without(each[row].records.noise),) for row in white], white
    )
    runs = shooting.residuals(joined([before, refined(shooting, before, None, iterations=3)[0]]))
    # A centred search's row follows that of its plain one.
    rows = [found[row].row - (found[row].searched is not each[row]) for row in white]
    linear = _linear_errors([each[row] for row in white], rows, space)
    for i, row in enumerate(white):
        both = np.nan_to_num(np.vstack(runs[i :: len(white)]), nan=1e50)
        sizes = np.diff(shooting.layout.pieces[row])
        verdicts[row] = _by_runs(
            problems.each[row], equations[row], both, sizes[sizes > 0], one_step[row], linear[i]
        )
    return verdicts


def _by_residual(
    problem: Problem, equation: Equation, candidates: Candidates
) -> tuple[Verdict, float]:
    """What the one-step residual alone says, and its mean square."""
    records = candidates.records
    if records.estimated:  # one step would only test the estimates
        return Verdict.REJECTED, np.nan
    residual = records.weighed(innovations(equation, records, candidates.segments), candidates.rows)
    one_step = float(np.mean(residual**2))
    # With no input to follow, a free run says nothing about a model.
    if (
        one_step < EXACT * problem.variance[0]
        or not candidates.dictionary.reads(records.inputs).any()
    ):
        return Verdict.CONFIRMED, one_step
    white = np.isfinite(one_step) and predictable_share(residual) < _NEARLY_WHITE
    return Verdict.OPEN if white else Verdict.REJECTED, one_step


def _linear_errors(each: Sequence[Candidates], rows: Sequence[int], space: Space) -> np.ndarray:
    """The mean squared one-step error with every linear term, for the searches at these rows."""
    linear = [np.flatnonzero(candidates.dictionary.linear) for candidates in each]
    linear = [
        terms[: len(terms) * (len(terms) <= c.width)] for terms, c in zip(linear, each, strict=True)
    ]
    structures, sizes = space.structures(linear, rows), np.array([*map(len, linear)])
    sse = (
        (coefficients(space.gram, structures)[2] * space.gram.energy[structures.search])
        .cpu()
        .numpy()
    )
    weights, counts = np.array([(c.records.total_weight(c.rows), len(c.rows)) for c in each]).T
    return np.where(sizes > 0, sse / (weights * (1 - sizes / counts)).clip(min=1e-300), np.inf)


def _by_runs(
    problem: Problem,
    equation: Equation,
    runs: np.ndarray,
    sizes: np.ndarray,
    one_step: float,
    linear: float,
) -> Verdict:
    """What the residuals of a free run say, before and after refinement; shape (2, rows).

    The run is in pieces of these ``sizes``. ``linear`` is the one-step error of all linear terms.
    """
    (variance,), rounding = problem.variance, EXACT * problem.variance[0]
    # A free run that beats the one-step predictor shows noise on the measurement instead.
    simulated = max(np.mean(runs[0] ** 2), rounding)
    if problem.rows * np.log(one_step / simulated) > special.chdtri(1, _LEVEL):
        return Verdict.REJECTED
    # The median piece: near an unstable region, even the true model goes astray at times.
    firsts = np.append(0, np.cumsum(sizes)[:-1])
    now, then = (np.add.reduceat(run**2, firsts) + rounding for run in runs)
    size, terms = effective_size(runs[0]), max(len(equation), 1)
    if size * np.median(np.log(now / then)) > special.chdtri(terms, _LEVEL):
        return Verdict.OPEN
    # A run that feedback has made poor, rather than the noise itself, gets no benefit of the doubt.
    poor = simulated > max(variance / 2, 2 * one_step)
    # A few lags of a linear model can mimic a noisy sensor, which then passes for equation noise.
    mimics = bool(equation.signals) and max(simulated, linear) < 2 * one_step
    conclusive = size >= POWER * terms and not (poor or mimics)
    return Verdict.CONFIRMED if conclusive else Verdict.OPEN


def holds_against(
    problems: Problems,
    predictors: Sequence[Proposal],
    simulators: Sequence[Proposal],
    rows: Sequence[int],
) -> list[bool]:
    """Whether each predictor with an open verdict stands beside the best model of a free run.

    If it runs nearly as well, it may have a few more terms, which a free run is too blunt to show.
    """
    shooting, stands = problems.in_pieces(WHOLE), []
    errors = shooting.errors(shooting.batch([p.model for p in predictors], rows))[:, 0].tolist()
    runs = shooting.residuals(shooting.batch([p.model for p in simulators], rows))
    for row, predictor, simulator, error, (run,) in zip(
        rows, predictors, simulators, errors, runs, strict=True
    ):
        sparse = predictor.size < simulator.size + (error < 2 * simulator.error[0]) * _TAIL
        stands.append(bool(sparse) and _likelier(problems.each[row], predictor, simulator, run))
    return stands


def _likelier(
    problem: Problem, predictor: Proposal, simulator: Proposal, residual: np.ndarray
) -> bool:
    """Whether noise in the predictor's equation explains the data better than a disturbance does.

    That disturbance is the other model's free-run residual, taken as an autoregression. Terms are
    charged as by Schwarz's criterion.
    """
    one_step = one_step_errors(predictor.model, problem.records, problem.segments)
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
