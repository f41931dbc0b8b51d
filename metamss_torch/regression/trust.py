"""Which error to trust.

If the candidates hold the true equation and its noise enters there, one-step error is the
sharpest test of a structure. Otherwise it is biased, and free-run error chooses better models.
"""

import numpy as np
from scipy import special

from ..engine.evidence import effective_size, predictable_share
from ..engine.free_run import free_run
from ..engine.output_error import Model, OutputError, reduced
from ..engine.qr import evaluate
from ..records import Records, rows_of
from ..records.records import cut
from ..terms import Equation

# Errors are shares of the output's variance.
_EXACT_ONE_STEP, _EXACT_FREE_RUN = 1e-22, 1e-11  # only rounding leaves so little
_GOOD_FREE_RUN, _FAIR_FREE_RUN = 0.02, 0.1
_UNINFORMATIVE = 0.7  # chaos, or a system that mostly noise drives: no free run does better
_NEARLY_WHITE = 0.05  # the share of a residual that its own past may explain
_WORTHWHILE = 0.05  # a smaller gain in log error is not worth another search
_RARELY = 1e-4  # how often a test may wrongly reject a true model
# Nonlinear feedback makes free-run residuals come in bursts, which a chi-squared test overrates.
_BURSTS = 3
_PIECES, _ACCIDENTS = 8, 2


def hurdle(
    equation: Equation, records: Records, segments: np.ndarray, best_free_run: float
) -> float:
    """The error that a free-run search must get below to displace this one-step winner.

    It is zero, and no such search is needed, if the data look as if the equation had made them.
    ``best_free_run`` is the lowest free-run error of any rival so far.
    """
    rows, error = rows_of(segments), OutputError.relative(records, segments)
    residual = (records.measured[0, rows] - evaluate(equation, records, rows)) * error.weights
    one_step, own = float(residual @ residual), float(error.errors([(equation,)])[0])
    if one_step < _EXACT_ONE_STEP or own < _EXACT_FREE_RUN:
        return 0.0
    if predictable_share(residual) > _NEARLY_WHITE:
        return _UNINFORMATIVE
    if own == np.inf:
        # A diverging model is a last resort, for when all stable ones are far worse.
        return min(10 * _calm_error(equation, records, segments), _UNINFORMATIVE)
    # A free run that beats the one-step predictor shows noise on the measurement instead.
    if len(rows) * np.log(one_step / own) > special.chdtri(1, _RARELY):
        return _UNINFORMATIVE
    doubtful = could_simulate_better(error, (equation,), best_free_run / own)
    return (
        _UNINFORMATIVE if doubtful and _calm_error(equation, records, segments) == np.inf else 0.0
    )


def could_simulate_better(error: OutputError, model: Model, rival: float = 1.0) -> bool:
    """A score test: would other coefficients, or a rival, clearly lower the free-run error?

    ``rival`` is the best other structure's squared error as a share of this model's.
    """
    process = tuple(equation.without(error.records.noise) for equation in model)
    columns = error.linearised(process)
    if not np.abs(columns).max() < 1e100:
        return True
    residual = columns[:, -1]
    now = float(residual @ residual)
    if now < _EXACT_FREE_RUN:
        return False
    gain = -np.log(max(min(reduced(columns)[-1, -1] ** 2 / now, rival), 1e-300))
    evidence = min(map(effective_size, residual.reshape(-1, len(model)).T))
    chance = _BURSTS * special.chdtri(max(columns.shape[1] - 1, 1), _RARELY) / evidence
    # A slow drift leaves the test no power. A poor simulation gets no benefit of that doubt.
    if now > _GOOD_FREE_RUN:
        chance = min(chance, np.log(1.5))
    return bool(gain > max(chance, _WORTHWHILE))


def _calm_error(equation: Equation, records: Records, segments: np.ndarray) -> float:
    """The free-run error apart from a brush or two with an unstable region; else infinity.

    In such a region the smallest noise decides what happens next, and even the truth goes astray.
    """
    if not any(t.degree > 1 and records.outputs[0] in dict(t.factors) for t in equation.terms):
        return np.inf
    pieces = cut(segments, _PIECES)
    groups = np.array_split(pieces, min(_PIECES, len(pieces)))
    sse = np.array([free_run([(equation,)], records, group)[0][0, 0] for group in groups])
    order = np.argsort(sse)
    calm, rough = order[:-_ACCIDENTS], order[-_ACCIDENTS:]
    if len(calm) == 0 or not sse[calm].sum() < sse[rough].sum():
        return np.inf
    error = OutputError.relative(records, np.vstack([groups[i] for i in np.sort(calm)]))
    calm_error = float(error.errors([(equation,)])[0])
    sound = calm_error < _FAIR_FREE_RUN and not could_simulate_better(error, (equation,))
    return calm_error if sound else np.inf
