"""The candidates of many searches, as the tensors that their swarms and least squares read."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import kernels
from ..kernels import Gram
from ..solvers import least_squares
from ..solvers.ragged import stacked, total
from ..solvers.structures import Structures, prefixes


@dataclass(frozen=True, eq=False)
class Space:
    """The structures that each search may propose."""

    gram: Gram
    cost: Tensor  # (searches, candidates + 1): each term's critical value; 0 if forced or padding
    n_forced: Tensor  # (searches,): the first so many are in every structure
    cap: Tensor  # (searches,): the most terms in a model
    width: Tensor  # (searches,): the most terms in an agent before pruning

    @classmethod
    def of(cls, each: Sequence[Any], gram: Gram) -> Space:
        """The space of some searches' `Candidates`, given their Gram matrices."""
        cost = stacked([np.append(c.cost, 0.0) for c in each])
        sizes = np.array([(c.n_forced, c.cap, c.width) for c in each]).T.copy()
        return cls(gram, *(torch.as_tensor(a, device=gram.rhs.device) for a in (cost, *sizes)))

    @cached_property
    def n(self) -> int:
        """The most candidates in a search, which is the padding in a structure."""
        return self.gram.n_candidates

    @property
    def device(self) -> torch.device:
        """Where the tensors lie."""
        return self.cost.device

    def sent(self, values: Any) -> Tensor:
        """Numbers from the host, on the device."""
        return torch.as_tensor(np.array(values), device=self.device)

    def structures(self, lists: Sequence[np.ndarray], search: Iterable[int]) -> Structures:
        """Lists of candidates' numbers as structures, each of the given search."""
        rows = stacked([np.append(terms, self.n).astype(np.int64) for terms in lists], self.n)
        return Structures(self.sent(rows[:, : max(rows.shape[1] - 1, 1)]), self.sent([*search]))

    @cached_property
    def smallest(self) -> Structures:
        """Each search's structure of only its forced terms."""
        first = torch.arange(max(int(self.n_forced.max()), 1), device=self.device)
        terms = first.where(first < self.n_forced[:, None], self.n)
        return Structures(terms, torch.arange(len(terms), device=self.device))

    @property
    def cap_only(self) -> Tensor:
        """Critical values so low that only a cap drops terms, and still never a forced one."""
        return 1e-30 * self.cost.sign()

    def costing(self, costs: Sequence[np.ndarray]) -> Space:
        """The space with other costs for each search's candidates."""
        return replace(self, cost=self.sent(stacked([np.append(cost, 0.0) for cost in costs])))

    def cost_of(self, structures: Structures) -> Tensor:
        """The summed cost of each structure's terms, shape (agents,)."""
        return total(self.cost[structures.search[:, None], structures.terms])

    def pruned(self, structures: Structures, cap: Tensor | None = None) -> Structures:
        """The structures with padding for terms that fail a t-test, or are past an agent's cap."""
        cap = self.cap[structures.search] if cap is None else cap
        return structures._replace(terms=kernels.prune(self.gram, *structures, self.cost, cap))

    def prefixes(self, paths: Structures) -> Structures:
        """The beginnings of some paths that have all the forced terms, unsorted."""
        sizes = torch.arange(1, paths.terms.shape[1] + 1, device=self.device)
        return prefixes(paths, self.n, sizes >= self.n_forced[paths.search, None])

    def forward_paths(self, steps: Tensor) -> Structures:
        """Each search's candidates in the order of a greedy path, while they pay."""
        return least_squares.forward_paths(self.gram, self.smallest, steps, self.cost)
