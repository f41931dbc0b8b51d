"""A model's table of terms, as text and as HTML."""

from __future__ import annotations

import textwrap
from typing import Any

import numpy as np
from scipy import special

from ...terms import Equation
from ...text.tables import escaped, html_table, pandas_for, text_table
from ..core.definition import Definition
from ..frequency.modes import modes_of
from ..plant.points import point_text, read_point
from ..plant.steps import simulate_step, stepped_inputs, written_time
from .statistics import MOST_REFITTED, Statistics, Validation

_SELECTED = (
    "Standard errors take the terms as given. If these data also chose them, weak terms look "
    "surer than they are."
)
_ERR = "ERR is the share of the output's energy that a term adds to those above it."
_INDICATORS = "A signal written column[label] is 1 where that column has that label, and else 0."
_CORRELATED = "They also take the samples as independent, which labels in long runs are not."
_FEEDBACK = (
    "This model reads past labels. It was fitted on measured ones, as predict(X, y) feeds back; "
    "predict(X) feeds back its own predictions."
)
_REFINED = (
    "Refined coefficients were fitted to the simulation error. Their standard errors are widened "
    "for its autocorrelation, and are a rough guide."
)
_LEVELLED = (
    "Training errors count against a level that follows the measurements up to the sample before. "
    "A validation run keeps the level that it began with."
)
_STATES = "Standard errors take the slow states' time constants as given."
_RISE = (
    '"Without it" is the rise in free-run error when a term is dropped and the others are fitted '
    "again. That error chose the terms. One near or below zero adds little beside the others."
)
_FORESEEN = "With so many terms, those rises are foreseen from one linearisation."
_RINGS = 0.5  # the damping ratio below which a step overshoots by a sixth

Columns = dict[str, np.ndarray]  # each of shape (terms,)


class Summary(str):
    """Text that prints as a table, and shows as HTML in a notebook."""

    html: str
    _numbers: dict[str, Columns]  # for each equation

    def to_frame(self) -> Any:
        """The table's numbers as a pandas frame, with a row for each term.

        Its index is the term's text, after the output's name or the class if there are several
        equations. The columns are ``coefficient`` and, where they are known, ``std_error``,
        ``lower``, ``upper``, ``p_value``, ``error_rise`` and ``error_reduction``.
        """
        pd = pandas_for("to_frame")
        frames = {
            name: pd.DataFrame(columns).set_index("term") for name, columns in self._numbers.items()
        }
        return pd.concat(frames, names=["output"]) if len(frames) > 1 else frames.popitem()[1]

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self.html


def _columns(equation: Equation, statistics: Statistics | None, rises: np.ndarray) -> Columns:
    coef = equation.coef.copy()
    columns = {"term": np.array([*map(str, equation.terms)], object), "coefficient": coef}
    if statistics is None:
        return columns
    errors, freedom = statistics.std_error.copy(), max(statistics.rows - len(equation), 1)
    half = special.stdtrit(freedom, 0.975) * errors
    columns |= {"std_error": errors, "lower": coef - half, "upper": coef + half}
    if len(rises):
        columns["error_rise"] = rises.copy()
    else:
        with np.errstate(divide="ignore", invalid="ignore"):
            columns["p_value"] = 2 * special.stdtr(freedom, -np.abs(coef / errors))
    if len(statistics.error_reduction):
        columns["error_reduction"] = statistics.error_reduction.copy()
    return columns


def _rise(value: float) -> str:
    if not np.isfinite(value):
        return "diverges" if value > 0 else ""
    return f"{value:+.1%}" if value < 1 else f"{1 + value:.3g} times"


def _rows(numbers: Columns) -> list[list[str]]:
    columns: dict[str, Any] = {"term": numbers["term"]}
    columns["coefficient"] = [f"{value:.6g}" for value in numbers["coefficient"]]
    if "std_error" in numbers:
        columns["std error"] = [f"{value:.3g}" for value in numbers["std_error"]]
        pairs = zip(numbers["lower"], numbers["upper"], strict=True)
        columns["95% interval"] = [f"[{low:.5g}, {high:.5g}]" for low, high in pairs]
    if "p_value" in numbers:
        columns["p-value"] = ["<1e-16" if p < 1e-16 else f"{p:.2g}" for p in numbers["p_value"]]
    if "error_rise" in numbers:
        columns["without it"] = map(_rise, numbers["error_rise"])
    if "error_reduction" in numbers:
        columns["ERR"] = [f"{value:.3g}" for value in numbers["error_reduction"]]
    return [list(columns), *map(list, zip(*columns.values(), strict=True))]


def _steps(model: Definition) -> tuple[str, list[list[str]], list[str]] | None:
    """The step response table's title, a row for each numeric input and output, and remarks.

    Only inputs that are read have rows.
    """
    if model.classes is not None or not (names := model.numeric_inputs):
        return None
    rows = [["input", "step", "gain", "time constant", "dead time"]]
    remarks: dict[str, list[str]] = {}
    before = read_point(model, None)
    for name in names:
        try:
            step = simulate_step(model, before, *stepped_inputs(model, name, None, before))
        except ValueError:  # its lags are past the limit
            return None
        for output, response, remark in zip(model.outputs, *step[1:3], strict=True):
            gain = f"{response.gain:.4g}" if np.isfinite(response.gain) else "-"
            times = (written_time(time, model) for time in response[3:])
            label = name + f" to {output}" * (len(model.outputs) > 1)
            rows.append([label, f"{step.size:.3g}", gain, *times])
            if remark:
                remarks.setdefault(f"{output} {remark}.", []).append(name)
    said = [
        f"After a step in {' or '.join(inputs)}, {remark}" for remark, inputs in remarks.items()
    ]
    return f"Steps from {point_text(model, before)}", rows, said


def _modes(model: Definition) -> tuple[str, list[list[str]], list[str]] | None:
    """The title and the rows of a table of modes, if the plant rings."""
    if model.classes is not None:
        return None
    try:
        modes = modes_of(model, point := read_point(model, None))
    except ValueError:  # it has no equilibrium, or its lags are past the limit
        return None
    title = "Modes" + f" at {point_text(model, point)}" * model.reads(model.inputs)
    return (title, modes.rows(), []) if (modes.damping < _RINGS).any() else None


def _held_out(model: Definition, validation: Validation) -> str:
    """A sentence that says how the held-out error was measured."""
    if model.classes is not None:
        return "The held-out error is the log loss on unseen blocks of the training data."
    note = "The held-out error is the RMSE on unseen blocks of the training data"
    if validation.horizon is None:
        return f"{note}, in a free run."
    return f"{note}. The model was {judged_by(validation.horizon)}."


def judged_by(horizon: int) -> str:
    """How a model with this horizon was chosen, in words."""
    return f"judged by prediction{horizon_text(horizon)}, not by a free run"


def horizon_text(horizon: int | None) -> str:
    """The words that follow an error's name if it is not that of a free run."""
    if horizon is None:
        return ""
    return " one step ahead" if horizon == 1 else f" up to {horizon} steps ahead"


def summarise(
    model: Definition,
    statistics: list[Statistics] | None,
    validation: Validation | None,
    rises: np.ndarray | None,
) -> Summary:
    """One table for each equation, its measures of fit, and what the figures mean.

    ``rises``, shape (all terms,), take the place of p-values, which did not choose the terms.
    """
    text, markup, numbers = [], [], {}
    ends = np.cumsum([len(equation) for equation in model.equations])
    shares = np.split(np.empty(0) if rises is None else rises, ends)
    names = model.outputs if model.classes is None else model.classes.tolist()
    for output, equation in enumerate(model.equations):
        fitted = statistics[output] if statistics else None
        title = f"{model.left_side(output)}: {len(equation)} term{'s' * (len(equation) != 1)}"
        if fitted:
            title += f", {fitted.rows} samples" + (", refined" if fitted.refined else "")
        numbers[names[output]] = _columns(equation, fitted, shares[output])
        rows = _rows(numbers[names[output]])
        text.append(f"{title}\n{text_table(rows)}")
        markup.append(f"<p><strong>{escaped(title)}</strong></p>{html_table(rows)}")
        measures = dict(fitted.fit) if fitted else {}
        if validation:
            errors = np.broadcast_to(validation.error, len(model.equations))
            measures[f"held-out error{horizon_text(validation.horizon)}"] = errors[output]
        if fit := "; ".join(f"{name} {value:.4g}" for name, value in measures.items()):
            text[-1] += f"\n{fit}"
            markup.append(f"<p>{escaped(fit)}</p>")
    for title, rows, remarks in filter(None, (_steps(model), _modes(model))):
        text.append("\n".join([title, text_table(rows), *remarks]))
        markup.append(f"<p><strong>{escaped(title)}</strong></p>{html_table(rows)}")
        markup += [f"<p>{escaped(remark)}</p>" for remark in remarks]
    if lines := model.hidden_lines:
        text.append("\n".join(lines))
        markup += [f"<p>{escaped(line)}</p>" for line in lines]
    if model.limits.ranges:
        ranges = (f"{n} from {a:.6g} to {b:.6g}" for n, (a, b) in model.limits.ranges.items())
        text.append(f"limits: {'; '.join(ranges)}")
        markup.append(f"<p>{escaped(text[-1])}</p>")
    notes = [_held_out(model, validation)] if validation else []
    notes += [_INDICATORS] * bool(model.categories)
    if statistics:
        notes += [_LEVELLED] * bool(model.baseline) + [_STATES] * bool(model.states)
        notes += [_RISE] * (rises is not None)
        notes += [_FORESEEN] * (rises is not None and len(rises) > MOST_REFITTED)
        notes += [_SELECTED] + [_CORRELATED] * (model.classes is not None)
        notes += [_ERR] * any(len(s.error_reduction) for s in statistics)
        notes += [_REFINED] * any(s.refined for s in statistics)
        notes += [_FEEDBACK] * (model.classes is not None and model.reads(model.outputs))
    if note := " ".join(notes):
        text.append(textwrap.fill(note, 88))
        markup.append(f"<p><small>{escaped(note)}</small></p>")
    summary = Summary("\n\n".join(text))
    summary.html = f"<div>{''.join(markup)}</div>"
    summary._numbers = numbers
    return summary
