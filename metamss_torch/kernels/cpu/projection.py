"""The nearest coefficients that meet the constraints, by sequential quadratic programming.

``known`` is the tuple ``(points, scale, gains, ranges, targets, slowest, depth)``:

- ``points``, (points, signals): operating points, with a first guess at the outputs. Each must have
  a rest whose poles are no larger than ``slowest``.
- ``scale``, (outputs,): each output's standard deviation.
- ``gains``, (sides, 2): an output and an input. ``ranges``, (sides, 3): a bound on that gain, 1 if
  it is the lowest or else -1, and the size that the gain is measured by.
- ``targets``, (points, outputs): the weight on each squared distance of the rest from its guess.

Only the constraints that were broken on the way are linearised, by finite differences.
"""

import numpy as np

from .equilibrium import pole_radius, rest_from, solve_in_place
from .lanes import allocating_kernel, allocating_part

TOLERANCE = 1e-7  # of a broken constraint, in its own size
_ROWS = 24  # constraints in one quadratic programme, beside the bounds
_ROUNDS, _PULLED = 24, 6  # the first few also lower the cost, and the others only mend
_ANY = np.int64(-1)
_NUDGE = 1e-5  # changes the fit by this share of the outputs' spread


@allocating_part
def _margins(
    agent: tuple, known: tuple, guess: np.ndarray, wanted: int, work: tuple, out: np.ndarray
) -> float:
    """Fill ``out`` with the margins of the poles and of each gain bound, then the outputs at rest.

    A gain's is times the determinant, which is returned, as that makes it linear in a linear
    model's coefficients. One margin is ``wanted`` exactly, or with `_ANY` all that are broken.
    """
    _, scale, gains, ranges, _, slowest, _ = known
    level, table, feedback = work
    found, determinant = rest_from(agent, guess, scale, level, table, feedback)
    exact = wanted != _ANY
    radius = pole_radius(feedback, 1e-3 if exact else slowest) if wanted < 1 else slowest
    # Bisection is coarser than the tolerance, which thus comes to 1% of the distance from 1.
    out[0] = (slowest - radius) / (1 - slowest) * 1e-5
    if not (found or exact or out[0] < -TOLERANCE):
        out[0] = np.nan
    for g in range(len(gains)):
        room = (table[gains[g, 0], gains[g, 1]] - ranges[g, 0]) * ranges[g, 1] / ranges[g, 2]
        low, high = agent[4][gains[g, 0], 0], agent[4][gains[g, 0], 1]
        near = TOLERANCE * scale[gains[g, 0]]
        held = not low + near < level[gains[g, 0]] < high - near
        out[1 + g] = 0.0 if held and not exact else room * determinant
    for o in range(len(scale)):
        out[1 + len(gains) + o] = level[o]
    return determinant


@allocating_part
def _differentiate(
    agent: tuple, known: tuple, row: tuple, unknowns: tuple, work: tuple, out: np.ndarray
) -> None:
    """Fill ``out``, (columns + 1, margins), with slopes by unit columns, and last the values.

    ``row`` is a point, and the margin that is wanted there.
    """
    (places, units), guess, wanted = unknowns, known[0][row[0]], row[1]
    coef, behind = agent[0].reshape(-1), np.empty(out.shape[1])
    _margins(agent, known, guess, wanted, work, out[-1])
    start = work[0].copy()
    for j in range(len(places)):
        value = coef[places[j]]
        coef[places[j]] = value + _NUDGE * units[j]
        _margins(agent, known, start, wanted, work, out[j])
        coef[places[j]] = value - _NUDGE * units[j]
        _margins(agent, known, start, wanted, work, behind)
        coef[places[j]] = value
        for m in range(len(behind)):
            out[j, m] = (out[j, m] - behind[m]) / (2 * _NUDGE)


@allocating_part
def _multipliers(products: np.ndarray, needed: np.ndarray) -> np.ndarray:
    """The minimum of ``x'Px / 2 - needed'x`` for ``x >= 0``, by Lawson and Hanson's active sets."""
    size = len(needed)
    x, active = np.zeros(size), np.zeros(size)
    for _ in range(3 * size):
        best, most = -1, TOLERANCE**2
        for i in range(size):
            left = needed[i]
            for j in range(size):
                left -= products[i, j] * x[j]
            if left > most and not active[i]:
                best, most = i, left
        if best < 0:
            break
        active[best] = 1
        for _ in range(size):
            table = np.zeros((size, size + 1))
            for i in range(size):
                for j in range(size):
                    table[i, j] = products[i, j] * active[i] * active[j]
                table[i, i] = products[i, i] * (1 + 1e-12) + 1e-300 if active[i] else 1.0
                table[i, size] = needed[i] * active[i]
            solve_in_place(table)
            share, blocked = 1.0, -1
            for i in range(size):
                if table[i, size] < 0 and x[i] < share * (x[i] - table[i, size]):
                    share, blocked = x[i] / (x[i] - table[i, size]), i
            for i in range(size):
                x[i] += share * (table[i, size] - x[i])
            if blocked < 0:
                break
            x[blocked], active[blocked] = 0.0, 0.0
    return x


@allocating_part
def _least_step(curvature: np.ndarray, pull: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The minimum of ``s'Cs / 2 - pull's`` at which each row, slopes and a value, is 0 or more."""
    size, count = len(pull), len(rows)
    table = np.empty((size, size + count + 1))
    for i in range(size):
        for j in range(size):
            table[i, j] = curvature[i, j]
        for r in range(count):
            table[i, size + r] = rows[r, i]
        table[i, -1] = pull[i]
    solve_in_place(table)
    products, needed, step = np.zeros((count, count)), np.empty(count), np.empty(size)
    for r in range(count):
        needed[r] = -rows[r, size]
        for i in range(size):
            needed[r] -= rows[r, i] * table[i, -1]
            for other in range(count):
                products[r, other] += rows[r, i] * table[i, size + other]
    x = _multipliers(products, needed)
    for i in range(size):
        step[i] = table[i, -1]
        for r in range(count):
            step[i] += table[i, size + r] * x[r]
    return step


@allocating_part
def _survey(agent: tuple, known: tuple, work: tuple, rests: np.ndarray, worst: np.ndarray) -> bool:
    """Find the ``worst`` point of each broken constraint, and the stable ``rests``.

    Returns whether every point has a rest, or else poles that could be moved to give it one.
    """
    points, sides = known[0], len(worst)
    out, least = np.empty(sides + rests.shape[1]), np.zeros(sides)
    worst[:] = -1
    for p in range(len(points)):
        determinant = _margins(agent, known, points[p], _ANY, work, out)
        if out[0] != out[0]:
            return False
        stable = out[0] >= -TOLERANCE
        for m in range(sides if stable else 1):
            room = out[m] / determinant if m else out[0]
            if room < min(least[m], -TOLERANCE):
                least[m], worst[m] = room, p
        for o in range(rests.shape[1]):
            rests[p, o] = out[sides + o] if stable else np.nan
    return True


@allocating_part
def _project(
    agent: tuple, known: tuple, fit: tuple, rounds: int, work: tuple, misfit: np.ndarray
) -> bool:
    """Move one agent's coefficients, and fill in its ``misfit``. Returns whether all is met."""
    (places, bounds, metric, weights), coef = fit, agent[0].reshape(-1)
    points, scale, targets, sides = known[0], known[1], known[4], 1 + len(known[2])
    size, outputs, energy = len(places), len(scale), 0.0
    for o in range(outputs):
        energy += weights[o] * scale[o] ** 2
    units, moved = np.empty(size), np.zeros(size)
    for j in range(size):
        units[j] = np.sqrt(energy / metric[j, j]) if metric[j, j] > 0 else 0.0
    rests, worst = np.empty((len(points), outputs)), np.empty(sides, np.int64)
    chosen, count, change = np.empty((_ROWS, 2), np.int64), 0, np.inf
    slopes, pulled = np.empty((size + 1, sides + outputs)), False
    for turn in range(rounds + 1):
        if not _survey(agent, known, work, rests, worst):
            return False
        met, misfit[:] = True, 0.0
        for i in range(len(coef)):
            met &= bounds[i, 0] <= coef[i] <= bounds[i, 1]
        for m in range(sides):
            new = worst[m] >= 0
            met &= not new
            for r in range(min(count, _ROWS)):
                new &= chosen[r, 0] != worst[m] or chosen[r, 1] != m
            if new:
                chosen[count % _ROWS, 0], chosen[count % _ROWS, 1], count = worst[m], m, count + 1
        for p in range(len(points)):
            for o in range(outputs):
                if targets[p, o] and rests[p, o] == rests[p, o]:
                    misfit[o] += targets[p, o] * (rests[p, o] - points[p, o]) ** 2
                    pulled = True
        if turn == rounds or (met and not (pulled and turn < _PULLED and change > 1e-10)):
            return met
        curvature, pull = np.empty((size, size)), np.zeros(size)
        for i in range(size):
            for j in range(size):
                curvature[i, j] = metric[i, j] * units[i] * units[j] / energy if i != j else 1.0
                pull[i] -= curvature[i, j] * moved[j] * (turn < _PULLED)
            curvature[i, i] += 1e-13
        for p in range(len(points)):
            fresh = True
            for o in range(outputs):
                if not (targets[p, o] and rests[p, o] == rests[p, o]):
                    continue
                if fresh:
                    _differentiate(agent, known, (p, sides), (places, units), work, slopes)
                fresh, weight = False, targets[p, o] * weights[o] / energy
                for i in range(size):
                    slope = weight * slopes[i, sides + o]
                    pull[i] += slope * (points[p, o] - rests[p, o]) * (turn < _PULLED)
                    for j in range(size):
                        curvature[i, j] += slope * slopes[j, sides + o]
        rows, used = np.zeros((_ROWS + 2 * size, size + 1)), min(count, _ROWS)
        for r in range(used):
            row = chosen[r, 0], chosen[r, 1]
            _differentiate(agent, known, row, (places, units), work, slopes)
            for j in range(size + 1):
                rows[r, j] = slopes[j, chosen[r, 1]]
        for j in range(size):
            for side in range(2 if units[j] else 0):
                if np.isfinite(bounds[places[j], side]):
                    rows[used, j] = 1 - 2 * side
                    room = (coef[places[j]] - bounds[places[j], side]) / units[j]
                    rows[used, size], used = room * rows[used, j], used + 1
        step, change, before = _least_step(curvature, pull, rows[:used]), 0.0, change
        for j in range(size):
            low, high = bounds[places[j], 0], bounds[places[j], 1]
            value = min(max(coef[places[j]] + step[j] * units[j], low), high)
            coef[places[j]], moved[j] = value, moved[j] + step[j]
            for i in range(size):
                change += step[i] * curvature[i, j] * step[j]
        if not change < 1e12 or (not met and change + before < 1e-28):
            return False
    return False


@allocating_kernel
def project(agents: tuple, known: tuple, fits: tuple, moves: bool) -> np.ndarray:
    """Move each agent's coefficients in place, if it ``moves``; give its misfit, (agents, outputs).

    That is the weighted squared distance from the targets, or infinite if a constraint is broken.
    ``fits`` is ``(free, bounds, metric, weights)``: which coefficients may move and within what
    bounds, what a move of the free ones costs, and what each output's mean square costs beside it.
    """
    coef, signal, lag, functions, limits = agents
    free, bounds, metric, weights = fits
    outputs, signals = len(known[1]), known[0].shape[1]
    feedback = np.empty((outputs, outputs, known[6] + 1))
    work = np.empty(signals), np.empty((outputs, signals + 1)), feedback
    misfit, places = np.zeros((len(coef), outputs)), np.empty(free.shape[1], np.int64)
    for a in range(len(coef)):
        agent, size = (coef[a], signal[a], lag[a], functions[a], limits[a]), 0
        for i in range(free.shape[1]):
            places[size], size = i, size + free[a, i]
        fit = places[:size], bounds[a], metric[a], weights[a]
        if not _project(agent, known, fit, _ROUNDS * moves, work, misfit[a]):
            misfit[a] = np.inf
    return misfit
