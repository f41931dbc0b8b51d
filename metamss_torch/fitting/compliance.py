"""Making a model whose terms are already chosen keep to what is known of the plant."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from scipy import linalg

from ..records import Records, rows_of
from ..records.knowledge import Knowledge
from ..solvers.constraints import COARSE, FINE, Constraints
from ..solvers.population import Model, population_of
from ..solvers.qr import Triangle
from ..terms import Equation
from ..terms.state import States
from .free_run import readable_segments


def with_states_as_outputs(records: Records, states: States) -> Records:
    """The records, whose inputs include these states, with grown states moved to the last outputs.

    At rest a low-pass state equals its input, and a grown one has to be solved for.
    """
    if records.knowledge is None or not states:
        return records
    grown = tuple(state.name for state in states if state.grown)
    inputs = tuple(name for name in records.inputs if name not in grown)
    order = [records.names.index(n) for n in records.outputs + grown + inputs + records.noise]
    copies = {state.name: state.input for state in states if not state.grown}
    return replace(
        records,
        signals=records.signals[order],
        outputs=records.outputs + grown,
        inputs=inputs,
        knowledge=replace(records.knowledge, copies=copies),
    )


def with_copies(records: Records, states: States) -> Records:
    """Records for a fit in which these states are given inputs, and so have no equation.

    Where a grown one rests is then unknown, so only bounds can hold.
    """
    if records.knowledge and any(state.grown for state in states):
        return records.knowing(records.knowledge.only_bounds())
    return with_states_as_outputs(records, states)


def with_grown(model: Model, states: States) -> Model:
    """The model's equations, then the grown states', as `with_states_as_outputs` has them."""
    return *model, *(state.equation for state in states if state.grown)


def one_step_root(model: Model, records: Records) -> np.ndarray:
    """The R factor of all the equations' terms, each over its output's length about the mean."""
    rows, roots = rows_of(readable_segments(model, records)), []
    for output, equation in zip(records.outputs, model, strict=True):
        focused = records.focus(output)
        length = np.sqrt(records.total_weight(rows)) * (focused.measured[0, rows].std() or 1.0)
        roots.append(Triangle.of(equation.terms, focused, rows).factor[:-1, :-1] / length)
    return linalg.block_diag(*roots)


def complying(
    model: Model,
    records: Records,
    states: States = (),
    finished: bool = False,
    root: np.ndarray | None = None,
) -> Model | None:
    """The nearest model that keeps to the records' knowledge, or ``None`` if none is found.

    The distance is the rise in relative one-step error, unless its ``root`` is given. A least
    squares model is also drawn to the steady points. A ``finished`` one has been, and is held to
    many more operating points. The records have any ``states`` among their inputs.
    """
    seen = with_states_as_outputs(records, states)
    if (constraints := Constraints.of(seen, FINE if finished else COARSE)) is None:
        return model
    if finished:
        constraints = constraints.without_pull()
    population = population_of([with_grown(model, states)], seen.names)
    if not (finished and constraints.met(constraints.misfit(population))[0]):
        root = one_step_root(model, records) if root is None else root
        sizes = np.array([*map(len, model)] + [0] * (len(seen.outputs) - len(model)))
        free = np.arange(population.coef.shape[2]) < sizes[:, None]
        weights = (sizes > 0) / constraints.scale**2
        parts = (torch.from_numpy(part[None]) for part in (free, root.T @ root, weights))
        coef, misfit = constraints.nearest(population, *parts)
        if not constraints.met(misfit)[0]:
            return None
        pairs = zip(model, coef[0].numpy(), strict=False)
        model = tuple(Equation(e.terms, row[: len(e)].copy()) for e, row in pairs)
    assert records.knowledge is not None
    return model if _has_bounded_terms(model, records.outputs, records.knowledge) else None


def _has_bounded_terms(model: Model, outputs: Sequence[str], knowledge: Knowledge) -> bool:
    """Whether every term that is absent may have a coefficient of zero."""
    return all(
        term in equation.terms or low <= 0 <= high
        for output, equation in zip(outputs, model, strict=True)
        for term, (low, high) in knowledge.bounds.get(output, {}).items()
    )
