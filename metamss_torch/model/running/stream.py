"""A model that is run one sample at a time, in plain Python numbers."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from operator import add, itemgetter
from types import SimpleNamespace
from typing import Any

import numpy as np

from ...alerts import DivergenceWarning, ExtrapolationWarning, warn
from ...records.categories import as_label, unseen_label_error
from ...records.dates import Ticker
from ...terms import Dictionary
from ...terms.functions import FUNCTIONS
from ..core.consensus import consensus_of_numbers
from ..core.definition import Definition
from ..core.window import factor_places
from .gaps import Tail
from .hidden import tails_of_members
from .limits import far_outside

_MATHS = SimpleNamespace(**vars(math), abs=abs, sign=lambda v: (v > 0) - (v < 0))


class _Member:
    """One model's equations, and its window: every signal at each lag, from now backwards."""

    states: Sequence[tuple] = ()  # which an earlier release's pickle lacks

    def __init__(self, model: Definition, past: np.ndarray) -> None:
        equations = *model.equations, *(state.equation for state in model.states)
        names, table = (
            model.names,
            Dictionary.of(model.names, [t for e in equations for t in e.terms]),
        )
        self.width = len(names)
        self.functions = [
            (f.lag * len(names) + names.index(f.name), *f[2:]) for f in table.functions
        ]
        # The final one leads each product, so that even a lone factor comes back as a tuple.
        getters = (itemgetter(-1, *row) for row in factor_places(table).tolist())
        self.equations: list[Any] = [
            ([(c, next(getters)) for c in e.coef.tolist()], *limits, bound)
            for e, limits, bound in zip(
                model.equations,
                model.limits.of(model.outputs).tolist(),
                model.bound.tolist(),
                strict=True,
            )
        ]
        self.ranges = [
            (names.index(n), *pair)
            for n, pair in model.limits.ranges.items()
            if n in model.inputs and model.reads([n])
        ]
        self.states = [
            (names.index(s.name), [(c, next(getters)) for c in s.coef.tolist()], *limits)
            for s in model.states
            for limits in model.limits.of([s.name]).tolist()
        ]
        self.floors, self.noisy = model.floors.tolist(), bool(model.noise)
        lowest, highest = model.limits.of(names).T
        lowest[: len(self.floors)], highest[: len(self.floors)] = self.floors, np.inf
        self.past = past.T[::-1].clip(lowest, highest).ravel().tolist()

    def predicted(self, now: list[float], held: list[int]) -> list[float]:
        """Predict this sample's outputs, and add to ``held`` each signal that meets a limit.

        ``now`` has room for the outputs, and then this sample's inputs.
        """
        now += [0.0] * (self.width - len(now))
        for place, low, high in self.ranges:
            if not low < now[place] < high:
                now[place] = min(max(now[place], low), high)
                held.append(place)
        window, result = now + self.past, list[float]()
        for place, name, scale, shift, difference in self.functions:
            signal = window[place] - window[place + self.width] if difference else window[place]
            try:
                window.append(FUNCTIONS[name].value_and_slope(_MATHS, (signal - shift) * scale)[0])
            except (ArithmeticError, ValueError):
                window.append(math.nan)
        window.append(1.0)
        for place, terms, low, high in self.states:
            now[place] = sum([coef * math.prod(factors(window)) for coef, factors in terms])
            if now[place] <= low or now[place] >= high:
                now[place] = min(max(now[place], low), high)
                held.append(place)
        for terms, low, high, bound in self.equations:
            total = 0.0
            for coef, factors in terms:
                total += coef * math.prod(factors(window))
            if total <= low or total >= high:
                total = min(max(total, low), high)
                held.append(len(result))
            result.append(total if abs(total) <= bound else math.nan)
        return result

    def remember(self, now: list[float], outputs: list[float], measured: Sequence[float]) -> None:
        """Add this sample to the past. Predicted ``outputs`` stand in for those not measured."""
        now[: len(outputs)] = outputs
        for output, value in enumerate(measured):
            if value == value:
                now[output] = max(value, self.floors[output])
                if self.noisy and outputs[output] == outputs[output]:
                    now[output - len(outputs)] = value - outputs[output]
        self.past = (now + self.past)[: len(self.past)]


def _members(model: Definition, tail: Tail) -> list[_Member]:
    return [*map(_Member, model.members or (model,), tails_of_members(model, tail))]


class _Levels:
    """A baseline's levels, which follow the error of a run that is never given a measurement."""

    def __init__(self, model: Definition, tail: Tail) -> None:
        assert model.baseline is not None
        assert tail.level is not None
        self.members, self.gains = _members(model, tail), model.baseline.gains
        self.values, self.counts = tail.level.tolist(), [tail.measurements] * len(self.gains)

    def taken_from(self, measured: Sequence[float], free: list[float]) -> list[float]:
        """Update the levels from the measurements, and return the measurements less the levels."""
        for output, value in enumerate(measured):
            if not math.isnan(surprise := value - free[output] - self.values[output]):
                self.counts[output] += 1
                self.values[output] += max(self.gains[output], 1 / self.counts[output]) * surprise
        return [value - level for value, level in zip(measured, self.values, strict=False)]


class Stream:
    """A model's state between samples. ``model.stream`` makes one."""

    _levels: _Levels | None = None

    def __init__(self, model: Definition, tail: Tail, flat: bool) -> None:
        self._model, self._flat = model, flat and len(model.outputs) == 1
        self._members = _members(model, tail)
        self._levels = _Levels(model, tail) if model.baseline else None
        self._look_up(model)
        self._columns, self._codes = list(model.columns), model.indicators_by_label
        self._before = [0.0] * len(model.outputs)
        last = tail.signals[:, -1] if model.max_lag else model.resting_state
        self._last = last[len(model.outputs) :][: len(model.inputs)].tolist()
        self._driven, self._ticker = model.reads(model.inputs), Ticker(tail.clock)
        self._count, self._told = 0, set[Any]()

    def _look_up(self, model: Definition) -> None:
        """Keep what a step needs of the model's weights and ranges."""
        weights, outputs = model.weights, len(model.outputs)
        self._weights = [None] * outputs if weights is None else weights.T.tolist()
        self._unheld = [(model.inputs.index(n), *pair) for n, pair in model.trusted_ranges.items()]
        self._notable = model.notable_limits.of(model.outputs)
        self._unsigned = model.unsigned_inputs

    def _go_on_with(self, model: Definition, tail: Tail) -> None:
        """Switch to another model's coefficients and limits, keeping the stream's past."""
        for members in (self._members, *([self._levels.members] if self._levels else [])):
            for place, member in enumerate(_members(model, tail)):
                member.past, members[place] = members[place].past, member
        self._model = model
        self._look_up(model)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._look_up(state["_model"])  # which an earlier release's pickle lacks
        self.__dict__.update(state)

    def step(self, x: Any = None, y: Any = None) -> Any:
        """Predict this sample's output from its inputs, and move on.

        Parameters
        ----------
        x : number, sequence of shape (inputs,), or dict by name
            None if the model reads no input. One that is NaN keeps its last value.
        y : number, sequence of shape (outputs,), or dict by name, optional
            This sample's measurement. It does not enter this prediction, but is what later steps
            remember. Where it is None or NaN, they remember the prediction.

        Returns
        -------
        float, or array of shape (outputs,); a classifier's label
        """
        inputs, measured = self._inputs(x), () if y is None else self._measured(y)
        if hasattr(x, "iloc") or hasattr(x, "Index") or hasattr(y, "iloc"):
            self._ticker.check(x, y, self._count)
        for place, low, high in self._unheld:
            if not low <= inputs[place] <= high:
                name = self._model.inputs[place]
                self._warn(name, far_outside([(name, f"step {self._count}")]), ExtrapolationWarning)
        for place in self._unsigned:
            if inputs[place] < 0:
                self._notable, self._unsigned = self._model.limits.of(self._model.outputs), []
        held, levels = list[int](), None
        if self._levels:
            levels, free = self._levels.values[:], self._moved(self._levels.members, inputs, (), [])
            measured = self._levels.taken_from(measured, free)
        result = self._moved(self._members, inputs, measured, held)
        self._last, self._count = inputs, self._count + 1
        if held or math.isnan(sum(result)):
            self._report(held, result)
        return self._returned([*map(add, result, levels)] if levels else result)

    def _moved(
        self,
        members: list[_Member],
        inputs: list[float],
        measured: Sequence[float],
        held: list[int],
    ) -> list[float]:
        """Move the members on by a sample, and give the consensus of their predictions."""
        each = []
        for member in members:
            now = self._before + inputs
            each.append(member.predicted(now, held))
            member.remember(now, self._fed_back(each[-1]), measured)
        if len(each) == 1:
            return each[0]
        return [*map(consensus_of_numbers, zip(*each, strict=True), self._weights)]

    def _inputs(self, x: Any) -> list[float]:
        if x is None and not self._driven:
            return self._last
        given = _listed(x, self._columns, "x", self._model.inferred)
        if self._codes:
            given = [
                v
                for n, entry in zip(self._columns, given, strict=True)
                for v in self._encoded(n, entry)
            ]
        values = _numbers(given, "x")
        if math.isnan(sum(values)):
            self._warn(
                "gap", f"x has a NaN at step {self._count}. Such inputs keep their last value."
            )
            return [
                value if value == value else last
                for value, last in zip(values, self._last, strict=True)
            ]
        return values

    def _encoded(self, column: str, value: Any) -> Sequence[Any]:
        if (codes := self._codes.get(column)) is None:
            return [value]
        if (label := as_label(value)) is None:
            return [None] * len(codes)
        if label not in codes:
            raise unseen_label_error(label, list(codes), f"Input {column!r}")
        return codes[label]

    def _measured(self, y: Any) -> list[float]:
        return _numbers(_listed(y, self._model.outputs, "y"), "y")

    def _fed_back(self, outputs: list[float]) -> list[float]:
        return outputs

    def _returned(self, outputs: list[float]) -> Any:
        return outputs[0] if self._flat else np.array(outputs)

    def _report(self, held: list[int], result: list[float]) -> None:
        model, step = self._model, self._count - 1
        for place in {p for p in held if 2 * held.count(p) > len(self._members)}:
            if place < len(result) and result[place] == 0 and 0 not in self._notable[place]:
                continue
            if model.members and place >= len(model.outputs + model.inputs):
                continue  # each member has its own states
            kind = ExtrapolationWarning if model.limits.automatic else UserWarning
            self._warn(
                place,
                f"{model.names[place]!r} reached its limit at step {step}, and is held there.",
                kind,
            )
        if math.isnan(sum(result)):
            message = f"The stream diverged, or left a function's domain, at step {step}."
            self._warn("lost", f"{message} It is NaN until y is measured again.", DivergenceWarning)

    def _warn(self, key: Any, message: str, category: type[Warning] = UserWarning) -> None:
        """Warn only once for each key, as a loop would repeat the warning without end."""
        if key not in self._told:
            self._told.add(key)
            warn(message, category)


class LabelStream(Stream):
    """A classifier's state between samples."""

    def _measured(self, y: Any) -> list[float]:
        classes, label = self._model.classes.tolist(), as_label(_listed(y, ["y"], "y")[0])  # type: ignore[union-attr]
        if label is not None and label not in classes:
            raise unseen_label_error(label, classes, "y")
        return (
            []
            if label is None
            else [float(label == candidate) for candidate in classes[len(classes) == 2 :]]
        )

    def _fed_back(self, outputs: list[float]) -> list[float]:
        best = _winner(outputs)
        if len(outputs) == 1:
            return [float(best)]
        return [float(index == best) for index in range(len(outputs))]

    def _returned(self, outputs: list[float]) -> Any:
        if math.isnan(sum(outputs)):
            raise ValueError(
                f"There are no log-odds at step {self._count - 1}: a function is undefined."
            )
        return self._model.classes[_winner(outputs)].item()  # type: ignore[index]


def _winner(odds: list[float]) -> int:
    return int(odds[0] > 0) if len(odds) == 1 else odds.index(max(odds))


def _listed(given: Any, names: Sequence[str], what: str, spare: bool = False) -> list[Any]:
    """One sample's values in the order of ``names``. If ``spare``, any extra ones are dropped."""
    if not set(names).isdisjoint(getattr(given, "_fields", ())):
        given = given._asdict()
    if isinstance(given, float | int | str):
        values: Any = [given]
    elif isinstance(given, Mapping) or (
        hasattr(given, "keys") and not set(names).isdisjoint(given.keys())
    ):
        if missing := [name for name in names if name not in given]:
            raise ValueError(f"{what} lacks {missing}.")
        values = [given[name] for name in names]
        values = [
            value.item() if getattr(value, "shape", ()) == (1,) else value for value in values
        ]
    else:
        values = given.tolist() if hasattr(given, "tolist") else given
        values = list(values) if isinstance(values, list | tuple) else [values]
        values = values[0] if len(values) == 1 and isinstance(values[0], list) else values
    if given is None or len(values) < len(names) or (len(values) > len(names) and not spare):
        raise ValueError(f"{what} must be one sample of {list(names)}; got {given!r}.")
    return values[: len(names)]


def _numbers(values: Sequence[Any], what: str) -> list[float]:
    try:
        numbers = [value if type(value) is float else _number(value) for value in values]
    except TypeError:
        raise ValueError(f"{what} must hold one number for each signal; got {values!r}.") from None
    if math.inf in numbers or -math.inf in numbers:
        raise ValueError(f"{what} contains infinity. Mark a gap with NaN.")
    return numbers


def _number(value: Any) -> float:
    if isinstance(value, str | bytes):
        raise TypeError
    return math.nan if as_label(value) is None else float(value)
