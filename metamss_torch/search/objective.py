"""What a search asks of a problem, and the enhanced way to evaluate a population."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import torch
from torch import Tensor

from ..engine.structures import compact, to_masks
from .archive import Archive
from .draws import Random


@dataclass(frozen=True)
class Space:
    """The structures that may be proposed."""

    n: int  # candidates
    n_forced: int  # the first so many are in every structure
    cap: int  # the most terms in a model
    width: int  # the most terms in an agent before pruning
    cost: Tensor  # (candidates + 1,): each term's critical value; 0 if forced, and for padding

    @property
    def cap_only(self) -> Tensor:
        """Critical values so low that only a cap drops terms, and still never a forced one."""
        return 1e-30 * self.cost.sign()


def forced_only(space: Space) -> Tensor:
    """The smallest structure, shape (1, terms)."""
    first = torch.arange(max(space.n_forced, 1), device=space.cost.device)[None]
    return first.masked_fill(first >= space.n_forced, space.n)


class Objective(ABC):
    """Scores a population of structures. Lower is better, and infinity marks a failed agent."""

    polishes: ClassVar[bool] = False
    # A swarm or a polish ends once several steps together gain less than this.
    negligible: ClassVar[float] = 0.0

    @property
    @abstractmethod
    def space(self) -> Space:
        """The structures that may be proposed."""

    @abstractmethod
    def initial(self, agents: int, random: Random) -> Tensor:
        """The first masks, shape (agents, candidates)."""

    @abstractmethod
    def evaluate(self, masks: Tensor, archive: Archive, random: Random) -> tuple[Tensor, Tensor]:
        """Prune and score masks: structures, (agents, terms), and scores, (agents,)."""

    @abstractmethod
    def fitness(self, score: float) -> float:
        """A score as users see it: relative error times size penalty."""

    def _limited(self, masks: Tensor, width: int, random: Random) -> Tensor:
        """Structures with the forced terms, and a random choice of others up to a width."""
        priority = random.uniform(*masks.shape) + masks
        if self.space.n_forced:
            priority[:, : self.space.n_forced] = 2
        value, pick = priority.topk(min(width, self.space.n), dim=1)
        return compact(pick.masked_fill(value < 1, self.space.n), self.space.n)


class EnhancedObjective(Objective):
    """Sparse agents, pruned one term at a time and scored by the log of error times penalty."""

    polishes = True
    breadth: ClassVar[int] = 3  # how many of the best structures are polished together
    _NEWCOMERS: ClassVar[int] = 6

    @abstractmethod
    def prune(self, structures: Tensor, cap: Tensor) -> Tensor:
        """The structures with padding in place of weak terms, and of any past an agent's cap."""

    @abstractmethod
    def score(self, structures: Tensor) -> Tensor:
        """Score sorted structures just as they are, shape (agents,)."""

    @abstractmethod
    def neighbours(self, structures: Tensor) -> Tensor:
        """Promising structures that differ from the given ones by a small move."""

    def archive(self, structures: Tensor, rival: Archive | None = None) -> Archive:
        """Score any structures, and keep the best at each size, of these and of a ``rival``."""
        space = self.space
        structures = compact(structures, space.n)
        if structures.shape[1] > space.cap:
            fitting = structures[:, space.cap] == space.n
            # An oversized structure becomes the smallest one, so that the batch is never empty.
            structures = torch.where(
                fitting[:, None] | (structures < space.n_forced), structures, space.n
            )
            structures = structures[:, : space.cap]
        scores = self.score(structures)
        if space.n_forced:
            lacking = (structures < space.n_forced).sum(1) < space.n_forced
            scores = scores.masked_fill(lacking, torch.inf)
        return (
            rival.offered(structures, scores, space.n)
            if rival
            else Archive.of(structures, scores, space.n)
        )

    @cached_property
    def _odds(self) -> Tensor:
        """Each term's chance of being tried, higher for likelier ones that need less evidence."""
        cost = self.space.cost[:-1].cpu()
        return (-cost.masked_fill(cost == 0, 1e300) / 2).softmax(0)

    def _newcomers(self, agents: int, count: int, random: Random) -> Tensor:
        pick = random.choices(self._odds, agents * count)
        return to_masks(pick.view(agents, count), self.space.n)

    def initial(self, agents: int, random: Random) -> Tensor:
        return self._newcomers(agents, min(24, self.space.width), random)

    def evaluate(self, masks: Tensor, archive: Archive, random: Random) -> tuple[Tensor, Tensor]:
        space, agents = self.space, len(masks)
        size = int(archive.scores.argmin())
        # The swarm only trades terms that some agent holds, so new ones must be fed in.
        masks = masks | self._newcomers(agents, self._NEWCOMERS, random)
        structures = self._limited(masks, min(space.width, 3 * size // 2 + 16), random)
        # On long records nearly every term passes a t-test; varied caps keep sizes varied.
        spread = 3 + size // 4
        cap = (size - spread + random.uniform(agents) * (3 * spread + 1)).long()
        cap = cap.clamp(max(space.n_forced, 1), space.cap)
        structures = compact(self.prune(structures, cap), space.n)
        return structures, self.score(structures)

    def fitness(self, score: float) -> float:
        return math.exp(min(score, 700))
