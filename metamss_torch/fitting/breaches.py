"""Naming the constraints that a model breaks, among all that is known of the plant."""

from __future__ import annotations

import numpy as np

from ..kernels.cpu.projection import TOLERANCE
from ..records import Records
from ..records.knowledge import Range
from ..solvers.constraints import Constraints
from ..solvers.population import Model
from ..terms.state import States
from .compliance import with_grown, with_states_as_outputs

CLEARLY = 1.25  # times the RMSE without some knowledge, at which the data contradict it
_SLIGHT = 0.01  # a value that is out by a smaller share is not the one to blame
_EDGE = 1 / 3  # of the operating points: a polynomial often strays at the edge of its data


def _named(argument: str, records: Records, output: str, key: object, pair: Range) -> str:
    low, high = (f"{side:.6g}" if np.isfinite(side) else "None" for side in pair)
    place = f"[{output!r}]" * (len(records.outputs) > 1) + f"[{str(key)!r}]"
    return f"{argument}{place} = {low if pair[0] == pair[1] else f'({low}, {high})'}"


def _outside(values: np.ndarray, pair: Range, clearly: bool) -> int:
    room = (_SLIGHT if clearly else TOLERANCE) * np.abs(values).max(initial=0)
    return int(((values < pair[0] - room) | (values > pair[1] + room)).sum())


def _span(values: np.ndarray) -> str:
    return " to ".join(dict.fromkeys(f"{end + 0:.3g}" for end in (values.min(), values.max())))


def breaches(
    model: Model, records: Records, states: States, clearly: bool = False
) -> dict[str, str]:
    """Each piece of knowledge that is broken, as it was written, and what the model has instead.

    The records have any states among their inputs. Steady points count only for their stability.
    What is broken ``clearly`` is so by more than a little, at a good part of the operating points;
    or, for stability, at all of them.
    """
    seen, knowledge, found = with_states_as_outputs(records, states), records.knowledge, {}
    if knowledge is None or (constraints := Constraints.of(seen)) is None:
        return {}
    (rests,), (gains,), (radius,) = constraints.rests(with_grown(model, states), seen.names)
    settles = ~np.isnan(rests).all(axis=1) & (radius < np.exp(-0.98 / knowledge.slowest))
    allowed = clearly * _EDGE * len(settles)
    restless = not settles.all() and not (clearly and settles.any())
    for o, (output, equation) in enumerate(zip(records.outputs, model, strict=True)):
        for term, pair in knowledge.bounds.get(output, {}).items():
            if _outside(np.array([coef := equation.as_dict().get(term, 0.0)]), pair, clearly):
                found[_named("bounds", records, output, term, pair)] = (
                    f"a coefficient of {coef:.3g}"
                )
        for source, pair in knowledge.gains.get(output, {}).items():
            values = gains[settles, o, seen.names.index(source)]
            name = _named("gains", records, output, source, pair)
            if _outside(values, pair, clearly) > allowed:
                found[name] = f"a gain of {_span(values)}"
            elif restless and not knowledge.stable:
                found[name] = "no gain, as it does not settle"
    if restless and (knowledge.stable or not knowledge.settles):
        name = "stable=True" if knowledge.stable else "steady"
        found[name] = f"no stable rest at {1 - settles.mean():.0%} of the operating points"
    return found


def unmet_message(model: Model, records: Records, states: States) -> str:
    """The message for a search whose best model could not be made to meet the constraints."""
    knowledge, found = records.knowledge, breaches(model, records, states)
    assert knowledge is not None
    given = [
        _named(argument, records, output, *item)
        for argument, each in (("bounds", knowledge.bounds), ("gains", knowledge.gains))
        for output, ranges in each.items()
        for item in ranges.items()
    ]
    given += ["stable=True"] * knowledge.stable + ["steady"] * bool(knowledge.steady)
    best = "".join(f" The best breaks {name}, with {instead}." for name, instead in found.items())
    return (
        f"No model was found that meets {' and '.join(given)}.{best} Check that the knowledge "
        "agrees with itself, and that the lags, max_terms and exclude leave it the terms it needs."
    )
