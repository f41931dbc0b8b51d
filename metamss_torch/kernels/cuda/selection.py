"""Least squares and backward elimination with one program for each agent, and forward selection.

An agent's matrix stays in registers. Only forward selection reads back what it has stored, and a
barrier stands between the two.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ...devices.memory import in_batches
from .. import contract
from ..contract import Gram, LeastSquaresFit
from .launch import compiled_once, launch

_FLOOR, _DEPENDENT = tl.constexpr(contract.FLOOR), tl.constexpr(contract.DEPENDENT)
_RIDGE, _UNPAID_STEPS = tl.constexpr(contract.RIDGE), tl.constexpr(contract.UNPAID_STEPS)


@triton.jit
def _only(values: tl.tensor, where: tl.tensor) -> tl.tensor:
    """The one marked item of a vector, or row of a matrix."""
    return tl.sum(tl.where(where, values, 0.0), axis=0)


@compiled_once
def solve_kernel(
    matrix: tl.tensor,
    rhs: tl.tensor,
    structures: tl.tensor,
    searches: tl.tensor,
    kept: tl.tensor,
    beta: tl.tensor,
    inverse: tl.tensor,
    sse: tl.tensor,
    n: tl.tensor,
    width: tl.tensor,
    WIDTH: tl.constexpr,
) -> None:
    agent, place = tl.program_id(0).to(tl.int64), tl.arange(0, WIDTH)
    real, entry, diagonal = place < width, agent * width + place, place[:, None] == place[None, :]
    terms = tl.load(structures + entry, real, n)
    rows = tl.load(searches + agent) * (n + 1) + terms
    state = tl.load(matrix + rows[:, None] * (n + 1) + terms[None, :])
    state = tl.where(diagonal, tl.full((), 1 + _RIDGE, tl.float64), state)
    coef, error = tl.load(rhs + rows), tl.full((), 1.0, tl.float64)
    for turn in range(width):  # the sweep operator
        here = place == turn
        row = _only(state, here[:, None])
        sound = _only(row, here) > _DEPENDENT
        scale = tl.where(sound, 1 / _only(row, here), 1.0)
        row, dot = tl.where(sound, row, 0.0), tl.where(sound, _only(coef, here), 0.0)
        swept = tl.where(here, -scale, row * scale)
        state -= swept[:, None] * row[None, :]
        state = tl.where(
            here[:, None], swept[None, :], tl.where(here[None, :], swept[:, None], state)
        )
        coef, error = tl.where(here, dot * scale, coef - dot * swept), error - dot * dot * scale
        terms = tl.where(here, tl.where(sound, terms, n), terms)
    tl.store(kept + entry, terms, real)
    tl.store(beta + entry, coef, real)
    # If Triton sees that these places are consecutive, it lays the store out unlike the gather. The
    # whole matrix then passes through shared memory, of which most cards have too little.
    opaque, inside = place % width, real[:, None] & real[None, :]
    tl.store(inverse + (agent * width + opaque[:, None]) * width + opaque[None, :], -state, inside)
    tl.store(sse + agent, error)


@compiled_once
def eliminate_kernel(
    structures: tl.tensor,
    beta: tl.tensor,
    inverse: tl.tensor,
    sse: tl.tensor,
    searches: tl.tensor,
    critical: tl.tensor,
    cap: tl.tensor,
    all_rows: tl.tensor,
    kept: tl.tensor,
    n: tl.tensor,
    width: tl.tensor,
    WIDTH: tl.constexpr,
) -> None:
    agent, place = tl.program_id(0).to(tl.int64), tl.arange(0, WIDTH)
    real, entry = place < width, agent * width + place
    terms, coef = tl.load(structures + entry, real, n), tl.load(beta + entry, real, 0.0)
    inside = real[:, None] & real[None, :]
    state = tl.load(inverse + entry[:, None] * width + place[None, :], inside, 0.0)
    variance = tl.load(inverse + entry * width + place, real, 1.0)
    search, error, most = tl.load(searches + agent), tl.load(sse + agent), tl.load(cap + agent)
    needed, rows = tl.load(critical + search * (n + 1) + terms), tl.load(all_rows + search)
    size, going = tl.sum((terms < n).to(tl.int64), axis=0), width > 0
    for _ in range(width):  # a `while` over this matrix crashes the compiler of Triton 3.1
        if going:
            losses = coef * coef / variance
            strength = tl.where((needed > 0) & (terms < n), losses / needed, float("inf"))
            weakest, here = tl.min(strength, axis=0), place == tl.argmin(strength, axis=0)
            loss = _only(losses, here)
            # A fit that stays exact without a term does not need it.
            weak = (weakest < error / (rows - size)) | (loss + error < _FLOOR)
            going = tl.where(rows > 0, weak, weakest < 1) | (size > most)
            going &= weakest < float("inf")
            if going:
                row = _only(state, here[:, None])
                swept = row / _only(row, here)
                state, variance = state - swept[:, None] * row[None, :], variance - swept * row
                coef, error = coef - _only(coef, here) * swept, error + loss
                terms, size = tl.where(here, n, terms), size - 1
    tl.store(kept + entry, terms, real)


@compiled_once
def forward_kernel(
    matrix: tl.tensor,
    rhs: tl.tensor,
    all_rows: tl.tensor,
    turns: tl.tensor,
    searches: tl.tensor,
    cost: tl.tensor,
    all_steps: tl.tensor,
    basis: tl.tensor,
    order: tl.tensor,
    n: tl.tensor,
    most: tl.tensor,
    WIDTH: tl.constexpr,
) -> None:
    path, place = tl.program_id(0).to(tl.int64), tl.arange(0, WIDTH)
    search, real = tl.load(searches + path), place < n
    rows, steps = tl.load(all_rows + search), tl.minimum(tl.load(all_steps + path), most)
    matrix, rhs = matrix + search * (n + 1) * (n + 1), rhs + search * (n + 1)
    cost, basis, order = cost + path * (n + 1), basis + path * most * n, order + path * most
    turn = tl.load(turns + path * (n + 1) + place, real, 0.0)
    room, aligned = tl.load(matrix + place * (n + 2), real, 0.0), tl.load(rhs + place, real, 0.0)
    price, sse = tl.load(cost + place, real, 0.0), tl.full((), 1.0, tl.float64)
    step, unpaid, going = tl.full((), 0, tl.int32), tl.full((), 0, tl.int32), steps > 0
    while going:
        gain = aligned * aligned / room
        left = tl.maximum(sse - gain, _FLOOR) / tl.maximum(sse, _FLOOR)
        gain = tl.where(rows > 0, (step - rows) * tl.log(left), gain) - price
        gain = tl.where(turn > 0, turn, gain)
        gain = tl.where(room > _DEPENDENT, gain, -float("inf"))
        best, pick = tl.max(gain, axis=0), tl.argmax(gain, axis=0)
        unpaid = tl.where(best < 0, unpaid + 1, 0)
        going = (best > -float("inf")) & (unpaid <= _UNPAID_STEPS)
        if going:
            row = tl.load(matrix + pick * (n + 1) + place, real, 0.0)
            for before in range(step):
                earlier = basis + before * n
                row -= tl.load(earlier + pick) * tl.load(earlier + place, real, 0.0)
            scale = 1 / tl.sqrt(_only(room, place == pick))
            row, along = row * scale, _only(aligned, place == pick) * scale
            room, aligned = tl.where(place == pick, 0.0, room - row * row), aligned - along * row
            sse -= along * along
            tl.store(basis + step * n + place, row, real)
            tl.store(order + step, pick)
        step += 1
        going &= step < steps
        tl.debug_barrier()


def square(width: int) -> dict[str, int]:
    side = max(32, triton.next_power_of_2(width))
    return {"WIDTH": side, "num_warps": min(side * side // 512, 8)}


def line(width: int) -> dict[str, int]:
    return {"WIDTH": max(2048, triton.next_power_of_2(width)), "num_warps": 8}


def solve(gram: Gram, structures: Tensor, search: Tensor, invert: bool = True) -> LeastSquaresFit:
    """Fit structures, as `contract.BackEnd` describes."""
    (agents, width), new = structures.shape, gram.rhs.new_empty
    kept = structures.new_empty(agents, width)
    fit = LeastSquaresFit(kept, new(agents, width), new(agents, width, width), new(agents))
    arguments = *gram[:2], structures, search, *fit, gram.n_candidates, width
    launch(solve_kernel, agents, *arguments, **square(width))
    return fit


def eliminate(
    fit: LeastSquaresFit, search: Tensor, critical: Tensor, cap: Tensor, rows: Tensor
) -> Tensor:
    """Prune fits, as `contract.BackEnd` describes."""
    agents, width = fit.beta.shape
    kept = fit.structures.new_empty(agents, width)
    arguments = *fit, search, critical, cap, rows, kept, critical.shape[1] - 1, width
    launch(eliminate_kernel, agents, *arguments, **square(width))
    return kept


def prune(gram: Gram, structures: Tensor, search: Tensor, critical: Tensor, cap: Tensor) -> Tensor:
    """Fit and prune structures, as `contract.BackEnd` describes."""

    def work(structures: Tensor, search: Tensor, cap: Tensor) -> Tensor:
        return eliminate(solve(gram, structures, search), search, critical, cap, gram.rows)

    return in_batches(work, 2 * structures.shape[1] ** 2, structures, search, cap)


def forward_order(
    gram: Gram, forced: Tensor, search: Tensor, cost: Tensor, steps: Tensor, most: int
) -> Tensor:
    """Select greedily, as `contract.BackEnd` describes."""
    n, paths = gram.n_candidates, len(search)
    order, basis = search.new_full((paths, most), n), cost.new_empty(paths, most, n)
    # A forced term's gain is above any other's, and falls with its place.
    gains = 1e100 * torch.arange(forced.shape[1], 0, -1, device=cost.device, dtype=cost.dtype)
    turns = cost.new_zeros(cost.shape).scatter_(1, forced, gains.expand(paths, -1))
    arguments = *gram[:2], gram.rows, turns, search, cost, steps, basis, order, n, most
    launch(forward_kernel, paths, *arguments, **line(n))
    return order
