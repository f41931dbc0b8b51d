"""Categorical inputs, from the fit to the exports."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import sympy
import torch

from benchmarks import logs
from metamss_torch import MetaMSS, MetaMSSClassifier, MetaMSSCV, NARXModel, diagnostics, load

from ..model.export.test_export import compiled
from ..oracles import names

TEXT = ('a "b"', "größer*/", "x(k-1)")


def log(labels=(1, 2, 3), seed=0):
    rng = np.random.default_rng(seed)
    X, y = logs.switched(rng, labels)
    return X, logs.sensed(rng, y)


@pytest.fixture(scope="module", params=[(1, 2, 3), TEXT], ids=["numbers", "text"])
def case(request):
    return MetaMSS(random_state=0).fit(*log(request.param)), log(request.param, 1)[0][:300]


@pytest.mark.parametrize(
    ("labels", "dtype"),
    [
        ((1, 2, 3), "category"),
        ((0.5, 1.0, 7.25), "category"),
        (TEXT, "category"),
        (TEXT, object),
        (TEXT, "string"),
        (pd.interval_range(0, 3), "category"),
    ],
)
def test_a_label_switches_the_gain(labels, dtype):
    (X, y), (new, truth) = log(labels), logs.switched(np.random.default_rng(1), labels)
    search = MetaMSS(xlag={"u": 2, "mode": 1}, random_state=0).fit(X.astype({"mode": dtype}), y)
    assert logs.new_error(search.model_, new, truth) < 0.03
    assert search.feature_names_in_.tolist() == ["u", "mode"] == list(search.model_.inputs)
    assert search.n_features_in_ == 2


def test_each_label_has_its_own_term():
    X, y = log()
    terms = ["y(k-1)", "u(k-2)^2", *(f"u(k-1)*mode[{label}](k-1)" for label in (1, 2, 3))]
    model = NARXModel(terms).fit(X, y, refine=True)
    np.testing.assert_allclose(model.coef, [0.8, 0.2, 0.4, -0.4, 0.16], atol=0.01)


def test_the_tuned_search_takes_them_and_names_their_column():
    X, y = log(TEXT)
    tuned = MetaMSSCV(4, filters=None, random_state=0, verbose=False).fit(X, y)
    new = logs.switched(np.random.default_rng(1), TEXT)
    again = MetaMSS(**tuned.best_params_, random_state=0).fit(X, y)
    assert (
        max(logs.new_error(m, *new) for m in (tuned.model_, tuned.ensemble_, again.model_)) < 0.03
    )


def test_labels_are_matched_by_value_in_any_form(case):
    search, X = case
    expected, some = search.simulate(X), X[:40].astype({"mode": object})
    recoded = X.assign(mode=X["mode"].cat.reorder_categories(X["mode"].cat.categories[::-1]))
    for given in (recoded, X[["mode", "u"]].assign(note="a"), X.to_numpy(), X.to_numpy().tolist()):
        np.testing.assert_array_equal(search.simulate(given), expected)
    np.testing.assert_array_equal(search.simulate(some), expected[:40])
    stream = search.stream(expected[:5], X[:5])
    steps = [stream.step(row) for row in X[5:].to_dict("records")]
    np.testing.assert_allclose(steps, expected[5:])


def test_an_unseen_label_is_refused_by_name(case):
    search, X = case
    X = X.astype({"mode": object})
    X.loc[7, "mode"] = "purge"
    with pytest.raises(ValueError, match="'mode' of X has the label 'purge' at row 7"):
        search.predict(X)
    with pytest.raises(ValueError, match="'mode' has the label 'purge'"):
        search.stream(np.zeros(5), X[:5]).step([0.0, "purge"])


def test_a_declared_label_that_never_occurs_is_unseen():
    X, y = log()
    X["mode"] = X["mode"].cat.add_categories(4)
    assert MetaMSS(random_state=0).fit(X, y).model_.categories == {"mode": [1, 2, 3]}


def test_a_missing_label_is_a_gap():
    X, y = log(TEXT)
    X.loc[500, "mode"] = None
    with pytest.warns(UserWarning, match="2 rows touch a NaN"):
        assert MetaMSS(random_state=0).fit(X, y).score(X, y) > 0.99


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (pd.Categorical((np.arange(1000) % 65).astype(str)), "65 labels"),
        (["1.5", "2,5", "n/a", "3"] * 250, "holds text"),
        ([f"batch {i}" for i in range(1000)], "holds text"),
        (pd.Categorical([1, "1"] * 500), r"both written 'mode\[1\]'"),
    ],
)
def test_what_is_no_category_is_refused(column, message):
    X, y = log()
    with pytest.raises(ValueError, match=message):
        MetaMSS().fit(X.assign(mode=column), y)


def test_a_category_of_many_numbers_stays_a_quantity():
    X, y = log()
    with pytest.warns(UserWarning, match="read as a quantity"):
        assert MetaMSS().fit(X.astype("category"), y).model_.categories == {"mode": [1, 2, 3]}


def test_saved_files_keep_the_labels(case, tmp_path):
    search, X = case
    search.model_.save(tmp_path / "m")
    for model in (load(tmp_path / "m"), pickle.loads(pickle.dumps(search)).model_):
        assert model.categories == search.model_.categories
        np.testing.assert_array_equal(model.simulate(X), search.simulate(X))
    content = json.loads((tmp_path / "m").read_text())
    for labels in ([], ["other"], content["categories"]["mode"][::-1], [[1]], [None]):
        (tmp_path / "m").write_text(json.dumps(content | {"categories": {"mode": labels}}))
        with pytest.raises(ValueError, match="labels"):
            load(tmp_path / "m")


def test_exports_take_one_number_for_the_column(case, tmp_path):
    search, X = case
    model, expected = search.model_, search.simulate(X)
    labels = model.categories["mode"]
    codes = [label if labels[0] == 1 else labels.index(label) for label in X["mode"]]
    rows, module = np.c_[X["u"], codes], model.to_module()
    np.testing.assert_allclose(module(torch.tensor(rows)).detach(), expected, atol=1e-13)
    with pytest.raises(ValueError, match=r"'mode' of X has the label 9\.0"):
        module(torch.tensor([[0, 9.0]] * 5))
    assert "mode" in model.to_latex()
    assert any("mode[" in str(f.func) for f in model.to_sympy().rhs.atoms(sympy.Function))
    library, state, result = compiled(model, tmp_path), np.empty(99), np.empty((300, 1))
    library.plant_init(state.ctypes)
    for x, y in zip(rows, result, strict=True):
        assert library.plant_step(state.ctypes, np.array([0, 9.0]).ctypes, y.ctypes) == -1
        library.plant_step(state.ctypes, x.ctypes, y.ctypes)
    np.testing.assert_allclose(result[:, 0], expected, atol=1e-13)


def test_linearize_at_a_label():
    search = MetaMSS(random_state=0).fit(*log())
    gains = [diagnostics.linearize(search, {"u": 0, "mode": mode}).num.sum() for mode in (1, 2, 3)]
    np.testing.assert_allclose(gains, [0.4, -0.4, 0.16], atol=0.02)
    assert diagnostics.linearize(search).poles.max() == pytest.approx(0.8, abs=0.01)


def test_a_classifier(tmp_path):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"u": rng.normal(size=2000), "site": rng.choice(["b", "a", "c"], 2000)})
    odds = 4 * X["u"] * X["site"].map({"a": 1, "b": -1, "c": 0})
    labels = odds > rng.logistic(size=2000)
    search = MetaMSSClassifier(0, [0], random_state=0).fit(X, labels)
    assert all("u(k)" in term for term in names(search.terms_))
    assert np.std(search.decision_function(X) - odds) < 0.4
    search.model_.save(tmp_path / "m")
    np.testing.assert_array_equal(load(tmp_path / "m").predict(X), search.predict(X))
