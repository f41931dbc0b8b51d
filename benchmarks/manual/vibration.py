"""Plants that ring: the official F-16, and simulated ones with known modes."""

import numpy as np

from metamss_torch import MetaMSSCV, datasets

from .. import vibration
from ..common import free_run_rmse, row, spread, table, timed

SEEDS = 6


def _f16_rows():
    data, search = datasets.load_f16_levels(full=True), MetaMSSCV(random_state=0, verbose=False)
    rows, seconds = [], timed(lambda: search.fit(*data.train, dt=data.dt))[1]
    label = f"`model_`, {search.model_.n_terms} terms"
    for name, model in ((label, search.model_), ("`ensemble_`", search.ensemble_)):
        tests = data.tests.values()
        errors = np.array([free_run_rmse(model, X, y, data.n_init, False) for X, y, _ in tests])
        pair = errors[:, 0], np.sqrt(np.mean(errors**2, axis=1))
        found = ", ".join(f"{f:.2f}" for f in model.modes().frequency if f < 10)
        rows.append([name, *(" / ".join(f"{e:.3f}" for e in own) for own in pair), found])
    return rows, seconds


def f16():
    ((rows, seconds),) = spread(_f16_rows, [()])  # in a worker, which has one thread
    title = f"Test RMSE at levels 2 / 4 / 6, after a fit of {seconds:.0f} s on one thread"
    table(title, "", "first acceleration", "all three, pooled", "modes below 10 Hz")
    for cells in rows:
        row(*cells)


def _found(forced, seed):
    """Whether just the true modes are found; their worst errors; and the RRSE on new data."""
    rng, search = np.random.default_rng(seed), MetaMSSCV(random_state=seed, verbose=False)
    if forced:
        truth, rate = (vibration.FREQUENCIES, vibration.DAMPING), vibration.RATE
        train, (u, y) = vibration.five_modes(rng), vibration.five_modes(rng, noise=0)
    else:
        truth, rate = (vibration.RING_FREQUENCIES, vibration.RING_DAMPINGS), vibration.RING_RATE
        train, u, y = (None, vibration.ring_down(rng)), None, vibration.ring_down(rng, noise=0)
    model = timed(lambda: search.fit(*train, dt=1 / rate))[0].model_
    run = model.simulate(u, y[: model.max_lag], n_samples=len(y))
    modes, rrse = model.modes(), (run - y)[model.max_lag :].std() / y.std()
    if len(modes.frequency) != len(truth[0]):
        return False, np.nan, np.nan, rrse
    return True, *(np.abs(a / b - 1).max() for a, b in zip(modes, truth, strict=False)), rrse


def modes():
    header = "just the true modes", "frequency", "damping", "RRSE"
    table(f"`MetaMSSCV()` on {SEEDS} records each, with the worst errors", "Plant", *header)
    for label, forced in (("Five modes, shaken", True), ("Two modes, ringing down", False)):
        exact, *errors, rrse = np.array(spread(_found, [(forced, s) for s in range(SEEDS)])).T
        worst = (f"{np.fmax.reduce(e):.2%}" for e in errors)
        row(label, f"{exact.sum():.0f} of {SEEDS}", *worst, f"{rrse.max():.2g}")
