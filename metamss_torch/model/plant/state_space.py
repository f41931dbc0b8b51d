"""A model or an ensemble as a state that is moved on by one sample. Noise is zero."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...records.categories import codes_of
from ...terms import Equation
from ...terms.factor import signal_text, value_of
from ..core.consensus import shares_of
from ..core.definition import Definition
from ..core.slopes import values_and_slopes
from ..running.gaps import Tail
from ..running.hidden import tails_of_members

MAX_STATES = 5000
_SHARED = -1


class Slot(NamedTuple):
    """One number of the state: a signal's past value or, at lag 0, an output's baseline."""

    member: int  # `_SHARED` for an input or a baseline
    name: str
    lag: int


def _equations(member: Definition) -> dict[str, Equation]:
    outputs = zip(member.outputs, member.equations, strict=True)
    return {y: e.without(member.noise) for y, e in outputs} | {
        state.name: state.equation for state in member.states
    }


def held_slopes(model: Definition, point: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """A single model's `values_and_slopes`, which are zero for a signal that a limit holds.

    The ``inputs`` are as given, before any limit.
    """
    values, slopes = values_and_slopes(model, point)
    slopes[:, values != values.clip(*model.limits.of([*_equations(model)]).T)] = 0
    held = inputs != inputs.clip(*model.limits.of(model.inputs).T)
    slopes[..., len(model.outputs) + np.flatnonzero(held)] = 0
    return slopes


@dataclass(frozen=True, eq=False)
class StateSpace:
    """A model's state-space form: each signal back to its longest lag, then any baselines."""

    model: Definition

    @property
    def members(self) -> tuple[Definition, ...]:
        """The ensemble's members, or a single model as its own only member."""
        return self.model.members or (self.model,)

    @cached_property
    def slots(self) -> dict[Slot, int]:
        """The index in the state vector of each past value and baseline."""
        depths: dict[tuple[int, str], int] = {}
        for i, member in enumerate(self.members):
            terms = (term for equation in _equations(member).values() for term in equation.terms)
            for name, lag in (variable for term in terms for variable in term.variables):
                key = _SHARED if name in member.inputs else i, name
                depths[key] = max(lag, depths.get(key, 0))
        if (size := sum(depths.values())) > MAX_STATES:
            raise ValueError(f"The state would have {size:,} numbers; the limit is {MAX_STATES:,}.")
        keys = sorted(depths, key=lambda k: (k[0] < 0, k[0], self.members[k[0]].names.index(k[1])))
        slots = [Slot(*key, lag) for key in keys for lag in range(1, depths[key] + 1)]
        slots += [Slot(_SHARED, name, 0) for name in self.model.outputs if self.model.baseline]
        return {slot: place for place, slot in enumerate(slots)}

    @property
    def labels(self) -> list[str]:
        """A name for each number of the state."""
        return [
            (signal_text(name, lag) if lag else f"baseline of {name}")
            + f" of model {member + 1}" * (member >= 0 and len(self.members) > 1)
            for member, name, lag in self.slots
        ]

    def state_after(self, tail: Tail) -> np.ndarray:
        """The state at the end of a record, shape (states,)."""
        pasts, state = tails_of_members(self.model, tail), []
        for i, name, lag in self.slots:
            member = self.members[i]
            place = member.names.index(name)
            value = pasts[i][place, -lag] if lag or tail.level is None else tail.level[place]
            floored = lag and name in member.outputs
            state.append(max(value, member.floors[place]) if floored else value)
        return np.array(state, np.float64)

    def step(
        self, state: Any, columns: Any, maths: Any, combined: Callable[[list[Any], int], Any]
    ) -> tuple[list[Any], list[Any]]:
        """The next state and the outputs, as lists of numbers or of symbols.

        A categorical column holds its label's code. ``maths`` has NumPy's functions, and
        ``combined`` gives the consensus of the members' values of an output.
        """
        model, now = self.model, dict[tuple[int, str], Any]()
        for place, (column, names) in enumerate(model.columns.items()):
            codes = codes_of(model.categories.get(column, ()))
            values = [1.0 * (columns[place] == code) for code in codes] or [columns[place]]
            now.update({(_SHARED, name): value for name, value in zip(names, values, strict=True)})

        def held(i: int, name: str, value: Any) -> Any:
            low, high = self.members[i].limits.of([name])[0].tolist()
            value = maths.maximum(value, low) if low > -np.inf else value
            return maths.minimum(value, high) if high < np.inf else value

        def past(i: int, name: str, lag: int) -> Any:
            return state[self.slots[Slot(i, name, lag)]] if lag else now[i, name]

        @functools.cache
        def read(i: int, name: str, lag: int) -> Any:
            return (
                held(i, name, past(_SHARED, name, lag))
                if name in model.inputs
                else past(i, name, lag)
            )

        for i, member in enumerate(self.members):
            for name, equation in _equations(member).items():
                total = 0.0
                for term, product in equation.as_dict().items():
                    for factor in term.factors:
                        product *= value_of(factor, functools.partial(read, i, factor[0]), maths)
                    total += product
                now[i, name] = held(i, name, total)
        outputs = []
        for o, name in enumerate(model.outputs):
            each = [now[i, name] for i in range(len(self.members))]
            level = state[self.slots[Slot(_SHARED, name, 0)]] if model.baseline else 0.0
            outputs.append((combined(each, o) if len(each) > 1 else each[0]) + level)
        moved = [past(*s[:2], s.lag - 1) if s.lag else state[i] for s, i in self.slots.items()]
        return moved, outputs

    def linearised(
        self, points: Sequence[np.ndarray], inputs: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """A, B, C and D for small changes about each member's signals, without the baselines.

        The ``inputs`` are as given, before any limit. A member whose point has a NaN has no part.
        """
        model, size = self.model, sum(slot.lag > 0 for slot in self.slots)
        units = np.eye(size + len(inputs))
        now = {(_SHARED, name): units[size + j] for j, name in enumerate(model.inputs)}
        for i, (member, point) in enumerate(zip(self.members, points, strict=True)):
            names = list(_equations(member))
            now.update({(i, name): np.zeros(len(units)) for name in names})
            if np.isnan(point).any():
                continue
            slopes = held_slopes(member, point, inputs)
            for lag, row, signal in np.argwhere(slopes).tolist():
                key = _SHARED if (name := member.names[signal]) in model.inputs else i, name
                read = units[self.slots[Slot(*key, lag)]] if lag else now[key]
                now[i, names[row]] += slopes[lag, row, signal] * read
        moved = [
            now[i, name] if lag == 1 else units[self.slots[Slot(i, name, lag - 1)]]
            for i, name, lag in list(self.slots)[:size]
        ]
        outputs = []
        for o, name in enumerate(model.outputs):
            weights = None if model.weights is None else model.weights[:, o]
            shares = shares_of([point[o] for point in points], weights, np)
            outputs.append(sum(share * now[i, name] for i, share in enumerate(shares)))
        rows = np.array([*moved, *outputs]).reshape(-1, len(units))
        return rows[:size, :size], rows[:size, size:], rows[size:, :size], rows[size:, size:]

    def poles(self, A: np.ndarray) -> np.ndarray:
        """The eigenvalues of ``A``, largest first, without those of pure delays."""
        kept = [place for slot, place in self.slots.items() if slot.member != _SHARED]
        values = np.linalg.eigvals(A[np.ix_(kept, kept)])
        values = values[np.lexsort((-values.imag, -np.abs(values).round(12)))]
        return values[values != 0]
