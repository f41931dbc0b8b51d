"""The published algorithm, step by step against one agent at a time."""

import math

import numpy as np
import pytest
import statsmodels.api as sm
import torch

from metamss_torch import MetaMSS, datasets
from metamss_torch.published.algorithm import dsilu_penalty
from metamss_torch.published.regression import SimulationObjective
from metamss_torch.solvers.structures import to_masks
from metamss_torch.swarm import move

from ..oracles import design, run


def penalty(kept, size, n):
    def curve(x):
        z = kept / (n / 2) * (x - n / 2)
        sigmoid = 1 / (1 + math.exp(-z))
        return sigmoid * (1 + z * (1 - sigmoid))

    return curve(size) - min(curve(x) for x in range(n + 1))


def evaluate_agent(masks, terms, signals, start):
    """Fit, drop every insignificant term, refit, simulate and score; if empty, try the next."""
    y, rows = signals["y"], np.arange(start, len(signals["y"]))
    for mask in masks:
        kept = proposed = np.flatnonzero(mask)
        if mask.any():
            fit = sm.OLS(y[rows], design([terms[i] for i in proposed], signals, rows)).fit()
            kept = proposed[fit.pvalues <= 0.05]
        if len(kept):
            break
    chosen = [terms[i] for i in kept]
    coef = sm.OLS(y[rows], design(chosen, signals, rows)).fit().params
    with np.errstate(all="ignore"):
        simulated = run({"y": dict(zip(chosen, coef, strict=True))}, signals, start)["y"]
        error = np.linalg.norm((y - simulated)[rows]) / np.linalg.norm(y[rows] - y[rows].mean())
    if not np.abs(simulated).max() < 1e6 * np.abs(y).max():
        return np.isin(np.arange(len(mask)), kept), np.inf
    return np.isin(np.arange(len(mask)), kept), error * penalty(len(kept), len(proposed), len(mask))


def move_agents(positions, velocity, fitness, best, t, total, draws):
    agents = len(positions)
    gravity = 100 * math.exp(-23 * t / total)
    worst = fitness[np.isfinite(fitness)].max()
    mass = (np.minimum(fitness, worst) - worst) / ((fitness.min() - worst) or 1)
    mass = mass / mass.sum() if mass.any() else np.isfinite(fitness) / np.isfinite(fitness).sum()
    heaviest = np.argsort(fitness, kind="stable")[: round(agents - (agents - 1) * t / total)]
    c1, c2 = -2 * t**3 / total**3 + 2, 2 * t**3 / total**3 + 2
    moved, velocity = positions.copy(), velocity.copy()
    for i in range(agents):
        acceleration = np.zeros(positions.shape[1])
        for j in heaviest:
            apart = positions[j] - positions[i]
            acceleration += (
                draws.pull[i, j] * gravity * mass[j] * apart / (np.linalg.norm(apart) + 2**-52)
            )
        for d in range(positions.shape[1]):
            velocity[i, d] = (
                draws.inertia[i, d] * velocity[i, d]
                + c1 * draws.gravity[i, d] * acceleration[d]
                + c2 * draws.social[i, d] * (best[d] - positions[i, d])
            )
            if draws.flip[i, d] < abs(2 / math.pi * math.atan(math.pi / 2 * velocity[i, d])):
                moved[i, d] = 1 - positions[i, d]
    return moved, velocity


def test_penalty_for_165_candidates():
    values = dsilu_penalty(torch.arange(1, 9), torch.arange(1, 9), torch.tensor([165] * 8), 200)
    expected = [0.0037, 0.0026, 0.0084, 0.041, 0.067, 0.082, 0.091, 0.095]
    np.testing.assert_allclose(values, expected, rtol=0.03)


def test_every_generation_matches_a_plain_implementation(monkeypatch):
    X, y, _ = datasets.make_system("S2", 200, random_state=0)
    seen, draws, evaluate, draw = [], [], SimulationObjective.evaluate, move.draw

    drawn, initial = [], SimulationObjective.initial

    def spy(self, masks, *rest):
        drawn.clear()
        result = evaluate(self, masks, *rest)
        first, *again = (to_masks(agents[0], 35).numpy() for agents in (masks, *drawn))
        seen.append((self, first, result[1][0].numpy(), again))
        return result

    monkeypatch.setattr(SimulationObjective, "evaluate", spy)
    monkeypatch.setattr(
        SimulationObjective, "initial", lambda *a: drawn.append(initial(*a)) or drawn[-1]
    )
    monkeypatch.setattr(move, "draw", lambda *a: draws.append(a[0]) or draw(*a))
    search = MetaMSS(
        2, 2, degree=3, algorithm="published", max_iter=12, device="cpu", random_state=1
    )
    search.fit(X, y)

    terms, signals = seen[0][0].simulator.each[0].terms, {"y": y, "x1": X[:, 0]}
    positions, velocity = seen[0][1].astype(float), np.zeros((10, 35))
    best, best_fitness, history = None, np.inf, []
    assert len(seen) == 12
    for t, (_, masks, scores, redraws) in enumerate(seen, start=1):
        np.testing.assert_array_equal(masks, positions)
        pruned, fitness = zip(
            *(evaluate_agent(m, terms, signals, 2) for m in zip(positions, *redraws, strict=True)),
            strict=True,
        )
        positions, fitness = np.array(pruned, dtype=float), np.array(fitness)
        np.testing.assert_allclose(scores, fitness, rtol=1e-6)
        for position, value in zip(positions, fitness, strict=True):
            # The penalty is exactly zero at the bottom of its curve; then the smaller model leads.
            if best is None or (round(value, 9), position.sum()) < (
                round(best_fitness, 9),
                best.sum(),
            ):
                best, best_fitness = position, value
        history.append(best_fitness)
        if t < 12:
            numbers = move.Draws(
                *(part[0].numpy() for part in draw(draws[t - 1], torch.arange(35)[None]))
            )
            positions, velocity = move_agents(positions, velocity, fitness, best, t, 12, numbers)
    np.testing.assert_allclose(search.history_, history, rtol=1e-6)
    assert set(search.terms_) == {terms[i] for i in np.flatnonzero(best)}
    assert search.fitness_ == pytest.approx(best_fitness)


def test_failed_agents_have_no_mass():
    masses = move.masses(torch.tensor([[1.0, torch.inf, 3.0, 2.0]]).double())[0]
    np.testing.assert_allclose(masses, [2 / 3, 0, 0, 1 / 3])
    assert not move.masses(torch.full((1, 3), torch.inf).double()).any()


def test_constraints_hold_as_published(s4):
    search = MetaMSS(
        4, 4, degree=3, algorithm="published", max_terms=3, include="x1(k-4)", random_state=0
    )
    terms = list(map(str, search.fit(*s4[:2]).terms_))
    assert len(terms) <= 3
    assert "x1(k-4)" in terms


def test_more_candidates_than_samples():
    X, y, _ = datasets.make_system("S1", 60, random_state=0)
    search = MetaMSS(4, 4, degree=3, algorithm="published", random_state=0).fit(X, y)
    assert np.isfinite(search.model_.error)
