"""Inner products: a kernel forms the terms, and cuBLAS multiplies them."""

import triton
import triton.language as tl
from torch import Tensor

from ...devices.memory import block_budget
from ..contract import Regressors
from .launch import compiled_once, launch

TILE = {"TERMS": 8, "ROWS": 256, "num_warps": 4}


@compiled_once
def terms_kernel(
    signals: tl.tensor,
    signal: tl.tensor,
    lag: tl.tensor,
    places: tl.tensor,
    result: tl.tensor,
    terms: tl.tensor,
    degree: tl.tensor,
    n_rows: tl.tensor,
    samples: tl.tensor,
    TERMS: tl.constexpr,
    ROWS: tl.constexpr,
) -> None:
    term = tl.program_id(0).to(tl.int64) * TERMS + tl.arange(0, TERMS)[:, None]
    for first in range(0, n_rows, ROWS):
        row = first + tl.arange(0, ROWS)[None, :]
        sample = tl.load(places + row, row < n_rows, 0)
        product = tl.full((TERMS, ROWS), 1.0, tl.float64)
        for place in range(degree):
            source = tl.load(signal + term * degree + place, term < terms, -1)
            at = source * samples - tl.load(lag + term * degree + place, term < terms, 0)
            product *= tl.load(signals + at + sample, (source >= 0) & (row < n_rows), 1.0)
        tl.store(result + term * n_rows + row, product, (term < terms) & (row < n_rows))


def inner_products(regressors: Regressors, count: int) -> Tensor:
    """Multiply terms and add up, as `contract.BackEnd` describes."""
    signals, signal, lag, rows, weights = regressors
    # So few rows at a time that the terms, and a weighted copy, fit the budget.
    size = max(block_budget(signals.device) // (2 * len(lag)), 1)
    total, programs = signals.new_zeros(len(lag), count), triton.cdiv(len(lag), TILE["TERMS"])
    for first in range(0, len(rows), size):
        some = rows[first : first + size]
        formed, sizes = signals.new_empty(len(lag), len(some)), (*lag.shape, len(some))
        arguments = signals, signal, lag, some, formed, *sizes, signals.shape[1]
        launch(terms_kernel, programs, *arguments, **TILE)
        right = formed[-count:] * (1 if weights is None else weights[first : first + size])
        total.addmm_(formed, right.T)
    return total
