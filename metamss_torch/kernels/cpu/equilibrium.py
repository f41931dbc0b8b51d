"""Where equations come to rest under constant inputs, and their gains and slowest pole there.

An agent is the tuple ``(coef, signal, lag, functions, limits)``: its parts of a
`contract.Population`. ``level`` holds every signal's value, the outputs first.
"""

import numpy as np

from .functions import applied
from .lanes import allocating_kernel, allocating_part, part

_STEPS = 60  # of Newton's method
_ASTRAY = 1e9  # scales from the first guess, past which there is no rest to find


@part
def solve_in_place(table: np.ndarray) -> float:
    """Solve the square system on the left for every later column; returns its determinant."""
    size, width = table.shape
    determinant = 1.0
    for i in range(size):
        best = i
        for row in range(i + 1, size):
            if abs(table[row, i]) > abs(table[best, i]):
                best = row
        pivot = table[best, i] if table[best, i] != 0 else 1e-300
        determinant *= pivot if best == i else -pivot
        for c in range(i, width):
            top = table[best, c] / pivot
            table[best, c], table[i, c] = table[i, c], top
        for row in range(size):
            share = table[row, i]
            for c in range(i, width if row != i and share != 0 else i):
                table[row, c] -= share * table[i, c]
    return determinant


@part
def _linearise(agent: tuple, level: np.ndarray, table: np.ndarray, feedback: np.ndarray) -> None:
    """Fill ``table`` with I minus the slopes by outputs, the other slopes, and the imbalance.

    ``feedback``, shape (outputs, outputs, lags + 1), gets the polynomials of the outputs' lags.
    """
    coef, signal, lag, functions, limits = agent
    outputs, terms, degree = signal.shape
    table[:], feedback[:] = 0.0, 0.0
    for o in range(outputs):
        total = 0.0
        for t in range(terms):
            # The last turn takes no slope, and gives the term itself.
            for by in range(degree + 1 if coef[o, t] != 0 else 0):
                if by < degree and signal[o, t, by] < 0:
                    continue
                product = coef[o, t]
                for d in range(degree):
                    value, slope = level[signal[o, t, d]] if signal[o, t, d] >= 0 else 1.0, 1.0
                    if functions.size and functions[o, t, d, 0]:
                        value, slope = applied(functions[o, t, d], value, value)
                    product *= slope if d == by else value
                if by == degree:
                    total += product
                    continue
                source, difference = signal[o, t, by], functions.size and functions[o, t, by, 3]
                if not difference:
                    table[o, source] += product if source >= outputs else -product
                if source < outputs:
                    feedback[o, source, lag[o, t, by]] -= product
                    if difference:
                        feedback[o, source, lag[o, t, by] + 1] += product
        if total < limits[o, 0] or total > limits[o, 1]:
            total, table[o], feedback[o] = min(max(total, limits[o, 0]), limits[o, 1]), 0.0, 0.0
        table[o, -1] = total - level[o]
        table[o, o] += 1
        feedback[o, o, 0] = 1


@allocating_part
def settle(
    agent: tuple, level: np.ndarray, scale: np.ndarray, table: np.ndarray, feedback: np.ndarray
) -> float:
    """Move the outputs in ``level`` to a rest. ``table`` then holds the gains from the others.

    Steps go the way that the outputs would drift, so they lead away from an unstable rest. Returns
    the determinant of one less the feedback, or NaN if no rest was found.
    """
    outputs, reach, last, travelled = len(scale), 1.0, np.inf, 0.0
    before = np.zeros(outputs)
    for _ in range(_STEPS):
        _linearise(agent, level, table, feedback)
        determinant, size, turn = solve_in_place(table), 0.0, 0.0
        sign = 1.0 if determinant > 0 else -1.0
        for o in range(outputs):
            size += abs(table[o, -1]) / scale[o]
            turn += sign * table[o, -1] * before[o] / scale[o] ** 2
        if size < 1e-13 or (last < 1e-7 and size < 1e-7):
            return determinant
        if size != size:  # a function's domain was left
            last = reach = last / 2
            for o in range(outputs):
                before[o] /= 2
                level[o] -= before[o]
            continue
        reach = last / 2 if turn < 0 and size > last / 2 else 2 * reach
        last = min(size, reach)
        travelled += last
        if travelled > _ASTRAY:
            break
        for o in range(outputs):
            before[o] = sign * table[o, -1] * (last / size)
            level[o] += before[o]
    return np.nan


@allocating_part
def _characteristic(feedback: np.ndarray) -> np.ndarray:
    """The determinant of a matrix of polynomials that is the identity at lag 0."""
    outputs, lags = len(feedback), feedback.shape[2]
    length = outputs * (lags - 1) + 1
    series, result = np.zeros((outputs, outputs, length)), np.zeros(length)
    for i in range(outputs):
        for j in range(outputs):
            for k in range(lags):
                series[i, j, k] = feedback[i, j, k]
    result[0] = 1
    for i in range(outputs):  # Gauss's elimination, in power series
        for k in range(length - 1, 0, -1):
            for m in range(1, k + 1 if i else 1):
                result[k] += series[i, i, m] * result[k - m]
            result[k] += 0.0 if i else series[0, 0, k]
        for row in range(i + 1, outputs):
            for k in range(length):
                for m in range(1, k + 1):
                    series[row, i, k] -= series[i, i, m] * series[row, i, k - m]
                for c in range(i + 1, outputs):
                    for m in range(k + 1):
                        series[row, c, k] -= series[row, i, m] * series[i, c, k - m]
    return result


@part
def _within(polynomial: np.ndarray, radius: float, work: np.ndarray) -> bool:
    """Whether all roots lie within a radius, by Schur and Cohn's recursion."""
    order, power = 0, 1.0
    for k in range(len(polynomial)):
        work[k], power = polynomial[k] * power if polynomial[k] else 0.0, power / radius
        order = k if polynomial[k] else order
    for n in range(order, 0, -1):
        reflection = work[n]
        if not abs(reflection) < 1:
            return False
        for k in range(1, n // 2 + 1 if reflection else 1):
            low, high, left = work[k], work[n - k], 1 - reflection * reflection
            work[k], work[n - k] = (
                (low - reflection * high) / left,
                (high - reflection * low) / left,
            )
    return True


@allocating_part
def _root_radius(polynomial: np.ndarray, least: float) -> float:
    work, low, high = np.empty(len(polynomial)), least, 1.0
    if _within(polynomial, least, work):
        return least
    for k in range(len(polynomial)):
        high += abs(polynomial[k])
    for _ in range(48):
        middle = (low + high) / 2
        low, high = (low, middle) if _within(polynomial, middle, work) else (middle, high)
    return high


@allocating_part
def pole_radius(feedback: np.ndarray, least: float) -> float:
    """The size of the largest pole, or ``least`` if that is more. It uses up the ``feedback``.

    An output that is in no loop with others is taken alone, as many slow poles in one polynomial
    are lost in rounding.
    """
    outputs = left = len(feedback)
    alone = np.zeros(outputs)
    for turn in range(outputs * outputs):
        o, reads, is_read = turn % outputs, False, False
        for other in range(0 if alone[o] else outputs):
            for k in range(feedback.shape[2] if other != o else 0):
                reads |= feedback[o, other, k] != 0
                is_read |= feedback[other, o, k] != 0
        if not (alone[o] or (reads and is_read)):
            least, alone[o], left = _root_radius(feedback[o, o], least), 1, left - 1
            feedback[o], feedback[:, o], feedback[o, o, 0] = 0.0, 0.0, 1.0
    return _root_radius(_characteristic(feedback), least) if left else least


@allocating_part
def rest_from(
    agent: tuple,
    guess: np.ndarray,
    scale: np.ndarray,
    level: np.ndarray,
    table: np.ndarray,
    feedback: np.ndarray,
) -> tuple[bool, float]:
    """Seek a rest from ``guess``; return whether one was found, and `settle`'s determinant.

    Without a rest, the slopes are those at the guess.
    """
    for i in range(len(guess)):
        level[i] = guess[i]
    determinant = settle(agent, level, scale, table, feedback)
    if determinant == determinant:
        return True, determinant
    for i in range(len(guess)):
        level[i] = guess[i]
    _linearise(agent, level, table, feedback)
    return False, solve_in_place(table)


@allocating_kernel
def rests(agents: tuple, points: np.ndarray, scale: np.ndarray, depth: int) -> np.ndarray:
    """Each agent's rest from each of the ``points``, shape (agents, points, outputs, signals + 1).

    ``points`` has shape (points, signals).
    An output's row has its value at rest first, or NaN. Its gain from each other signal is in that
    signal's place, and the largest pole's size comes last.
    """
    coef, signal, lag, functions, limits = agents
    outputs, signals = len(scale), points.shape[1]
    result = np.zeros((len(coef), len(points), outputs, signals + 1))
    level, feedback = np.empty(signals), np.empty((outputs, outputs, depth + 1))
    for a in range(len(coef)):
        agent = coef[a], signal[a], lag[a], functions[a], limits[a]
        for p in range(len(points)):
            found = rest_from(agent, points[p], scale, level, result[a, p], feedback)[0]
            radius = pole_radius(feedback, 1e-3)
            for o in range(outputs):
                result[a, p, o, 0], result[a, p, o, -1] = level[o] if found else np.nan, radius
    return result
