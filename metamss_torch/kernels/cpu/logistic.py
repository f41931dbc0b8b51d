"""Newton's equations of logistic models, with each block of columns made where it is used."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..contract import ROW_BLOCK, Design, Labels
from .lanes import LANES, at_most, inlined, kernel, load, load_four_times, store, zeros
from .pool import arrays, shared

_WIDE = 4 * LANES


@inlined
def _decay(x: Any) -> Any:
    """exp(-x) from x = 0 on, to 13 digits. The library's takes one lane at a time."""
    small = (-1 / 256) * at_most(x, 64.0, x, 64.0)
    result = 1.0 + (1 / 12) * small
    for k in range(11, 0, -1):
        result = 1.0 + ((1 / k) * small) * result
    for _ in range(8):
        result *= result
    return result


@inlined
def _log1p(x: Any) -> Any:
    """log(1 + x) from x = 0 to 1, by the series of the inverse hyperbolic tangent."""
    ratio = x / (2.0 + x)
    square = ratio * ratio
    result = 0.0 * x
    for k in range(29, 0, -2):
        result = 2 / k + square * result
    return ratio * result


@inlined
def _add_product(first: Any, at: int, second: Any, to: int, sums: Any, place: int) -> None:
    total = load(sums, place * LANES)
    for t in range(0, ROW_BLOCK, LANES):
        total += load(first, at * ROW_BLOCK + t) * load(second, to * ROW_BLOCK + t)
    store(sums, place * LANES, total)


@kernel
def _newton(
    first: int,
    step: int,
    design: tuple,
    labels: tuple,
    beta: np.ndarray,
    ridges: np.ndarray,
    scratch: tuple,
    products: np.ndarray,
) -> None:
    every, factors, scale, search = design
    columns, work, sums = scratch
    (_, terms, degree), rows = factors.shape, every.shape[2]
    for a in range(first, len(beta), step):
        size, values, ridge = terms, every[search[a]], ridges[search[a]]
        target, weight = labels[0][search[a]], labels[1][search[a]]
        while size and scale[a, size - 1] == 0:
            size -= 1
        for at in range((size + 1) * (size + 2) // 2 * LANES):
            sums[at] = 0.0
        for block in range(0, rows, ROW_BLOCK):
            for t in range(0, ROW_BLOCK, _WIDE):
                label = load_four_times(target, block + t)
                row_weight, logit = load_four_times(weight, block + t), 0.0 * label
                for j in range(size):
                    column = scale[a, j] * load_four_times(
                        values, factors[a, j, 0] * rows + block + t
                    )
                    for d in range(1, degree):
                        column *= load_four_times(values, factors[a, j, d] * rows + block + t)
                    store(columns, j * ROW_BLOCK + t, column)
                    logit += beta[a, j] * column
                odds, pull = _decay(abs(logit)), ridge * logit
                likelier = 1.0 / (1.0 + odds)
                chance = at_most(logit, 0.0, odds * likelier, likelier)
                loss = at_most(logit, 0.0, 0.0, logit) - label * logit + _log1p(odds)
                store(work, t, ridge + row_weight * odds * likelier * likelier)
                store(work, ROW_BLOCK + t, row_weight * (label - chance) - pull)
                store(work, 2 * ROW_BLOCK + t, 2.0 * row_weight * loss + pull * logit)
            at = 0
            for i in range(size):
                for t in range(0, ROW_BLOCK, _WIDE):
                    weighted = load_four_times(work, t) * load_four_times(
                        columns, i * ROW_BLOCK + t
                    )
                    store(work, 3 * ROW_BLOCK + t, weighted)
                _add_product(work, 1, columns, i, sums, at)
                for j in range(i + 1):
                    _add_product(work, 3, columns, j, sums, at + 1 + j)
                at += i + 2
            _add_product(work, 2, work, 4, sums, at)
        at = 0
        for i in range(size + 1):
            for j in range(-1, i + 1 if i < size else 0):
                total, row = 0.0, i if i < size else -1
                for lane in range(LANES):
                    total += sums[at * LANES + lane]
                products[a, row, j] = products[a, j, row] = total
                at += 1


def newton_equations(design: Design, labels: Labels, beta: Tensor, ridge: Tensor) -> Tensor:
    """Expand logistic deviances, as `contract.BackEnd` describes."""
    agents, terms = beta.shape
    arguments = (arrays(*design), arrays(*labels), *arrays(beta, ridge))
    products = np.zeros((agents, terms + 1, terms + 1))

    def work(thread: int, threads: int) -> None:
        # Rows of the block's curvature, slope, deviance, one weighted column, and ones.
        rows = zeros(5, ROW_BLOCK)
        rows[-1] = 1
        scratch = zeros(terms, ROW_BLOCK), rows, zeros((terms + 2) ** 2 * LANES)
        _newton(thread, threads, *arguments, scratch, products)

    shared(work, agents, agents * labels.target.shape[1] * (terms + 4) ** 2 // 2)
    return torch.from_numpy(products)
