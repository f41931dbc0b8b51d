"""Multiple shooting against SciPy and plain loops."""

import numpy as np
import pytest
import torch
from scipy import optimize

from benchmarks import cases, plants
from metamss_torch import MetaMSS, NARXModel, load
from metamss_torch.records import Records
from metamss_torch.records.limits import Limits
from metamss_torch.regression import rest
from metamss_torch.solvers.population import limits_of
from metamss_torch.solvers.problem import Problem
from metamss_torch.solvers.refinement import TO_CONVERGENCE, refined
from metamss_torch.solvers.refiner import evidence_of
from metamss_torch.solvers.shooting import Shooting
from metamss_torch.terms import Equation, Term

from ..model.storage.test_files import FIXTURES
from ..oracles import rms, run, system

EQUATIONS = plants.COUPLED | {"y1": plants.COUPLED["y1"] | {"y1(k-2)^2*y2(k-1)": 0.0}}
PIECES = np.array([[2, 30], [30, 33], [40, 300]])


def coupled(seed):
    X, y = plants.coupled_record(np.random.default_rng(seed), 300)
    records = Records(np.vstack([y.T, X.T]), np.array([300]), ("y1", "y2"), ("x1", "x2"))
    shooting = Shooting.of([Problem(records, PIECES, 2, Limits())])
    return shooting, shooting.batch([NARXModel(EQUATIONS)._definition.equations])


def test_every_piece_gets_its_own_start_at_scipys_optimum():
    equation = {"y(k-1)": 1.7, "y(k-2)": -0.75, "x1(k-1)^2": 0.3}
    X, clean = system(equation, 200, noise=0)
    y = clean + 0.1 * np.random.default_rng(0).normal(size=200)
    pieces = [(2, 70), (70, 130), (130, 200)]

    def residual(unknowns):
        parts = []
        for (first, last), start in zip(pieces, unknowns[3:].reshape(3, 2), strict=True):
            signals = {"y": np.r_[start, np.zeros(last - first)], "x1": X[first - 2 : last, 0]}
            simulated = run({"y": dict(zip(equation, unknowns, strict=False))}, signals, 2)["y"]
            parts.append(simulated - y[first - 2 : last])
        return np.concatenate(parts)

    guess = np.r_[list(equation.values()), y[[0, 1, 68, 69, 128, 129]]]
    oracle = optimize.least_squares(residual, guess).x
    records = Records(np.vstack([y, X.T]), np.array([200]), ("y",), ("x1",))
    shooting = Shooting.of([Problem(records, np.array(pieces), 2, Limits())])
    models = [NARXModel(terms).fit(X, y)._definition.equations for terms in (["1"], list(equation))]
    batch, _ = refined(shooting, shooting.batch(models), torch.ones(1, 1).double(), *TO_CONVERGENCE)
    np.testing.assert_allclose(batch.coef[1, 0], oracle[:3], rtol=1e-4)
    np.testing.assert_allclose(batch.starts[1].flip(-1).flatten(), oracle[3:], atol=1e-3)


def test_a_fold_does_not_see_its_block():
    shooting, batch = coupled(0)
    batch = shooting.by_folds(batch, np.array([[20, 90]]))
    before = refined(shooting, batch, None)[0].coef
    shooting.run_data.signals[0, :2, np.flatnonzero(shooting.layout.inside)[20:90]] += 5
    assert torch.equal(refined(shooting, batch, None)[0].coef, before)
    assert not torch.equal(before, batch.coef)


HEATER = NARXModel({"1": 0.0147, "y(k-1)": 1.92, "y(k-2)": -0.9207, "x1(k-1)": 0.00042})


@pytest.fixture(scope="module")
def heating():
    u = np.r_[np.zeros(2), plants.steps(np.random.default_rng(0), 400, 100, 0, 100)]
    clean = cases.heater(u)
    return u, clean, clean + 0.3 * np.random.default_rng(1).normal(size=402)


def test_a_fitted_start_is_the_least_squares_one(heating):
    u, clean, y = heating
    equation = dict(zip(HEATER.terms, HEATER.coef, strict=True))

    def from_start(start):
        return run({"y": equation}, {"y": np.r_[start, np.zeros(400)], "x1": u}, 2)["y"]

    best = optimize.least_squares(lambda start: (from_start(start) - y)[:60], y[:2]).x
    fitted = HEATER.simulate(u, y[:60], fit_start=True)
    np.testing.assert_array_equal(fitted[:60], y[:60])
    np.testing.assert_allclose(fitted[60:], from_start(best)[60:], atol=1e-5)
    assert rms((fitted - clean)[60:]) < 0.1 * rms((HEATER.simulate(u, y[:60]) - clean)[60:])


def test_fitted_starts_with_gaps_records_and_tensors(heating):
    u, clean, y = heating
    start = y[:60].copy()
    start[[0, 30, 59]] = np.nan
    one = HEATER.simulate(u, start, fit_start=True)
    assert rms((one - clean)[60:]) < 0.1
    both = HEATER.simulate(
        torch.tensor(np.r_[u, u]), [y[:2], start], lengths=[402] * 2, fit_start=True
    )
    np.testing.assert_allclose(both, np.r_[HEATER.simulate(u, y[:2]), one])


def test_a_fitted_start_of_a_coupled_nonlinear_model():
    X, clean = plants.coupled_record(np.random.default_rng(0), 60, noise=0)
    model, start = NARXModel(plants.COUPLED), clean[:30].copy()
    start[-1] += 0.5
    assert np.abs(model.simulate(X, start, fit_start=True) - clean)[30:].max() < 1e-3


def test_bad_uses_of_fit_start_are_refused(heating):
    u, _, y = heating
    for arguments, message in [
        ((u, None), "needs y_init"),
        ((u, np.full(9, np.nan)), "all NaN"),
        ((np.r_[np.nan, u], y[:9]), "free of NaN"),
    ]:
        with pytest.raises(ValueError, match=message):
            HEATER.simulate(*arguments, fit_start=True)
    with pytest.raises(ValueError, match="True or False"):
        HEATER.simulate(u, y[:9], fit_start="yes")
    with pytest.raises(ValueError, match="no start to fit"):
        load(FIXTURES / "model_v1_boolean_labels.json").simulate(u, fit_start=True)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("seed", [0, 1, 2])
def test_one_step_test_with_a_coarse_sensor(seed, degree):
    assert cases.heater_error(seed, degree) < 0.3


@pytest.mark.parametrize("seed", [23, 27])
def test_a_step_soon_after_a_start_at_rest(seed):
    assert cases.heater_step_test(np.random.default_rng(seed))[0].argmax() < 8
    assert cases.heater_error(seed, 1) < 0.1


def test_a_plant_that_is_still_cooling_is_not_taken_to_be_at_rest():
    u = 60.0 * (np.arange(600) >= 100)
    y = (
        cases.heater(u)
        + 8 * 0.99 ** np.arange(600)
        + 0.1 * np.random.default_rng(0).normal(size=600)
    )
    search = MetaMSS(degree=1, random_state=0).fit(u, y)
    assert search.simulate(np.zeros(2000), [25.0, 25.0])[-1] == pytest.approx(21, abs=0.3)


def test_no_result_hangs_on_the_first_samples():
    u, y = cases.heater_step_test(np.random.default_rng(3))
    fits = [MetaMSS(random_state=0).fit(u, np.r_[y[1] + gap, y[1:]]) for gap in (0, 0.64)]
    runs = [search.simulate(u, [21.0, 21.0], fit_start=True) for search in fits]
    assert rms(runs[0] - runs[1]) < 0.1


def test_a_resonance_that_is_sampled_far_too_fast():
    assert cases.resonance_error(0) < 0.03


def test_an_output_of_zeros_does_not_stop_the_refinement_of_another():
    X, clean = system({"y(k-1)": 0.8, "x1(k-1)": 0.5}, 300, noise=0)
    y = clean + 0.3 * np.random.default_rng(0).normal(size=300)
    alone = NARXModel(["y(k-1)", "x1(k-1)"]).fit(X, y, refine=True)
    both = NARXModel({"y1": ["y1(k-1)", "x1(k-1)"], "y2": ["1"]}).fit(
        X, np.c_[y, 0 * y], refine=True
    )
    np.testing.assert_allclose(both.coef[0], alone.coef, rtol=1e-3)


def test_an_assumed_past_is_no_evidence():
    u, y = cases.heater_step_test(np.random.default_rng(0))
    records = Records(np.vstack([y, u]), np.array([600]), ("y",), ("x1",))
    problem = Problem(records, np.array([[2, 600]]), 2, Limits())
    shooting = Shooting.of([rest._with_quiet_past(problem)])
    assert evidence_of(shooting, shooting.batch([HEATER._definition.equations])).max() <= 600


@pytest.mark.parametrize(
    "terms",
    ["y1(k-1)", "y1(k-1)*x1(k)", "x1(k)^2", "log(y2(k-1))", "abs(y1(k-1))", "y1(k-1)*e1(k-1)"],
)
def test_a_batch_has_the_limits_that_its_models_will(terms):
    signals = np.random.default_rng(0).lognormal(
        [[0], [3], [0], [0], [0]], [[1], [0.5], [1], [1], [1]], (5, 99)
    )
    records = Records(signals, np.array([99]), ("y1", "y2"), ("x1",), ("e1", "e2"))
    model, limits = (
        tuple(Equation.of({Term.parse(text): 1.0}) for text in (terms, "1")),
        Limits.around(records),
    )
    batch = Shooting.of([Problem(records, np.array([[1, 99]]), 1, limits)]).batch([model])
    np.testing.assert_array_equal(
        batch.limits[0], limits_of(model, records, limits).of(records.outputs)
    )
