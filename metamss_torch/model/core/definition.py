"""What a model is, as plain data."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ...fitting.spectra import NoiseFloor
from ...records import Records
from ...records.categories import Categories, Label, indicator_names, signals_by_column
from ...records.knowledge import Knowledge
from ...records.limits import Limits, Range, ranges_of
from ...records.records import noise_names
from ...records.table import default_names
from ...solvers.population import DIVERGED, limits_of
from ...terms import Equation, Term
from ...terms.factor import Variable, signal_text
from ...terms.lags import is_whole
from ...terms.state import States, states_in

# Without data to give it a scale, a model has diverged only when its squares would overflow.
_OVERFLOW = 1e150
MAX_LAG = 10**7
_NO_LIMITS = Limits()


class Baseline(NamedTuple):
    """A level that each output has beside its equation."""

    kind: str  # "record" or "drift"
    gains: tuple[float, ...]  # the least share of each new error that a level takes up
    resting: tuple[float, ...]  # each level in the default state

    def __str__(self) -> str:
        return "an offset in each record" if self.kind == "record" else "a level that drifts"


class Prior(NamedTuple):
    """Training statistics from which the unmeasured start of states and levels is estimated."""

    covariance: np.ndarray  # of `Definition.prior_signals`
    error: np.ndarray  # (outputs,): the RMSE of a free run
    persistence: np.ndarray  # (outputs,): the samples for which that error is correlated


@dataclass(frozen=True, eq=False)
class Definition:
    """One equation for each output, and the names and resting levels of the signals."""

    equations: tuple[Equation, ...]
    outputs: tuple[str, ...]
    inputs: tuple[str, ...]
    noise: tuple[str, ...] = ()  # none, or one for each output
    levels: Mapping[str, float] = field(default_factory=dict)  # the default state; else zero
    bounds: tuple[float, ...] = ()  # the size past which each output has diverged
    flat: bool | None = None  # whether y had one dimension, if the model has seen a y
    inferred: bool = False  # the inputs were read off the terms, so X may have more columns
    classes: np.ndarray | None = None  # for a classifier, whose equations give log-odds
    limits: Limits = _NO_LIMITS
    members: tuple[Definition, ...] = ()  # of an ensemble, whose equations only list their terms
    categories: Categories = field(default_factory=dict)  # the columns that indicators stand for
    weights: np.ndarray | None = None  # (members, outputs); without them, the median is taken
    input_ranges: Mapping[str, Range] = field(default_factory=dict)  # in the training data
    states: States = ()  # an ensemble's only list the names that its members use
    baseline: Baseline | None = None
    prior: Prior | None = None  # of a single model with either
    depth: int = 0  # a run begins from so many samples at least
    knowledge: Knowledge | None = None  # that it keeps to, in a refit and an update too
    dt: float | None = None  # seconds a sample
    samples: int = 0  # in the training data, if that is known
    noise_floor: NoiseFloor | None = None  # of a fitted single model that can oscillate

    def __post_init__(self) -> None:
        names = self.names
        named = all(isinstance(name, str) and name for name in names)
        if not named or len(set(names)) < len(names):
            raise ValueError(f"Signals need distinct names that are text; got {list(names)}.")
        if not self.equations or len(self.equations) != len(self.outputs):
            raise ValueError(
                f"There are {len(self.equations)} equations for the outputs {list(self.outputs)}."
            )
        if len(self.noise) not in (0, len(self.outputs)):
            raise ValueError("A model has no noise signals, or one for each output.")
        if unknown := [n for n in self.limits.ranges if n not in self.outputs + self.drives]:
            raise ValueError(f"There are limits for {unknown}, which the model does not have.")
        if unknown := [name for name in self.input_ranges if name not in self.drives]:
            raise ValueError(f"There are ranges for {unknown}, which are not among the inputs.")
        if any(s.input not in self.inputs for s in self.states) or self.states != states_in(
            self.equations, self.states
        ):
            raise ValueError("Each state must follow an input, and be read by a term.")
        for state in self.states:
            self._check(state.equation, ())
            if set(state.equation.signals) - {state.name, state.input}:
                raise ValueError(f"The state {state.name!r} may read only itself and its input.")
        columns = self.columns
        labelled = all(
            columns.get(column) == indicator_names(column, labels)
            for column, labels in self.categories.items()
        )
        if not (labelled and sum(columns.values(), []) == list(self.inputs)):  # noqa: RUF017
            raise ValueError(f"The inputs {list(self.inputs)} do not match the categories' labels.")
        for output, equation in enumerate(self.equations):
            self._check(equation, self.noise[output : output + 1])

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"categories": {}, "input_ranges": {}} | state)  # older pickles lack them

    def _check(self, equation: Equation, noise: tuple[str, ...]) -> None:
        allowed = self.outputs + self.drives + noise
        if not np.isfinite(equation.coef).all():
            raise ValueError(f"Coefficients must be finite; got {equation.coef}.")
        measured = self.drives + (self.outputs if self.classes is None else ())
        for term in equation.terms:
            if any(f.name in allowed and f.name not in measured for f in term.functions):
                raise ValueError(f"{term} applies a function to noise or to a label.")
            for name, lag in term.variables:
                if name not in allowed:
                    raise ValueError(f"{term} reads {name!r}, which is not among {list(allowed)}.")
                if lag == 0 and name not in self.inputs:
                    raise ValueError(f"{term} reads {name!r} at lag 0; only inputs may be.")
                if lag > MAX_LAG:
                    raise ValueError(f"{term} has a lag past the limit of {MAX_LAG:,}.")

    @classmethod
    def by_hand(
        cls, equations: Any, inputs: Sequence[str] | None, outputs: Sequence[str] | None
    ) -> Definition:
        """A definition from the arguments of the `NARXModel` constructor."""
        nested = isinstance(equations, Mapping) and any(
            isinstance(value, Mapping | list | tuple) for value in equations.values()
        )
        if nested:
            outputs = outputs or list(equations)
            if set(outputs) != set(equations):
                raise ValueError(f"The equations are for {list(equations)}, not {list(outputs)}.")
            equations = [equations[name] for name in outputs]
        elif isinstance(equations, Mapping) or all(isinstance(e, str | Term) for e in equations):
            equations = [equations]
        read = tuple(map(_read_equation, equations))
        outputs = tuple(outputs or default_names("y", len(read)))
        used = [name for equation in read for name in equation.signals]
        noise = noise_names(len(outputs), [*outputs, *(inputs or ())])
        noise = noise if set(noise) & set(used) else ()
        if inputs is not None:
            return cls(read, outputs, tuple(inputs), noise)
        names = [name for name in dict.fromkeys(used) if name not in outputs + noise]
        if all(re.fullmatch(r"x[1-9][0-9]{0,3}", name) for name in names):
            names = list(default_names("x", max((int(n[1:]) for n in names), default=0)))
        return cls(read, outputs, tuple(names), noise, inferred=True)

    @classmethod
    def fitted(
        cls,
        equations: Sequence[Equation],
        records: Records,
        flat: bool,
        offered: Limits | None = None,
    ) -> Definition:
        """A definition of fitted equations, resting at the records' means, with needed limits."""
        used = {name for equation in equations for name in equation.signals}
        noise = records.noise if used & set(records.noise) else ()
        levels = dict(
            zip(records.outputs + records.inputs, records.levels().tolist(), strict=False)
        )
        peaks = np.nanmax(np.abs(records.measured), axis=1)
        bounds = np.where(peaks > 0, np.minimum(DIVERGED * peaks, _OVERFLOW), _OVERFLOW).tolist()
        limits = limits_of(equations, records, offered or Limits())
        parts = tuple(equations), records.outputs, records.inputs, noise, levels, tuple(bounds)
        ranges = {name: pair for name, pair in ranges_of(records).items() if name in records.inputs}
        given: dict[str, Any] = {"categories": records.categories, "knowledge": records.knowledge}
        given["samples"] = records.signals.shape[1]
        return cls(*parts, flat, limits=limits, input_ranges=ranges, **given)

    @classmethod
    def joined(cls, members: Sequence[Definition], weights: np.ndarray | None = None) -> Definition:
        """The ensemble of models of the same signals, with weights of shape (members, outputs)."""
        kinds = {
            (m.outputs, m.inputs, m.noise, repr((m.classes, m.categories)), not m.baseline)
            for m in members
        }
        if len(kinds) != 1 or members[0].noise:
            raise ValueError("An ensemble needs models of the same signals, without noise terms.")
        equations = tuple(
            Equation.of({term: 0.0 for equation in of_output for term in equation.terms})
            for of_output in zip(*(member.equations for member in members), strict=True)
        )
        ranges = {name: pair for m in members for name, pair in m.limits.ranges.items()}
        limits = Limits(ranges, any(member.limits.automatic for member in members))
        if weights is not None and not (np.isfinite(weights) & (weights > 0)).all():
            raise ValueError("The weights of an ensemble's models must be positive.")
        states = {state.name: state for member in members for state in member.states}
        if baseline := members[0].baseline:
            gains = np.median([m.baseline.gains for m in members if m.baseline], axis=0)
            baseline = baseline._replace(gains=tuple(gains.tolist()))
        return replace(
            members[0],
            equations=equations,
            limits=limits,
            members=tuple(members),
            weights=weights,
            states=tuple(states.values()),
            baseline=baseline,
            prior=None,
            noise_floor=None,
            depth=max(member.max_lag for member in members),
        )

    @property
    def hidden(self) -> bool:
        """Whether the model has slow states or a baseline."""
        return bool(self.states or self.baseline)

    @property
    def driven(self) -> Definition:
        """The ordinary model that takes the states as inputs, and has no baseline."""
        return self._driven if self.hidden else self

    @cached_property
    def _driven(self) -> Definition:
        if not self.members:
            return self._reading({state.name: state.name for state in self.states}, self.drives)
        names = [
            {state.name: f"{state.name} of model {i}" for state in member.states}
            for i, member in enumerate(self.members, 1)
        ]
        inputs = (*self.inputs, *(name for renaming in names for name in renaming.values()))
        members = [
            m._reading(renaming, inputs) for m, renaming in zip(self.members, names, strict=True)
        ]
        joined = Definition.joined(members, self.weights)
        # One member's states are no cause for a warning from all.
        shared = {
            n: pair for n, pair in joined.limits.ranges.items() if n in self.outputs + self.inputs
        }
        return replace(
            joined,
            levels={name: level for m in members[::-1] for name, level in m.levels.items()},
            limits=replace(joined.limits, ranges=shared),
            input_ranges={n: pair for n, pair in self.input_ranges.items() if n in self.inputs},
        )

    def _reading(self, names: Mapping[str, str], inputs: tuple[str, ...]) -> Definition:
        """The model without its baseline, and with its states as inputs renamed by ``names``."""

        def renamed(values: Mapping[str, Any]) -> dict[str, Any]:
            return {names.get(name, name): value for name, value in values.items()}

        return replace(
            self,
            equations=tuple(equation.renamed(names) for equation in self.equations),
            inputs=inputs,
            levels=renamed(self.levels),
            limits=replace(self.limits, ranges=renamed(self.limits.ranges)),
            input_ranges=renamed(self.input_ranges),
            states=(),
            depth=self.max_lag,
            baseline=None,
            prior=None,
        )

    @property
    def drives(self) -> tuple[str, ...]:
        """The names of the inputs, and then of the states."""
        return self.inputs + tuple(state.name for state in self.states)

    @property
    def prior_signals(self) -> list[str]:
        """The names of the outputs, of the inputs that are read, and of the states."""
        return [*self.outputs, *(name for name in self.drives if self.reads([name]))]

    def with_equations(self, equations: Sequence[Equation]) -> Definition:
        """A copy with these equations, or the model itself if any coefficient is not finite."""
        finite = all(np.isfinite(equation.coef).all() for equation in equations)
        return replace(self, equations=tuple(equations)) if finite else self

    @property
    def resting_state(self) -> np.ndarray:
        """Each signal's value before a record begins, shape (signals,)."""
        return np.array([self.levels.get(name, 0.0) for name in self.names])

    @property
    def names(self) -> tuple[str, ...]:
        """All signals: outputs, inputs, states, noise."""
        return self.outputs + self.drives + self.noise

    @property
    def columns(self) -> dict[str, list[str]]:
        """The columns of ``X``, each with its signals: itself, or a category's indicators."""
        return signals_by_column(self.inputs, self.categories)

    @property
    def indicators_by_label(self) -> dict[str, dict[Label, list[float]]]:
        """For each categorical column, the values that each label gives its indicators."""
        each = self.categories.items()
        return {
            c: dict(zip(labels, np.eye(len(labels)).tolist(), strict=True)) for c, labels in each
        }

    @property
    def lags(self) -> dict[str, list[int]]:
        """The lags at which each signal is read, in order."""
        variables = sorted(self.variables)
        return {name: [lag for signal, lag in variables if signal == name] for name in self.names}

    @property
    def measured_lags(self) -> dict[str, list[int]]:
        """The lags at which each signal is read, leaving out the unmeasured states."""
        states = {state.name for state in self.states}
        return {name: lags for name, lags in self.lags.items() if name not in states}

    @property
    def output_lags(self) -> list[int]:
        """The lags at which outputs are fed back, in order."""
        return sorted({lag for name, lag in self.variables if name in self.outputs})

    @property
    def terms(self) -> list[Term]:
        """Every equation's terms, end to end."""
        return [term for equation in self.equations for term in equation.terms]

    @property
    def variables(self) -> set[Variable]:
        """Each signal and lag that some term reads."""
        return {variable for term in self.terms for variable in term.variables}

    @property
    def polynomial(self) -> bool:
        """Whether no term applies a function."""
        return not any(t.functions for t in self.terms + [t for s in self.states for t in s.terms])

    @property
    def max_lag(self) -> int:
        """The longest lag of any term."""
        lags = (e.max_lag for e in (*self.equations, *(state.equation for state in self.states)))
        return max(self.depth, *lags)

    @property
    def bound(self) -> np.ndarray:
        """The size past which each output has diverged, shape (outputs,)."""
        return np.array(self.bounds or [_OVERFLOW] * len(self.outputs))

    @property
    def positive(self) -> list[str]:
        """The signals that must be positive for a function to be defined."""
        return [f.name for term in self.terms for f in term.functions if f.needs_a_positive_signal]

    @property
    def floors(self) -> np.ndarray:
        """Lower limits that hold even measured outputs, to keep a logarithm defined; (outputs,)."""
        return np.where(
            np.isin(self.outputs, self.positive), self.limits.of(self.outputs)[:, 0], -np.inf
        )

    @property
    def trusted_ranges(self) -> dict[str, Range]:
        """The training range, made twice as wide, of each input that is read and has no limits."""
        held = set.intersection(*(set(m.limits.ranges) for m in self.members or (self,)))
        return {
            name: (low - (high - low) / 2, high + (high - low) / 2)
            for name, (low, high) in self.input_ranges.items()
            if name not in held and name in self.inputs and self.reads([name])
        }

    @property
    def notable_limits(self) -> Limits:
        """The limits that are worth a warning: not the zero that a flow rested on in training."""
        ranges = {
            name: (-np.inf if low == 0 and name in self.outputs else low, high)
            for name, (low, high) in self.limits.ranges.items()
        }
        return replace(self.limits, ranges=ranges) if self.limits.automatic else self.limits

    @property
    def unsigned_inputs(self) -> list[int]:
        """The indices of the inputs that are read, and were never negative in training.

        Once one is negative, every limit is worth a warning.
        """
        names = (name for name, (low, _) in self.input_ranges.items() if low >= 0)
        return [
            self.inputs.index(name) for name in names if name in self.inputs and self.reads([name])
        ]

    @property
    def numeric_inputs(self) -> list[str]:
        """The columns of ``X`` that some term reads and that are not categorical."""
        members = self.members or (self,)
        numeric = (name for name in self.columns if name not in self.categories)
        return [name for name in numeric if any(member.reads([name]) for member in members)]

    def column_of(self, given: Any) -> str:
        """The column of ``X`` that a name or a number stands for."""
        columns: dict[Any, str] = {key: c for i, c in enumerate(self.columns) for key in (i, c)}
        if not ((isinstance(given, str) or is_whole(given)) and given in columns):
            raise ValueError(
                f"input must be one of {list(self.columns)}, or its number; got {given!r}."
            )
        return columns[given]

    def output_numbers(self, output: Any) -> list[int]:
        """The indices of outputs given as a name, a number, a list of those, None or "all"."""
        if output is None or (isinstance(output, str) and output == "all" not in self.outputs):
            return list(range(len(self.outputs)))
        given = list(output) if isinstance(output, list | tuple) else [output]
        numbers = {key: i for i, name in enumerate(self.outputs) for key in (i, name)}
        if not (given and all((isinstance(o, str) or is_whole(o)) and o in numbers for o in given)):
            raise ValueError(
                f"output must be one of {list(self.outputs)}, its number, a list of those, or "
                f"'all'; got {output!r}."
            )
        return list(dict.fromkeys(numbers[key] for key in given))

    def output_number(self, output: Any) -> int:
        """The index of one output, which is given by its name or its number."""
        if len(numbers := self.output_numbers(output)) != 1:
            raise ValueError(f"output must be just one of {list(self.outputs)}; got {output!r}.")
        return numbers[0]

    def left_side(self, output: int) -> str:
        """The left side of an output's equation, as text."""
        if self.classes is None:
            return signal_text(self.outputs[output], 0)
        return f"log-odds of {self.classes.tolist()[output + (len(self.classes) == 2)]!r}"

    @property
    def hidden_lines(self) -> list[str]:
        """A line of text for each state, and one for a baseline."""
        levelled = [signal_text(name, 0) for name in self.outputs] * bool(self.baseline)
        return [
            *map(repr, self.states),
            *(f"{y} is measured with {self.baseline}" for y in levelled),
        ]

    def reads(self, names: Sequence[str]) -> bool:
        """Whether any term has a factor from these signals, in a state's equation too."""
        equations = *self.equations, *(state.equation for state in self.states)
        return any(name in names for equation in equations for name in equation.signals)


def _read_equation(given: Any) -> Equation:
    pairs = given.items() if isinstance(given, Mapping) else [(term, 0.0) for term in given]
    coefficients: dict[Term, float] = {}
    for text, coef in pairs:
        term = Term.parse(text)
        if term in coefficients:
            raise ValueError(f"The term {term} is given twice.")
        if not (isinstance(coef, Real) or getattr(coef, "ndim", None) == 0):
            raise TypeError(f"The coefficient of {term} must be a number; got {coef!r}.")
        coefficients[term] = float(coef)
    return Equation.of(coefficients)
