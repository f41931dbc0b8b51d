"""Meta-MSS as its paper gives it. ``docs/method.md`` lists our readings of unclear points.

The steps of the paper's Algorithm 1, each taken for all the agents at once:

    Build the matrix of regressors              `PublishedMethod.candidates`
    Draw the population, with no velocity       `PublishedObjective.initial`
    Repeat, max_iter times                      `search.steps.step`, which both algorithms share
        Fit each agent, and test its terms      `PublishedObjective.significant`
        Remove the insignificant ones           `PublishedObjective.evaluate`
        Draw an empty model again               `PublishedObjective.evaluate`
        Fit again, and simulate                 `PublishedObjective.error`
        Fitness is the error times a penalty    `dsilu_penalty`
        Let the pruned models be the agents     `search.steps.step`
        Accelerate, and move them by BPSOGSA    `search.swarm.move`, section 2.4

The test and the error are in `regression` for section 3, and in `classification` for section 4.
"""

from __future__ import annotations

from abc import abstractmethod

import torch
from torch import Tensor

from ..engine.shortlist import FULL_GRAM_LIMIT
from ..engine.structures import compact, to_masks, to_structures
from ..records import Records
from ..search.archive import Archive
from ..search.candidates import Candidates, gather_candidates
from ..search.draws import Random
from ..search.method import Method
from ..search.objective import Objective
from ..search.request import Request

_REDRAWS = 5


class PublishedMethod(Method):
    """Section 3.1: an agent has one bit for every candidate term. Nothing is refined unasked."""

    @property
    def refines(self) -> bool:
        return self.refine is True

    def candidates(self, records: Records, request: Request) -> Candidates:
        if request.count > FULL_GRAM_LIMIT:
            raise ValueError(
                f"algorithm='published' starts each agent with half of the {request.count:,} "
                f"candidate terms, and takes at most {FULL_GRAM_LIMIT:,}. Lower the degree or the "
                "lags, or use algorithm='enhanced'."
            )
        return gather_candidates(records, request, self.device, self.runner.pause, whole=True)


class PublishedObjective(Objective):
    """Section 3.2: fit, drop all insignificant terms at once, fit again, and score."""

    def initial(self, agents: int, random: Random) -> Tensor:
        return random.uniform(agents, self.space.n) < 0.5

    def evaluate(self, masks: Tensor, archive: Archive, random: Random) -> tuple[Tensor, Tensor]:
        space = self.space
        for _ in range(_REDRAWS + 1):
            if space.n > space.width or space.n_forced:  # short records, or the user's `include`
                masks = to_masks(self._limited(masks, space.width, random), space.n)
            proposed = masks.sum(1)
            kept = compact(self.significant(to_structures(masks)), space.n)
            empty = kept[:, 0] == space.n
            if not empty.any():
                break
            masks = torch.where(empty[:, None], self.initial(len(masks), random), masks)
        scores = self.error(kept) * dsilu_penalty((kept < space.n).sum(1), proposed, space.n)
        return kept, scores.masked_fill(empty | scores.isnan(), torch.inf)

    @abstractmethod
    def significant(self, structures: Tensor) -> Tensor:
        """The structures with their insignificant terms made padding, shape (agents, terms)."""

    @abstractmethod
    def error(self, structures: Tensor) -> Tensor:
        """The relative error of each refitted structure, shape (agents,)."""

    def fitness(self, score: float) -> float:
        return score


def dsilu_penalty(kept: Tensor, proposed: Tensor, n: int) -> Tensor:
    """Section 3.2.1: the penalty for size among ``n`` candidates, shape (agents,).

    The number of terms kept sets the curve's slope. The curve is read at the number proposed,
    which also counts the insignificant ones.
    """
    centre = n / 2
    slope = kept[:, None].double() / centre
    argument = slope * (torch.arange(n + 1, device=kept.device).double() - centre)
    sigmoid = argument.sigmoid()
    curve = sigmoid * (1 + argument * (1 - sigmoid))
    return curve.gather(1, proposed[:, None])[:, 0] - curve.amin(1)
