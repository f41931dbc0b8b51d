"""Choosing terms in least squares problems: forward paths, replacements and stepwise moves."""

import numpy as np
import torch
from torch import Tensor

from ..contract import DEPENDENT, FLOOR, LEAST_GAIN, UNPAID_STEPS, Gram, LocalModels, Moves
from .lanes import LANES, inlined, kernel, load, padded, part, store, zeros
from .least_squares import fitted, square, sweep
from .pool import arrays, shared


@inlined
def _add_row(weight: float, source: np.ndarray, count: int, target: np.ndarray) -> None:
    for c in range(0, count, LANES):
        store(target, c, load(target, c) + weight * load(source, c))


@kernel
def _forward(
    first: int, step: int, gram: tuple, paths: tuple, scratch: np.ndarray, order: np.ndarray
) -> None:
    (matrices, rhs, all_rows, sizes), (forced, search, cost, steps) = gram, paths
    room, aligned, basis = scratch[0], scratch[1], scratch[2:]
    for p in range(first, len(order), step):
        matrix, rows, n = matrices[search[p]], all_rows[search[p]], sizes[search[p]]
        for c in range(n):
            room[c], aligned[c] = matrix[c, c], rhs[search[p], c]
        sse, unpaid, given = 1.0, 0, 0
        for taken in range(min(steps[p], order.shape[1])):
            best, pick = -np.inf, n
            while pick == n and given < forced.shape[1]:
                if forced[p, given] < n and room[forced[p, given]] > DEPENDENT:
                    best, pick = 1.0, forced[p, given]
                given += 1
            for c in range(n * (pick == n)):
                gain = aligned[c] ** 2 / room[c]
                if rows:
                    gain = (taken - rows) * np.log(max(sse - gain, FLOOR) / max(sse, FLOOR))
                if room[c] > DEPENDENT and gain - cost[p, c] > best:
                    best, pick = gain - cost[p, c], c
            unpaid = unpaid + 1 if best < 0 else 0
            if pick == n or unpaid > UNPAID_STEPS:
                break
            for c in range(n):
                basis[taken, c] = matrix[pick, c]
            for before in range(taken):
                _add_row(-basis[before, pick], basis[before], n, basis[taken])
            scale = 1 / np.sqrt(room[pick])
            along = aligned[pick] * scale
            for c in range(n):
                basis[taken, c] *= scale
                room[c] -= basis[taken, c] ** 2
                aligned[c] -= along * basis[taken, c]
            order[p, taken], room[pick], sse = pick, 0.0, sse - along**2


def forward_order(
    gram: Gram, forced: Tensor, search: Tensor, cost: Tensor, steps: Tensor, most: int
) -> Tensor:
    """Select greedily, as `contract.BackEnd` describes."""
    n = gram.n_candidates
    given = (arrays(*gram[:2], *gram[4:]), arrays(forced, search, cost, steps))
    order = np.full((len(search), most), n)

    def work(*share: int) -> None:
        _forward(*share, *given, zeros(most + 2, padded(n + 1)), order)

    shared(work, len(order), order.size * n * 16)
    return torch.from_numpy(order)


@part
def _least(rank: np.ndarray, values: np.ndarray, picks: np.ndarray) -> None:
    """Lower the ``values`` to the least ranks, in rising order, with their places as ``picks``."""
    last = len(picks) - 1
    for c in range(len(rank)):
        if rank[c] < values[last]:
            i = last
            while i and rank[c] < values[i - 1]:
                values[i], picks[i], i = values[i - 1], picks[i - 1], i - 1
            values[i], picks[i] = rank[c], c


@kernel
def _replace(
    first: int, step: int, gram: tuple, agents: tuple, scratch: tuple, result: tuple
) -> None:
    (matrices, rhs, sizes), (structures, search, factors) = gram, agents
    (state, cross, lines), (picks, values) = scratch, result
    room, aligned, rank, weights = lines[0], lines[1], lines[2], lines[3:]
    for a in range(first, len(structures), step):
        s, structure = search[a], structures[a]
        size, n = fitted(matrices[s], rhs[s], structure, state.size > 0, state), sizes[s]
        for c in range(n):
            room[c], aligned[c] = matrices[s, c, c], rhs[s, c]
        for i in range(size):
            for c in range(n):
                cross[i, c], weights[i, c] = matrices[s, structure[i], c], 0.0
        for i in range(size):
            for j in range(size):
                _add_row(-state[i, j], cross[j], n, weights[i])
            for c in range(n):
                room[c] -= cross[i, c] * weights[i, c]
                aligned[c] -= cross[i, c] * state[size, i]
        for i in range(size + 1):
            # The last turn drops nothing.
            inverse, beta = (-1 / state[i, i], state[size, i]) if i < size else (0.0, 0.0)
            if i < size and structure[i] >= n:
                continue
            without, weight = state[size, size] + beta**2 * inverse, weights[i if i < size else 0]
            for c in range(n):
                freed = weight[c] * inverse if i < size else 0.0
                left = room[c] + freed * weight[c] if i < size else room[c]
                error = max(without - (aligned[c] + freed * beta) ** 2 / left, FLOOR)
                rank[c] = error * factors[s, c] if left > DEPENDENT else np.inf
            for j in range(size):
                rank[min(structure[j], n)] = np.inf
            slot = i if i < size else -1
            end = 1 + max((picks.shape[2] - 1) // (size if i < size else 1), 1)
            _least(rank[:n], values[a, slot, 1:end], picks[a, slot, 1:end])
            if i < size:
                values[a, i, 0] = max(without, FLOOR)


def replacements(
    gram: Gram, structures: Tensor, search: Tensor, cost: Tensor, most: int
) -> tuple[Tensor, Tensor]:
    """Rank swaps and additions, as `contract.BackEnd` describes."""
    (agents, width), n = structures.shape, gram.n_candidates
    factors, picks = (cost / gram.rows[:, None]).exp_(), np.full((agents, width + 1, most + 1), n)
    ranks = np.full(picks.shape, np.inf)
    given = arrays(*gram[:2], gram.sizes), (structures.numpy().copy(), *arrays(search, factors))

    def work(*share: int) -> None:
        lines = zeros(width, padded(n + 1)), zeros(width + 3, padded(n + 1))
        _replace(*share, *given, (square(width), *lines), (picks, ranks))

    shared(work, agents, agents * width**2 * n // 4)
    return torch.from_numpy(picks), torch.from_numpy(ranks)


@part
def _toggle(state: np.ndarray, size: int, column: int, inside: np.ndarray) -> None:
    """Sweep one of ``size`` columns into the model, or out of it."""
    sweep(state, size + 1, column)
    for j in range((size + 1) * inside[column]):
        if j != column:
            state[column, j] = state[j, column] = -state[column, j]
    inside[column] = not inside[column]


@part
def _best_move(
    state: np.ndarray, size: int, inside: np.ndarray, factor: np.ndarray, cap: int
) -> tuple[int, int]:
    """The column to drop and the one to add, where ``size`` stands for none."""
    sse, held = state[size, size], 0
    least, best = np.exp(-LEAST_GAIN), (size, size)
    for i in range(size):
        held += inside[i]
    for i in range(size + 1):
        if i < size and not (inside[i] and factor[i] > 1):
            continue
        inverse, beta = (1 / abs(state[i, i]), state[i, size]) if i < size else (0.0, 0.0)
        without, left, saving = sse + beta**2 * inverse, held - (i < size), factor[i]
        for c in range(size + 1):
            if (c < size and inside[c]) or not 0 < left + (c < size) <= cap:
                continue
            freed = state[i, c] * inverse
            gain = (state[size, c] + freed * beta) ** 2 / (abs(state[c, c]) + freed * state[i, c])
            share = (without - (gain if c < size else 0.0)) / sse
            score = (1e-200 if share < 1e-200 else share) * factor[c] / saving
            if score < least:
                least, best = score, (i, c)
    return best


@kernel
def _stepwise(
    first: int, step: int, local: tuple, dampings: np.ndarray, scratch: tuple, result: tuple
) -> None:
    (products, coef, own, price, cap), (moves, shares) = local, result
    state, columns, inside, lines = scratch
    lengths, factor = lines[0], lines[1]
    for a in range(first, len(products), step):
        size = 0
        for c in range(coef.shape[1] + 1):
            energy, target = products[a, c, c], c == coef.shape[1]
            if target or own[a, c] or (price[a, c] < np.inf and energy < np.inf):
                columns[size], lengths[size] = c, np.sqrt(max(energy, 1e-300))
                factor[size] = 1.0 if target else np.exp(min(price[a, c], 200.0))
                size += not target
        for d in range(len(dampings)):
            for i in range(size + 1):
                for j in range(size + 1):
                    state[i, j] = products[a, columns[i], columns[j]] / (lengths[i] * lengths[j])
                state[i, i], inside[i] = 1 + dampings[d] * (i < size), False
            sound = True
            for i in range(size):
                if own[a, columns[i]]:
                    sound &= state[i, i] > 0
                    _toggle(state, size, i, inside)
            for i in range(size * sound):
                if inside[i]:
                    state[i, size] += coef[a, columns[i]] * lengths[i] / lengths[size]
                    state[size, i] = state[i, size]
                elif d == 0:
                    shares[a, columns[i]] = state[size, i] ** 2 / (abs(state[i, i]) + 1e-10)
            for m in range(moves.shape[2] * sound):
                dropped, added = _best_move(state, size, inside, factor, cap[a])
                if dropped == size and added == size:
                    break
                for column in (dropped, added):
                    if column < size:
                        _toggle(state, size, column, inside)
                for i in range(size):
                    if inside[i]:
                        moves[a, d, m, columns[i]] = state[size, i] * lengths[size] / lengths[i]


def stepwise(local: LocalModels, dampings: Tensor, moves: int) -> Moves:
    """Make stepwise moves, as `contract.BackEnd` describes."""
    (agents, width), given = local.coef.shape, (arrays(*local), *arrays(dampings))
    result = np.zeros((agents, len(dampings), moves, width)), np.zeros((agents, width))

    def work(*share: int) -> None:
        lists = np.zeros(width + 1, np.int64), np.zeros(width + 1, bool), np.zeros((2, width + 1))
        _stepwise(*share, *given, (square(width), *lists), result)

    shared(work, agents, agents * len(dampings) * width**3 // 4)
    return Moves(*map(torch.from_numpy, result))
