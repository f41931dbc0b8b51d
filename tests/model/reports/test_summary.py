"""The summary's and the front's tables."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize, signal

from benchmarks import plants
from metamss_torch import MetaMSS, MetaMSSClassifier, NARXModel, baselines, kernels, load
from metamss_torch.records import Records
from metamss_torch.records.limits import Limits
from metamss_torch.regression import importance

from ..storage.test_files import KINDS


@pytest.fixture(scope="module")
def noisy():
    """A linear plant with a noisy sensor, and its refined search."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1200, 2))
    y = signal.lfilter([0, 1], [1, -0.8], X @ [1, 0.2]) + 0.4 * rng.normal(size=1200)
    return X, y, MetaMSS(1, 1, degree=1, random_state=0).fit(X, y)


def test_the_frame_has_the_numbers_of_least_squares():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 2))
    y = X[:, 0] + rng.normal(size=60)
    frame = NARXModel(["x1(k)", "x2(k)"]).fit(X, y).summary().to_frame()
    oracle = sm.OLS(y, X).fit()
    assert frame.index.tolist() == ["x1(k)", "x2(k)"]
    np.testing.assert_allclose(
        frame[["coefficient", "std_error", "lower", "upper", "p_value"]],
        np.c_[oracle.params, oracle.bse, oracle.conf_int(), oracle.pvalues],
    )


@pytest.mark.parametrize("kind", KINDS)
def test_the_frame_has_a_row_for_each_term_of_any_model(kind):
    model = KINDS[kind]()[0]
    frame = model.summary().to_frame()
    np.testing.assert_array_equal(frame["coefficient"], np.hstack(model.coef))
    if kind in ("coupled", "text_labels"):
        names = list(getattr(model, "classes", model.outputs))
        assert frame.loc[names[1]].index.tolist() == [*map(str, model.terms[1])]


def test_the_rise_without_a_term_is_that_of_a_plain_refit(noisy):
    X, y, search = noisy
    frame = search.summary().to_frame()
    assert frame.index.tolist() == ["y(k-1)", "x1(k-1)", "x2(k-1)"]
    assert "p_value" not in frame
    assert "p-value" not in search.summary()

    def least_error(kept):
        def errors(theta):
            a, *b = theta * kept
            return (y - signal.lfilter([0, 1], [1, -a], X @ b))[1:]

        fit = optimize.least_squares(errors, [0.5, 0.5, 0.5], bounds=(-1, [1, 2, 2]))
        return np.linalg.norm(fit.fun)

    expected = [least_error(kept) / least_error(np.ones(3)) - 1 for kept in 1 - np.eye(3)]
    np.testing.assert_allclose(frame["error_rise"], expected, rtol=0.03)
    assert f"{frame['error_rise'].iloc[2]:+.1%}" in search.summary()


def test_a_needless_term_shows_no_rise_and_a_noise_term_none_at_all(noisy):
    X, y, _ = noisy
    search = MetaMSS(1, 3, elag=1, degree=1, include=["x2(k-3)"], refine=True, random_state=0)
    rises = search.fit(X, y).summary().to_frame()["error_rise"]
    assert abs(rises["x2(k-3)"]) < 0.01 < rises["x2(k-1)"]
    assert np.isnan(rises["e(k-1)"])


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_refined_model_of_noise_terms_alone_has_no_rises():
    x, e = np.random.default_rng(0).normal(size=(2, 300))
    search = MetaMSS(elag=1, max_terms=1, include=["e(k-1)"], refine=True, random_state=0)
    assert search.fit(x, e + 0.7 * np.roll(e, 1)).summary().to_frame()["error_rise"].isna().all()


def test_a_large_models_rises_take_a_few_linearisations_for_each_term(monkeypatch):
    X, y, _ = plants.measured(plants.filters_around_a_diode, np.random.default_rng(0), 3000)
    agents, linearise = [], kernels.normal_equations
    monkeypatch.setattr(
        kernels, "normal_equations", lambda *a: agents.append(len(a[0].coef)) or linearise(*a)
    )
    model = MetaMSS(5, 5, degree=3, random_state=0, verbose=False).fit(X, y).model_
    assert model.validation_error
    searching = sum(agents)
    model.summary()
    assert model.n_terms > 20
    assert sum(agents) - searching < searching / 5


def test_the_rises_outlive_a_file_and_a_pickle_but_not_a_new_fit(noisy, tmp_path):
    X, y, _ = noisy
    search = MetaMSS(1, 1, degree=1, random_state=0).fit(X, y)
    saved = pickle.dumps(search)
    assert y[600:604].tobytes() not in saved
    search.model_.save(tmp_path / "m")
    assert "without it" in search.summary()
    assert load(tmp_path / "m").summary() == pickle.loads(saved).summary() == search.summary()
    assert "without it" not in search.model_.fit(X, y, refine=True).summary()


def test_the_front_is_a_list_that_shows_as_a_table(s4_search):
    front, chosen = s4_search.front_, s4_search.model_
    assert isinstance(front, list)
    header, _, *rows, _ = repr(front).splitlines()
    assert header.split() == ["terms", "training", "error", "held-out", "error"]
    assert len(rows) == len(front) == front._repr_html_().count("<tr>") - 1
    assert [row.split() for row in rows if "chosen" in row] == [
        ["[3]", "4", f"{chosen.error:.4g}", f"{chosen.validation_error:.4g}", "chosen"]
    ]
    assert front.to_frame().iloc[3].tolist() == [4, chosen.error, chosen.validation_error, True]
    assert repr(pickle.loads(pickle.dumps(s4_search)).front_) == repr(front)


def test_the_front_of_several_outputs_of_labels_and_of_a_baseline(s4):
    _, X, y = KINDS["coupled"]()
    y.columns = ["<b>", "$a$"]
    search = MetaMSS(random_state=0).fit(X, y)
    row = search.front_.to_frame().query("chosen").iloc[0]
    assert row["validation_error of $a$"] == search.model_.validation_error[1]
    assert "&lt;b&gt;" in search.front_._repr_html_()
    _, x, labels = KINDS["text_labels"]()
    assert "log loss" in repr(MetaMSSClassifier(random_state=0).fit(x, labels).front_)
    assert baselines.FROLS().fit(*s4[:2]).front_.to_frame()["validation_error"].isna().all()


def test_a_large_models_rises_are_foreseen_much_as_refits_give_them(monkeypatch):
    x = np.random.default_rng(0).normal(size=800)
    model = NARXModel({"y(k-1)": 0.7, "x1(k-1)": 1.0, "x1(k-2)": 0.1, "x1(k-1)^2": 0.05})
    y = model.simulate(x) + 0.2 * np.random.default_rng(1).normal(size=800)
    records = Records(np.array([y, x]), np.array([800]), ("y",), ("x1",))
    refitted = importance.error_rises(model._definition.equations, records, Limits())
    monkeypatch.setattr(importance, "MOST_REFITTED", 3)
    foreseen = importance.error_rises(model._definition.equations, records, Limits())
    assert (foreseen != refitted).all()
    np.testing.assert_allclose(foreseen[2:], refitted[2:], rtol=0.2)
