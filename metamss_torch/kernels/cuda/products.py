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
    n_signals: tl.tensor,
    TERMS: tl.constexpr,
    ROWS: tl.constexpr,
) -> None:
    tiles = tl.cdiv(terms, TERMS)
    search = (tl.program_id(0) // tiles).to(tl.int64)
    term = (tl.program_id(0) % tiles).to(tl.int64) * TERMS + tl.arange(0, TERMS)[:, None]
    real, term = term < terms, search * terms + term
    present = tl.load(signal + term * degree, real, -1) >= -1
    for first in range(0, n_rows, ROWS):
        row = first + tl.arange(0, ROWS)[None, :]
        sample = tl.load(places + search * n_rows + row, row < n_rows, -1)
        product = tl.full((TERMS, ROWS), 1.0, tl.float64)
        for place in range(degree):
            source = tl.load(signal + term * degree + place, real, -1)
            back = tl.load(lag + term * degree + place, real, 0)
            at = (search * n_signals + source) * samples - back
            product *= tl.load(signals + at + sample, (source >= 0) & (sample >= 0), 1.0)
        product = tl.where(present & (sample >= 0), product, 0.0)
        tl.store(result + term * n_rows + row, product, real & (row < n_rows))


def inner_products(regressors: Regressors, count: int) -> Tensor:
    """Multiply terms and add up, as `contract.BackEnd` describes."""
    signals, signal, lag, rows, weights = regressors
    (searches, terms, degree), (_, n_signals, samples) = lag.shape, signals.shape
    # So few rows at a time that the terms, and a weighted copy, fit the budget.
    size = max(block_budget(signals.device) // (2 * searches * terms), 1)
    total = signals.new_zeros(searches, terms, count)
    programs = searches * triton.cdiv(terms, TILE["TERMS"])
    for first in range(0, rows.shape[1], size):
        some = rows[:, first : first + size]
        formed = signals.new_empty(searches, terms, some.shape[1])
        sizes = terms, degree, some.shape[1], samples, n_signals
        launch(terms_kernel, programs, signals, signal, lag, some, formed, *sizes, **TILE)
        scales = 1 if weights is None else weights[:, None, first : first + size]
        total.baddbmm_(formed, (formed[:, -count:] * scales).mT)
    return total
