"""A model that a search is considering, as equations; and its way to the tensors and back."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..candidates.table import Candidates
from ..fitting.coefficients import one_step_errors, start_weight
from ..solvers.pool import NONLINEAR, Proposals
from ..solvers.population import Model
from ..solvers.problem import Problem
from ..solvers.refiner import Refiner
from ..terms import Equation


class Proposal(NamedTuple):
    """One model, and what is known of its run."""

    model: Model
    price: np.ndarray  # (outputs,): what each equation is charged for its terms in a free run
    refined: tuple[bool, ...] = (False,)  # for each equation
    pieces: int = 1  # what the records were cut into for that
    error: np.ndarray = np.empty(
        0
    )  # (outputs,): its mean square on whole records, over the variance
    white: bool = False  # that error is just a sensor's noise

    @classmethod
    def of(cls, equation: Equation, candidates: Candidates) -> Proposal:
        """One output's least squares equation, moved to keep to what is known."""
        price = candidates.cost_of(equation.terms, NONLINEAR)
        return cls((candidates.complying(equation),), np.array([price]))

    @property
    def size(self) -> int:
        """The number of terms."""
        return sum(map(len, self.model))


def first_of_each_size(proposals: Iterable[Proposal]) -> list[Proposal]:
    """The first proposal with each number of terms."""
    first: dict[int, Proposal] = {}
    for proposal in proposals:
        first.setdefault(proposal.size, proposal)
    return list(first.values())


def as_tensors(refiner: Refiner, each: Sequence[Sequence[Proposal]]) -> Proposals:
    """Each search's proposals, from measured starts and with their own prices."""
    search = [row for row, own in enumerate(each) for _ in own]
    every = [p for own in each for p in own]
    proposals = refiner.proposals([p.model for p in every], search)
    return proposals._replace(price=proposals.coef.new_tensor(np.array([p.price for p in every])))


def as_lists(
    refiner: Refiner, proposals: Proposals, pieces: np.ndarray | int
) -> list[list[Proposal]]:
    """Each search's proposals as equations. They were refined on ``pieces``, or if 0, not."""
    each: list[list[Proposal]] = [[] for _ in refiner.problems.each]
    search, *numbers = (
        p.cpu().numpy() for p in (proposals.search, proposals.price, proposals.error)
    )
    counts = np.broadcast_to(pieces, len(search)).tolist()
    for row, model, count, price, error in zip(
        search, refiner.pool.models(proposals), counts, *numbers, strict=True
    ):
        model = tuple(equation.sorted() for equation in model)
        each[row].append(Proposal(model, price, (count > 0,) * len(model), max(count, 1), error))
    return each


def one_step_shares(problems: Sequence[Problem], predictors: Sequence[Proposal]) -> np.ndarray:
    """Each search's predictor's one-step error over the variance, shape (searches, outputs)."""
    pairs = zip(problems, predictors, strict=True)
    return np.array(
        [one_step_errors(one.model, p.records, p.segments) / p.variance for p, one in pairs]
    )


def trusting(refiner: Refiner, simulated: Proposals, one_step: np.ndarray) -> Refiner:
    """A refiner that trusts measured starts as far as these runs and `one_step_shares` suggest."""
    least = np.full(one_step.shape, np.inf)
    np.fmin.at(least, simulated.search.cpu().numpy(), simulated.error.cpu().numpy())
    trust = map(start_weight, least, one_step, (p.records for p in refiner.problems.each))
    return replace(refiner, trust=simulated.coef.new_tensor(np.array([*trust])))
