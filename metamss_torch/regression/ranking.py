"""Ranking models by their free-run error and a charge for their terms."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from ..engine.refinement import EXACT
from ..fitting.evidence import independent_share
from ..search.candidates import Candidates
from ..terms import Term
from .problem import Problem, Proposal

# What a new term adds is rougher than the residual, so Bartlett's count understates the evidence.
_ROUGHER = 6.0
# A nonlinear term is charged so many times its cost, as it extrapolates worse.
NONLINEAR = 4.0


def price(terms: Iterable[Term], candidates: Candidates) -> np.ndarray:
    """What one equation's terms are charged in a free run, shape (1,)."""
    return np.array([candidates.cost_of(terms, NONLINEAR)])


def independent_samples(problem: Problem, proposal: Proposal) -> np.ndarray:
    """How many independent samples a model's free-run residual holds, shape (outputs,)."""
    (residuals,) = problem.in_pieces(1).residuals(problem.batch([proposal], 1))
    return problem.effective_rows * [*map(independent_share, residuals, problem.known)]


def evidence(problem: Problem, proposal: Proposal) -> np.ndarray:
    """The sample count that divides terms' costs, given an accurate model; shape (outputs,)."""
    return np.minimum(_ROUGHER * independent_samples(problem, proposal), problem.effective_rows)


def evidence_in(residuals: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The sample count that divides terms' costs, from ``known`` residuals, (outputs, rows)."""
    shares = np.array([*map(independent_share, residuals, known)])
    return known.sum(axis=1) * np.minimum(_ROUGHER * shares, 1)


def scores(proposals: Sequence[Proposal], samples: np.ndarray | float) -> np.ndarray:
    """Log error plus cost over the evidence, summed over the outputs; shape (proposals,)."""
    errors, costs = np.array([p.error for p in proposals]), np.array([p.cost for p in proposals])
    return (np.log(np.fmin(errors, np.inf).clip(min=EXACT)) + costs / samples).sum(axis=1)


def ranked(proposals: Sequence[Proposal], samples: np.ndarray | float) -> list[Proposal]:
    """The proposals, best first. With infinite evidence, size is free."""
    return [proposals[i] for i in np.argsort(scores(proposals, samples), kind="stable")]


def best_first(problem: Problem, proposals: Sequence[Proposal]) -> list[Proposal]:
    """The proposals, ranked on the evidence that the most accurate of them leaves."""
    return ranked(proposals, evidence(problem, ranked(proposals, np.inf)[0]))
