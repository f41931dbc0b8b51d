"""Shortlisting the candidates of a dictionary that is too large for a full Gram matrix.

A greedy search fits a model on a shortlist, and every candidate is scored against its residual.
The best join the shortlist, and the greedy search runs again. The swarm then works on the
shortlist's own Gram matrix.
"""

import functools
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import kernels
from ..devices.threads import threads_for
from ..kernels import Gram, Regressors
from ..kernels.contract import DEPENDENT
from ..terms import Dictionary
from .cholesky import ridged_cholesky
from .gram import inner_products, scaled
from .least_squares import greedy_fit
from .regressors import Rows

FULL_GRAM_LIMIT = 2048
_ROUNDS = 5
_JOINING = 192
_SAMPLE, _RUN = 2048, 32  # rows in all, and in a row
_AT_ONCE = 2**26  # values of terms, after which a fit may stop


def shortlist(
    rows: Rows,
    dictionary: Dictionary,
    cost: np.ndarray,
    n_forced: int,
    cap: int,
    stop: Callable[[], bool],
    first: np.ndarray | None = None,
) -> tuple[np.ndarray, Gram | None]:
    """The numbers of at most `FULL_GRAM_LIMIT` candidates worth searching, in order.

    With them comes their Gram matrix, unless a ``stop`` left it unfinished. The list begins with
    the ``first`` candidates, a mask, or else with the linear ones.
    """
    listed = np.zeros(len(dictionary), dtype=bool)
    linear = np.flatnonzero(dictionary.linear if first is None else first)
    listed[linear[: FULL_GRAM_LIMIT - _ROUNDS * _JOINING - n_forced]] = True
    listed[: max(n_forced, 1)] = True
    screen, before, products = Screen(rows, dictionary, stop), None, None
    joined = np.flatnonzero(listed)
    for left in range(_ROUNDS, -1, -1):
        if stop() or (products := _grown(products, rows, dictionary.take(joined), stop)) is None:
            return np.flatnonzero(listed), None
        index, places = np.sort(joined), np.append(np.argsort(joined), len(joined))
        places_there = torch.as_tensor(places, device=rows.device)
        in_order = products.index_select(0, places_there).index_select(1, places_there)
        gram = scaled(in_order, len(rows.samples))
        if not left:
            break
        costs = torch.as_tensor(np.append(cost[index], 0.0), device=rows.device)
        kept, coef, sse = greedy_fit(gram, costs, n_forced, cap, cap)
        model, coef = index[kept.sort().values.cpu().numpy()], coef[kept.argsort()]
        if listed.all() or (before is not None and np.array_equal(model, before)):
            break
        gain = screen.gains(model, coef) / (sse * gram.energy.clamp(min=1e-280))
        merit = np.where(listed, -np.inf, len(rows.samples) * gain.cpu().numpy() - cost)
        best = _largest(merit, _JOINING)
        joined, before = np.append(joined, best[~listed[best]]), model
        listed[best] = True
    return index, gram


def _largest(values: np.ndarray, count: int) -> np.ndarray:
    """The places of the ``count`` largest values in falling order, without sorting the rest."""
    edge = np.partition(-values, (last := min(count, len(values)) - 1))[last]
    near = np.flatnonzero(~(-values > edge))
    return near[np.argsort(-values[near], kind="stable")[:count]]


def _grown(
    known: Tensor | None, rows: Rows, dictionary: Dictionary, stop: Callable[[], bool]
) -> Tensor | None:
    """Extend the ``known`` inner products, of the first terms and the target, to all the terms."""
    old = 0 if known is None else len(known) - 1
    new, count = inner_products(rows, dictionary, stop, len(dictionary) + 1 - old)
    if count < len(rows.samples):
        return None
    if known is None:
        return new
    return torch.cat([torch.cat([known[:-1, :-1], new[:old].T]), new], 1)


class Screen:
    """Scores every candidate against a model. Each pass ends early if told to stop."""

    def __init__(self, rows: Rows, dictionary: Dictionary, stop: Callable[[], bool]) -> None:
        self.blocks, self.stop = list(rows.blocks(dictionary)), stop
        self.energy = self._energy(self.blocks)
        if len(rows.samples) > _SAMPLE:
            runs = np.random.default_rng(0).permutation(len(rows.samples) // _RUN)
            places = np.sort(runs[: _SAMPLE // _RUN])[:, None] * _RUN + np.arange(_RUN)
            rows = rows._replace(samples=rows.samples[places.ravel()])
        elif len(self.blocks) == 1:
            self.sample, self.sampled_energy = self.blocks[0], self.energy
            return
        (self.sample,) = rows.blocks(dictionary, _SAMPLE)
        self.sampled_energy = self._energy([self.sample])

    def _with(self, block: Regressors, signal: Tensor, lag: Tensor) -> Iterator[Tensor]:
        """Candidates' inner products with other terms, in pieces of shape (candidates, others)."""
        size = max(_AT_ONCE // len(block.rows), 1)
        for factors in zip(block.signal[:-1].split(size), block.lag[:-1].split(size), strict=True):
            if self.stop():
                yield block.signals.new_zeros(len(factors[0]), len(lag))
                continue
            both = block._replace(
                signal=torch.cat([factors[0], signal]), lag=torch.cat([factors[1], lag])
            )
            yield kernels.inner_products(both, len(lag))[: -len(lag)]

    def _sums(self, blocks: list[Regressors]) -> Tensor:
        """Each candidate's weighted sum, shape (candidates,)."""
        nothing = torch.zeros_like(blocks[0].lag[:1])
        each = (torch.cat([*self._with(block, nothing - 1, nothing)]) for block in blocks)
        return functools.reduce(Tensor.add_, each)[:, 0]

    def _explained(self, signal: Tensor, lag: Tensor) -> Tensor:
        """Each candidate's energy on the sampled rows that these terms explain, (candidates,)."""
        within = kernels.inner_products(self.sample._replace(signal=signal, lag=lag), len(lag))
        within.diagonal().mul_(1 + 1e-14).add_(1e-300)
        factor, parts = ridged_cholesky(within), []
        for cross in self._with(self.sample, signal, lag):
            with threads_for(4 * cross.numel() * len(lag)):
                whitened = torch.linalg.solve_triangular(factor, cross.T, upper=False)
                parts.append(whitened.square_().sum(0))
        return torch.cat(parts)

    def _energy(self, blocks: list[Regressors]) -> Tensor:
        return self._sums([block._replace(signals=block.signals.square()) for block in blocks])

    def gains(self, model: np.ndarray, coef: Tensor) -> Tensor:
        """What each candidate would take from a fitted model's squared error, (candidates,)."""
        terms = torch.as_tensor(np.append(model, len(self.energy)), device=coef.device)
        signal, lag, weights = (
            self.sample.signal,
            self.sample.lag[terms],
            pad(-coef, (0, 1), value=1),
        )
        signal, residuals = signal[terms], []
        for block in self.blocks:
            residual = weights @ kernels.columns(block._replace(signal=signal, lag=lag))
            residuals.append(block._replace(weights=residual))
        aligned, room = self._sums(residuals), torch.ones_like(self.energy)
        if len(model):  # the share of a candidate that the model cannot explain, roughly
            explained = self._explained(signal[:-1], lag[:-1])
            room -= (explained / self.sampled_energy).nan_to_num(0.0, 0.0)
        independent = (room > DEPENDENT) & (self.energy > 0)
        return (aligned.square() / (room * self.energy)).where(independent, 0.0)
