"""Reversible-jump Markov chain Monte Carlo over structures."""

from __future__ import annotations

import math
from typing import Any, Self

import torch
from torch import Tensor

from ..candidates.table import Candidates
from ..estimators.parameters import read_real, read_whole
from ..estimators.regression_base import NARXRegressor
from ..estimators.search_arguments import MAX_AGENTS
from ..solvers.least_squares import coefficients
from ..solvers.structures import to_structures
from ..swarm.archive import Archive
from ..swarm.space import Space
from ..terms.lags import Lags
from .base import Picks, alone, best_first, fit_baseline
from .draws import Uniform


class RJMCMC(NARXRegressor):
    """Sample structures from their posterior by birth, death and swap moves, in many chains.

    Coefficients have Zellner's g-prior and the noise variance Jeffreys'; both are integrated
    out. The number of terms has a Poisson prior, and structures of one size are equally likely.
    The model is the most probable structure visited, and ``history_`` its negative log posterior.
    The lag arguments and the other fitted members are those of `MetaMSS`.

    Parameters
    ----------
    n_chains, max_iter : int
        The first half of each chain is burn-in.
    expected_terms : float
        The mean of the Poisson prior.
    g : float, optional
        By default the larger of the number of rows and the squared number of candidates.

    Attributes
    ----------
    inclusion_probabilities_ : dict of Term to float, or one for each output
    """

    n_chains: int
    max_iter: int
    expected_terms: float
    g: float | None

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
        n_chains: int = 32,
        max_iter: int = 2000,
        expected_terms: float = 4.0,
        g: float | None = None,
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

    def _pick(self, candidates: Candidates, space: Space, random: Uniform) -> Picks:
        gram, rows, n_forced = space.gram, candidates.evidence, candidates.n_forced
        chains = read_whole("n_chains", self.n_chains, 1, MAX_AGENTS)
        steps = read_whole("max_iter", self.max_iter)
        log_rate = math.log(read_real("expected_terms", self.expected_terms))
        g = max(rows, space.n**2) if self.g is None else read_real("g", self.g)
        free, n_free = space.cost[0, :-1] > 0, space.n - n_forced

        def weigh(masks: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            """Structures, their log posterior, and the log count of those of the same size."""
            structures = to_structures(masks)
            fitted, _, sse = coefficients(gram, alone(structures))
            size = (masks & free).sum(1).double()
            ways = math.lgamma(n_free + 1) - (size + 1).lgamma() - (n_free - size + 1).lgamma()
            likelihood = -(size * math.log1p(g) + rows * (g * sse).log1p()) / 2
            posterior = likelihood + size * log_rate - (size + 1).lgamma() - ways
            allowed = (fitted == structures).all(1) & (size + n_forced <= candidates.cap)
            return structures, posterior.masked_fill(~allowed, -torch.inf), ways

        masks, visits, history = (~free).repeat(chains, 1), torch.zeros_like(gram.rhs[0, :-1]), []
        structures, posterior, ways = weigh(masks)
        archive = Archive.empty(1, space.n, space.device).offered(
            alone(structures), -posterior, space.n
        )
        for step in range(steps):
            proposal = _propose(masks, free, random)
            structures, proposed, proposed_ways = weigh(proposal)
            # The counts of structures are the ratio of a birth's chance to its reverse death's.
            accept = random.uniform(chains).log() < proposed + proposed_ways - posterior - ways
            masks = torch.where(accept[:, None], proposal, masks)
            posterior, ways = proposed.where(accept, posterior), proposed_ways.where(accept, ways)
            visits += masks.sum(0) * (step >= steps // 2)
            if step % 20 == 0 or step == steps - 1:
                archive = archive.offered(alone(to_structures(masks)), -posterior, space.n)
                history.append(float(archive.scores.min()))
        return Picks(best_first(archive), history, visits / (chains * (steps - steps // 2)))


def _propose(masks: Tensor, free: Tensor, random: Uniform) -> Tensor:
    """A birth, a death or a swap, each as likely, of terms chosen evenly; if impossible, none."""
    kind, keys = random.uniform(len(masks), 1), random.uniform(*masks.shape) + 1
    (room, born), (stock, dying) = (
        (keys * side).max(1, keepdim=True) for side in (~masks, masks & free)
    )
    adds, drops = kind < 2 / 3, kind >= 1 / 3
    possible = ((room > 0) | ~adds) & ((stock > 0) | ~drops)
    term = torch.arange(masks.shape[1], device=masks.device)
    return masks ^ (possible & ((adds & (term == born)) | (drops & (term == dying))))
