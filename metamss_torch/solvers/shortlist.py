"""Shortlisting the candidates of dictionaries that are too large for a full Gram matrix.

A greedy search fits a model on a shortlist, and every candidate is scored against its residual.
The best join the shortlist, and the greedy search runs again. The swarm then works on the
shortlist's own Gram matrix.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..kernels import Gram
from ..kernels.contract import ABSENT
from .gram import inner_products, scaled, squares_at
from .least_squares import greedy_fit
from .ragged import stacked
from .regressors import Rows, blocks
from .screen import Screen

FULL_GRAM_LIMIT = 2048
_ROUNDS, _JOINING = 5, 192
ADDED = _ROUNDS * _JOINING  # the most that join a shortlist


class Listing(NamedTuple):
    """One search's candidates, and how its shortlist begins."""

    rows: Rows
    cost: np.ndarray  # (candidates,)
    n_forced: int
    cap: int  # on the terms of the greedy model
    first: np.ndarray | None  # (candidates,), bool: those that begin the list, if not all do

    def start(self) -> np.ndarray:
        """The numbers of the first candidates on the list."""
        if self.first is None:
            return np.arange(len(self.cost))
        wanted = np.flatnonzero(self.first)[: FULL_GRAM_LIMIT - ADDED - self.n_forced]
        return np.union1d(wanted, np.arange(max(self.n_forced, 1)))


def shortlists(
    each: Sequence[Listing],
    device: torch.device,
    stop: Callable[[], bool],
    may_end: Callable[[], bool] = lambda: False,
) -> tuple[list[np.ndarray], Gram | None]:
    """The numbers of each search's candidates that are worth searching, in order.

    With them come their Gram matrices, unless a ``stop`` came before all the rows had been read,
    and the caller says that the reading ``may_end`` there.
    """
    lists, rows = [own.start() for own in each], [own.rows for own in each]
    chosen = [*map(Rows.take, rows, lists)]
    parts, count = blocks(chosen, device), max(map(len, lists)) + 1
    if (products := inner_products(parts, count, lambda: stop() and may_end())) is None:
        return lists, None
    large = [i for i, own in enumerate(each) if own.first is not None]
    screen, models = Screen([rows[i] for i in large], device, stop), [np.array([-1])] * len(large)
    for _ in range(_ROUNDS if large else 0):
        new, gram = [own[:0] for own in lists], scaled(products.clone(), chosen)
        before, (models, gains) = models, _screened(screen, gram, each, lists, large, models)
        for i, gain, earlier, model in zip(large, gains, before, models, strict=False):
            if not np.array_equal(earlier, model):
                merit = len(rows[i].samples) * gain[: len(each[i].cost)] - each[i].cost
                merit[lists[i]] = -np.inf
                new[i] = np.setdiff1d(_largest(merit, _JOINING), lists[i])
        grown = any(map(len, new)) and not stop() and _grown(products, rows, lists, new, stop)
        if not grown:
            return lists, gram
        products, lists = grown
        chosen = [*map(Rows.take, rows, lists)]
    return lists, scaled(products, chosen)


def _screened(
    screen: Screen,
    gram: Gram,
    each: Sequence[Listing],
    lists: Sequence[np.ndarray],
    large: list[int],
    before: list[np.ndarray],
) -> tuple[list[np.ndarray], np.ndarray]:
    """The ``large`` searches' greedy models, and the share of the error that each term would take.

    There are no shares if all the models are as ``before``.
    """
    pairs, device = zip(each, lists, strict=True), gram.rhs.device
    cost = stacked([np.append(own.cost[index], 0.0) for own, index in pairs])
    limits = np.array([(own.n_forced, own.cap, own.cap) for own in each]).T.copy()
    kept, coef, sse = greedy_fit(gram, torch.as_tensor(cost, device=device), limits)
    numbers = torch.as_tensor(stacked([np.append(own, -1) for own in lists], -1), device=device)
    terms = numbers.gather(1, kept)[large]
    models = [np.sort(own[own >= 0]) for own in terms.cpu().numpy()]
    if all(map(np.array_equal, models, before)):
        return models, np.empty(0)
    width, error = max(1, *map(len, models)), (sse * gram.energy.clamp(min=1e-280))[large, None]
    return models, (screen.gains(terms[:, :width], coef[large, :width]) / error).cpu().numpy()


def _largest(values: np.ndarray, count: int) -> np.ndarray:
    """The places of the ``count`` largest values in falling order, without sorting the rest."""
    edge = np.partition(-values, (last := min(count, len(values)) - 1))[last]
    near = np.flatnonzero(~(-values > edge))
    return near[np.argsort(-values[near], kind="stable")[:count]]


def _grown(
    known: Tensor,
    rows: Sequence[Rows],
    old: Sequence[np.ndarray],
    new: Sequence[np.ndarray],
    stop: Callable[[], bool],
) -> tuple[Tensor, list[np.ndarray]] | None:
    """Extend the products of the ``old`` terms and the target by the ``new``; and list all."""
    both = np.hstack([stacked(old, -1), stacked(new, -1)])
    absent = torch.as_tensor(np.pad(both < 0, ((0, 0), (0, 1)))[..., None], device=known.device)
    parts = (
        block._replace(signal=block.signal.masked_fill(absent, ABSENT))
        for block in blocks([*map(Rows.take, rows, both)], known.device)
    )
    if (more := inner_products(parts, both.shape[1] + 2 - known.shape[1], stop)) is None:
        return None
    count, lists = known.shape[1] - 1, [*map(np.union1d, old, new)]
    products = torch.cat([torch.cat([known[:, :-1, :-1], more[:, :count].mT], 1), more], 2)
    order = both.astype(np.uint64).argsort(axis=1, kind="stable")[:, : max(map(len, lists))]
    places = np.pad(order, ((0, 0), (0, 1)), constant_values=both.shape[1])
    index = torch.as_tensor(places, device=known.device)
    return squares_at(products, index, torch.arange(len(index), device=known.device)), lists
