"""Least squares, damped steps and backward elimination, by sweeps."""

import numpy as np
import torch
from torch import Tensor

from ..contract import DEPENDENT, FLOOR, RIDGE, Gram, LeastSquaresFit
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


@part
def fitted(
    matrix: np.ndarray, rhs: np.ndarray, structure: np.ndarray, invert: bool, state: np.ndarray
) -> int:
    """Sweep one structure's terms, or only reduce them; return the place of the target's column.

    Dependent terms become padding in the ``structure``.
    """
    n, size = len(rhs) - 1, len(structure)
    while size and structure[size - 1] == n:
        size -= 1
    for i in range(size):
        row = np.uint64(structure[i])
        for j in range(i):
            state[i, j] = state[j, i] = matrix[row, np.uint64(structure[j])]
        state[i, i], state[i, size], state[size, i] = 1 + RIDGE, rhs[row], rhs[row]
    state[size, size] = 1.0
    for i in range(size):
        if not state[i, i] > DEPENDENT:
            structure[i] = n
            for j in range(size + 1):
                state[i, j] = state[j, i] = 1.0 if i == j else 0.0
        if invert:
            sweep(state, size + 1, i)
        else:
            _reduce(state, size + 1, i)
    return size


@kernel
def _solve(
    first: int, step: int, gram: tuple, search: np.ndarray, fit: tuple, state: np.ndarray
) -> None:
    (matrix, rhs), (structures, beta, inverse, sse) = gram, fit
    for a in range(first, len(structures), step):
        size = fitted(matrix[search[a]], rhs[search[a]], structures[a], inverse.size > 0, state)
        sse[a] = state[size, size]
        if not inverse.size:
            _substitute(state, size, beta[a])
            continue
        for i in range(structures.shape[1]):
            inverse[a, i, i] = 1.0
        for i in range(size):
            beta[a, i] = state[size, i]
            for j in range(size):
                inverse[a, i, j] = -state[i, j]


def square(width: int) -> np.ndarray:
    """Scratch space for sweeps of so many columns and a target."""
    return zeros(width + 1, padded(width + 1))


def solve(gram: Gram, structures: Tensor, search: Tensor, invert: bool = True) -> LeastSquaresFit:
    """Fit structures, as `contract.BackEnd` describes."""
    (agents, width), given = structures.shape, (arrays(*gram[:2]), *arrays(search))
    blanks = np.zeros((agents, width)), np.zeros((agents, width, width * invert)), np.zeros(agents)
    fit = (structures.numpy().copy(), *blanks)
    cost = agents * width**3 // (2 if invert else 8)
    shared(lambda *share: _solve(*share, *given, fit, square(width)), agents, cost)
    return LeastSquaresFit(*map(torch.from_numpy, fit))


@kernel
def _damped(first: int, step: int, given: tuple, steps: np.ndarray, state: np.ndarray) -> None:
    products, dampings = given
    for a in range(first, len(steps), step):
        size = steps.shape[2]
        while size and products[a, size - 1, size - 1] == 0:
            size -= 1
        for d in range(steps.shape[1]):
            for i in range(size):
                for j in range(i // LANES * LANES, size):
                    state[i, j] = products[a, i, np.uint64(j)]
                state[i, size] = products[a, i, -1]
                state[i, i] += max(dampings[a, d] * state[i, i], 1e-300)
            pivot = 0
            while pivot < size and state[pivot, pivot] > 0:
                _reduce(state, size + 1, pivot)
                pivot += 1
            if pivot == size:
                _substitute(state, size, steps[a, d])


def damped_steps(products: Tensor, dampings: Tensor) -> Tensor:
    """Solve normal equations, as `contract.BackEnd` describes."""
    size, given = products.shape[1] - 1, arrays(products, dampings)
    steps = np.zeros((*dampings.shape, size))
    cost = steps.size * size**2 // 32
    shared(lambda *share: _damped(*share, given, steps, square(size)), len(steps), cost)
    return torch.from_numpy(steps)


@kernel
def _dots(left: np.ndarray, right: np.ndarray, used: np.ndarray, result: np.ndarray) -> None:
    for a in range(len(left)):
        for i in range(left.shape[1]):
            count = 0
            for k in range(left.shape[2]):
                used[count], count = k, count + (left[a, i, k] != 0)
            for j in range(right.shape[1]):
                total = 0.0
                for k in range(count):
                    total += left[a, i, used[k]] * right[a, j, used[k]]
                result[a, i, j] = total


def dot_products(left: Tensor, right: Tensor) -> Tensor:
    """Multiply and add up, as `contract.BackEnd` describes."""
    result = np.empty((*left.shape[:2], right.shape[1]))
    _dots(*arrays(left, right), np.empty(left.shape[2], np.uint64), result)
    return torch.from_numpy(result)


@part
def _drop_weak(
    structure: np.ndarray, critical: np.ndarray, cap: int, rows: int, state: np.ndarray, width: int
) -> None:
    """Prune one structure, given the ``state`` in which its first ``width`` terms are swept."""
    n, size = len(critical) - 1, 0
    for i in range(width):
        size += structure[i] < n
    while True:
        weakest, loss, place, error = np.inf, 0.0, -1, state[width, width]
        for i in range(width):
            needed, rise = critical[structure[i]], state[width, i] ** 2 / -state[i, i]
            if needed > 0 and rise / needed < weakest:
                weakest, loss, place = rise / needed, rise, i
        # A fit that stays exact without a term does not need it.
        weak = weakest < error / (rows - size) or loss + error < FLOOR if rows else weakest < 1
        if place < 0 or not (weak or size > cap):
            return
        sweep(state, width + 1, place)
        for j in range(width + 1):
            state[place, j] = state[j, place] = 0.0
        structure[place], size = n, size - 1


@kernel
def _eliminate(fit: tuple, tests: tuple, state: np.ndarray) -> None:
    (structures, beta, inverse, sse), (search, critical, cap, rows) = fit, tests
    width = structures.shape[1]
    for a in range(len(structures)):
        for i in range(width):
            for j in range(width):
                state[i, j] = -inverse[a, i, j]
            state[i, width] = state[width, i] = beta[a, i]
        state[width, width] = sse[a]
        _drop_weak(structures[a], critical[search[a]], cap[a], rows[search[a]], state, width)


def eliminate(
    fit: LeastSquaresFit, search: Tensor, critical: Tensor, cap: Tensor, rows: Tensor
) -> Tensor:
    """Prune fits, as `contract.BackEnd` describes."""
    kept, tests = fit.structures.numpy().copy(), arrays(search, critical, cap, rows)
    _eliminate((kept, *arrays(*fit[1:])), tests, square(kept.shape[1]))
    return torch.from_numpy(kept)


@kernel
def _prune(
    first: int, step: int, gram: tuple, structures: np.ndarray, tests: tuple, state: np.ndarray
) -> None:
    (matrix, rhs), (search, critical, cap, rows) = gram, tests
    for a in range(first, len(structures), step):
        s = search[a]
        width = fitted(matrix[s], rhs[s], structures[a], state.size > 0, state)
        _drop_weak(structures[a], critical[s], cap[a], rows[s], state, width)


def prune(gram: Gram, structures: Tensor, search: Tensor, critical: Tensor, cap: Tensor) -> Tensor:
    """Fit and prune structures, as `contract.BackEnd` describes. No inverse leaves the cache."""
    kept, (agents, width) = structures.numpy().copy(), structures.shape
    given = arrays(*gram[:2]), kept, arrays(search, critical, cap, gram.rows)
    shared(lambda *share: _prune(*share, *given, square(width)), agents, agents * width**3 // 2)
    return torch.from_numpy(kept)
