"""A trial: stepwise selection adds terms to a state's own equation, as well as to the output's.

The library does not do this. Each record's last quarter is held out, and only training records are
read. The rival is `MetaMSSCV`, whose states are low-pass copies of the input.
"""

import itertools
from unittest import mock

import numpy as np
import torch
from scipy import signal

from metamss_torch import MetaMSSCV, Term, datasets
from metamss_torch.engine import refinement
from metamss_torch.engine.shooting import Shooting
from metamss_torch.equations.evidence import independent_share
from metamss_torch.equations.fixed import least_squares_model
from metamss_torch.records import Records
from metamss_torch.records.limits import Limits
from metamss_torch.terms import Equation

from . import plants
from .common import hardware, row, spread, table, timed
from .memory import low_pass

LAGS, MOST_ROWS, TRIED, COST = 3, 12_000, 12, 15
TIME_CONSTANTS = 1, 3, 10, 30


def pool(*signals):
    """Each signal's lags, functions of its latest, and the products of two of the latest two."""
    lagged = [f"{name}(k-{lag})" for name in signals for lag in range(1, LAGS + 1)]
    near = [f"{name}(k-{lag})" for name in signals for lag in (1, 2)]
    applied = [f"{f}({own})" for f in ("abs", "sqrt", "tanh") for own in near]
    products = map("*".join, itertools.combinations_with_replacement(near, 2))
    return [*map(Term.parse, ["1", *lagged, *applied, *products])]


POOLS = [Term.parse("x(k)"), *pool("s", "x")], pool("y", "s", "x")


def with_terms(model, added):
    pairs = zip(model, added, strict=True)
    return tuple(Equation.of(dict.fromkeys(more, 0.0) | e.as_dict()) for e, more in pairs)


def moves(shooting, model, starts):
    """The model with each of the most promising additions, and without each term."""
    others = [(o, t) for o, own in enumerate(POOLS) for t in own if t not in model[o].terms]
    wide = with_terms(model, POOLS)
    batch = shooting.batch([wide])._replace(starts=starts)
    weights = torch.ones(1, 2, dtype=torch.float64)
    products = shooting.linearised(batch, batch.columns, weights, None).products[0].numpy()
    columns = [(o, t) for o, equation in enumerate(wide) for t in equation.terms]
    lengths = np.sqrt(np.nan_to_num(products).diagonal()).clip(min=1e-150)
    products = np.nan_to_num(products) / lengths / lengths[:, None]
    own = [i for i, column in enumerate(columns) if column not in others]
    inverse = np.linalg.pinv(products[own][:, own], 1e-12, hermitian=True)
    left = products - products[:, own] @ inverse @ products[own]
    gains = left[:-1, -1] ** 2 / (np.abs(left.diagonal()[:-1]) + 1e-9)
    best = [columns[i] for i in np.argsort(-gains) if i not in own][:TRIED]
    larger = [with_terms(model, [[term] * (o == i) for i in (0, 1)]) for o, term in best]
    smaller = [
        tuple(
            Equation.of({t: c for t, c in e.as_dict().items() if (i, t) != (o, term)})
            for i, e in enumerate(model)
        )
        for o, equation in enumerate(model)
        for term in equation.terms * (len(equation) > 1)
    ]
    return larger + smaller


def searched(x, y, time_constant):
    """Where stepwise selection ends from one low-pass state: its score, equations and start."""
    state, pole = low_pass(x, time_constant), np.exp(-1 / time_constant)
    lengths, rows = np.array([len(y)]), np.array([[LAGS, len(y)]])
    seen = Records(np.array([y, state, x]), lengths, ("y",), ("s", "x"))
    terms = dict.fromkeys(map(Term.parse, ["1", "y(k-1)", "s(k-1)"]), 0.0)
    own = Equation.of({Term.parse("s(k-1)"): pole, Term.parse("x(k)"): 1 - pole})
    model = own, *least_squares_model((Equation.of(terms),), seen, rows)
    unmeasured = np.array([[True], [False]]).repeat(len(y), 1)
    records = Records(np.array([state, y, x]), lengths, ("s", "y"), ("x",), bridged=unmeasured)
    shooting = Shooting.of(records, rows, LAGS, Limits())
    starts, trust = shooting.measured_starts[None], torch.ones(2, dtype=torch.float64)
    for step in range(60):
        models = [model, *(moves(shooting, model, starts) if step else [])]
        batch = shooting.batch(models)._replace(starts=starts.repeat(len(models), 1, 1, 1))
        batch, errors = refinement.refined(shooting, batch, trust, 25, states=1)
        residual = shooting.residuals(batch.take(torch.tensor([0])))[0, 1]
        evidence = len(y) * min(6 * independent_share(residual, np.isfinite(residual)), 1)
        sizes = np.array([sum(map(len, own)) for own in models])
        scores = np.log(np.fmin(errors[:, 1].numpy(), np.inf)) + COST * sizes / evidence
        best = int(scores.argmin())
        model, starts = batch.models(models)[best], batch.starts[best][None]
        if step and not best:
            break
    return float(errors[best, 1]), model, starts


def with_state_terms(x, y, cut):
    """The held-out RMSE of the closest model from any first state, and its number of terms."""

    def untied(_, products):
        return torch.eye(products.shape[1], dtype=products.dtype)

    with mock.patch.object(refinement, "_keeping_sums", untied):
        found = [searched(x[:cut], y[:cut], time_constant) for time_constant in TIME_CONSTANTS]
    _, model, starts = min(found, key=lambda own: own[0])
    records = Records(np.array([x, y, x]), np.array([len(y)]), ("s", "y"), ("x",))
    shooting = Shooting.of(records, np.array([[LAGS, len(y)]]), LAGS, Limits())
    residual = shooting.residuals(shooting.batch([model])._replace(starts=starts))[0, 1]
    return np.sqrt(np.mean(residual[cut - LAGS :] ** 2)), sum(map(len, model))


def unsigned_speed(rng, samples):
    """A resonant drive whose sensor cannot tell the direction."""
    x = plants.steps(rng, samples, 5)
    return x, np.abs(
        signal.lfilter([0, 0.03, 0.05], np.poly([0.75, *0.9 * np.exp([0.6j, -0.6j])]).real, x)
    )


def record(name, seed):
    twins = {"vessels": plants.draining_vessels, "drive": unsigned_speed}
    twins["diode"] = plants.filters_around_a_diode
    if name in twins:
        return plants.measured(twins[name], np.random.default_rng(seed), 1200)[:2]
    X, y, lengths = getattr(datasets, f"load_{name}")().train
    first = 0 if lengths is None else sum(lengths[:seed])
    rows = slice(first, first + (len(y) if lengths is None else lengths[seed]))
    return np.ravel(X)[rows][-MOST_ROWS:], np.ravel(y)[rows][-MOST_ROWS:]


def compared(name, seed):
    x, y = record(name, seed)
    cut = 3 * len(y) // 4
    (error, terms), seconds = timed(lambda: with_state_terms(x, y, cut))
    search = MetaMSSCV(random_state=0, verbose=False)
    rival, theirs = timed(lambda: search.fit(x[:cut], y[:cut]).model_)
    run = timed(lambda: rival.forecast(len(y) - cut, x[cut:]))[0]
    errors = np.sqrt(np.mean((run - y[cut:]) ** 2)), error
    sizes = f"{rival.n_terms + 2 * len(rival.states)}, {terms}"
    return *(f"{own / y[cut:].std():.3f}" for own in errors), sizes, f"{theirs:.0f}, {seconds:.0f}"


if __name__ == "__main__":
    print(hardware())
    cases = [(name, seed) for name in ("vessels", "drive", "diode") for seed in range(3)]
    cases += [("cascaded_tanks", 0), ("coupled_drives", 0), ("coupled_drives", 1)]
    cases += [("wiener_hammerstein", 0)]
    table("Held-out RRSE", "Record", "MetaMSSCV", "with a state's own terms", "terms", "seconds")
    for case, cells in zip(cases, spread(compared, cases), strict=True):
        row(" ".join(map(str, case)), *cells)
