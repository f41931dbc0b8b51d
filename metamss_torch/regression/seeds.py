"""Starting structures that a swarm is slow to assemble."""

from collections.abc import Sequence

import numpy as np
import torch

from ..candidates.table import Candidates
from ..solvers.least_squares import forward_paths
from ..solvers.ragged import stacked
from ..solvers.structures import Structures, prefixes, together
from ..swarm.space import Space


def seeds(each: Sequence[Candidates], space: Space) -> Structures:
    """The greedy forward paths and the linear models of each order, whole and pruned."""
    paths = [space.forward_paths(space.width)]
    # Functions can mimic plainer terms. So one path begins with the linear terms, and one has none.
    if rows := [row for row, candidates in enumerate(each) if candidates.dictionary.functions]:
        firsts, banned = [], []
        for candidates in map(each.__getitem__, rows):
            forced, dictionary = candidates.cost == 0, candidates.dictionary
            linear = np.flatnonzero(dictionary.linear | forced)[: max(candidates.cap, forced.sum())]
            firsts += [linear, np.flatnonzero(forced)]
            banned += [
                np.zeros(space.n + 1, bool),
                np.resize(~(dictionary.polynomial | forced), space.n + 1),
            ]
        starts = space.structures(firsts, np.repeat(rows, 2))
        cost = space.cost[starts.search].masked_fill(space.sent(banned), torch.inf)
        paths.append(forward_paths(space.gram, starts, space.width[starts.search], cost))
    nested = [space.prefixes(path) for path in paths]
    return with_pruned(together([*nested, linear_orders(each, space)], space.n), space)


def linear_orders(each: Sequence[Candidates], space: Space) -> Structures:
    """Each search's smallest structure, and its nested linear models up to the full one.

    On a lightly damped system those need all their lags at once, and their subsets are poor.
    """
    orders, ends = [], []
    for candidates in each:
        dictionary = candidates.dictionary
        reach = np.where(dictionary.linear, dictionary.lag.max(axis=1), np.inf)
        reach[: candidates.n_forced] = -1
        orders.append(
            np.argsort(reach, kind="stable")[: min(np.isfinite(reach).sum(), candidates.width)]
        )
        ends.append(np.diff(reach[orders[-1]], append=np.inf) > 0)
    paths = space.structures(orders, range(len(each)))
    wanted = space.sent(stacked([np.append(end, False) for end in ends]))[:, : paths.terms.shape[1]]
    return together([space.smallest, prefixes(paths, space.n, wanted)], space.n)


def with_pruned(structures: Structures, space: Space) -> Structures:
    """Sorted structures, and each without its weak terms, in the order of their searches."""
    terms, search = together([structures, space.pruned(structures)], space.n)
    search, order = search.sort(stable=True)
    return Structures(terms[order], search)
