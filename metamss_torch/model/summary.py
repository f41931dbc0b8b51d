"""A model's table of terms, as text and as HTML."""

from __future__ import annotations

import html
import textwrap
from typing import Any

import numpy as np
from scipy import special

from ..terms import Equation
from .definition import Definition
from .statistics import Statistics, Validation

_SELECTED = (
    "Intervals and p-values take the terms as given. If these data also chose them, weak terms "
    "look surer than they are."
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


class Summary(str):
    """Text that prints as a table, and shows as HTML in a notebook."""

    html: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self.html


def _rows(equation: Equation, statistics: Statistics | None) -> list[list[str]]:
    columns: dict[str, Any] = {"term": map(str, equation.terms)}
    columns["coefficient"] = [f"{value:.6g}" for value in equation.coef]
    if statistics is not None:
        errors, freedom = statistics.std_error, max(statistics.rows - len(equation), 1)
        half = special.stdtrit(freedom, 0.975) * errors
        with np.errstate(divide="ignore", invalid="ignore"):
            p_values = 2 * special.stdtr(freedom, -np.abs(equation.coef / errors))
        columns["std error"] = [f"{value:.3g}" for value in errors]
        pairs = zip(equation.coef - half, equation.coef + half, strict=True)
        columns["95% interval"] = [f"[{low:.5g}, {high:.5g}]" for low, high in pairs]
        columns["p-value"] = ["<1e-16" if p < 1e-16 else f"{p:.2g}" for p in p_values]
        if len(statistics.error_reduction):
            columns["ERR"] = [f"{value:.3g}" for value in statistics.error_reduction]
    return [list(columns), *map(list, zip(*columns.values(), strict=True))]


def _text_table(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    ]
    return "\n".join([lines[0], "-" * len(lines[0]), *lines[1:]])


def _escaped(text: str) -> str:
    # Notebooks typeset whatever stands between dollar signs, unless each is in its own element.
    return html.escape(text).replace("$", "<span>$</span>").replace("\\", "<span>\\</span>")


def _html_table(title: str, rows: list[list[str]]) -> str:
    def line(row: list[str], tag: str) -> str:
        first = f'<{tag} style="text-align:left">{_escaped(row[0])}</{tag}>'
        return f"<tr>{first}{''.join(f'<{tag}>{_escaped(c)}</{tag}>' for c in row[1:])}</tr>"

    body = "".join(line(row, "td") for row in rows[1:])
    head = f"<p><strong>{_escaped(title)}</strong></p>"
    return f"{head}<table><thead>{line(rows[0], 'th')}</thead><tbody>{body}</tbody></table>"


def _held_out(model: Definition, validation: Validation) -> str:
    """What the validation error is."""
    if model.classes is not None:
        return "The validation error is the log loss on held-out blocks of the training data."
    note = "The validation error is the RMSE on held-out blocks of the training data"
    if validation.horizon is None:
        return f"{note}, in a free run."
    return f"{note}. The model was {judged_by(validation.horizon)}."


def judged_by(horizon: int) -> str:
    """How a model with this horizon was chosen, in words."""
    ahead = "one step" if horizon == 1 else f"up to {horizon} steps"
    return f"judged by prediction {ahead} ahead, not by a free run"


def summarise(
    model: Definition, statistics: list[Statistics] | None, validation: Validation | None
) -> Summary:
    """One table for each equation, its measures of fit, and what the figures mean."""
    text, markup = [], []
    for own, equation in enumerate(model.equations):
        fitted = statistics[own] if statistics else None
        title = f"{model.left_side(own)}: {len(equation)} term{'s' * (len(equation) != 1)}"
        if fitted:
            title += f", {fitted.rows} samples" + (", refined" if fitted.refined else "")
        rows = _rows(equation, fitted)
        text.append(f"{title}\n{_text_table(rows)}")
        markup.append(_html_table(title, rows))
        measures = dict(fitted.fit) if fitted else {}
        if validation:
            errors = np.broadcast_to(validation.error, len(model.equations))
            measures["validation error"] = errors[own]
        if fit := "; ".join(f"{name} {value:.4g}" for name, value in measures.items()):
            text[-1] += f"\n{fit}"
            markup.append(f"<p>{_escaped(fit)}</p>")
    if model.limits.ranges:
        ranges = (f"{n} from {a:.6g} to {b:.6g}" for n, (a, b) in model.limits.ranges.items())
        text.append(f"limits: {'; '.join(ranges)}")
        markup.append(f"<p>{_escaped(text[-1])}</p>")
    notes = [_held_out(model, validation)] if validation else []
    notes += [_INDICATORS] * bool(model.categories)
    if statistics:
        notes += [_SELECTED] + [_CORRELATED] * (model.classes is not None)
        notes += [_ERR] * any(len(s.error_reduction) for s in statistics)
        notes += [_REFINED] * any(s.refined for s in statistics)
        notes += [_FEEDBACK] * (model.classes is not None and model.reads(model.outputs))
    if note := " ".join(notes):
        text.append(textwrap.fill(note, 88))
        markup.append(f"<p><small>{_escaped(note)}</small></p>")
    summary = Summary("\n\n".join(text))
    summary.html = f"<div>{''.join(markup)}</div>"
    return summary
