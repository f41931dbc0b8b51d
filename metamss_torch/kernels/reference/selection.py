"""Forward paths, replacements and stepwise moves, a step for all agents at once."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...devices.memory import in_batches
from ..contract import DEPENDENT, FLOOR, LEAST_GAIN, UNPAID_STEPS, Gram, LocalModels, Moves
from .least_squares import solve


def forward_order(
    gram: Gram, forced: Tensor, search: Tensor, cost: Tensor, steps: Tensor, most: int
) -> Tensor:
    """Select greedily, as `contract.BackEnd` describes."""
    n, path = gram.n_candidates, torch.arange(len(search), device=search.device)
    room, aligned = gram.matrix.diagonal(dim1=1, dim2=2)[search], gram.rhs[search]
    basis, order = room.new_zeros(len(search), most, n + 1), search.new_full((len(search), most), n)
    sse, rows, unpaid = torch.ones_like(room[:, :1]), gram.rows[search, None], 0 * search
    for step in range(most):
        gain = aligned.square() / room
        left = (sse - gain).clamp(min=FLOOR) / sse.clamp(min=FLOOR)
        gain = torch.where(rows > 0, (step - rows) * left.log(), gain) - cost
        best, pick = gain.masked_fill(room <= DEPENDENT, -torch.inf).max(1)
        waiting, place = (room.gather(1, forced) > DEPENDENT).byte().max(1)
        best, pick = best.masked_fill(waiting > 0, 1), pick.where(waiting == 0, forced[path, place])
        unpaid = (unpaid + 1) * (best < 0)
        steps = steps * ((best > -torch.inf) & (unpaid <= UNPAID_STEPS))
        if not (going := step < steps).any():
            break
        scale = room[path, pick].rsqrt().where(going, 0.0)[:, None]
        known = (basis[path, :step, pick][:, None] @ basis[:, :step])[:, 0]
        basis[:, step] = row = (gram.matrix[search, pick] - known) * scale
        along = aligned[path, pick, None] * scale
        room, aligned, sse = room - row.square(), aligned - along * row, sse - along.square()
        order[:, step], room[path, pick] = pick.where(going, n), 0.0
    return order


def replacements(
    gram: Gram, structures: Tensor, search: Tensor, cost: Tensor, most: int
) -> tuple[Tensor, Tensor]:
    """Rank swaps and additions, as `contract.BackEnd` describes."""
    n, factors = gram.n_candidates, (cost / gram.rows[:, None]).exp_()

    def work(given: Tensor, search: Tensor) -> tuple[Tensor, Tensor]:
        # An addition swaps out the padding.
        terms, beta, inverse, sse = solve(gram, pad(given, (0, 1), value=n), search)
        cross = gram.matrix[search[:, None], terms]
        weights, variance = inverse @ cross, inverse.diagonal(dim1=1, dim2=2)[..., None]
        room = gram.matrix.diagonal(dim1=1, dim2=2)[search] - (cross * weights).sum(1)
        aligned, freed = gram.rhs[search, None] - beta[:, None] @ cross, beta[..., None] / variance
        left = room[:, None] + weights.square() / variance
        without = sse[:, None, None] + freed * beta[..., None]
        error = (without - (aligned + weights * freed).square() / left).clamp_(min=FLOOR)
        rank = error * factors[search].scatter(1, terms, torch.inf)[:, None]
        rank = pad(rank.masked_fill_(left <= DEPENDENT, torch.inf), (0, most), value=torch.inf)
        value, picks = rank.topk(most, largest=False)
        counts = (most // (given < n).sum(1, keepdim=True).clamp(min=1)).clamp(min=1)
        counts = pad(counts * (terms[:, :-1] < n), (0, 1), value=most)[..., None]
        wanted = torch.arange(most, device=search.device) < counts
        value = value.where(wanted, torch.inf)
        drop = without.clamp(min=FLOOR).where(terms[..., None] < n, torch.inf)
        return pad(picks.where(value < torch.inf, n), (1, 0), value=n), torch.cat([drop, value], 2)

    return in_batches(work, 8 * (structures.shape[1] + 1) * (n + most), structures, search)


def _toggle(state: Tensor, inside: Tensor, pivot: Tensor) -> None:
    """Sweep one column of each problem, shape (problems,), into its model or out of it."""
    problem = torch.arange(len(state), device=state.device)
    row = state[problem, pivot]
    diagonal = row[problem, pivot, None]
    state.baddbmm_((row / diagonal)[:, :, None], row[:, None], alpha=-1)
    state[problem, pivot] = state[problem, :, pivot] = row / diagonal.abs()
    state[problem, pivot, pivot] = -1 / diagonal[:, 0]
    inside[problem, pivot] ^= pivot < state.shape[1] - 1


def _swept(state: Tensor, inside: Tensor) -> tuple[Tensor, Tensor]:
    """The problems with their ``inside`` columns swept, and which of them have a minimum."""
    rows, columns = inside[..., None], inside[:, None]
    identity = torch.ones_like(state[0, 0]).diag()
    factor, failed = torch.linalg.cholesky_ex(state.where(rows & columns, identity))
    right = torch.where(columns, -identity, state).where(rows, 0.0)
    projection = torch.linalg.solve_triangular(factor, right, upper=False)
    weights = torch.linalg.solve_triangular(factor.mT, projection, upper=True)
    outside = torch.where(columns, weights.mT, state - projection.mT @ projection)
    return torch.where(rows, weights, outside), failed == 0


def _moves(dampings: Tensor, moves: int, *parts: Tensor) -> tuple[Tensor, Tensor]:
    # After the columns come the target, and a blank that stands for none.
    products, coef, inside, price, cap = (p.repeat_interleave(len(dampings), 0) for p in parts)
    energy, shape = products.diagonal(dim1=1, dim2=2), (len(parts[0]), len(dampings))
    present = pad(inside | ((price < torch.inf) & (energy[:, :-1] < torch.inf)), (0, 1), value=True)
    lengths = energy.clamp(min=1e-300).sqrt().where(present, 1.0)
    unit = products / (lengths[:, None] * lengths[..., None])
    state = pad(unit.where(present[:, None] & present[..., None], 0.0), (0, 1, 0, 1))
    state.diagonal(dim1=1, dim2=2).fill_(1)[:, :-2] += dampings.repeat(shape[0])[:, None]
    scale, inside = lengths[:, -1:] / lengths[:, :-1], pad(inside, (0, 2))
    state, going = _swept(state, inside)
    state[:, -2, :-2] = state[:, :-2, -2] = state[:, -2, :-2] + (coef / scale) * inside[:, :-2]
    diagonal, wide = state.diagonal(dim1=1, dim2=2), state.shape[1]
    shares = state[:, -2].square() / (diagonal.abs() + 1e-10)
    shares = shares.where(going[:, None] & ~inside, 0.0)[:: len(dampings), :-2]
    price = pad(pad(price.where(present[:, :-1], torch.inf), (0, 1), value=torch.inf), (0, 1))
    real, found = torch.arange(wide, device=cap.device) < wide - 1, []
    for _ in range(moves):
        freed = state * real * (real / diagonal.abs())[..., None]
        beta, sse = state[..., -2, None] * real[:, None], state[:, -2, -2, None, None]
        room, aligned = diagonal.abs()[:, None] + freed * state, state[:, None, -2] + freed * beta
        error = sse + freed[..., -2, None] * beta - aligned.square() / room
        saving = price.where((inside & (price > 0)) | ~real, -torch.inf)[..., None]
        score = (error / sse).clamp_(min=1e-200).log_() - saving
        score += price.where(~inside, torch.inf)[:, None]
        size = inside.sum(1)[:, None, None] - real.long()[:, None] + real
        allowed = (size > 0) & (size <= cap[:, None, None]) & ~score.isnan()
        least, move = score.where(allowed, torch.inf).flatten(1).min(1)
        going &= least < -LEAST_GAIN
        for column in (move // wide, move % wide):
            _toggle(state, inside, column.where(going, wide - 1))
        found.append((state[:, -2, :-2] * scale).where(inside[:, :-2] & going[:, None], 0.0))
    return torch.stack([coef, *found], 1)[:, 1:].unflatten(0, shape), shares


def stepwise(local: LocalModels, dampings: Tensor, moves: int) -> Moves:
    """Make stepwise moves, as `contract.BackEnd` describes."""
    cost = 12 * len(dampings) * local.products[0].numel()
    return Moves(*in_batches(lambda *parts: _moves(dampings, moves, *parts), cost, *local))
