"""Warning that the data contradict what the user knows. The model keeps to the knowledge."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..alerts import warn
from ..engine.constraints import Constraints
from ..equations.breaches import breaches
from ..equations.complying import knowing_states, with_grown
from ..equations.states import with_states
from ..model.definition import Definition
from ..model.training import training_errors
from ..records import Records
from ..search.method import Method
from ..search.request import Request
from ..validation.folds import Fold
from ..validation.tasks import Regression

_FREE = 1000  # the number of the setting that is searched without the knowledge
_CLEAR = 2 * np.log(1.25)  # in the log of the squared error: a quarter more RMSE
_EVIDENT = 30.0  # in the deviance, after Schwarz's charge for more terms
_SLIGHT = 0.01  # a value that is out by a smaller share is not the one to blame
_MISSED = 3.0  # times the RMSE on the samples


def warn_of_conflicts(
    model: Definition,
    task: Regression,
    records: Records,
    requests: Sequence[Request],
    method: Method,
) -> None:
    """Name what a search without the knowledge contradicts, if it fits the samples far better."""
    if (knowledge := records.knowledge) is None:
        return
    plain, rmse = records.knowing(None), _rmse(model, records)
    missed = _missed_points(model, records, _MISSED * rmse)
    found, better = dict[str, str](), ""
    if not method.runner.stop():
        outcome = Fold(0, (0, 0), plain).search(task, requests, method, _FREE)
        assert outcome is not None
        free = task.defined(outcome.models[0], plain, outcome.states)
        deviances, least = task.deviances([model, free], plain), _rmse(free, plain)
        charge = np.log(len(records.age)) * (len(free.terms) - len(model.terms))
        gain = np.max(2 * np.log(np.maximum(rmse, 1e-150) / np.maximum(least, 1e-150)))
        # Where no free run follows the plant, the one that is known to settle is no better.
        drifts = outcome.drifts and knowledge.settles
        if drifts or (gain > _CLEAR and deviances[0] - deviances[1] > _EVIDENT + max(charge, 0)):
            seen = with_states(records, free.states)
            found = breaches(free.equations, seen, free.states, _SLIGHT)
            if rows := _missed_points(free, records, _MISSED * rmse):
                found[f"steady at rows {rows}"] = "other outputs there"
            better = "" if drifts else f", and an RMSE of {_listed(least)} for {_listed(rmse)}"
    if found:
        warn(
            f"The data contradict {' and '.join(found)}: a model without that knowledge has "
            f"{' and '.join(found.values())}{better}. The result keeps to what you gave."
        )
    elif missed:
        warn(
            f"The model misses steady at rows {missed} by over {_MISSED:g} times its RMSE. Those "
            "points disagree with the samples or with each other, or need a higher degree."
        )


def _listed(values: np.ndarray) -> str:
    return ", ".join(f"{value:.3g}" for value in values)


def _rmse(model: Definition, records: Records) -> np.ndarray:
    """That of a free run on the samples, shape (outputs,)."""
    errors = training_errors(model, records).clip(-1e100, 1e100)
    return np.sqrt(np.nansum(errors**2, axis=1) / (~np.isnan(errors)).sum(axis=1).clip(min=1))


def _missed_points(model: Definition, records: Records, allowed: np.ndarray) -> list[int]:
    """The first few rows of the steady points whose outputs are further than this from the rest."""
    if not (records.knowledge and (steady := records.knowledge.steady)):
        return []
    seen = knowing_states(with_states(records, model.states), model.states)
    constraints, wanted = Constraints.of(seen), np.array([steady[y] for y in model.outputs]).T
    assert constraints is not None
    (rests,) = constraints.rests(with_grown(model.equations, model.states), seen.names).outputs
    gaps = np.abs(np.nan_to_num(rests[-len(wanted) :, : len(allowed)], nan=np.inf) - wanted)
    # A hundredth of the output's spread is no miss, however exact the samples are.
    allowed = np.maximum(allowed, 0.01 * constraints.scale[: len(allowed)])
    return np.flatnonzero((gaps > allowed).any(axis=1))[:10].tolist()
