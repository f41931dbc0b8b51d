"""Every fold does its own search, and knows nothing of its block's outputs."""

import signal

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import special
from sklearn.exceptions import ConvergenceWarning

from benchmarks import cases, classification, functions, plants
from metamss_torch import MetaMSS, MetaMSSClassifier, MetaMSSClassifierCV, MetaMSSCV
from metamss_torch.estimators import many_settings
from metamss_torch.search.stopping import Stop
from metamss_torch.selection import population

from ..helpers import QUIET, rng, search
from ..oracles import design, rms, run, system

EQUATION = {"y(k-1)": 0.6, "x1(k-1)": 0.5, "x1(k-2)^2": 0.3}


@pytest.fixture
def searches(monkeypatch):
    """Every search that is made, as its fold, its setting and the model that it finds."""
    made, original = [], population.search_settings

    def recorded(task, searches, context):
        for place, outcome in (found := original(task, searches, context)).items():
            model = task.defined(outcome.models[0], searches[place].records, outcome.states)
            made.append((place.fold, searches[place].records, place.setting, model))
        return found

    monkeypatch.setattr(population, "search_settings", recorded)
    return made


def saturating():
    return plants.measured(functions.saturating_actuator, rng(), 240)[:2]


def sparse():
    x, y = saturating()
    return x, np.where(np.arange(240) % 4, np.nan, y)


def labelled():
    return classification.simulated("C1", 400, rng())[:2]


KEEP = {"outliers": "keep", "n_agents": 4, **QUIET}
SEARCHES = {
    "functions": (MetaMSS(functions=["hinge", "tanh"], **KEEP), saturating),
    "sparse": (MetaMSS(**KEEP), sparse),
    "two outputs": (MetaMSS(elag=1, **KEEP), lambda: plants.coupled_record(rng(), 200)),
    "labels": (MetaMSSClassifier(1, class_weight="balanced", **KEEP), labelled),
    "settings": (MetaMSSCV(max_degree=2, functions=["hinge"], cv=3, **KEEP), saturating),
    "dead time": (
        MetaMSSCV(max_degree=2, functions=None, cv=3, **KEEP),
        lambda: cases.long_dead_time(rng(), 400)[:2],
    ),
    "settings for labels": (MetaMSSClassifierCV(12, 2, functions=None, cv=3, **KEEP), labelled),
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", SEARCHES)
def test_a_blocks_outputs_do_not_shape_its_folds_model(name, searches):
    estimator, (X, y) = SEARCHES[name][0], SEARCHES[name][1]()

    def models(y):
        searches.clear()
        assert estimator.fit(X, y).model_.validation_error is not None
        return {
            (fold, setting): (
                [equation.as_dict() for equation in model.equations],
                model.limits.ranges,
                model.levels,
                model.bounds,
            )
            for fold, _, setting, model in searches
        }

    before = models(y)
    whole, blind = (next(own for fold, own, *_ in searches if fold == n) for n in (0, 2))
    hidden = np.flatnonzero(np.isnan(blind.measured[0]) & ~np.isnan(whole.measured[0]))
    block = slice(hidden[0], hidden[-1] + 1)
    changed = y.copy()
    changed[block] = np.ones_like(y[block]) if "labels" in name else 1 - 3 * y[block]
    after = models(changed)
    same = {key for key in before if before[key] == after.get(key)}
    assert same == {key for key in before.keys() & after.keys() if key[0] == 2} != set()


@pytest.mark.filterwarnings("ignore:.*touch a NaN")
@pytest.mark.parametrize("spans", [[(2, 402)], [(2, 90), (93, 250), (252, 402)]], ids=len)
def test_the_validation_error_matches_a_plain_loop(spans):
    X, y = system(EQUATION, 402)
    if len(spans) > 1:  # a gap, and a second record
        y[90] = np.nan
    found = search(limits=None).fit(X, y, [250, 152] if len(spans) > 1 else None)
    signals, rows = {"y": y, "x1": X[:, 0]}, np.concatenate([np.arange(*span) for span in spans])
    fold, errors = np.arange(len(rows)) * 4 // len(rows), []
    for block in (rows[fold == k] for k in range(4)):
        kept = rows[(rows < block[0]) | (rows > block[-1] + 2)]
        coef = np.linalg.lstsq(design(found.terms_, signals, kept), y[kept], rcond=None)[0]
        equation = {"y": dict(zip(found.terms_, coef, strict=True))}
        # After the gap, the model's own lags let it start a sample sooner than the candidates' do.
        for first, last in ((a - (a == 93), b) for a, b in spans):
            first, last = max(first, block[0]), min(last, block[-1] + 1)
            if first < last:
                errors += list((run(equation, signals, first)["y"] - y)[first:last])
    assert found.model_.validation_error == pytest.approx(rms(errors), rel=1e-9)
    assert f"held-out error {found.model_.validation_error:.4g}" in found.summary()


def test_a_classifiers_validation_error_matches_statsmodels():
    X, y, _ = classification.simulated("C1", 3002, rng())
    found = MetaMSSClassifier(random_state=0).fit(X, y)
    rows = np.arange(2, 3002)
    columns, losses = design(found.terms_, {"x1": X[:, 0], "x2": X[:, 1]}, rows), []
    for block in np.arange(3000) // 750 == np.arange(4)[:, None]:
        odds = columns[block] @ sm.Logit(y[rows][~block], columns[~block]).fit(disp=0).params
        losses += list(-special.log_expit(np.where(y[rows][block], odds, -odds)))
    assert found.model_.validation_error == pytest.approx(np.mean(losses), rel=1e-3)
    assert all(model.validation_error for model in found.front_)
    assert "held-out error" in found.summary()


@pytest.mark.filterwarnings("ignore:On held-out")
def test_terms_that_were_picked_by_luck_do_not_flatter_the_error():
    X, y = rng().normal(size=(200, 60)), rng(1).normal(size=200)
    y[1:50] += 2 * X[:49, 0]  # in one block alone, which its own fold cannot know
    model = search(0, 1, degree=1, p_value=0.9, outliers="keep").fit(X, y).model_
    assert model.error < y.std() < model.validation_error


@pytest.mark.parametrize(
    "ask",
    [
        lambda model, X, _: model.validation_error,
        lambda model, X, _: model.simulate(X, interval=0.9),
        lambda model, _, path: model.save(path),
    ],
)
def test_the_folds_wait_until_they_are_needed_and_run_once(ask, searches, tmp_path, capsys):
    X, y = system(EQUATION)
    found = search(verbose=True).fit(X, y)
    found.simulate(X)
    assert [model.error for model in found.front_]
    assert len(searches) == 1
    found.set_params(degree=1, max_terms=1)  # too late to matter
    ask(found.model_, X, tmp_path / "m")
    assert "Meta-MSS, validating" in capsys.readouterr().err
    found.summary(), repr(found.front_)
    assert [(fold, len(model.terms)) for fold, *_, model in searches] == [
        (number, 3) for number in range(5)
    ]


def test_the_folds_do_not_need_a_subclass_to_store_its_arguments():
    class OfOrder(MetaMSS):
        def __init__(self, order=2):
            super().__init__(order, order, **QUIET)

    X, y = system(EQUATION)
    errors = [found.fit(X, y).model_.validation_error for found in (OfOrder(), search())]
    assert errors[0] == errors[1]


def test_folds_that_are_interrupted_start_anew_and_hurried_ones_say_so(at_step, monkeypatch):
    X, y = system(EQUATION)
    first, second, third = (search(max_time=1000).fit(X, y).model_ for _ in range(3))
    at_step(3, lambda: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        first.summary()
    assert first.validation_error == second.validation_error
    monkeypatch.setattr(Stop, "allow", lambda stop, _, allow=Stop.allow: allow(stop, 0))
    with pytest.warns(ConvergenceWarning, match="max_time ran out in the folds"):
        third.summary()


def test_the_one_equation_is_not_a_member_that_runs_away(monkeypatch):
    original = many_settings.compare

    def with_a_wild_winner(*arguments):
        comparison = original(*arguments)
        for member in comparison.contenders:
            if member.fold.number == 0:
                member.outcome.models[0][0].coef[:] *= 3
        return comparison

    monkeypatch.setattr(many_settings, "compare", with_a_wild_winner)
    X, y = system(EQUATION)
    found = MetaMSSCV(2, 2, functions=None, **QUIET).fit(X, y)
    np.testing.assert_allclose(found.coef_, list(EQUATION.values()), atol=0.03)


def test_every_report_of_an_error_by_prediction_says_so():
    u, y = cases.closed_loop(rng(), 2000)
    with pytest.warns(UserWarning, match="judged by prediction up to 32 steps|lag 0 is left out"):
        found = MetaMSSCV(4, 1, functions=None, **QUIET).fit(u, y)
    assert found.model_.validation_horizon == 32
    assert set(found.cv_results_["horizon"]) == set(found.front_.to_frame()["horizon"]) == {32}
    assert "held-out error up to 32 steps ahead" in found.summary()
    assert "up to 32 steps ahead" in " ".join(repr(found.front_).split())
