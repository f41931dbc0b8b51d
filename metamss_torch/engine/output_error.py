"""Fitting coefficients to the simulation error, by Levenberg-Marquardt on exact sensitivities.

One model's recurrence is sequential, so this runs on the CPU whatever the search's device.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from ..kernels.sensitivity import sensitivities
from ..records import Records, rows_of
from ..terms import Dictionary, Equation, Term
from .free_run import free_run

Model = tuple[Equation, ...]


def with_coefficients(model: Model, coef: np.ndarray) -> Model:
    """The same terms with new coefficients, given end to end."""
    parts = np.split(coef, np.cumsum([len(equation) for equation in model])[:-1])
    return tuple(Equation(e.terms, part) for e, part in zip(model, parts, strict=True))


def reduced(columns: np.ndarray) -> np.ndarray:
    """An R factor of a tall matrix: by Cholesky, which is quick, if that keeps enough digits."""
    tall = torch.from_numpy(columns)
    products = tall.T @ tall
    lengths = products.diagonal().sqrt().clamp(min=1e-300)
    factor, failed = torch.linalg.cholesky_ex(products / lengths / lengths[:, None], upper=True)
    if not failed and factor.diagonal().min() > 1e-5:
        return (factor * lengths).numpy()
    factor = tall.new_zeros(tall.shape[1], tall.shape[1])
    for block in tall.split(4096):
        factor = torch.linalg.qr(torch.cat([factor, block]), mode="r").R
    return factor.numpy()


@dataclass(frozen=True, eq=False)
class OutputError:
    """The simulation error of models without noise terms, on some segments of the records."""

    records: Records
    segments: np.ndarray
    weights: np.ndarray  # (outputs,): on each output's residual

    @classmethod
    def relative(cls, records: Records, segments: np.ndarray) -> OutputError:
        """The error as a share of each output's variance, averaged over the outputs."""
        measured = records.measured[:, rows_of(segments)]
        spread = measured.std(axis=1)
        return cls(records, segments, 1 / np.sqrt(measured.size) / np.where(spread > 0, spread, 1))

    def errors(self, models: Sequence[Model]) -> np.ndarray:
        """Each model's weighted squared error, shape (models,); infinite if it diverges."""
        return free_run(models, self.records, self.segments)[0] @ self.weights**2

    def linearised(self, model: Model, terms: Sequence[Sequence[Term]] | None = None) -> np.ndarray:
        """Weighted sensitivities, then the residual, shape (rows * outputs, terms + 1).

        ``terms`` lists, for each output, the terms to differentiate by: the model's by default.
        """
        own = [equation.terms for equation in model]
        # The last wanted column belongs to no output: it is the residual's place.
        groups = [*own, *(own if terms is None else terms), [Term()]]
        table = Dictionary.of(self.records.names, [term for group in groups for term in group])
        owner = np.repeat([*range(len(model))] * 2 + [-1], [len(group) for group in groups])
        coef = np.concatenate([equation.coef for equation in model])
        rows, size = rows_of(self.segments), len(coef)
        trace = free_run([model], self.records, self.segments, trace=True)[1][0]
        result = np.empty((len(rows), len(model), len(owner) - size))
        sensitivities(
            self.records.signals,
            trace,
            self.segments,
            table.variables,
            (owner[:size], table.factors[:size], coef),
            (owner[size:], table.factors[size:]),
            result,
        )
        result[:, :, -1] = (self.records.measured - trace)[:, rows].T
        torch.from_numpy(result).mul_(torch.from_numpy(self.weights)[:, None])
        return result.reshape(-1, result.shape[2])

    def refined(
        self,
        model: Model,
        iterations: int = 30,
        tolerance: float = 1e-4,
        stop: Callable[[], bool] = lambda: False,
    ) -> tuple[Model, float]:
        """The model with coefficients that lower its error, and that error."""
        error, damping = float(self.errors([model])[0]), 1e-8
        for _ in range(iterations if 0 < error < np.inf and any(map(len, model)) else 0):
            factor = reduced(self.linearised(model))
            if stop() or not np.isfinite(factor).all():
                break
            lengths = np.maximum(np.linalg.norm(factor[:, :-1], axis=0), 1e-300)
            left, values, right = np.linalg.svd(factor[:, :-1] / lengths, full_matrices=False)
            along, coef = left.T @ factor[:, -1], np.concatenate([e.coef for e in model])
            if along @ along < tolerance * error:
                break
            # Several dampings are tried at once, as a population.
            for dampings in (damping * np.logspace(-3, 1.5, 4), np.logspace(-16, 2, 10)):
                steps = (along * values / (values**2 + dampings[:, None])) @ right / lengths
                trials = [with_coefficients(model, coef + step) for step in steps]
                errors = self.errors(trials)
                if errors.min() < error * (1 - tolerance):
                    break
            best, before = int(errors.argmin()), error
            if errors[best] < error:
                model, error, damping = (
                    trials[best],
                    float(errors[best]),
                    max(dampings[best], 1e-24),
                )
            if error > before * (1 - tolerance):
                break
        return model, error
