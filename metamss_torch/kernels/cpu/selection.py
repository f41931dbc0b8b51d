"""Least squares, damped steps, backward elimination and forward selection, by sweeps."""

import numpy as np
import torch
from torch import Tensor

from ..contract import DEPENDENT, FLOOR, RIDGE, UNPAID_STEPS, LeastSquaresFit
from .lanes import LANES, kernel, load, padded, part, store, zeros
from .pool import arrays, shared


@part
def sweep(state: np.ndarray, size: int, pivot: int) -> None:
    """Regress the other columns of a symmetric matrix's first ``size`` on one, in place.

    Swept columns hold minus their inverse, their rows hold coefficients, and the rest holds
    products of residuals. Rows must be padded to whole vectors.
    """
    stride, scale = state.shape[1], 1 / state[pivot, pivot]
    for i in range(size):
        weight = state[pivot, i] * scale
        if i != pivot and weight != 0:
            for c in range(0, size, LANES):
                at = i * stride + c
                store(state, at, load(state, at) - weight * load(state, pivot * stride + c))
    for i in range(size):
        state[pivot, i] = state[i, pivot] = state[pivot, i] * scale
    state[pivot, pivot] = -scale


@part
def _reduce(state: np.ndarray, size: int, pivot: int) -> None:
    """Do only the part of a sweep that later pivots read: the upper triangle below ``pivot``."""
    stride, scale = state.shape[1], 1 / state[pivot, pivot]
    for i in range(pivot + 1, size):
        weight, c = state[pivot, i] * scale, i // LANES * LANES
        while c < size:
            at = i * stride + c
            store(state, at, load(state, at) - weight * load(state, pivot * stride + c))
            c += LANES


@part
def _substitute(state: np.ndarray, size: int, solution: np.ndarray) -> None:
    """Solve reduced equations of this size, whose right-hand side is the next column."""
    for i in range(size - 1, -1, -1):
        left = state[i, size]
        for j in range(i + 1, size):
            left -= state[i, j] * solution[j]
        solution[i] = left / state[i, i]


@kernel
def _solve(
    first: int, step: int, matrix: np.ndarray, rhs: np.ndarray, fit: tuple, state: np.ndarray
) -> None:
    structures, beta, inverse, sse = fit
    n, width = len(rhs) - 1, structures.shape[1]
    for a in range(first, len(structures), step):
        size = width
        while size and structures[a, size - 1] == n:
            size -= 1
        for i in range(size):
            row = np.uint64(structures[a, i])
            for j in range(i):
                state[i, j] = state[j, i] = matrix[row, np.uint64(structures[a, j])]
            state[i, i], state[i, size], state[size, i] = 1 + RIDGE, rhs[row], rhs[row]
        state[size, size] = 1.0
        for i in range(size):
            if not state[i, i] > DEPENDENT:
                structures[a, i] = n
                for j in range(size + 1):
                    state[i, j] = state[j, i] = 1.0 if i == j else 0.0
            if inverse.size:
                sweep(state, size + 1, i)
            else:
                _reduce(state, size + 1, i)
        sse[a] = state[size, size]
        if not inverse.size:
            _substitute(state, size, beta[a])
            continue
        for i in range(width):
            inverse[a, i, i] = 1.0
        for i in range(size):
            beta[a, i] = state[size, i]
            for j in range(size):
                inverse[a, i, j] = -state[i, j]


def solve(matrix: Tensor, rhs: Tensor, structures: Tensor, invert: bool = True) -> LeastSquaresFit:
    """Fit structures, as `contract.BackEnd` describes."""
    (agents, width), gram = structures.shape, arrays(matrix, rhs)
    blanks = np.zeros((agents, width)), np.zeros((agents, width, width * invert)), np.zeros(agents)
    fit = (structures.numpy().copy(), *blanks)

    def work(thread: int, threads: int) -> None:
        _solve(thread, threads, *gram, fit, zeros(width + 1, padded(width + 1)))

    shared(work, agents, agents * width**3 // (2 if invert else 8))
    return LeastSquaresFit(*map(torch.from_numpy, fit))


@kernel
def _damped(
    products: np.ndarray, dampings: np.ndarray, steps: np.ndarray, state: np.ndarray
) -> None:
    size = steps.shape[2]
    for a in range(len(steps)):
        for d in range(steps.shape[1]):
            for i in range(size):
                for j in range(i // LANES * LANES, size + 1):
                    state[i, j] = products[a, i, np.uint64(j)]
                state[i, i] += max(dampings[a, d] * state[i, i], 1e-300)
            pivot = 0
            while pivot < size and state[pivot, pivot] > 0:
                _reduce(state, size + 1, pivot)
                pivot += 1
            if pivot == size:
                _substitute(state, size, steps[a, d])


def damped_steps(products: Tensor, dampings: Tensor) -> Tensor:
    """Solve normal equations, as `contract.BackEnd` describes."""
    size = products.shape[1]
    steps = np.zeros((*dampings.shape, size - 1))
    _damped(*arrays(products, dampings), steps, zeros(size, padded(size)))
    return torch.from_numpy(steps)


@kernel
def _eliminate(
    fit: tuple, critical: np.ndarray, cap: np.ndarray, rows: int, state: np.ndarray
) -> None:
    structures, beta, inverse, sse = fit
    n = len(critical) - 1
    for a in range(len(structures)):
        width = size = 0
        for i in range(structures.shape[1]):
            if structures[a, i] < n:
                width, size = i + 1, size + 1
        # With the coefficients and the error as its border, one downdate renews all three.
        for i in range(width):
            for j in range(width):
                state[i, j] = inverse[a, i, j]
            state[i, width] = state[width, i] = beta[a, i]
        state[width, width] = -sse[a]
        while True:
            weakest, loss, place = np.inf, 0.0, -1
            for i in range(width):
                needed, rise = critical[structures[a, i]], state[width, i] ** 2 / state[i, i]
                if needed > 0 and rise / needed < weakest:
                    weakest, loss, place = rise / needed, rise, i
            error = -state[width, width]
            # A fit that stays exact without a term does not need it.
            weak = weakest < error / (rows - size) or loss + error < FLOOR if rows else weakest < 1
            if place < 0 or not (weak or size > cap[a]):
                break
            sweep(state, width + 1, place)
            for j in range(width + 1):
                state[place, j] = state[j, place] = 0.0
            structures[a, place], size = n, size - 1
        for i in range(width):
            beta[a, i] = state[width, i]


def eliminate(
    fit: LeastSquaresFit, critical: Tensor, cap: Tensor, rows: int
) -> tuple[Tensor, Tensor]:
    """Prune fits, as `contract.BackEnd` describes."""
    structures, beta = fit.structures.numpy().copy(), fit.beta.numpy().copy()
    size, parts = beta.shape[1] + 1, (structures, beta, *arrays(fit.inverse, fit.sse))
    _eliminate(parts, *arrays(critical, cap), rows, zeros(size, padded(size)))
    return torch.from_numpy(structures), torch.from_numpy(beta)


@kernel
def _forward(
    matrix: np.ndarray, cost: np.ndarray, n_forced: int, rows: int, state: tuple, order: np.ndarray
) -> None:
    room, aligned, basis = state
    sse, unpaid, n = 1.0, 0, len(cost) - 1
    for step in range(len(order)):
        best, pick = -np.inf, n
        for c in range(n):
            gain = aligned[c] ** 2 / room[c]
            if rows:
                gain = (step - rows) * np.log(max(sse - gain, FLOOR) / max(sse, FLOOR)) - cost[c]
            if room[c] > DEPENDENT and gain > best:
                best, pick = gain, c
        if step < n_forced:
            best, pick = 1.0, step
        unpaid = unpaid + 1 if best < 0 else 0
        if pick == n or unpaid > UNPAID_STEPS:
            return
        for c in range(n):
            basis[step, c] = matrix[pick, c]
        for before in range(step):
            weight, stride = basis[before, pick], basis.shape[1]
            for c in range(0, n, LANES):
                at = step * stride + c
                store(basis, at, load(basis, at) - weight * load(basis, before * stride + c))
        scale = 1 / np.sqrt(room[pick])
        along = aligned[pick] * scale
        for c in range(n):
            basis[step, c] *= scale
            room[c] -= basis[step, c] ** 2
            aligned[c] -= along * basis[step, c]
        order[step], room[pick], sse = pick, 0.0, sse - along**2


def forward_order(
    matrix: Tensor, rhs: Tensor, cost: Tensor, n_forced: int, steps: int, rows: int
) -> Tensor:
    """Select greedily, as `contract.BackEnd` describes."""
    products, costs = arrays(matrix, cost)
    state = products.diagonal().copy(), rhs.numpy().copy(), zeros(steps, padded(len(rhs)))
    order = np.full(steps, len(rhs) - 1)
    _forward(products, costs, n_forced, rows, state, order)
    return torch.from_numpy(order)
