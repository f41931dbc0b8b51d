"""What the earlier releases pickled still opens, though classes have moved since."""

import pickle

import numpy as np
import pytest
import torch

from ...helpers import FIXTURES

# A later scikit-learn warns of every estimator that an earlier one pickled.
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


def unpickled(release):
    return pickle.loads((FIXTURES / f"pickle_v{release}.pickle").read_bytes())


@pytest.mark.parametrize("release", [1, 2])
def test_estimators_and_modules_answer_as_they_did(release):
    saved = unpickled(release)
    X, y, expected, search = saved["X"], saved["y"], saved["expected"], saved["search"]
    np.testing.assert_allclose(search.predict(X, y), expected["search"])
    np.testing.assert_allclose(saved["classifier"].predict_proba(X), expected["classifier"])
    run = saved["module"](torch.as_tensor(X), torch.as_tensor(y[:2])).detach()
    np.testing.assert_allclose(run.ravel(), search.simulate(X, y[:2]))
    assert str(search.terms_[0]) in saved["summary"]


def test_an_ensemble_a_stream_and_an_interval_of_the_second_release():
    saved = unpickled(2)
    X, y, predicted = saved["X"], saved["y"], saved["expected"]["search"]
    np.testing.assert_allclose(saved["tuned"].ensemble_.predict(X, y), saved["expected"]["tuned"])
    assert saved["stream"].step(X[5]) == pytest.approx(predicted[5])
    np.testing.assert_allclose(saved["interval"].value, predicted[:5])
