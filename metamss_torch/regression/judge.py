"""Judging whole models by their free run, with guards against overfitting."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..engine.evidence import effective_size
from ..engine.free_run import free_run, free_run_residual
from ..engine.output_error import Model, OutputError
from ..records import Records
from ..records.records import thinned
from ..terms import Equation

# What a new term adds is rougher than the residual, so Bartlett's count understates the evidence.
_ROUGHER = 3
_STRESS, _REACH = 1.15, 1.5  # inputs are enlarged by _STRESS + _REACH / sqrt(their effective size)
_STRESS_ROWS = 8000
_FRAGILE = np.log(8)  # the charge, in log squared error, for failing every stress run of a kind


class Entry(NamedTuple):
    """An equation, the summed cost of its terms, and how its coefficients were fitted."""

    equation: Equation
    cost: float
    refined: bool = False


Choice = tuple[Entry, ...]  # one entry for each output


def model_of(choice: Choice) -> Model:
    """The chosen equations."""
    return tuple(entry.equation for entry in choice)


@dataclass(frozen=True, eq=False)
class Judge:
    """Scores of free runs on some segments of the records."""

    error: OutputError
    stressed: list[Records]
    stress_segments: np.ndarray

    @classmethod
    def of(cls, records: Records, segments: np.ndarray) -> Judge:
        """Prepare stress runs: two on rearranged inputs, and four on larger ones."""
        levels, outputs = records.levels()[:, None], len(records.outputs)
        filled = np.where(np.isnan(records.signals), levels, records.signals)
        swing = (filled - levels)[outputs:]
        mirrored = np.clip(-swing, swing.min(1, keepdims=True), swing.max(1, keepdims=True))
        slowed = np.repeat(swing, 2, axis=1)[:, ::-1][:, : swing.shape[1]]
        # The fewer independent values an input took, the further a new record may stray.
        larger = _STRESS + _REACH / np.sqrt([effective_size(row) for row in swing])[:, None]
        alike = [swing[:, ::-1], mirrored]
        stressed = [
            replace(records, signals=np.vstack([filled[:outputs], levels[outputs:] + inputs]))
            for inputs in (*alike, *(larger * inputs for inputs in (*alike, swing, slowed)))
        ]
        return cls(
            OutputError.relative(records, segments), stressed, thinned(segments, _STRESS_ROWS)
        )

    def evidence(self, model: Model) -> np.ndarray:
        """How many independent samples each output's free-run residual holds, shape (outputs,)."""
        residuals = free_run_residual(model, self.error.records, self.error.segments)
        sizes = np.array([effective_size(np.nan_to_num(residual)) for residual in residuals])
        return np.minimum(_ROUGHER * sizes, residuals.shape[1])

    def log_errors(self, models: Sequence[Model]) -> np.ndarray:
        """The log of each relative squared error, summed over the outputs, shape (models,).

        Summing logs makes an output's units, and how well it can be fitted, irrelevant.
        """
        sse = free_run(models, self.error.records, self.error.segments)[0]
        return np.log(np.maximum(sse * self.error.weights**2, 1e-20)).sum(axis=1)

    def fragility(self, models: Sequence[Model]) -> np.ndarray:
        """The charge for diverging on inputs much like the measured ones, shape (models,)."""
        sse = np.array(
            [free_run(models, records, self.stress_segments)[0] for records in self.stressed]
        )
        failed = np.isinf(sse).any(axis=2)
        return _FRAGILE * (np.sqrt(failed[:2].mean(axis=0)) + np.sqrt(failed[2:].mean(axis=0)))

    def scores(self, models: Sequence[Model], penalties: Sequence[float]) -> np.ndarray:
        """Log error plus size penalty plus fragility, shape (models,); lower is better."""
        scores = self.log_errors(models) + np.asarray(penalties)
        # Stress runs are dear. Once one model has passed, those that trail it cannot win anyway.
        for batch in np.array_split(np.argsort(scores, kind="stable"), [2, 6, 18]):
            if len(batch):
                charges = self.fragility([models[i] for i in batch])
                scores[batch] += charges
                if not charges.all():
                    break
        return scores

    def choice_scores(self, choices: Sequence[Choice], evidence: np.ndarray) -> np.ndarray:
        """`scores` of one entry for each output, given its evidence, shape (outputs,).

        Refined coefficients repay their expected optimism, which is 2 for each.
        """
        penalties = [
            float(([e.cost + 2 * e.refined * len(e.equation) for e in choice] / evidence).sum())
            for choice in choices
        ]
        return self.scores([model_of(choice) for choice in choices], penalties)
