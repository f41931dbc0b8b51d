import itertools
import math

import numpy as np
import pytest
import statsmodels.api as sm
import torch
from scipy import stats
from sklearn.base import clone

from benchmarks import plants
from benchmarks.classification import SYSTEMS, simulated
from metamss_torch import NARXModel, Term, datasets
from metamss_torch.baselines import FROLS, RJMCMC, CRaMSS, LogisticNARX, RaMSS
from metamss_torch.baselines.draws import Uniform
from metamss_torch.baselines.ramss import ConditionalSampler
from metamss_torch.terms import Dictionary

from ..oracles import column, design, names, system


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["S1", "S3", "S6"])
def test_frols_selects_in_sysidentpys_order(name):
    selection = pytest.importorskip("sysidentpy.model_structure_selection")
    from sysidentpy.basis_function import Polynomial

    X, y, _ = datasets.make_system(name, random_state=0)
    theirs = selection.FROLS(
        ylag=4, xlag=4, basis_function=Polynomial(3), order_selection=False, n_terms=8
    )
    theirs.fit(X=X, y=y[:, None])
    codes = theirs.final_model.tolist()
    order = [Term(tuple((("y", "x1")[c // 1000 - 1], c % 1000) for c in row if c)) for row in codes]
    ours = FROLS(4, 4, degree=3, max_terms=8, criterion=None).fit(X, y)
    assert ours.terms_ == order
    np.testing.assert_allclose(ours.err_, theirs.err[:8], rtol=1e-6)


@pytest.mark.parametrize("criterion", ["aic", "bic", "fpe"])
def test_frols_stops_where_its_criterion_rises(s4, criterion):
    X, y, _ = s4
    order = FROLS(4, 4, degree=3, max_terms=30, criterion=None).fit(X, y).terms_
    columns, values = design(order, {"y": y, "x1": X[:, 0]}, np.arange(4, 500)), []
    for size in range(1, 31):
        fit = sm.OLS(y[4:], columns[:, :size]).fit()
        values.append(
            {"aic": fit.aic, "bic": fit.bic, "fpe": fit.ssr * (496 + size) / (496 - size)}[
                criterion
            ]
        )
    size = next(k for k in range(1, 30) if values[k] >= values[k - 1])
    assert FROLS(4, 4, degree=3, criterion=criterion).fit(X, y).terms_ == order[:size]


@pytest.mark.parametrize("method", [RaMSS(), CRaMSS(), RJMCMC(max_iter=400)], ids=repr)
def test_randomised_methods_recover_a_system(method, s4, device):
    X, y, truth = s4
    found = clone(method).set_params(degree=3, device=device, random_state=0).fit(X, y)
    assert set(found.terms_) == set(truth.terms)
    assert {t for t, p in found.inclusion_probabilities_.items() if p > 0.5} == set(truth.terms)
    assert len(found.inclusion_probabilities_) == 35
    assert isinstance(found.model_, NARXModel)
    assert found.model_ in found.front_
    assert found.fitness_ == found.history_[-1]


@pytest.mark.parametrize(
    "method", [FROLS(), RaMSS(max_iter=15), CRaMSS(max_iter=15), RJMCMC(max_iter=60)], ids=repr
)
def test_constraints_and_several_outputs(method):
    X, y = plants.coupled_record(np.random.default_rng(0), 300)
    method = clone(method).set_params(
        include="x1(k-2)", exclude="x1(k-1)", max_terms=3, device="cpu"
    )
    with torch.device("meta"):
        found = method.fit(X, y, [200, 100])
    for terms in found.terms_:
        assert len(terms) <= 3
        assert names(terms) & {"x1(k-2)", "x1(k-1)"} == {"x1(k-2)"}
    assert found.simulate(X).shape == (300, 2)


def test_rjmcmc_samples_the_enumerated_posterior():
    X, y = system({"y(k-1)": 0.3, "x1(k-1)": 0.5, "x1(k-3)": 0.3}, 60, noise=0.7)
    found = RJMCMC(
        3, 4, degree=1, n_chains=256, max_iter=400, g=50, expected_terms=3, random_state=0
    )
    inclusion = found.fit(X, y).inclusion_probabilities_
    columns, target = design(inclusion, {"y": y, "x1": X[:, 0]}, np.arange(4, 60)), y[4:]
    masks, posterior = np.array(list(itertools.product([False, True], repeat=8))), []
    for mask in masks:
        # The marginal likelihood from the prior covariance itself, not from its closed form.
        covariance = np.eye(56) + 50 * columns[:, mask] @ np.linalg.pinv(columns[:, mask])
        likelihood = (
            np.linalg.det(covariance) ** -0.5
            * (target @ np.linalg.solve(covariance, target)) ** -28
        )
        posterior.append(likelihood * stats.poisson.pmf(mask.sum(), 3) / math.comb(8, mask.sum()))
    np.testing.assert_allclose(
        list(inclusion.values()), posterior @ masks / sum(posterior), atol=0.02
    )
    assert set(found.terms_) == set(itertools.compress(inclusion, masks[np.argmax(posterior)]))


def test_conditional_draws_have_the_given_means_and_correlations():
    sampler = ConditionalSampler(
        torch.tensor([0.3, 0.5, 0.6]).double(), Uniform(0, torch.device("cpu"))
    )
    sampler.correlation = torch.tensor([[1, 0.3, -0.2], [0.3, 1, 0.1], [-0.2, 0.1, 1]]).double()
    draws = sampler.draw(50_000).double()
    np.testing.assert_allclose(draws.mean(0), sampler.chance, atol=0.01)
    np.testing.assert_allclose(draws.T.corrcoef(), sampler.correlation, atol=0.015)


def test_logistic_narx_selects_by_biserial_correlation():
    X, y, _ = simulated("C2", 3000, np.random.default_rng(0))
    dictionary = Dictionary.full(["x1", "x2"], dict.fromkeys(["x1", "x2"], range(1, 5)), 2)
    signals, rows, order = {"x1": X[:, 0], "x2": X[:, 1]}, np.arange(4, 3000), [Term()]

    def strength(term):
        new_part = sm.OLS(column(term, signals, rows), design(order, signals, rows)).fit().resid
        return abs(stats.pointbiserialr(y[rows], new_part)[0])

    for _ in range(4):
        order.append(max(set(dictionary.terms(range(45))) - set(order), key=strength))
    found = LogisticNARX(xlag=4, max_terms=5, criterion=None).fit(X, y)
    assert found.terms_ == order
    oracle = sm.Logit(y[rows], design(order, signals, rows)).fit(disp=0)
    np.testing.assert_allclose(found.coef_, oracle.params, rtol=1e-4)
    assert found.fitness_ == pytest.approx(oracle.bic)
    assert names(LogisticNARX(xlag=4).fit(X, y).terms_) == set(SYSTEMS["C2"][1])


def test_ramss_weighs_the_one_step_error_of_a_long_record_as_of_a_short_one(monkeypatch):
    x, noise = np.random.default_rng(0).normal(size=(2, 8000))
    y, merits, scorer = np.roll(x, 1) + noise, [], RaMSS._scorer

    def recording(*given):
        score = scorer(*given)
        return lambda structures: merits.append(score(structures)) or merits[-1]

    monkeypatch.setattr(RaMSS, "_scorer", recording)
    RaMSS(1, 1, degree=1, simulation_weight=0, sharpness=1, random_state=0).fit(x, y)
    assert float(merits[-1].max()) == pytest.approx(np.exp(-noise.var() / y.var()), rel=0.01)
