import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import torch
from scipy import special, stats
from sklearn.decomposition import PCA
from sklearn.model_selection import TimeSeriesSplit, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from benchmarks.classification import SYSTEMS, simulated
from benchmarks.plants import smooth_noise
from metamss_torch import MetaMSSClassifier
from metamss_torch.candidates.gathering import gather_candidates
from metamss_torch.classification.fitter import LogisticFitter
from metamss_torch.kernels import solve
from metamss_torch.published.classification import BiserialObjective
from metamss_torch.records import Records
from metamss_torch.search.request import Request
from metamss_torch.solvers import logistic
from metamss_torch.solvers.structures import Structures
from metamss_torch.swarm.space import Space

from ..estimators.test_regressor import WAIVERS
from ..oracles import design, names


def classifier(*lags, **settings):
    return MetaMSSClassifier(*lags, **{"n_agents": 8, "random_state": 0} | settings)


@pytest.fixture(scope="module")
def c1():
    return simulated("C1", 2000, np.random.default_rng(0))[:2]


@pytest.fixture(scope="module")
def sticky():
    """Labels that depend on their own past."""
    rng, y = np.random.default_rng(0), np.zeros(2000, dtype=int)
    x = rng.normal(size=2000)
    for k in range(1, 2000):
        y[k] = rng.random() < special.expit(-2 + 4 * y[k - 1] + 1.5 * x[k - 1])
    return x, y, classifier(2, 2).fit(x, y)


@pytest.mark.filterwarnings(
    "ignore:No term explains", "ignore:.*NaN", "ignore:.*perfectly", "ignore:On held-out"
)
@parametrize_with_checks(
    [classifier(0, [0], degree=1, p_value=0.2)], expected_failed_checks=lambda _: WAIVERS
)
def test_scikit_learn_conventions(estimator, check):
    check(estimator)


@pytest.fixture
def population(c1, device):
    X, y = c1
    X = X * [1e-3, 50] + [0, 100]
    records = Records(np.vstack([y, X.T]), np.array([2000]), ("y",), ("x1", "x2"))
    request = Request({"x1": [1, 2], "x2": [1, 2]}, 2, True, (), (), None, 0.05)
    candidates, gram = gather_candidates(records, request, device)
    structures = torch.tensor([[0, 1, 4, 15], [0, 1, 2, 10], [1, 15, 15, 15]], device=device)
    signals = {"x1": X[:, 0], "x2": X[:, 1]}
    oracles = [
        sm.Logit(y[2:], design(terms, signals, np.arange(2, 2000))).fit(disp=0)
        for terms in ([candidates.terms[i] for i in row if i < 15] for row in structures.tolist())
    ]
    fitter, agents = (
        LogisticFitter.of([candidates], gram, [np.ones(2000)]),
        Structures(structures, 0 * structures[:, 0]),
    )
    return Space.of([candidates], gram), fitter, agents, oracles


def test_a_population_fit_matches_statsmodels(population):
    _, fitter, structures, oracles = population
    fit = fitter.fit(structures)
    coef = (fit.beta * fitter.scale[0, structures.terms]).cpu()
    wald = (fit.beta / fit.inverse.diagonal(dim1=1, dim2=2).sqrt()).cpu()
    for agent, oracle in enumerate(oracles):
        size = len(oracle.params)
        assert (np.abs(coef[agent, :size].numpy() - oracle.params) < 0.01 * oracle.bse).all()
        np.testing.assert_allclose(wald[agent, :size], oracle.tvalues, rtol=0.03, atol=0.01)
        assert float(fit.sse[agent]) == pytest.approx(-2 * oracle.llf, abs=0.02)


def test_sgd_alone_comes_close(population, monkeypatch):
    _, fitter, structures, oracles = population
    monkeypatch.setattr(logistic, "_BATCH", 200)
    columns, inverse = fitter.design(structures).columns(), solve(fitter.gram, *structures).inverse
    beta = logistic.sgd_fit(columns, *fitter.labels, inverse, torch.zeros_like(inverse[:, 0]))
    for coef, oracle in zip(
        (beta * fitter.scale[0, structures.terms]).cpu().numpy(), oracles, strict=True
    ):
        assert oracle.llf - oracle.model.loglike(coef[: len(oracle.params)]) < 2


def test_the_published_error_is_biserial(population, c1):
    space, fitter, structures, oracles = population
    errors = BiserialObjective(space, fitter, 0.05).error(structures).cpu()
    expected = [1 - stats.pointbiserialr(c1[1][2:], oracle.predict())[0] for oracle in oracles]
    np.testing.assert_allclose(errors, expected, rtol=1e-3)


@pytest.mark.parametrize("name", SYSTEMS)
def test_simulated_systems_are_recovered(name, device):
    X, y, _ = simulated(name, 3000, np.random.default_rng(0))
    search = classifier(0, 4, degree=SYSTEMS[name][0], device=device).fit(X, y)
    assert names(search.terms_) == set(SYSTEMS[name][1])


@pytest.mark.parametrize("class_weight", [None, "balanced", {True: 3}])
@pytest.mark.parametrize("algorithm", ["enhanced", "published"])
def test_reported_coefficients_match_statsmodels(c1, class_weight, algorithm):
    X, y = c1
    search = classifier(class_weight=class_weight, algorithm=algorithm, max_iter=4).fit(X, y)
    rows, share = np.arange(2, 2000), y.mean()
    weights = {"None": (1, 1), "balanced": (share, 1 - share)}.get(str(class_weight), (1, 3))
    columns = design(search.terms_, {"x1": X[:, 0], "x2": X[:, 1]}, rows)
    weight = np.array(weights)[y[rows].astype(int)]
    oracle = sm.GLM(y[rows], columns, sm.families.Binomial(), var_weights=weight).fit()
    np.testing.assert_allclose(search.coef_, oracle.params, rtol=1e-4)
    np.testing.assert_allclose(search.predict_proba(X)[rows, 1], oracle.predict(), atol=1e-4)


@pytest.mark.parametrize("labels", [("closed", "open"), (False, True), (-1, 1), (2.0, 7.0)])
def test_any_two_labels(c1, labels):
    X, y = c1
    search = classifier().fit(X, pd.Series(np.array(labels)[y.astype(int)]))
    assert search.classes_.tolist() == list(labels)
    expected = np.array(labels)[(search.decision_function(X) > 0).astype(int)]
    np.testing.assert_array_equal(search.predict(X), expected)
    assert names(search.terms_) == set(SYSTEMS["C1"][1])


def test_three_classes():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1500, 2))
    best = (4 * np.c_[np.roll(X, 1, axis=0), np.zeros(1500)] + rng.gumbel(size=(1500, 3))).argmax(1)
    y = np.array(["a", "b", "c"])[best]
    search = classifier(1, 2, degree=1).fit(X, y)
    assert len(search.terms_) == 3
    np.testing.assert_allclose(search.predict_proba(X, y).sum(axis=1), 1)
    assert search.score(X, y) > 0.78


def test_separation_gives_finite_coefficients_and_a_warning():
    x = np.random.default_rng(0).normal(size=600)
    with pytest.warns(UserWarning, match="separate the classes perfectly"):
        search = classifier().fit(x, np.roll(x, 1) > 0)
    assert names(search.terms_) == {"x1(k-1)"}
    assert np.isfinite(search.coef_).all()


@pytest.mark.parametrize(
    ("y", "message"),
    [(np.ones(50), "1 class"), (np.linspace(0, 1, 50), "continuous"), (["a", 1] * 25, "mixes")],
)
def test_bad_targets_are_refused(y, message):
    with pytest.raises(ValueError, match=message):
        classifier().fit(np.arange(50.0), y)


def test_long_runs_are_not_taken_for_evidence():
    sizes = []
    for seed in range(5):
        rng = np.random.default_rng(seed)
        x, hidden = (smooth_noise(rng, 3000, 0.01) for _ in range(2))
        sizes.append(
            len(
                classifier(0, 5, include="1")
                .fit(np.c_[x, np.roll(hidden, -1)], hidden + smooth_noise(rng, 3000, 0.01) > 0)
                .terms_
            )
        )
    assert np.median(sizes) <= 3


def test_no_prediction_reads_the_present_or_future_label(sticky):
    x, y, search = sticky
    assert names(search.terms_) == {"1", "y(k-1)", "x1(k-1)"}
    before = search.decision_function(x, y)
    for row in (0, 1, 700):
        after = search.decision_function(x, np.r_[y[:row], 1 - y[row:]])
        np.testing.assert_array_equal(after[: row + 1], before[: row + 1])
        assert after[row + 1] != before[row + 1]


def test_without_labels_its_own_are_fed_back(sticky):
    x, y, search = sticky
    fed_back = search.predict(x)
    np.testing.assert_array_equal(
        search.decision_function(x), search.decision_function(x, fed_back)
    )
    assert (search.predict(x, y) == y).mean() > (fed_back == y).mean()
    assert "accuracy on its own labels" in search.summary()
    assert search.model_.simulate(x, y[:3])[:3].tolist() == y[:3].tolist()
    with pytest.raises(ValueError, match="label 5 at row 0"):
        search.predict(x, np.full(2000, 5))


def test_records_and_gaps(sticky):
    x, y, whole = sticky
    x, labels = x.copy(), y.astype(object)
    x[100], labels[900] = np.nan, None
    with pytest.warns(UserWarning, match="5 rows touch a NaN"):
        search = classifier(2, 2).fit(x, labels, lengths=[1200, 800])
    assert search.terms_ == whole.terms_
    both = search.predict_proba(x[200:], y[200:], lengths=[1000, 800])
    np.testing.assert_array_equal(both[1000:], search.predict_proba(x[1200:], y[1200:]))
    with pytest.warns(UserWarning, match="from row 100"):
        assert np.isfinite(search.predict_proba(x)).all()


def test_an_offset_costs_nothing(c1):
    X, y = c1
    scores = [classifier().fit(data, y).score(data, y) for data in (X, 4000 + 30 * X)]
    assert scores[1] == pytest.approx(scores[0], abs=0.01)


def test_in_a_pipeline_under_time_series_splits(c1):
    X, y = c1
    mixed = X @ np.random.default_rng(1).normal(size=(2, 6)) + 100
    pipeline = make_pipeline(StandardScaler(), PCA(2), classifier())
    assert cross_val_score(pipeline, mixed, y, cv=TimeSeriesSplit(2)).min() > 0.74


def test_no_tensor_is_made_on_the_default_device(c1):
    with torch.device("meta"):
        search = classifier(device="cpu").fit(*c1)
        assert search.score(*c1) > 0.77


def test_very_long_runs_and_a_slow_input():
    time = np.arange(20_000)
    with pytest.warns(UserWarning, match="no better than the classes' frequencies"):
        classifier().fit(np.sin(2 * np.pi * time / 7000), time // 2500 % 2)


def test_a_long_record_in_time_order_matches_statsmodels():
    rng = np.random.default_rng(0)
    x = rng.normal(size=9000) * (np.arange(9000) > 1500)  # at rest where the first step looks
    y = 2 * np.roll(x, 1) - 0.5 > rng.logistic(size=9000)
    search = classifier().fit(x, y)
    oracle = sm.Logit(y[2:], sm.add_constant(x[1:-1])).fit(disp=0)
    np.testing.assert_allclose(search.coef_, oracle.params, rtol=1e-4)


def test_a_published_search_that_finds_nothing_gives_a_constant():
    x = np.random.default_rng(0).normal(size=8)
    with pytest.warns(UserWarning, match="constant"):
        search = classifier(algorithm="published", max_iter=5).fit(x, np.arange(8) % 2)
    assert names(search.terms_) == {"1"}


@pytest.mark.parametrize("level", [0, 1.5, -4])
def test_labels_in_long_runs_keep_their_intercept(level):
    labels = np.repeat([0, 1, 0, 1], 250)
    x, new = level + 3 * labels + np.random.default_rng(0).normal(size=(2, 1000))
    assert MetaMSSClassifier(random_state=0).fit(x, labels).score(new, labels) > 0.95


@pytest.mark.parametrize("by_class", [True, False])
def test_weighted_labels_are_held_against_their_weighted_frequencies(by_class):
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, 1000))
    labels = 2 * np.roll(x, 1) - 4 > rng.logistic(size=1000)
    search = MetaMSSClassifier(class_weight="balanced" if by_class else None, random_state=0)
    weight = None if by_class else np.where(labels, 15.0, 1.0)
    model = search.fit(x, labels, sample_weight=weight).model_
    # Without the weights the frequencies would win, and any warning fails this test.
    assert model.validation_error > stats.entropy(np.bincount(labels))
    with pytest.warns(UserWarning, match="no better than the classes' frequencies"):
        search.set_params(include="x1(k-1)").fit(noise, labels, sample_weight=weight).summary()


def test_a_block_that_cannot_be_held_out_is_named():
    x = np.random.default_rng(0).normal(size=(2, 800))
    labels = (np.arange(800) > 620) & (np.roll(x[0], 1) + x[1] / 2 > 0.7)
    with pytest.warns(UserWarning, match="leaves out 1 of 4 blocks"):
        MetaMSSClassifier(random_state=0).fit(x[0], labels).summary()
