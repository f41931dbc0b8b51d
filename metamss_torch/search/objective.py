"""What a search asks of a problem, in the published and in the enhanced form."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import torch
from torch import Tensor

from ..engine.structures import compact, to_masks, to_structures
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
    """Population in, scores out. Lower is better, and infinity marks a failed agent."""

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


def dsilu_penalty(kept: Tensor, proposed: Tensor, n: int) -> Tensor:
    """The paper's penalty among ``n`` candidates, shape (agents,).

    The number of terms kept sets the curve's slope. The curve is read at the number proposed,
    which also counts the insignificant ones.
    """
    centre = n / 2
    slope = kept[:, None].double() / centre
    argument = slope * (torch.arange(n + 1, device=kept.device).double() - centre)
    sigmoid = argument.sigmoid()
    curve = sigmoid * (1 + argument * (1 - sigmoid))
    return curve.gather(1, proposed[:, None])[:, 0] - curve.amin(1)


class PublishedObjective(Objective):
    """The paper's loop: drop all insignificant terms at once, refit, and score."""

    _REDRAWS: ClassVar[int] = 5

    @abstractmethod
    def significant(self, structures: Tensor) -> Tensor:
        """The structures with their insignificant terms made padding."""

    @abstractmethod
    def error(self, structures: Tensor) -> Tensor:
        """The relative error of each refitted structure, shape (agents,)."""

    def initial(self, agents: int, random: Random) -> Tensor:
        return random.uniform(agents, self.space.n) < 0.5

    def evaluate(self, masks: Tensor, archive: Archive, random: Random) -> tuple[Tensor, Tensor]:
        space = self.space
        for _ in range(self._REDRAWS + 1):
            if space.n > space.width or space.n_forced:
                masks = to_masks(self._limited(masks, space.width, random), space.n)
            proposed = masks.sum(1)
            kept = compact(self.significant(to_structures(masks)), space.n)
            empty = kept[:, 0] == space.n
            if not empty.any():
                break
            masks = torch.where(empty[:, None], self.initial(len(masks), random), masks)
        scores = self.error(kept) * dsilu_penalty((kept < space.n).sum(1), proposed, space.n)
        return kept, scores.masked_fill(empty | scores.isnan(), torch.inf)

    def fitness(self, score: float) -> float:
        return score


class EnhancedObjective(Objective):
    """Sparse agents, pruned one term at a time and scored by the log of error times penalty."""

    polishes = True
    breadth: ClassVar[int] = 3  # how many of the best structures are polished together
    _NEWCOMERS: ClassVar[int] = 6

    @abstractmethod
    def prune(self, structures: Tensor, cap: Tensor) -> Tensor:
        """The structures with weak terms, and any past each agent's cap, made padding."""

    @abstractmethod
    def score(self, structures: Tensor) -> Tensor:
        """Score sorted structures just as they are, shape (agents,)."""

    @abstractmethod
    def neighbours(self, structures: Tensor) -> Tensor:
        """Promising structures near these."""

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
        """Terms that need less evidence are likelier to be real, so they are tried more often."""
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
