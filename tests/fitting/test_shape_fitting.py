"""Scales and shifts as columns of the refinement, against SciPy's least squares."""

import numpy as np
import pytest
from scipy import optimize

from metamss_torch import kernels
from metamss_torch.devices.memory import CPU
from metamss_torch.fitting.shape_fitting import Fit, Rules, ShapeTuner
from metamss_torch.fitting.shapes import spreads_of
from metamss_torch.records import Records
from metamss_torch.records.limits import Limits
from metamss_torch.solvers.problem import Problem
from metamss_torch.solvers.shooting import Shooting
from metamss_torch.terms import Applied, Equation, Term


def outputs(numbers, x, past=None):
    """A plant that saturates at two lags: its free run, or one step from a measured ``past``."""
    (a, b, c, scale, shift), y = numbers, np.zeros(len(x))
    u = np.tanh(scale * (x - shift))
    for k in range(2, len(x)):
        y[k] = a * (y if past is None else past)[k - 1] + b * u[k - 1] + c * u[k - 2] * x[k - 1]
    return y


def equation(a, b, c, scale, shift):
    first, second = (Applied("x", lag, "tanh", scale, shift) for lag in (1, 2))
    return Equation.of({Term((("y", 1),)): a, Term((first,)): b, Term((second, ("x", 1))): c})


def numbers_of(fit):
    (factor,) = fit.equation.terms[1].functions
    return [*fit.equation.coef, factor.scale, factor.shift]


def search(seed, samples):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=samples)
    y = outputs([0.6, 1, -0.3, rng.uniform(1, 2), rng.uniform(-0.5, 0.5)], x)
    y[2:] += 0.02 * rng.normal(size=samples - 2)
    records = Records(np.array([y, x]), np.array([samples]), ("y",), ("x",))
    rules = Rules(samples, spreads_of(records, "x"), {"x": ("tanh",)}, (), lambda term: True)
    return (records, np.array([[2, samples]]), 2), rules


def tuned(searches, one_step):
    problems, rules = zip(*searches, strict=True)
    shooting = Shooting.of([Problem(*problem, Limits()) for problem in problems])
    tuner = ShapeTuner(shooting, dict(enumerate(rules)), lambda: False)
    tuner = ShapeTuner.by_one_step(problems, rules, CPU, lambda: False) if one_step else tuner
    fits = [Fit(i, equation(0.5, 0.5, 0.0, 0.7, 0.0)) for i in range(len(searches))]
    return tuner.tuned(tuner.fitted(fits))


@pytest.mark.parametrize("one_step", [False, True])
def test_each_search_reaches_the_least_squares_scale_and_shift(one_step):
    searches = [search(seed, 200 + 70 * seed) for seed in range(4)]
    for fit, own in zip(tuned(searches, one_step), searches, strict=True):
        y, x = own[0][0].signals

        def residual(numbers, x=x, y=y):
            return (y - outputs(numbers, x, y if one_step else None))[2:]

        best = optimize.least_squares(residual, [0.6, 1, -0.3, 1.5, 0])
        np.testing.assert_allclose(numbers_of(fit), best.x, atol=1e-3)
        assert fit.error == pytest.approx(np.mean(best.fun**2) / y[2:].var(), rel=1e-4)
        assert numbers_of(fit) == numbers_of(*tuned([own], one_step))


def test_a_written_shape_stays_and_a_tuned_one_keeps_to_its_range():
    (records, *rest), rules = search(0, 300)
    written = rules._replace(written={Applied("x", 0, "tanh", 0.7, 0.0)})
    steep = outputs([0.6, 1, -0.3, 500, 0], records.signals[1])
    switch = Records(np.array([steep, records.signals[1]]), records.lengths, ("y",), ("x",))
    kept, bounded = tuned([((records, *rest), written), ((switch, *rest), rules)], True)
    assert numbers_of(kept)[3:] == [0.7, 0.0]
    assert numbers_of(bounded)[3] == rules.spreads["x"].scale_range("tanh")[1]


def test_a_back_ends_notes_come_back_only_with_the_same_agents(monkeypatch):
    linearise, reused = kernels.normal_equations, []

    def checked(population, run_data, trace, unknowns):
        reused.append(bool(unknowns.notes))
        agents = population.search.tolist(), population.lag.tolist()
        assert unknowns.notes.setdefault("agents", agents) == agents
        return linearise(population, run_data, trace, unknowns)

    monkeypatch.setattr(kernels, "normal_equations", checked)
    tuned([search(seed, 200) for seed in range(4)], True)
    assert any(reused)
