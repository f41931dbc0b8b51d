import json
import os
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from benchmarks import plants
from metamss_torch import MetaMSS, MetaMSSClassifier, NARXModel, Term, datasets, load
from metamss_torch.model import storage

from ...helpers import FIXTURES
from ...terms.test_terms import AWKWARD


def labelled(classes):
    rng = np.random.default_rng(0)
    x = rng.normal(size=400)
    y = np.array(classes)[
        np.digitize(np.roll(x, 1) + rng.normal(size=400), [0, 1][: len(classes) - 1])
    ]
    return MetaMSSClassifier(1, 1, include={}, n_agents=4, random_state=0).fit(x, y).model_, x, y


def coupled():
    X, y = plants.coupled_record(np.random.default_rng(0), 200)
    X, y = pd.DataFrame(X, columns=AWKWARD[:2]), pd.DataFrame(y, columns=AWKWARD[2:4])
    return MetaMSS(refine=True, random_state=0).fit(X, y).model_, X, y


def narmax():
    X, y, truth = datasets.make_system("S5", 300, random_state=0)
    return NARXModel([*truth.terms, "e(k-1)"]).fit(X, y), X, y


def by_hand():
    model = NARXModel({Term(((name, 1),)): 1 / 3 for name in ["y", *AWKWARD]})
    return model, np.eye(30, len(AWKWARD)), np.arange(30.0)


KINDS = {
    "coupled": coupled,
    "narmax": narmax,
    "by_hand": by_hand,
    "text_labels": lambda: labelled(["zu", "offen", "größer"]),
    "boolean_labels": lambda: labelled([False, True]),
    "int8_labels": lambda: labelled(np.array([-1, 1], dtype=np.int8)),
}


def outcome(model, X, y):
    return model.predict_proba(X, y) if hasattr(model, "classes") else model.predict(X, y, 2)


@pytest.mark.parametrize("kind", KINDS)
def test_a_loaded_model_is_the_same_to_the_bit(kind, tmp_path):
    model, X, y = KINDS[kind]()
    model.save(tmp_path / "model.json")
    loaded = load(str(tmp_path / "model.json"))
    assert (type(loaded), loaded.terms, loaded.summary()) == (
        type(model),
        model.terms,
        model.summary(),
    )
    np.testing.assert_array_equal(loaded.error, model.error)
    np.testing.assert_array_equal(outcome(loaded, X, y), outcome(model, X, y), strict=True)
    np.testing.assert_array_equal(loaded.simulate(X), model.simulate(X), strict=True)
    assert os.listdir(tmp_path) == ["model.json"]


SAVED = [(1, kind) for kind in KINDS]
SAVED += [
    (2, kind)
    for kind in (
        "automatic_limits",
        "stated_limits",
        "horizon",
        "labels",
        "functions",
        "categories",
        "rises",
    )
]
SAVED += [(3, "ranges"), (3, "ensemble"), (3, "known"), (3, "empty_state"), (4, "ringing")]


@pytest.mark.filterwarnings("ignore:.*reached its limit")
@pytest.mark.parametrize(("version", "kind"), SAVED)
def test_files_of_every_version_still_open_whole(version, kind, tmp_path):
    """The fixtures stand for files that users have saved, so they are never rewritten."""
    path = FIXTURES / f"model_v{version}_{kind}.json"
    separate, shared = (
        FIXTURES / f"model_v{version}_{name}predictions.json" for name in (f"{kind}_", "")
    )
    case = (
        json.loads(separate.read_text())
        if separate.exists()
        else json.loads(shared.read_text())[kind]
    )
    model = load(path)
    np.testing.assert_allclose(outcome(model, case["X"], case["y"]), case["result"], rtol=1e-12)
    model.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(path.read_text())


@pytest.mark.parametrize("change", [{"edges": [0.1]}, {"edges": [0], "shares": [[2]]}])
def test_a_damaged_noise_floor_is_refused(change, tmp_path):
    content = json.loads((FIXTURES / "model_v4_ringing.json").read_text())
    content["noise_floor"] |= {"shares": [[0.5]]} | change
    (tmp_path / "m").write_text(json.dumps(content))
    with pytest.raises(ValueError, match="the noise floor needs"):
        load(tmp_path / "m")


@pytest.fixture
def text():
    return (FIXTURES / "model_v1_coupled.json").read_text()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_file_from_a_windows_editor_opens(text, encoding, tmp_path):
    (tmp_path / "m").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert repr(load(tmp_path / "m")) == repr(load(FIXTURES / "model_v1_coupled.json"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:300], "truncated"),
        (lambda text: "", "truncated"),
        (lambda text: "[" * 10**5, "not a metamss_torch model"),
        (lambda text: '{"name": "other"}', "not a metamss_torch model"),
        (lambda text: text.replace('"version": 1', '"version": 5'), "version 5, which is newer"),
        (lambda text: text.replace('"levels"', '"level"'), "'levels' is missing"),
        (lambda text: text.replace('"flat": false', '"flat": 1, "flat": 0'), "given twice"),
        (lambda text: text.replace('"flat": false', '"flat": "no"'), "expected bool"),
        (lambda text: text.replace("a*b(k-2)", "other(k-2)"), "not among"),
        (lambda text: text.replace("(k-2)", "(k-99999999999)"), "past the limit"),
        (
            lambda text: text.replace('"classes": null', '"classes": {"dtype": "O", "labels": []}'),
            "type 'O'",
        ),
    ],
)
def test_a_bad_file_gets_a_clear_error(text, change, message, tmp_path):
    (tmp_path / "m").write_text(change(text))
    with pytest.raises(ValueError, match=message):
        load(tmp_path / "m")


def test_sorting_the_keys_keeps_terms_with_their_statistics(text, tmp_path):
    (tmp_path / "m").write_text(json.dumps(json.loads(text), sort_keys=True))
    rows = [
        load(p).summary().splitlines()[:7]
        for p in (tmp_path / "m", FIXTURES / "model_v1_coupled.json")
    ]
    assert rows[0] == rows[1]


def test_an_oversized_file_is_refused(tmp_path):
    with open(tmp_path / "m", "wb") as file:
        file.truncate(storage.FORMAT.most_bytes + 1)
    with pytest.raises(ValueError, match="too large"):
        load(tmp_path / "m")


def test_a_pickle_is_refused_and_not_run(tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    (tmp_path / "m").write_bytes(pickle.dumps(Trap()))
    with pytest.raises(ValueError, match="not a metamss_torch model"):
        load(tmp_path / "m")
    assert not (tmp_path / "ran").exists()


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError("No space left on device")

    NARXModel({"1": 1}).save(tmp_path / "m")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        NARXModel({"1": 2}).save(tmp_path / "m")
    assert (load(tmp_path / "m").coef, os.listdir(tmp_path)) == ([1], ["m"])


def test_a_model_that_would_not_load_is_not_saved_over_one_that_does(tmp_path):
    (model := NARXModel({"1": 1})).save(tmp_path / "m")
    unsound = model._parts()._replace(definition=replace(model._parts()[0], bounds=(-1.0,)))
    with pytest.raises(ValueError, match=r"Nothing was written.*bounds must be positive"):
        storage.write(tmp_path / "m", unsound)
    assert (load(tmp_path / "m").coef, os.listdir(tmp_path)) == ([1], ["m"])
