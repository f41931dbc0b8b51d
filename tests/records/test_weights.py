"""Sample weights, and outputs that are measured less often than the inputs."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize

from benchmarks import logs
from metamss_torch import (
    MetaMSS,
    MetaMSSClassifier,
    MetaMSSCV,
    NARXModel,
    baselines,
    diagnostics,
    plots,
)

from ..helpers import rng, slow
from ..oracles import design, names, run, system
from ..plots.test_plots import drawn

EQUATION = {"y(k-1)": 0.8, "x1(k-1)": 0.4, "x1(k-2)^2": 0.2}
IGNORE_SPARSE = "ignore:Of .* rows, there is a measurement"


@pytest.mark.parametrize(
    "fitter", [NARXModel(list(EQUATION)), MetaMSS(random_state=0), baselines.FROLS(max_terms=3)]
)
def test_least_squares_matches_statsmodels(fitter):
    (X, y), weight = system(EQUATION), rng().uniform(0.2, 3, 500)
    model = getattr(fitter.fit(X, y, sample_weight=weight), "model_", fitter)
    columns = design(model.terms, {"y": y, "x1": X[:, 0]}, np.arange(2, 500))
    oracle = sm.WLS(y[2:], columns, weight[2:]).fit()
    assert names(model.terms) == set(EQUATION)
    np.testing.assert_allclose(model.coef, oracle.params)
    assert all(f"{error:.3g}" in model.summary() for error in oracle.bse)


def test_refinement_minimises_the_weighted_simulation_error():
    u = logs.steps(rng(), samples=400)
    y, weight = logs.sensed(rng(), logs.plant(u, gain=1 + (np.arange(400) > 200))), np.ones(400)
    weight[200:] = 0.05

    def residual(free):
        signals = {"y": np.r_[0, free[3], y[2:]], "x1": u}
        simulated = run({"y": dict(zip(EQUATION, free, strict=False))}, signals, 2)["y"]
        return ((simulated - y) * np.sqrt(weight))[2:]

    oracle = optimize.least_squares(residual, [0.8, 0.4, 0.2, 0]).x[:3]
    model = NARXModel(list(EQUATION)).fit(u, y, refine=True, sample_weight=weight)
    np.testing.assert_allclose(model.coef, oracle, rtol=0.01)


@pytest.mark.parametrize(
    "search", [MetaMSS(), MetaMSS(12, 12, degree=3), MetaMSSCV(4, functions=None)]
)
@pytest.mark.parametrize("little", [0, slow(1e-6)])
def test_the_model_follows_the_rows_that_count(search, little):
    u, late = logs.steps(rng(), 7), np.arange(1000) >= 600
    y = logs.sensed(rng(), logs.plant(u, gain=1 - 2 * late))
    search.set_params(random_state=0, verbose=False, outliers="keep")
    search.fit(u, y, sample_weight=np.where(late, little, 1))
    assert logs.new_error(search.model_) < 0.02


def test_equal_weights_are_none_and_zero_is_a_gap():
    (X, y), weight = system(EQUATION), np.full(500, 7.0)
    plain = MetaMSS(random_state=0).fit(X, y).coef_
    np.testing.assert_array_equal(
        MetaMSS(random_state=0).fit(X, y, sample_weight=weight).coef_, plain
    )
    y[100], weight[100] = 1e6, 0
    weighted = MetaMSS(outliers="keep", random_state=0).fit(X, y, sample_weight=weight)
    assert (weight[99], y[100]) == (7, 1e6)
    y[100] = np.nan
    np.testing.assert_array_equal(weighted.coef_, logs.fitted(X, y).coef_)


def test_uneven_weights_are_not_taken_for_evidence():
    for seed in range(10):
        (X, y), weight = system(EQUATION, seed=seed), rng(seed).lognormal(0, 1.2, 500)
        search = MetaMSS(4, 4, random_state=0).fit(X, y, sample_weight=weight)
        assert names(search.terms_) == set(EQUATION)


def test_a_classifier_matches_statsmodels():
    x, weight = rng().normal(size=900), rng(2).uniform(0.5, 2, 900)
    labels = 2 * np.roll(x, 1) > rng(1).logistic(size=900)
    search = MetaMSSClassifier(0, 1, class_weight={True: 3}, random_state=0)
    search.fit(x, labels, sample_weight=weight)
    columns = design(search.terms_, {"x1": x}, np.arange(1, 900))

    def oracle(weights):
        model = sm.GLM(labels[1:], columns, sm.families.Binomial(), var_weights=weights[1:])
        return model.fit().params

    np.testing.assert_allclose(search.coef_, oracle(weight * (1 + 2 * labels)), rtol=1e-3)
    refitted = search.model_.fit(x, labels, sample_weight=weight)
    np.testing.assert_allclose(refitted.coef, oracle(weight), rtol=1e-3)
    with pytest.raises(ValueError, match="zero on all of the class True"):
        search.fit(x, labels, sample_weight=~labels)


@pytest.mark.parametrize(
    ("weight", "message"),
    [
        (np.ones(9), r"shape \(500,\); got \(9,\)"),
        (np.ones((500, 1)), r"got \(500, 1\)"),
        (np.r_[np.ones(499), -1], "got -1.0 at row 499"),
        (np.r_[np.nan, np.ones(499)], "got nan at row 0"),
        (np.zeros(500), "all are zero"),
    ],
)
def test_bad_weights_are_refused(weight, message):
    with pytest.raises(ValueError, match=message):
        MetaMSS().fit(*system(EQUATION), sample_weight=weight)


@pytest.mark.parametrize("fitter", [MetaMSS(), slow(MetaMSSCV()), NARXModel(list(EQUATION))])
@pytest.mark.parametrize("known", [np.arange(1000) % 5 == 0, rng().random(1000) < 0.15])
def test_an_output_that_is_measured_seldom(fitter, known):
    u = logs.steps(rng(), 7)
    y = np.where(known, logs.sensed(rng(), logs.plant(u)), np.nan)
    if not isinstance(fitter, NARXModel):
        fitter.set_params(random_state=0, verbose=False)
    with pytest.warns(UserWarning, match=f"a measurement of 'y' in {known.sum()}"):
        model = getattr(fitter.fit(u, y), "model_", fitter)
    assert logs.new_error(model) < 0.03
    assert model.error == pytest.approx(logs.NOISE, rel=0.3)
    assert "one-step" not in model.summary()


@pytest.mark.filterwarnings(IGNORE_SPARSE, "ignore:y has a NaN")
def test_all_that_follows_takes_a_sparse_log():
    u, y, _ = logs.SPARSE(rng())
    search, truth = MetaMSS(random_state=0).fit(u[:900], y[:900]), logs.plant(u)
    assert search.score(u, y) > 0.99
    assert np.std(search.predict(u, y) - truth) < 0.04
    value, lower, upper = search.forecast(100, u[900:], interval=0.9)
    assert np.abs(value - truth[900:]).max() < 0.1
    assert np.median(upper - lower) / 2 == pytest.approx(1.64 * logs.NOISE, rel=0.5)
    assert "e with x1" in repr(diagnostics.residual_tests(search, u, y))
    assert drawn(plots.simulation, search, u, y).lines[0].get_marker() == "o"


@pytest.mark.filterwarnings(IGNORE_SPARSE)
def test_one_of_two_outputs_is_sparse():
    u = logs.steps(rng(), 7)
    truth = np.c_[logs.plant(u), logs.plant(-u)]
    y = truth + logs.NOISE * rng().normal(size=truth.shape)
    y[np.arange(1000) % 8 > 0, 1] = np.nan
    search = MetaMSS(random_state=0).fit(u, y)
    assert diagnostics.rrse(truth, search.simulate(u, truth[:2])).max() < 0.03


@pytest.mark.filterwarnings("ignore:y has a NaN")
def test_lone_measurements_do_not_upset_a_slow_model():
    model, u = NARXModel({"y(k-1)": 1.9, "y(k-2)": -0.91, "x1(k-1)": 0.01}), logs.steps(rng(), 50)
    truth = model.simulate(u)
    y = np.where(np.arange(1000) % 5, np.nan, truth + 0.01 * rng().normal(size=1000))
    assert np.abs(model.predict(u, y) - truth)[100:].max() < 0.1


@pytest.mark.parametrize("search", [MetaMSS(algorithm="published"), MetaMSS(elag=1)])
def test_one_step_methods_refuse_a_sparse_output(search):
    with pytest.raises(ValueError, match="less often than its inputs needs the enhanced search"):
        search.fit(*logs.SPARSE(rng())[:2])
