"""Records that mislead a search: each hides a trap that a good training error does not show."""

import numpy as np
from scipy import signal

from metamss_torch import MetaMSS, MetaMSSCV

from .common import free_run_rmse, hardware, row, spread, table, timed, warned
from .measured import arx
from .plants import smooth_noise, steps


def tuned(seed, *data):
    return timed(lambda: MetaMSSCV(random_state=seed, verbose=False).fit(*data))[0]


def relative_error(model, X, y):
    return float(free_run_rmse(model, X, y, 10).item() / y.std())


# The force on a motor, from its input and its speed.
FORCES = {
    "friction": lambda u, speed: u - 0.8 * np.sign(speed),
    "dead zone": lambda u, speed: u - np.clip(u, -1.5, 1.5),
    "saturation": lambda u, speed: np.clip(u, -4, 5),
    "drag": lambda u, speed: u - 0.6 * speed * abs(speed),
    "soft spring": lambda u, speed: u - 3 * np.tanh(2 * speed),
}


def motor(u, force):
    speed = np.zeros(len(u))
    for k in range(1, len(u)):
        speed[k] = 0.9 * speed[k - 1] + 0.04 * FORCES[force](u[k - 1], speed[k - 1])
    return speed


def ramps_and_steps(seed, force="friction"):
    """The motor's four records, and a new one. At even seeds steps come before their records."""
    rng = np.random.default_rng(seed)
    inputs = [np.linspace(0, top, 350) for top in (7, -7)] + [
        np.where(np.arange(100) < 10 * (seed % 2), 0.0, top) for top in (7, -7)
    ]
    y = np.concatenate([motor(u, force) for u in inputs]) + 0.02 * rng.normal(size=900)
    u = steps(rng, 1000, 40, -7, 7)
    return (np.concatenate(inputs), y, [*map(len, inputs)]), (u, motor(u, force))


def motor_errors(seed):
    """Of the one equation, and of the ensemble."""
    train, test = ramps_and_steps(seed)
    search = tuned(seed, *train)
    return [relative_error(model, *test) for model in (search.model_, search.ensemble_)]


def clock_is_named(seed):
    """Whether a column of elapsed seconds is left out of the model, or else named."""
    rng = np.random.default_rng(seed)
    u = steps(rng, 800, 15)
    y = signal.lfilter([0, 0.2], [1, -0.9], u) + 0.2 * smooth_noise(rng, 800, 0.005)
    X, y = np.c_[u, 2.0 * np.arange(800)], y + 0.03 * rng.normal(size=800)
    search = MetaMSSCV(random_state=seed, verbose=False)
    count = warned(lambda: search.fit(X, y), "'x2', which only rises")[1]
    return count > 0 or not any("x2" in str(term) for term in search.terms_)


def two_levels(rng, n=2000):
    """An open loop whose input acts at once, and then through a damped resonance."""
    u = np.sign(steps(rng, n, 12))
    return u, 0.3 * u + signal.lfilter([0, -0.05, -0.05], [1, -1.7, 0.85], u)


def open_loop_error(seed):
    rng = np.random.default_rng(seed)
    u, y = two_levels(rng)
    return relative_error(tuned(seed, u, y + 0.01 * rng.normal(size=2000)).model_, *two_levels(rng))


def catchment(rng, n=1500):
    """Rain on a fifth of the days, and the flow that it gives with the square of a soil store."""
    rain = rng.exponential(8, n) * (rng.random(n) < 0.2)
    store = signal.lfilter([0.02], [1, -0.97], rain)
    return rain, signal.lfilter([0, 0.3], [1, -0.7], rain * store**2)


def runoff(seed):
    """The error as a multiple of ARX's, and the share of days with a negative flow."""
    rng = np.random.default_rng(seed)
    (rain, flow), (new_rain, new_flow) = catchment(rng), catchment(rng)
    flow = flow * (1 + 0.05 * rng.normal(size=len(flow)))
    models = tuned(seed, rain, flow).model_, arx(rain[:, None], flow[:, None])
    ours, plain = (relative_error(model, new_rain, new_flow) for model in models)
    return ours / plain, np.mean(timed(lambda: models[0].simulate(new_rain, new_flow[:200]))[0] < 0)


def offset_system_is_exact(seed):
    """An output far from zero, which is searched about its mean too."""
    rng = np.random.default_rng(seed)
    u, y = rng.uniform(-1, 1, 600), np.full(600, 1.6)
    for k in range(2, 600):
        y[k] = 0.6 + 0.55 * y[k - 1] + 0.7 * u[k - 1] + 0.9 * u[k - 2] ** 2 - 0.06 * y[k - 2] ** 2
        y[k] += 0.05 * rng.normal()
    search = timed(lambda: MetaMSS(4, 4, degree=3, random_state=seed, verbose=False).fit(u, y))[0]
    return set(map(str, search.terms_)) == {"1", "y(k-1)", "x1(k-1)", "x1(k-2)^2", "y(k-2)^2"}


def pendulum_is_exact(seed):
    """A pendulum that swings over the top, with six functions on offer."""
    rng = np.random.default_rng(seed)
    u, y = steps(rng, 1000, 6, -1.4, 1.4), np.zeros(1000)
    for k in range(2, 1000):
        y[k] = 1.82 * y[k - 1] - 0.86 * y[k - 2] - 0.18 * np.sin(y[k - 1]) + 0.2 * u[k - 1]
        y[k] += 0.003 * rng.normal()
    functions = ["abs", "sign", "sqrt", "tanh", "sin", "cos"]
    search = MetaMSS(3, 3, functions=functions, random_state=seed, verbose=False)
    timed(lambda: search.fit(u, y))
    return set(map(str, search.terms_)) == {"y(k-1)", "y(k-2)", "x1(k-1)", "sin(y(k-1))"}


def measure(runs=10, quick_runs=100):
    def each(trial, count):
        return np.array(spread(trial, [(100 + seed,) for seed in range(count)]))

    table("MetaMSSCV", "Case", "measure", "realisations", "median", "worst", "aim", "over it")
    (ratios, negative), (one, ensemble) = each(runoff, runs).T, each(motor_errors, 3 * runs).T
    for case, what, values, aim in (
        ("A motor with friction", "RRSE", one, 0.2),
        ("A motor with friction", "RRSE of ensemble_", ensemble, 0.2),
        ("An open loop with a two-level input", "RRSE", each(open_loop_error, runs), 0.002),
        ("Runoff", "error over ARX's", ratios, 1),
        ("Runoff", "share of negative flows", negative, 0),
    ):
        sizes = f"{np.median(values):.3g}", f"{values.max():.3g}"
        row(case, what, len(values), *sizes, aim, (values > aim).sum())
    table("Shares of the realisations", "Case", "realisations", "share")
    for case, trial, count in (
        ("A clock among the inputs is left out or named", clock_is_named, runs),
        ("An output far from zero: exact terms", offset_system_is_exact, quick_runs),
        ("A pendulum over the top: exact terms", pendulum_is_exact, quick_runs),
    ):
        row(case, count, f"{each(trial, count).mean():.0%}")


if __name__ == "__main__":
    print(hardware())
    measure()
