"""What differs between measured outputs and labels: the search, the run and the loss."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from ..classification.pipeline import identify_classes, search_classes
from ..fitting.evidence import independent_share
from ..model.core.definition import Definition
from ..model.logistic import logistic_definition
from ..model.running.hidden import segments_of
from ..model.running.odds import log_odds, log_probabilities
from ..model.running.population import member_runs
from ..model.running.training import regression_definition, training_errors
from ..records import Records, rows_of
from ..records.labels import class_numbers, class_weights
from ..records.limits import Limits
from ..records.runs import cut
from ..records.sparse import as_measured
from ..regression.pipeline import identify
from ..search.context import Context, Place, TooLittleData
from ..search.outcome import Outcome
from ..solvers.population import Model
from ..solvers.refiner import evidence_from
from ..states.coupled import StateModel
from ..states.growing import Seed, grow_states
from ..states.passes import Searches
from ..states.time_constants import SimulationTuner, TimeConstantTuner, tuned_by_deviance
from ..states.views import Views
from ..terms.state import States

CLOSE = 1e-6  # of the variance: an estimated start leaves about so much, even without noise


@dataclass(frozen=True, eq=False)
class RegressionTask:
    """Measured outputs, judged by their squared error."""

    limits: Limits
    flat: bool
    baseline: str | None = None

    sharpness: ClassVar[float] = 3  # a model's weight falls with this power of its loss

    def search(self, searches: Searches, context: Context) -> dict[Place, Outcome]:
        """Search for the models of each setting."""
        return identify(searches, self.limits, context)

    def weight(self, records: Records) -> np.ndarray | None:
        """Each sample's weight, shape (samples,), if they differ."""
        return records.weight

    def constant_error(self, records: Records) -> np.ndarray:
        """The RMSE of each output's mean, shape (outputs,)."""
        return np.nanstd(records.measured, axis=1)

    def defined(self, model: Model, records: Records, states: States = ()) -> Definition:
        """A model with the limits and the default state that these records give it."""
        return regression_definition(model, states, self.baseline, records, self.flat, self.limits)

    def tunes(self, context: Context) -> bool:
        """Whether time constants are tuned, which is part of refinement."""
        return context.refines

    def tuner(
        self,
        fits: Mapping[Place, StateModel],
        views: Views,
        context: Context,
    ) -> TimeConstantTuner:
        """A tuner of time constants by the free-run error."""
        seen = {place: views[place].seen.knowing(None) for place in fits}
        return SimulationTuner(fits, seen, self.limits, context.device)

    def grown(self, seeds: Sequence[Seed], context: Context) -> list[StateModel | None]:
        """The model that each state leads to once it may have more terms."""
        return grow_states(seeds, self.limits, context)

    def deviances(self, models: Sequence[Definition], records: Records) -> np.ndarray:
        """Each model's free-run deviance, on the evidence that the most accurate one leaves."""
        errors = np.array([training_errors(model, records) for model in models])
        scored = ~np.isnan(errors).any(axis=0)
        weight = scored * (1 if records.weight is None else records.weight)
        squares = (np.nan_to_num(errors).clip(-1e100, 1e100) ** 2 * weight).sum(axis=2)
        logs = np.log(
            squares + CLOSE * np.nanvar(records.measured, axis=1) * weight.sum(axis=1) + 1e-300
        )
        shares = map(independent_share, errors[logs.sum(axis=1).argmin()], scored)
        rows = scored.sum(axis=1)
        return logs @ evidence_from(rows * [*shares], rows)

    def runs(
        self, models: list[Definition], records: Records, segments: np.ndarray, horizon: int | None
    ) -> np.ndarray:
        """A free run of each segment, or of each horizon in it; (models, outputs, rows)."""
        every = Definition.joined(models) if len(models) > 1 else models[0]
        records, rows = records.with_noise(every.noise).excerpt(segments, every.max_lag)
        segments = records.lengths.cumsum()[:, None] - np.diff(segments) * [1, 0]
        pieces = segments if horizon is None else cut(segments, -(-len(rows) // horizon))
        return member_runs(every, records, pieces)[..., rows]

    def losses(self, run: np.ndarray, records: Records, rows: np.ndarray) -> np.ndarray:
        """Squared errors, shape (outputs, rows), which are NaN where nothing was measured."""
        return np.square(
            as_measured(records)[:, rows] - np.nan_to_num(run, nan=np.inf, posinf=np.inf)
        )

    def error(self, loss: np.ndarray) -> float | np.ndarray:
        """The RMSE as users see it, from mean losses of shape (outputs,)."""
        return np.sqrt(loss) if len(loss) > 1 else float(np.sqrt(loss[0]))


@dataclass(frozen=True, eq=False)
class ClassificationTask:
    """Labels, judged by their log loss."""

    classes: np.ndarray
    class_weight: Any  # as the user gave it
    sample_weight: np.ndarray  # (samples,)

    baseline: ClassVar[None] = None
    sharpness: ClassVar[float] = 50  # log losses lie far closer together than squared errors

    def search(self, searches: Searches, context: Context) -> dict[Place, Outcome]:
        """Search for the models of each setting."""
        return identify_classes(searches, self.weight, context, search_classes)

    def weight(self, records: Records) -> np.ndarray:
        """Each sample's weight times its class's, as these records give that; (samples,)."""
        if not np.isin(range(len(self.classes)), class_numbers(records.measured)).all():
            raise TooLittleData("A class has no samples.")
        by_class = class_weights(self.class_weight, self.classes, records.measured)
        return self.sample_weight * by_class[class_numbers(records.measured)]

    def constant_error(self, records: Records) -> np.ndarray:
        """The weighted log loss of the classes' frequencies, shape (1,)."""
        numbers = class_numbers(records.measured)
        totals = np.bincount(numbers[numbers >= 0], self.weight(records)[numbers >= 0])
        return special.entr(totals / totals.sum()).sum(keepdims=True)

    def defined(self, model: Model, records: Records, states: States = ()) -> Definition:
        """A model with the default state that these records give it."""
        return logistic_definition(model, states, records, self.classes)

    def tunes(self, context: Context) -> bool:
        """Whether time constants are tuned."""
        return True

    def tuner(
        self,
        fits: Mapping[Place, StateModel],
        views: Views,
        context: Context,
    ) -> TimeConstantTuner:
        """A tuner of time constants by the deviance."""
        given = {p: (views[p].search.records, self.weight(views[p].search.records)) for p in fits}
        return lambda pairs: [tuned_by_deviance(fit, *given[place]) for place, fit in pairs]

    def grown(self, seeds: Sequence[Seed], context: Context) -> list[StateModel | None]:
        """No models: growing a state needs a free run's derivatives, which labels lack."""
        return [None] * len(seeds)

    def deviances(self, models: Sequence[Definition], records: Records) -> np.ndarray:
        """Each model's deviance, on the rows that all the models can read."""
        rows = rows_of(segments_of(models, records))
        weight, runs = self.weight(records)[rows], (log_odds(m, records).T[:, rows] for m in models)
        losses = np.vstack([self.losses(run, records, rows) for run in runs])
        return 2 * losses @ weight / weight.mean()

    def runs(
        self, models: list[Definition], records: Records, segments: np.ndarray, horizon: int | None
    ) -> np.ndarray:
        """The log-odds in the segments, from measured past labels; (models, outputs, rows)."""
        return np.array([log_odds(model, records).T[:, rows_of(segments)] for model in models])

    def losses(self, run: np.ndarray, records: Records, rows: np.ndarray) -> np.ndarray:
        """Log losses, shape (1, rows)."""
        truth = class_numbers(records.measured)[rows]
        return -log_probabilities(run.T)[np.arange(len(rows)), truth][None]

    def error(self, loss: np.ndarray) -> float:
        """The log loss as users see it, from a mean of shape (1,)."""
        return float(loss[0])


Task = RegressionTask | ClassificationTask
