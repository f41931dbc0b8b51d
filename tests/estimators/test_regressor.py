"""The estimator as scikit-learn and its users meet it."""

import pickle
import random

import numba
import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.utils.estimator_checks import parametrize_with_checks

from metamss_torch import MetaMSS, datasets
from metamss_torch.kernels import announcing
from metamss_torch.kernels.cpu import lanes
from metamss_torch.model import narx
from metamss_torch.search import progress
from metamss_torch.terms import Dictionary

WAIVERS = {
    "check_methods_sample_order_invariance": "rows are samples in time, so their order matters",
    "check_methods_subset_invariance": "a prediction depends on the rows before it",
    "check_sample_weight_equivalence_on_dense_data": "a repeated row is one more sample in time",
    "check_fit1d": "a 1-D X is one input over time",
}


@pytest.mark.filterwarnings("ignore:No term explains", "ignore:.*NaN", "ignore:On held-out")
@parametrize_with_checks([MetaMSS(1, [0, 1], degree=1)], expected_failed_checks=lambda _: WAIVERS)
def test_scikit_learn_conventions(estimator, check):
    check(estimator)


def test_clone_pickle_and_refit(s4, s4_search):
    X, y, _ = s4
    search = clone(s4_search)
    with pytest.raises(NotFittedError):
        search.simulate(X)
    first = search.fit(X, y).predict(X, y)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(search.fit(X, y))).predict(X, y), first)
    assert search.get_params() == MetaMSS(4, 4, degree=3, random_state=0).get_params()


@pytest.mark.parametrize("random_state", [3, None])
def test_global_generators_are_neither_used_nor_moved(s4, random_state):
    def states():
        return np.random.get_state()[1].tolist(), torch.get_rng_state().tolist(), random.getstate()  # noqa: NPY002

    # Not the histories: one published search in five scores zero from its first step on.
    fronts = []
    for disturbance in (0, 1):
        np.random.seed(disturbance)  # noqa: NPY002
        torch.manual_seed(disturbance)
        before = states()
        search = MetaMSS(4, 4, degree=3, algorithm="published", random_state=random_state)
        fronts.append([model.terms for model in search.fit(*s4[:2]).front_])
        assert states() == before
    assert (fronts[0] == fronts[1]) == (random_state is not None)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "form",
    [
        lambda a: a.astype(np.int32),
        lambda a: a.astype(np.float32),
        lambda a: a.astype(">f8"),
        lambda a: a.reshape(len(a), 1),
        read_only,
        lambda a: a[::-1].copy()[::-1],
        lambda a: np.repeat(a, 2, axis=0)[::2],
        lambda a: a.tolist(),
        lambda a: torch.tensor(a, dtype=torch.float32, requires_grad=True),
        lambda a: pd.DataFrame(a).astype("Int64"),
    ],
)
def test_every_form_of_the_data_gives_the_same_model(s4, form):
    X, y = np.round(1000 * s4[0]), np.round(1000 * s4[1])
    expected = MetaMSS(degree=3, random_state=0).fit(X, y)
    given = form(X), form(y)
    search = MetaMSS(degree=3, random_state=0).fit(*given)
    assert search.terms_ == expected.terms_
    np.testing.assert_allclose(search.coef_, expected.coef_, rtol=1e-12)
    assert search.simulate(X).ndim == np.ndim(
        form(y).detach() if torch.is_tensor(given[1]) else given[1]
    )
    for before, after in zip((X, y), given, strict=True):
        after = after.detach() if torch.is_tensor(after) else after
        np.testing.assert_array_equal(np.asarray(after, dtype=float).ravel(), before.ravel())


@pytest.fixture
def frame(s4):
    X, y, _ = s4
    index = pd.date_range("2020-01-01", periods=500, freq="s")
    return pd.DataFrame({"flow (m³/h)": X[:, 0], "a*b": X[::-1, 0], "level": y}, index=index)


def test_frames_name_the_signals_and_are_matched_by_name(frame):
    X, y = frame.drop(columns="level"), frame["level"]
    search = MetaMSS(2, {"a*b": 1, "flow (m³/h)": 2}, degree=3, include="a*b(k-1)").fit(X, y)
    assert "flow (m³/h)(k-2)^2" in map(str, search.terms_)
    np.testing.assert_array_equal(
        search.predict(X.iloc[:, ::-1], y), search.predict(X.values, y.values)
    )
    with pytest.raises(ValueError, match=r"lacks the columns \['a\*b'\]"):
        search.predict(X.rename(columns={"a*b": "c"}))


@pytest.mark.parametrize(
    "values",
    [pd.date_range("2020", periods=500), pd.date_range("2020", periods=500, tz="UTC"), ["a"] * 500],
)
def test_a_date_or_text_column_is_named(frame, values):
    with pytest.raises(ValueError, match="Column 'when' of X holds"):
        MetaMSS().fit(frame[["a*b"]].assign(when=values), frame["level"])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (np.r_[0:100, 105:500], "has a gap at row 100"),
        (np.r_[0:200, 201, 200, 202:500], "not in increasing order at row 201"),
    ],
)
def test_a_broken_time_index_warns(frame, rows, message):
    frame = frame.iloc[rows]
    with pytest.warns(UserWarning, match=message):
        MetaMSS(random_state=0).fit(frame["flow (m³/h)"], frame["level"])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"ylag": -1}, "ylag must be"),
        ({"ylag": [0, 1]}, "ylag lists lag 0"),
        ({"xlag": [1, -2]}, "the future"),
        ({"xlag": 1.5}, "xlag must be"),
        ({"xlag": [[1], [2], [3]]}, "3 lists of lags, but there are 1 signals"),
        ({"xlag": {"u": 2}}, r"exactly the signals \['x1'\]"),
        (
            {"ylag": 600, "degree": 1},
            "500 samples, but with lags up to 600 at least 603 are needed",
        ),
        ({"ylag": 10**12}, "candidate terms"),
        ({"ylag": 0, "xlag": 0, "intercept": False}, "No candidate terms"),
        ({"degree": 0}, "degree must be"),
        ({"max_terms": 0}, "max_terms must be"),
        ({"max_terms": 1, "include": ["1", "y(k-1)"]}, "more than the max_terms"),
        ({"include": "y(k-9)"}, "lag 9 of 'y' is not among"),
        ({"exclude": "u(k-1)"}, "'u' is not among the signals"),
        ({"include": "1", "exclude": "1"}, "both include and exclude"),
        ({"algorithm": "best"}, "algorithm must be one of"),
        ({"algorithm": "published", "xlag": 80}, "takes at most 2,048"),
        ({"p_value": 1.5}, "p_value must be"),
        ({"n_agents": 0}, "n_agents must be"),
        ({"refine": "yes"}, "refine must be"),
        ({"device": "cuda:99"}, "not available"),
        ({"device": "abacus"}, "not a PyTorch device"),
    ],
)
def test_bad_settings_are_refused(s4, settings, message):
    with pytest.raises(ValueError, match=message):
        MetaMSS(**settings).fit(*s4[:2])


@pytest.mark.parametrize(
    ("X", "y", "message"),
    [
        (np.ones(9), np.ones(10), "X has 9 samples and y has 10"),
        (np.ones((9, 2, 2)), np.ones(9), r"got \(9, 2, 2\)"),
        (np.c_[np.ones(9), [0, 0, 0, np.inf, 0, 0, 0, 0, 0]], np.ones(9), "row 3, column 1"),
        ([[1, 2], [3]], [1, 2], "unequal length"),
        (np.ones(9), np.full(9, np.nan), "Only 0 rows"),
        (np.full(9, 1e200), np.ones(9), "Rescale"),
        (pd.Series(np.ones(9), name="y"), np.ones(9), "both have a signal named 'y'"),
    ],
)
def test_bad_data_are_refused_and_the_last_fit_is_kept(s4_search, X, y, message):
    search = pickle.loads(pickle.dumps(s4_search))
    with pytest.raises(ValueError, match=message):
        search.fit(X, y)
    assert search.terms_ == s4_search.terms_


@pytest.mark.parametrize(
    ("fitted", "given"), [([0, 1], [1, 0]), ([1, 0], [0, 1]), ([7, 9], [9, 7])]
)
def test_numbered_columns_are_matched_by_number(frame, fitted, given):
    X, y = frame.drop(columns="level").set_axis(sorted(fitted), axis=1), frame["level"]
    search = MetaMSS(degree=3, random_state=0).fit(X[fitted], y)
    np.testing.assert_array_equal(search.predict(X[given]), search.predict(X[fitted]))


def test_a_huge_dictionary_is_refused_before_it_is_built(monkeypatch):
    monkeypatch.delattr(Dictionary, "full")
    with pytest.raises(ValueError, match=r"6,672,876 candidate terms.*Lower the degree"):
        MetaMSS(10, 10, degree=4).fit(np.ones((99, 10)), np.ones(99))


@pytest.mark.parametrize(
    ("verbose", "wait", "shown"),
    [("auto", 99, False), ("auto", 0, True), (True, 99, True), (False, 0, False)],
)
def test_the_progress_bar_shows_for_long_fits(s4, capsys, monkeypatch, verbose, wait, shown):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", wait)
    MetaMSS(degree=3, verbose=verbose).fit(*s4[:2])
    out, err = capsys.readouterr()
    assert (out, "Meta-MSS" in err) == ("", shown)


def test_the_front_is_measured_when_it_is_read_and_no_data_travel_with_it(monkeypatch):
    X, y, _ = datasets.make_system("S4", 20_000, random_state=0)
    runs, rmse = [], narx.free_run_rmse
    monkeypatch.setattr(narx, "free_run_rmse", lambda *both: runs.append(1) or rmse(*both))
    search = MetaMSS(4, 4, random_state=0).fit(X, y)
    assert len(runs) == 1
    X[:], y[:] = 0, 0
    saved = pickle.dumps(search)
    assert len(saved) < y.nbytes
    assert search.front_ is search.front_
    assert search.front_[0].error > search.model_.error > 0
    assert [m.error for m in pickle.loads(saved).front_] == [m.error for m in search.front_]
    assert not hasattr(MetaMSS(), "front_")


@pytest.mark.parametrize("wanted", [True, False])
def test_compiling_is_announced_once(wanted, capsys):
    announcing._say_once.cache_clear()
    with announcing.announcing(wanted):
        numba.njit(lambda: 1)()
        assert not capsys.readouterr().err
        for _ in range(2):
            numba.njit(lanes.padded)(3)
    assert capsys.readouterr().err.count("compiling") == wanted
