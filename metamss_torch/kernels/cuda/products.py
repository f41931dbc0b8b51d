"""Inner products: one kernel forms every job's terms, and a batched product does the rest."""

from collections.abc import Iterator

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from ...devices.memory import block_budget
from ..contract import Regressors
from .jobs import Job, in_launches, packed, program_job, three_arrays, three_sizes
from .launch import compiled_once, launch

TILE = {"TERMS": 8, "ROWS": 256, "num_warps": 4}
_FREE = 2**29  # multiplications on padding that take less time than another launch


@compiled_once
def terms_kernel(
    reals: tl.tensor,
    wholes: tl.tensor,
    formed: tl.tensor,
    length: tl.tensor,
    TERMS: tl.constexpr,
    ROWS: tl.constexpr,
) -> None:
    job, program = program_job(wholes)
    signals = reals + tl.load(job)
    signal, lag, rows = three_arrays(wholes, job + 1)
    terms, degree, n_rows = three_sizes(job + 4)
    samples, result = tl.load(job + 7), formed + tl.load(job + 8)
    term = program * TERMS + tl.arange(0, TERMS)[:, None]
    for first in range(0, n_rows, ROWS):
        row = first + tl.arange(0, ROWS)[None, :]
        sample = tl.load(rows + row, row < n_rows, 0)
        product = tl.full((TERMS, ROWS), 1.0, tl.float64)
        for place in range(degree):
            source = tl.load(signal + term * degree + place, term < terms, -1)
            at = source * samples - tl.load(lag + term * degree + place, term < terms, 0)
            product *= tl.load(signals + at + sample, (source >= 0) & (row < n_rows), 1.0)
        tl.store(result + term * length + row, product, (term < terms) & (row < n_rows))


def _shapes(jobs: list[Job]) -> np.ndarray:
    """Each job's terms, rows and count, shape (jobs, 3)."""
    return np.array([(len(block.lag), len(block.rows), count) for _, (block, count) in jobs])


def _by_rows(regressors: Regressors, budget: int) -> Iterator[Regressors]:
    """The terms at so few rows at a time that they, and a weighted copy, fit the budget."""
    size, weights = max(budget // (2 * len(regressors.lag)), 1), regressors.weights
    for first in range(0, max(len(regressors.rows), 1), size):
        some = slice(first, first + size)
        weight = None if weights is None else weights[some]
        yield regressors._replace(rows=regressors.rows[some], weights=weight)


def inner_products(calls: list[tuple[Regressors, int]], device: torch.device) -> list[Tensor]:
    """The inner products of every call's terms, as `contract.BackEnd` describes."""

    def fit(jobs: list[Job]) -> bool:
        shapes = _shapes(jobs)
        terms, rows, count = shapes.max(axis=0).tolist()
        small = len(jobs) * (terms * rows + count * (rows + terms)) <= block_budget(device)
        return small and len(jobs) * terms * rows * count <= 2 * shapes.prod(axis=1).sum() + _FREE

    def work(jobs: list[Job]) -> list[tuple[Tensor, ...]]:
        terms, rows, count = _shapes(jobs).max(axis=0).tolist()
        home, fields = jobs[0].shared[0].signals, []
        formed, weights = home.new_zeros(len(jobs), terms, rows, device=device), None
        for i, (_, (block, _)) in enumerate(jobs):
            # Every job's terms end at the same place, so that the last ones are a slice.
            first = ((i + 1) * terms - len(block.lag)) * rows
            fields.append(
                (*block[:4], *block.lag.shape, len(block.rows), block.signals.shape[1], first)
            )
            if block.weights is not None:
                weights = home.new_ones(len(jobs), 1, rows) if weights is None else weights
                weights[i, 0, : len(block.rows)] = block.weights
        programs = [triton.cdiv(len(block.lag), TILE["TERMS"]) for _, (block, _) in jobs]
        launch(terms_kernel, sum(programs), *packed(fields, programs, device), formed, rows, **TILE)
        right = formed[:, -count:] if weights is None else formed[:, -count:] * weights.to(device)
        products = zip((formed @ right.mT).to(home.device), _shapes(jobs).tolist(), strict=True)
        return [(padded[-terms:, -count:],) for padded, (terms, _, count) in products]

    order = sorted(range(len(calls)), key=lambda i: (calls[i][1], len(calls[i][0].lag)))
    parts = [(i, part) for i in order for part in _by_rows(calls[i][0], block_budget(device))]
    results = in_launches(work, [Job((), (part, calls[i][1])) for i, part in parts], fit)
    totals: dict[int, Tensor] = {}
    for (i, _), (products,) in zip(parts, results, strict=True):
        totals[i] = totals[i] + products if i in totals else products
    return [totals[i] for i in range(len(calls))]
