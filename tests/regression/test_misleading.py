"""Records that mislead a search, and the warnings for what no search can mend."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import signal

from benchmarks import misleading, plants
from metamss_torch import ExtrapolationWarning, MetaMSS, MetaMSSClassifier, MetaMSSCV, load

from ..helpers import QUIET, rng, search


@pytest.mark.slow
def test_ramps_and_steps_of_a_motor():
    assert max(misleading.motor_errors(seed)[0] for seed in range(3)) < 0.2


@pytest.mark.slow
def test_an_open_loop_with_a_two_level_input_keeps_its_lag_0():
    assert misleading.open_loop_error(0) < 0.002


def test_a_flow_is_never_negative():
    (rain, flow), (new_rain, new_flow) = (misleading.catchment(rng(seed)) for seed in (0, 1))
    flow = flow * (1 + 0.05 * rng().normal(size=len(flow)))
    model = search(4, 4, degree=1, outliers="keep").fit(rain, flow).model_
    assert model.limits == {"y": (0, None)}
    with pytest.warns(ExtrapolationWarning, match="'y' reached its limit of 0"):
        assert model.simulate(new_rain - 2, new_flow[:4]).min() == 0
    level = signal.lfilter([0, 0.2], [1, -0.9], u := plants.steps(rng(), 500, 15, 0, 1))
    assert search(degree=1).fit(u, level).model_.limits is None


@pytest.mark.parametrize(
    "run",
    [
        lambda model, x, y: model.simulate(x, y[:2]),
        lambda model, x, y: model.predict(x, y),
        lambda model, x, y: [*y[:2], *map(model.stream(y[:2], x[:2]).step, x[2:])],
        lambda model, x, y: (
            model.to_module()(torch.tensor(x), torch.tensor(y[:2])).detach().ravel()
        ),
    ],
    ids=["simulate", "predict", "stream", "module"],
)
def test_resting_at_zero_is_no_extrapolation_unless_an_input_turns_negative(run):
    x = np.zeros(400)
    x[50:80], x[250:270] = 1, 2
    y = signal.lfilter([0, 0.3], [1, -0.7], x)
    model = search(degree=1, outliers="keep").fit(x, y).model_
    np.testing.assert_allclose(run(model, x, y)[2:], y[2:], atol=1e-9)
    with pytest.warns(ExtrapolationWarning, match="'y' reached its limit"):
        run(model, -x / 4, -y / 4)


@pytest.mark.parametrize("seed", range(5))
def test_an_output_far_from_zero_gets_no_spurious_term(seed):
    assert misleading.offset_system_is_exact(seed)


@pytest.mark.slow
def test_a_pendulum_that_swings_over_the_top():
    assert sum(map(misleading.pendulum_is_exact, range(10))) >= 9


def lag(n=400):
    u = plants.steps(rng(), n, 15)
    return u, signal.lfilter([0, 0.2], [1, -0.9], u) + 0.03 * rng(1).normal(size=n)


@pytest.mark.parametrize(
    ("clock", "lengths"),
    [
        (2.0 * np.arange(400), None),
        (-(np.arange(400) // 20), None),
        (np.arange(400) % 200, [200, 200]),
    ],
    ids=["seconds", "a coarse countdown", "restarted"],
)
def test_a_clock_among_the_inputs_is_named(clock, lengths):
    u, y = lag()
    X = pd.DataFrame({"u": u, "Time": clock})
    with pytest.warns(UserWarning, match="reads 'Time', which only (rises|falls)"):
        search(degree=1).fit(X, y + 0.5 * clock / clock.std(), lengths)
    assert "Time" not in str(search(degree=1).fit(X, y, lengths).model_)


def test_the_tuned_search_names_a_clock_too():
    u, y = lag()
    with pytest.warns(UserWarning, match="reads 'x2', which only rises"):
        MetaMSSCV(2, 1, functions=None, **QUIET).fit(np.c_[u, range(400)], y + np.arange(400) / 200)


@pytest.mark.parametrize("settings", [{}, {"algorithm": "published"}, {"limits": None}], ids=str)
def test_a_model_without_limits_names_an_input_that_is_far_outside(settings, tmp_path):
    u, y = lag()
    X = pd.DataFrame({"valve": u})
    MetaMSS(degree=1, **settings, **QUIET).fit(X, y).model_.save(tmp_path / "m")
    model = load(tmp_path / "m")
    assert model.limits is None
    np.testing.assert_allclose(*(model.simulate(k * X, [0, 0]) / k for k in (1, 1.5)), atol=0.1)
    for call in (
        lambda: model.simulate(3 * X),
        lambda: model.predict(3 * X, 3 * y),
        lambda: model.forecast(400, X + 3),
        lambda: model.stream(None).step(-3.0),
    ):
        with pytest.warns(ExtrapolationWarning, match="'valve' is far outside its training range"):
            call()


def test_a_classifier_names_it_too():
    x = rng().uniform(-1, 1, 500)
    found = MetaMSSClassifier(**QUIET).fit(x, 4 * np.roll(x, 1) > rng(1).logistic(size=500))
    with pytest.warns(ExtrapolationWarning, match="'x1' is far outside"):
        found.predict(3 * x)


@pytest.mark.filterwarnings("ignore:No term explains", "ignore:.*judged by")
@pytest.mark.parametrize("kind", [MetaMSS, MetaMSSCV])
@pytest.mark.parametrize("samples", [5, 7])
def test_a_handful_of_samples_comes_with_a_warning(kind, samples):
    with pytest.warns(UserWarning, match="too few to hold any out"):
        kind(**QUIET).fit(*(part[:samples] for part in lag()))
