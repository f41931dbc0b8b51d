"""Randomised model structure selection, with independent or with correlated draws."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Self

import torch
from scipy import special
from torch import Tensor

from .. import kernels
from ..candidates.table import Candidates
from ..estimators.parameters import read_real, read_whole
from ..estimators.regression_base import NARXRegressor
from ..estimators.search_arguments import MAX_AGENTS
from ..regression.simulator import Simulator
from ..solvers.least_squares import coefficients
from ..solvers.ragged import joined
from ..solvers.structures import compact, to_masks, to_structures
from ..swarm.archive import Archive
from ..swarm.space import Space
from ..terms.lags import Lags
from .base import Picks, alone, best_first, fit_baseline
from .draws import Uniform

_SETTLED, _PATIENCE = 2e-3, 10  # no probability has moved by more, for this many iterations


class RaMSS(NARXRegressor):
    """Draw models from each term's inclusion probability, and move it by how they score.

    The lag arguments and the fitted members are those of `MetaMSS`. The model holds the terms
    whose probability ends above one half, and ``history_`` is one less the best score so far.

    Parameters
    ----------
    n_models : int
        Models drawn in each iteration.
    max_iter : int
    p_value : float
        The level of the t-tests that prune each model.
    sharpness, simulation_weight : float
        K and a in the score ``a*exp(-K*simulation MSE) + (1 - a)*exp(-K*one-step MSE)``. Errors
        are shares of the output's variance, so K does not depend on its units.

    Attributes
    ----------
    inclusion_probabilities_ : dict of Term to float, or one for each output
    """

    n_models: int
    max_iter: int
    p_value: float
    sharpness: float
    simulation_weight: float

    def __init__(
        self,
        ylag: Lags = 2,
        xlag: Lags = 2,
        *,
        degree: int = 2,
        intercept: bool = True,
        max_terms: int | None = None,
        include: Any = None,
        exclude: Any = None,
        n_models: int = 200,
        max_iter: int = 200,
        p_value: float = 0.003,
        sharpness: float = 1.0,
        simulation_weight: float = 0.5,
        device: Any = None,
        random_state: Any = None,
    ) -> None:
        self._store(locals())

    def fit(
        self,
        X: Any,
        y: Any,
        lengths: Any = None,
        *,
        sample_weight: Any = None,
        dt: float | None = None,
    ) -> Self:
        """Select each output's terms. The shapes are those of `MetaMSS.fit`."""
        fit_baseline(self, X, y, lengths, sample_weight, dt)
        return self

    def _sampler(self, chance: Tensor, random: Uniform) -> Sampler:
        return Sampler(chance, random)

    def _pick(self, candidates: Candidates, space: Space, random: Uniform) -> Picks:
        count = read_whole("n_models", self.n_models, 2, MAX_AGENTS)
        pruned, score = self._pruner(candidates, space), self._scorer(candidates, space)
        # The floor keeps a term that was unlucky early within reach.
        floor = torch.where(space.cost[0, :-1] > 0, min(1 / space.n, 0.1), 1.0).to(space.cost)
        sampler = self._sampler(floor, random)
        archive = Archive.empty(1, space.n, space.device)
        history = []
        calm = 0
        for _ in range(read_whole("max_iter", self.max_iter)):
            structures = pruned(sampler.draw(count))
            merit, masks = score(structures), to_masks(structures, space.n).double()
            archive = archive.offered(alone(structures), 1 - merit, space.n)
            history.append(float(archive.scores.min()))
            holders = masks.sum(0)
            importance = merit @ masks / holders - merit @ (1 - masks) / (count - holders)
            importance = importance.nan_to_num(0.0, 0.0, 0.0)
            step = 1 / (10 * (merit.max() - merit.mean()) + 0.1)
            chance = (sampler.chance + step * importance).clamp(max=1).maximum(floor)
            calm = calm + 1 if (chance - sampler.chance).abs().max() < _SETTLED else 0
            sampler.learn(chance, masks, merit)
            if calm == _PATIENCE:
                break
        winner = pruned((sampler.chance > 0.5)[None])
        return Picks(joined([winner, best_first(archive)], space.n), history, sampler.chance)

    def _pruner(self, candidates: Candidates, space: Space) -> Callable[[Tensor], Tensor]:
        level = read_real("p_value", self.p_value, 0, 1)
        critical = special.stdtrit(candidates.evidence - 1, level / 2) ** 2 * space.cost.sign()

        def pruned(masks: Tensor) -> Tensor:
            structures = alone(to_structures(masks)[:, : candidates.width])
            cap = space.cap[structures.search]
            return compact(kernels.prune(space.gram, *structures, critical, cap), space.n)

        return pruned

    def _scorer(self, candidates: Candidates, space: Space) -> Callable[[Tensor], Tensor]:
        gram, simulator = space.gram, Simulator([candidates], space.gram)
        sharpness = read_real("sharpness", self.sharpness)
        weight = read_real("simulation_weight", self.simulation_weight, -1e-9, 1 + 1e-9)

        def score(structures: Tensor) -> Tensor:
            distinct, back = structures.unique(dim=0, return_inverse=True)
            one_step = coefficients(gram, alone(distinct))[2] * gram.energy / simulator.spread
            free_run = simulator.error(alone(distinct))
            merit = torch.lerp((-sharpness * one_step).exp(), (-sharpness * free_run).exp(), weight)
            return merit[back]

        return score


class Sampler:
    """Independent Bernoulli draws with probabilities of shape (candidates,)."""

    def __init__(self, chance: Tensor, random: Uniform) -> None:
        self.chance, self.random = chance, random

    def draw(self, count: int) -> Tensor:
        """Masks, shape (count, candidates)."""
        return self.random.uniform(count, len(self.chance)) < self.chance

    def learn(self, chance: Tensor, masks: Tensor, merit: Tensor) -> None:
        """Take new probabilities, and whatever else the scored masks teach."""
        self.chance = chance


class ConditionalSampler(Sampler):
    """Draws from the conditional linear family, which has given means and correlations.

    Each term's probability is its mean plus the best linear prediction from those drawn before.
    """

    rate = 0.1

    def __init__(self, chance: Tensor, random: Uniform) -> None:
        super().__init__(chance, random)
        self.correlation = torch.ones_like(chance).diag()

    def draw(self, count: int) -> Tensor:
        spread = (self.chance * (1 - self.chance)).clamp(min=1e-12).sqrt()
        root = torch.linalg.cholesky(self.correlation) * spread[:, None]
        # With a unit diagonal, a column says how one term's surprise shifts the later ones.
        shifts = (root / root.diagonal()).T.contiguous()
        chance = self.chance[:, None].repeat(1, count)
        masks = self.random.uniform(len(spread), count)
        for term, (probability, mask) in enumerate(zip(chance, masks, strict=True)):
            chance.addr_(shifts[term], mask.lt_(probability) - probability.clamp(0, 1))
        return (masks.T > 0) | (self.chance == 1)

    def learn(self, chance: Tensor, masks: Tensor, merit: Tensor) -> None:
        self.chance = chance
        better = masks[merit.argsort(descending=True, stable=True)[: max(len(merit) // 2, 2)]]
        centred = torch.nn.functional.normalize(better - better.mean(0), dim=0)
        # Sample correlations are shrunk by half, which also keeps the matrix positive definite.
        seen = (centred.T @ centred / 2).fill_diagonal_(1)
        self.correlation = torch.lerp(self.correlation, seen, self.rate)


class CRaMSS(RaMSS):
    """`RaMSS` that draws terms jointly, as correlated as they are in its better models."""

    def _sampler(self, chance: Tensor, random: Uniform) -> Sampler:
        return ConditionalSampler(chance, random)
