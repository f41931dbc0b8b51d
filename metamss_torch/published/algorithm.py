"""Meta-MSS as its paper gives it. ``docs/method.md`` lists our readings of unclear points.

The steps of the paper's Algorithm 1, each taken for all the agents at once:

    Build the matrix of regressors              `candidates.gathering.gather`
    Draw the population, with no velocity       `PublishedObjective.initial`
    Repeat, max_iter times                      `swarm.steps.step`, which both algorithms share
        Fit each agent, and test its terms      `PublishedObjective.significant`
        Remove the insignificant ones           `PublishedObjective.evaluate`
        Draw an empty model again               `PublishedObjective.evaluate`
        Fit again, and simulate                 `PublishedObjective.error`
        Fitness is the error times a penalty    `dsilu_penalty`
        Let the pruned models be the agents     `swarm.steps.step`
        Accelerate, and move them by BPSOGSA    `swarm.move.move`, section 2.4

The test and the error are in `regression` for section 3, and in `classification` for section 4.
"""

from __future__ import annotations

from abc import abstractmethod

import torch
from torch import Tensor

from ..search.context import Context
from ..solvers.ragged import joined
from ..solvers.structures import Structures, compact, to_structures
from ..swarm.archive import Archive
from ..swarm.draws import Random
from ..swarm.objective import Objective, flattened

_REDRAWS = 5


class PublishedContext(Context):
    """Section 3.1: an agent has one bit for every candidate term. Nothing is refined unasked."""

    as_published = True


class PublishedObjective(Objective):
    """Section 3.2: fit, drop all insignificant terms at once, fit again, and score."""

    def initial(self, search: Tensor, random: Random, draw: int = 0) -> Tensor:
        space = self.space
        own = torch.arange(space.n, device=search.device) < space.gram.sizes[search, None, None]
        return to_structures((random.several(1 + draw, space.n) < 0.5) & own)

    def evaluate(
        self, agents: Tensor, search: Tensor, archive: Archive, random: Random
    ) -> tuple[Tensor, Tensor]:
        space, n = self.space, self.space.n
        for draw in range(1, _REDRAWS + 2):
            # That limit is for short records, or the user's `include`.
            agents = self._limited(agents, search, space.width[search], random)
            terms, each = flattened(agents, search)
            kept = compact(self.significant(Structures(terms, each)), n)
            if not (empty := kept[:, 0] == n).any():
                break
            pair = joined([agents, self.initial(search, random, draw)], n).unflatten(0, (2, -1))
            agents = pair[1].where(empty.view(*agents.shape[:2], 1), pair[0])
        penalty = dsilu_penalty((kept < n).sum(1), (terms < n).sum(1), space.gram.sizes[each], n)
        scores = self.error(Structures(kept, each)) * penalty
        scores = scores.masked_fill(empty | scores.isnan(), torch.inf)
        return kept.unflatten(0, agents.shape[:2]), scores.view(agents.shape[:2])

    @abstractmethod
    def significant(self, structures: Structures) -> Tensor:
        """The structures with their insignificant terms made padding, shape (agents, terms)."""

    @abstractmethod
    def error(self, structures: Structures) -> Tensor:
        """The relative error of each refitted structure, shape (agents,)."""


def dsilu_penalty(kept: Tensor, proposed: Tensor, n: Tensor, most: int) -> Tensor:
    """Section 3.2.1: the penalty for size among ``n`` candidates; all have shape (agents,).

    The number of terms kept sets the curve's slope. The curve is read at the number proposed,
    which also counts the insignificant ones. No ``n`` is above the ``most``.
    """
    centre, sizes = n[:, None].double() / 2, torch.arange(most + 1, device=kept.device)
    slope = kept[:, None].double() / centre
    argument = slope * (sizes.minimum(n[:, None]) - centre)
    sigmoid = argument.sigmoid()
    curve = sigmoid * (1 + argument * (1 - sigmoid))
    return curve.gather(1, proposed[:, None])[:, 0] - curve.amin(1)
