"""Running, refining and ranking the proposals of many searches, on pieces of their records."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .pool import Offer, Pool, Proposals
from .population import Model
from .problem import Problem
from .ragged import best_of, taken, total
from .refinement import EXACT, ROUGHLY, Guard, Ridge, refined
from .shooting import Batch, Shooting

# What a new term adds is rougher than the residual, so Bartlett's count understates the evidence.
_ROUGHER = 6.0
Pieces = int | tuple[int, ...]  # that records are cut into: one count, or one for each search


def evidence_from(independent: Any, rows: Any) -> Any:
    """The sample counts that divide terms' prices, from so many independent samples among rows."""
    return (_ROUGHER * independent).clip(max=rows)


def evidence_of(shooting: Shooting, batch: Batch) -> Tensor:
    """The `evidence_from` each agent's residuals, shape (agents, outputs)."""
    return evidence_from(shooting.independent_samples(batch), shooting.effective_rows[batch.search])


@dataclass(frozen=True, eq=False)
class Problems:
    """Each search's problem, with the runs over them that have been prepared."""

    each: Sequence[Problem]
    device: torch.device
    _shootings: dict[Pieces, Shooting] = field(default_factory=dict, init=False)

    def in_pieces(self, count: Pieces) -> Shooting:
        """Runs over the segments, cut into about this many pieces."""
        if count not in self._shootings:
            self._shootings[count] = Shooting.of(self.each, count, self.device)
        return self._shootings[count]

    @cached_property
    def sample(self) -> Problems:
        """The part of each problem that models are screened on."""
        samples = [problem.sample for problem in self.each]
        return self if samples == [*self.each] else Problems(samples, self.device)


@dataclass(frozen=True, eq=False)
class Refiner:
    """Fits coefficients and starts to the simulation error, and ranks models by it."""

    problems: Problems
    pool: Pool
    pieces: Pieces = 1
    trust: Tensor | None = None  # (searches, outputs): how many residuals a measured start is worth
    stop: Callable[[], bool] = lambda: False
    states: int = 0  # so many of the first outputs have no measurement
    ridge: Ridge | None = None
    admits: Guard | None = None  # any other model has an infinite error

    @classmethod
    def of(cls, problems: Problems, models: Sequence[Sequence[Model]]) -> Refiner:
        """A refiner of each search's models, with no other terms on offer."""
        offers = [Offer(p.records.names, [{}] * len(p.records.outputs)) for p in problems.each]
        held = ([t for model in own for e in model for t in e.terms] for own in models)
        return cls(problems, Pool.of(offers, held, problems.device))

    @property
    def shooting(self) -> Shooting:
        """The runs that proposals have their starts for, and their errors on."""
        return self.problems.in_pieces(self.pieces)

    def proposals(self, models: Sequence[Model], search: Sequence[int]) -> Proposals:
        """These searches' models, from measured starts and with no error yet."""
        rows = torch.as_tensor(np.array(search), device=self.problems.device)
        terms, coef = self.pool.numbered(models, search)
        blank = torch.full_like(coef[..., 0], torch.inf)
        return self.pool.repriced(self.restarted(Proposals(rows, terms, coef, blank, blank, blank)))

    def restarted(self, proposals: Proposals) -> Proposals:
        """The proposals from measured starts."""
        return proposals._replace(starts=self.shooting.measured_starts[proposals.search])

    def taking(self, proposals: Proposals, other: Refiner) -> Proposals:
        """Another refiner's proposals, with their fitted starts where a piece begins alike."""
        starts = self.shooting.starts_from(other.shooting, proposals.starts, proposals.search)
        return proposals._replace(starts=starts)

    def at(self, pieces: Pieces) -> Refiner:
        """A copy that cuts the records into other pieces."""
        return replace(self, pieces=pieces)

    def batch(self, proposals: Proposals) -> Batch:
        """The proposals as the kernels run them."""
        search, terms, coef, starts, *_ = proposals
        population = self.pool.table.population(terms, coef, search)
        return self.shooting.started(population._replace(starts=starts), terms > 0)

    def simulated(self, proposals: Proposals) -> Proposals:
        """The proposals with their errors."""
        error = self.shooting.errors(batch := self.batch(proposals))
        if self.admits is not None:
            error = error.where(self.admits(batch)[:, None], torch.inf)
        return proposals._replace(error=error)

    def refined(self, proposals: Proposals, effort: tuple[int, float] = ROUGHLY) -> Proposals:
        """The proposals with their coefficients and starts fitted, and their errors then."""
        given = self.shooting, self.batch(proposals), self.trust
        batch, error = refined(
            *given, *effort, self.stop, self.states, ridge=self.ridge, admits=self.admits
        )
        return proposals._replace(coef=batch.coef, starts=batch.starts, error=error)

    def independent_samples(self, proposals: Proposals) -> Tensor:
        """How many of those each one's residual on whole records holds, (agents, outputs)."""
        whole = self.at(1)
        return whole.shooting.independent_samples(whole.batch(whole.taking(proposals, self)))

    def evidence(self, accurate: Proposals) -> Tensor:
        """The sample counts that divide prices, (searches, outputs), from a good model of each."""
        rows = self.problems.in_pieces(1).effective_rows
        samples = evidence_from(self.independent_samples(accurate), rows[accurate.search])
        samples[:, : self.states] = samples[:, -1:]
        return rows.index_copy(0, accurate.search, samples)

    def scores(self, proposals: Proposals, evidence: Tensor | None = None) -> Tensor:
        """Log error plus price over the evidence, summed over the outputs; shape (agents,).

        Without any ``evidence``, size is free.
        """
        logs = (
            proposals.error[:, self.states :]
            .nan_to_num(torch.inf, torch.inf)
            .clamp(min=EXACT)
            .log()
        )
        charge = 0 if evidence is None else total(proposals.price / evidence[proposals.search])
        return total(logs) + charge

    def best(
        self, proposals: Proposals, evidence: Tensor | None = None, count: int = 1
    ) -> Proposals:
        """Each search's best few proposals, best first."""
        return taken(proposals, best_of(proposals.search, self.scores(proposals, evidence), count))

    def ranked(self, proposals: Proposals, count: int = 0) -> Proposals:
        """Each search's `best`, or all in order, on the evidence that its most accurate leaves."""
        return self.best(
            proposals, self.evidence(self.best(proposals)), count or len(proposals.coef)
        )
