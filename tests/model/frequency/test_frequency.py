"""Modes and frequency responses, against SciPy, harmonic balance and plain simulation."""

import datetime
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, signal

from benchmarks.vibration import multisine
from metamss_torch import ExtrapolationWarning, MetaMSS, NARXModel, baselines, load, plots
from metamss_torch.model.ensemble import Ensemble

from ...helpers import FIXTURES, QUIET, rng

GRID = np.linspace(0.01, 0.45, 12)
POLE = st.tuples(st.floats(0.01, 0.2), st.floats(0.005, 0.6))


def denominator(*modes):
    """The polynomial with these pairs of natural frequency and damping."""
    poles = [np.exp(2 * np.pi * f * (1j * np.sqrt(1 - z**2) - z)) for f, z in modes]
    return np.poly([*poles, *np.conj(poles)]).real


def arx(b, a, stride=1, **more):
    feedback = {f"y(k-{k * stride})": -c for k, c in enumerate(a) if k}
    drive = {f"x1(k-{k})" if k else "x1(k)": c for k, c in enumerate(b)}
    return NARXModel(feedback | drive | more)


def duffing(cubic, square=0.0):
    """Central differences of y'' + 2ζωy' + ω²(y + square·y² + cubic·y³) = ω²u; ω 0.1, ζ 0.05."""
    w2, c = 0.01, 0.005
    terms = {"y(k-1)": 2 - w2, "y(k-2)": c - 1, "x1(k-1)": w2}
    terms |= {"y(k-1)^2": -w2 * square, "y(k-1)^3": -w2 * cubic}
    return NARXModel({term: value / (1 + c) for term, value in terms.items()})


def stiffness(f):
    """The force that the linear part of `duffing` needs for a unit of motion."""
    return 1 + (2 * np.cos(2 * np.pi * f) - 2 + 0.01j * np.sin(2 * np.pi * f)) / 0.01


def harmonics(model, u, periods):
    """The complex amplitudes of a settled run under one period of inputs; (lines, ...)."""
    run = model.simulate(np.concatenate([u] * periods))[-len(u) :]
    return 2 * np.fft.rfft(run, axis=0) / len(u)


@given(POLE, POLE, st.integers(0, 30))
def test_a_linear_models_response_and_modes_are_scipys(low, high, delay):
    modes = np.array([low, (high[0] + 0.22, high[1] / 10)])
    b, a = np.append(np.zeros(delay), np.poly([0.99j, -0.5]).real[:2]), denominator(*modes)
    model = arx(b, a)
    frequency, response = model.frequency_response(GRID)
    assert response.shape == (len(GRID), 1, 1)
    np.testing.assert_allclose(response[:, 0, 0], signal.freqz(b, a, frequency, fs=1)[1], 1e-8)
    np.testing.assert_allclose(model.gfrf(-GRID), response[:, 0, 0].conj(), 1e-8)
    found = model.modes()
    np.testing.assert_allclose(np.column_stack(found[:2]), modes, 1e-6)
    np.testing.assert_allclose(found.shape, np.ones((2, 1)))


def test_coupled_outputs_have_the_shapes_and_response_of_their_state_space():
    stiff = np.array([[0.5, -0.2], [-0.2, 0.3]])
    ahead = 1.98 * np.eye(2) - stiff
    model = NARXModel(
        {
            "a": {"a(k-1)": ahead[0, 0], "b(k-1)": ahead[0, 1], "a(k-2)": -0.98, "u(k-1)": 1.0},
            "b": {"a(k-1)": ahead[1, 0], "b(k-1)": ahead[1, 1], "b(k-2)": -0.98, "v(k)": 2.0},
        }
    )
    vectors = np.linalg.eigh(stiff)[1].T
    expected = vectors / vectors[[0, 1], np.abs(vectors).argmax(axis=1), None]
    np.testing.assert_allclose(model.modes().shape, expected, atol=1e-9)
    assert repr(model.modes()).split()[:7] == ["mode", "cycles", "a", "sample", "damping", "a", "b"]
    z = np.exp(2j * np.pi * GRID)[:, None, None]
    forces = np.array([[1, 0], [0, 0]]) / z + np.array([[0, 0], [0, 2]])
    exact = np.linalg.solve((1 + 0.98 / z**2) * np.eye(2) - ahead / z, forces)
    np.testing.assert_allclose(model.frequency_response(GRID).response, exact, 1e-9)
    np.testing.assert_allclose(model.frequency_response(GRID, amplitude=3).response, exact, 1e-4)
    np.testing.assert_allclose(model.gfrf(GRID, input="v", output="a"), exact[:, 0, 1], 1e-9)


def test_no_mode_is_one_that_a_zero_cancels_or_a_stride_mirrors():
    kept, hidden = (0.05, 0.02), (0.2, 0.03)
    cancelled = arx(denominator(hidden), denominator(kept, hidden))
    np.testing.assert_allclose(cancelled.modes().frequency, [0.05])
    strided = arx(np.ones(8), denominator((0.2, 0.02)), stride=8)
    assert len(strided.poles()) == 16
    np.testing.assert_allclose(np.ravel(strided.modes()[:2]), [0.2 / 8, 0.02])
    for poles in ([0.9], [0.9, 0.9], [1 + 1e-8j, 1 - 1e-8j], [-0.8], []):
        assert repr(arx([1.0], np.atleast_1d(np.poly(poles))).modes()) == "no modes"


def test_no_mode_is_one_that_the_data_did_not_excite(tmp_path):
    b, a = [0, 1.0], denominator((0.03, 0.02), (0.3, 0.02))
    for high, expected in ((0.1, [0.03]), (0.5, [0.03, 0.3])):
        u = multisine(rng(), 4000, 0.005, high)
        y = signal.lfilter(b, a, u)
        model = arx(b, a).fit(u, y + 1e-6 * rng(1).normal(size=4000), refine=True)
        # A pole that so little excites is still found, and then drowned in more noise.
        model.fit(u, y + 0.003 * y.std() * rng(1).normal(size=4000) * (high == 0.1), refine=True)
        model.save(tmp_path / "model.json")
        for own in (model, load(tmp_path / "model.json")):
            np.testing.assert_allclose(own.modes().frequency, expected, 0.01)


def test_a_duffing_oscillators_harmonics_are_the_known_ones():
    model, (f, g, h) = duffing(0.3, 0.2), rng().uniform(-0.03, 0.03, (3, 20))

    def second(f, g):
        return -0.2 / (stiffness(f) * stiffness(g) * stiffness(f + g))

    mixed = sum(second(a, b) / stiffness(c) for a, b, c in ((f, g, h), (g, h, f), (h, f, g)))
    third = 0.3 / (stiffness(f) * stiffness(g) * stiffness(h)) + 0.2 * 2 / 3 * mixed
    np.testing.assert_allclose(model.gfrf(f), 1 / stiffness(f), 1e-9)
    np.testing.assert_allclose(model.gfrf(f, g), second(f, g), 1e-9)
    np.testing.assert_allclose(model.gfrf(f, g, h), -third / stiffness(f + g + h), 1e-9)
    assert model.gfrf(f[:, None], g).shape == (20, 20)
    assert np.ndim(model.gfrf(0.01, 0.02)) == 0


def test_a_duffing_oscillators_peak_bends_as_harmonic_balance_says():
    frequencies, size = np.linspace(0.008, 0.024, 17), 0.1
    response = duffing(0.1).frequency_response(frequencies, amplitude=size).response[:, 0, 0]

    def balanced(f):
        swing = optimize.brentq(lambda a: a * abs(stiffness(f) + 0.075 * a**2) - size, 0, 10)
        return 1 / (stiffness(f) + 0.075 * swing**2)

    np.testing.assert_allclose(response, [*map(balanced, frequencies)], 0.01)
    assert np.abs(response * stiffness(frequencies) - 1).max() > 0.3


SMOOTH = {
    "functions": lambda: NARXModel(
        {"y(k-1)": 0.5, "tanh(2*y(k-2)-0.3)": -0.3, "exp(0.5*x1(k-1))*cos(y(k-1)-y(k-2))": 1.0}
        | {"log(x1(k))*sqrt(abs(y(k-1)))": 0.2, "y(k-1)*abs(y(k-1))": -0.1}
    ),
    "a slow state": lambda: wet_ground(),
}


def wet_ground():
    u = rng().uniform(0, 2, 1500)
    y = 1 + np.roll(u, 1) * signal.lfilter([0, 0.1], [1, -0.9], u) ** 2
    model = MetaMSS(0, 1, degree=3, filters={"x1": [9.5]}, **QUIET).fit(u[100:], y[100:]).model_
    assert model.states
    return model


@pytest.mark.parametrize("kind", SMOOTH)
def test_each_order_is_that_of_a_small_sines_harmonics(kind):
    model, f, size = SMOOTH[kind](), 1 / 32, 0.01
    lines = harmonics(model, 1 + size * np.cos(2 * np.pi * f * np.arange(32)), 30)
    for order in (1, 2, 3):
        expected = lines[order] * 2 ** (order - 1) / size**order
        np.testing.assert_allclose(model.gfrf(*[f] * order, x=1.0), expected, 2e-3)
    large = harmonics(model, 1 + 0.6 * np.sin(2 * np.pi * f * np.arange(32)), 30)[1] / -0.6j
    found = model.frequency_response([f], x=1.0, amplitude=0.6).response
    np.testing.assert_allclose(found, [[[large]]], 1e-4)


def test_a_kink_at_the_rest_has_a_describing_function_and_no_higher_orders():
    relay = NARXModel({"sign(x1(k))": 1.0})
    gains = [relay.frequency_response(0.0123, amplitude=a).response.item() for a in (0.5, 2)]
    np.testing.assert_allclose(gains, 4 / np.pi / np.array([0.5, 2]), 0.02)
    with pytest.raises(ValueError, match=r"sign\(x1\(k\)\) has a kink"):
        relay.gfrf(0.1, 0.1)


def test_an_ensemble_answers_with_what_most_of_its_weight_agrees_on():
    a = [denominator((f, 0.02)) for f in (0.1, 0.1001, 0.0999)]
    models = [*(arx([1.0], own) for own in a), arx([50.0], denominator((0.1, 0.02), (0.3, 0.01)))]
    ensemble = Ensemble(models, np.ones((4, 1)))
    np.testing.assert_allclose(np.ravel(ensemble.modes()[:2]), [0.1, 0.02], 1e-3)
    plain = models[0].frequency_response(GRID).response
    for amplitude in (None, 1):
        found = ensemble.frequency_response(GRID, amplitude=amplitude).response
        np.testing.assert_allclose(found, plain, 0.05)


@pytest.fixture(scope="module")
def ringing():
    u = rng().normal(size=2000)
    y = signal.lfilter([0, 1.0], denominator((0.05, 0.03)), u)
    return MetaMSS(2, 2, **QUIET).fit(u, y + 0.01 * rng(1).normal(size=2000), dt=0.01), u, y


def test_dt_puts_every_answer_in_hz_and_stays_with_the_model(ringing, tmp_path):
    search, u, y = ringing
    search.model_.save(tmp_path / "model.json")
    refitted = load(tmp_path / "model.json").fit(u, y, refine=True)
    frols = baselines.FROLS(2, 2, degree=1).fit(u, y, dt=datetime.timedelta(milliseconds=10))
    for model in (search, load(tmp_path / "model.json"), refitted, frols):
        assert model.dt == 0.01
        np.testing.assert_allclose(np.ravel(model.modes()[:2]), [5, 0.03], 0.01)
        frequency, response = model.frequency_response()
        assert frequency[np.abs(response).argmax()] == pytest.approx(5, 0.01)
        assert model.gfrf(5) == pytest.approx(model.frequency_response(5).response.item())
    assert "mode  Hz  damping" in search.summary().replace("   ", " ").replace("   ", "  ")
    assert "<table>" in pickle.loads(pickle.dumps(search.modes()))._repr_html_()
    assert isinstance(search.frequency_response(torch.ones(2)).response, torch.Tensor)


def test_a_plant_that_does_not_ring_has_no_modes_in_its_summary():
    assert "Modes" not in arx([1.0], denominator((0.05, 0.8))).summary()
    assert "Modes" in arx([1.0], denominator((0.05, 0.1))).summary()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s, u, y: s.frequency_response([60]), "half the sampling rate, which is 50 Hz"),
        (lambda s, u, y: duffing(0).frequency_response([5]), "For Hz, give dt"),
        (lambda s, u, y: s.frequency_response([np.nan]), "half the sampling rate"),
        (lambda s, u, y: s.frequency_response("5"), "real numbers"),
        (lambda s, u, y: s.frequency_response([[1, 2]]), "one dimension"),
        (lambda s, u, y: s.frequency_response([0], amplitude=1), "above zero"),
        (lambda s, u, y: s.frequency_response([1e-7], amplitude=1), "too low"),
        (lambda s, u, y: s.frequency_response(amplitude=-1), "amplitude must be"),
        (lambda s, u, y: s.gfrf(), "1 to 3 arrays"),
        (lambda s, u, y: s.gfrf(np.ones(2000), np.ones((2000, 1))), "past the limit"),
        (lambda s, u, y: NARXModel({"y(k-1)": 0.5}).frequency_response(), "without inputs"),
        (lambda s, u, y: MetaMSS().fit(u, y, dt=0), "dt must be"),
        (lambda s, u, y: MetaMSS().fit(u, y, dt="1s"), "dt must be"),
        (lambda s, u, y: MetaMSS().fit(u, clocked(y), dt=1), "index steps by 2 s"),
        (lambda s, u, y: plots.frequency_response(s, u), "both X and y"),
    ],
)
def test_bad_arguments_are_refused(ringing, call, message):
    with pytest.raises(ValueError, match=message):
        call(*ringing)


def clocked(y):
    return pd.Series(y, pd.date_range("2025-01-01", periods=len(y), freq="2s"))


def test_a_sine_that_diverges_or_is_held_is_reported():
    with pytest.warns(UserWarning, match="diverges, and is NaN"):
        response = duffing(-1).frequency_response([0.015, 0.3], amplitude=1).response
    np.testing.assert_array_equal(np.isnan(response).ravel(), [True, False])
    with pytest.warns(ExtrapolationWarning):
        load(FIXTURES / "model_v2_automatic_limits.json").frequency_response(0.1, amplitude=1e3)


def test_the_plot_lays_the_model_over_the_measured_response(ringing):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    search, u, y = ringing
    gain = plots.frequency_response(search, u, y, amplitude=[0.5, 1], lengths=[1000, 1000])
    lines = {line.get_label(): line.get_xydata().T for line in gain.lines}
    assert [*lines] == ["measured", "error of the run", "amplitude 0.5", "amplitude 1"]
    ratio = lines["measured"][1] / np.interp(lines["measured"][0], *lines["amplitude 1"])
    assert np.nanmedian(ratio) == pytest.approx(1, 0.02)
    assert np.nanmedian(lines["error of the run"][1] / lines["measured"][1]) < 0.01
    assert gain.figure.axes[1].get_xlabel() == "Frequency of x1, Hz"
    pyplot.close("all")
