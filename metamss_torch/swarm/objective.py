"""What a swarm asks of a problem, and the enhanced way to evaluate a population."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..solvers.ragged import taken
from ..solvers.structures import Structures, compact
from .archive import Archive
from .draws import Random
from .space import Space


def flattened(agents: Tensor, search: Tensor) -> Structures:
    """The agents of swarms, (swarms, agents, terms), end to end, given each swarm's search."""
    return Structures(agents.flatten(0, 1), search[:, None].expand(agents.shape[:2]).flatten())


@dataclass(frozen=True, eq=False)
class Objective(ABC):
    """Scores the structures of many searches. Lower is better, and infinity marks a failure."""

    space: Space
    polishes: ClassVar[bool] = False
    # A swarm or a polish ends once several steps together gain less than this.
    negligible: ClassVar[float] = 0.0

    @abstractmethod
    def initial(self, search: Tensor, random: Random) -> Tensor:
        """The first agents of each swarm, shape (swarms, agents, terms), in any order."""

    @abstractmethod
    def evaluate(
        self, agents: Tensor, search: Tensor, archive: Archive, random: Random
    ) -> tuple[Tensor, Tensor]:
        """Prune and score agents: structures, (swarms, agents, terms), and (swarms, agents)."""

    def fitness(self, scores: np.ndarray) -> np.ndarray:
        """Scores as users see them: relative error times size penalty."""
        return scores

    def _limited(self, agents: Tensor, search: Tensor, width: Tensor, chance: Random) -> Tensor:
        """Structures with the forced terms, and a random choice of others up to a swarm's width."""
        space, forced = self.space, self.space.smallest.terms[search, None]
        terms = torch.cat([forced.expand(-1, agents.shape[1], -1), agents], 2).sort(dim=2).values
        terms = terms.masked_fill(pad(terms[..., 1:] == terms[..., :-1], (1, 0)), space.n)
        sizes, width = (terms < space.n).sum(2), width[:, None]
        excess, widest = torch.stack([sizes - width, sizes.minimum(width)]).amax((1, 2)).tolist()
        if excess > 0:
            priority = chance.uniform(0, terms)[..., 0] + (
                terms < space.n_forced[search, None, None]
            )
            order = priority.masked_fill_(terms == space.n, 0).argsort(
                dim=2, descending=True, stable=True
            )
            wanted = torch.arange(terms.shape[2], device=terms.device) < width[..., None]
            terms = terms.gather(2, order).where(wanted, space.n)
        return terms.sort(dim=2).values[..., : max(widest, 1)]


class EnhancedObjective(Objective):
    """Sparse agents, pruned one term at a time and scored by the log of error times penalty."""

    polishes = True
    breadth: ClassVar[int] = 3  # how many of the best structures are polished together
    _FIRST, _NEWCOMERS = 24, 6  # terms that an agent begins with, and gets in each generation

    @abstractmethod
    def prune(self, structures: Structures, cap: Tensor) -> Structures:
        """The structures with padding in place of weak terms, and of any past an agent's cap."""

    @abstractmethod
    def score(self, structures: Structures) -> Tensor:
        """Score sorted structures just as they are, shape (agents,)."""

    @abstractmethod
    def neighbours(self, origins: Structures) -> tuple[Tensor, Tensor]:
        """Promising structures that are a small move from the origins, and each one's origin."""

    def archive(
        self, structures: Structures, rival: Archive | None = None, rows: Tensor | None = None
    ) -> Archive:
        """Score any structures, and keep the best at each size, of these and of a ``rival``.

        Each goes to its search's row of the archive, unless it is given another of the ``rows``.
        """
        space, (terms, search) = self.space, structures
        archive = rival or Archive.empty(len(space.cap), space.n, space.device)
        whole = (terms < space.n_forced[search, None]).sum(1) == space.n_forced[search]
        allowed = (whole & ((terms < space.n).sum(1) <= space.cap[search])).nonzero()[:, 0]
        if len(allowed) == 0:
            return archive
        terms, search = taken(structures, allowed)
        scores = self.score(Structures(terms := compact(terms, space.n), search))
        return archive.offered(
            Structures(terms, search if rows is None else rows[allowed]), scores, space.n
        )

    @cached_property
    def _odds(self) -> Tensor:
        """The chance of trying each term or an earlier one. Those that need less evidence lead."""
        cost = self.space.cost.where(self.space.cost > 0, 1e300).cpu().numpy()
        odds = np.exp((cost.min(axis=1, keepdims=True) - cost) / 2).cumsum(axis=1)
        return self.space.sent(odds / odds[:, -1:])

    def _newcomers(self, search: Tensor, draws: Tensor) -> Tensor:
        """A term for each pair of draws, which together are fine enough for the least likely."""
        chances = draws[..., 0] + (draws[..., 1] - 0.5) * 2.0**-16
        picks = torch.searchsorted(self._odds[search], chances.flatten(1))
        own = picks < self.space.gram.sizes[search, None]
        return picks.where(own, self.space.n).view(chances.shape)

    def initial(self, search: Tensor, random: Random) -> Tensor:
        places = torch.arange(self._FIRST, device=search.device)
        terms = self._newcomers(search, random.uniform(1, places))
        return terms.where(places < self.space.width[search, None, None], self.space.n)

    def evaluate(
        self, agents: Tensor, search: Tensor, archive: Archive, random: Random
    ) -> tuple[Tensor, Tensor]:
        space, size = self.space, archive.scores.argmin(1)
        # The swarm only trades terms that some agent holds, so new ones must be fed in.
        draws = random.uniform(2, torch.arange(self._NEWCOMERS + 1, device=search.device))
        agents = torch.cat([agents, self._newcomers(search, draws[:, :, 1:])], 2)
        agents = self._limited(
            agents, search, space.width[search].minimum(3 * size // 2 + 16), random
        )
        # On long records nearly every term passes a t-test; varied caps keep sizes varied.
        spread = (3 + size // 4)[:, None]
        cap = (size[:, None] - spread + draws[..., 0, 0] * (3 * spread + 1)).long()
        cap = cap.clamp(space.n_forced[search, None].clamp(min=1), space.cap[search, None])
        terms, each = self.prune(flattened(agents, search), cap.flatten())
        scores = self.score(Structures(terms := compact(terms, space.n), each))
        return terms.unflatten(0, cap.shape), scores.view(cap.shape)

    def fitness(self, scores: np.ndarray) -> np.ndarray:
        return np.exp(np.minimum(scores, 700))
