"""The polynomial NARX model."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch

from ..alerts import warn
from ..devices.threads import one_thread, quiet_blas
from ..files import PathLike
from ..fitting.breaches import unmet_message
from ..fitting.coefficients import least_squares_model, refined_model
from ..fitting.compliance import complying, with_copies
from ..fitting.recursive import Memory
from ..outliers import clean_records
from ..records import Records
from ..records.checks import check_magnitudes, usable_segments
from ..records.weights import with_weights
from ..terms import Dictionary, Term
from ..terms.state import State
from . import storage
from .core.definition import Definition
from .core.intervals import Bands
from .export.c_source import to_c
from .export.latex import to_latex
from .export.module import NARXModule
from .methods.frequency import FrequencyMethods
from .reports.calibration import refitted_bands
from .reports.statistics import (
    Statistics,
    Validation,
    fit_statistics,
    free_run_rmse,
    noise_floor_of,
)
from .reports.summary import Summary, summarise
from .running.arguments import read_records
from .running.domains import check_domains
from .running.gaps import Tail
from .running.hidden import tail_with_hidden
from .running.limits import with_inputs_held
from .running.training import as_trained, regression_definition
from .updating.batch import TrainingHistory, trained_memory


class NARXModel(FrequencyMethods):
    """A polynomial NARX model: terms and coefficients, with no search state.

    Parameters
    ----------
    equations : dict of term to coefficient
        For several outputs, a dict of such dicts by output name, or a list of them. A plain list
        of terms gives a structure with zero coefficients, ready for `fit`.
    inputs : list of str, optional
        The columns of ``X``, in order. By default ``x1, x2, ...`` are columns by number, and
        other names are columns in order of appearance.
    outputs : str or list of str, optional
        The columns of ``y``: by default ``y``, or ``y1, y2, ...``. Their noise signals are
        ``e``, or ``e1, e2, ...``.

    Attributes
    ----------
    error : float, ndarray of shape (outputs,), or None
        Free-run RMSE on the training data, after the first ``max_lag`` samples.
    validation_error : float, ndarray of shape (outputs,), or None
        The RMSE of the search that found this model: it is repeated without each block of the
        training data, and what it finds is run over that block.
    states : dict of name to State
        Signals that terms read and nobody measures, each with its own equation. Most have none.
    baseline : {None, "record", "drift"}
        The kind of level that is added to each output's equation.
    limits : dict of signal name to (lowest, highest), or None
        The ranges that signals are held to in a run. An open side is None.

    Examples
    --------
    >>> model = NARXModel({"y(k-1)": 0.5, "x1(k-1)^2": 1.0})
    >>> model
    y(k) = 0.5*y(k-1) + 1*x1(k-1)^2
    >>> model.simulate([2.0, 0.0, 0.0], y_init=[0.0])
    array([0., 4., 2.])
    """

    # Like intervals, the held-out error and the rise in error without each term may be measured
    # on first use.
    _validation: Validation | Callable[[], Validation | None] | None = None
    _rises: np.ndarray | Callable[[], np.ndarray] | None = None
    _memory: Memory | Callable[[], Memory] | None = None

    def __init__(
        self,
        equations: Mapping[Any, Any] | Sequence[Any],
        *,
        inputs: str | Sequence[str] | None = None,
        outputs: str | Sequence[str] | None = None,
    ) -> None:
        inputs, outputs = ([n] if isinstance(n, str) else n for n in (inputs, outputs))
        self._definition = Definition.by_hand(equations, inputs, outputs)
        self._statistics: list[Statistics] | None = None
        self.error: Any = None

    @classmethod
    def _of(
        cls,
        definition: Definition,
        error: Any = None,
        statistics: list[Statistics] | None = None,
        validation: Any = None,
        tail: Tail | None = None,
        bands: Any = None,
        rises: np.ndarray | None = None,
        memory: Any = None,
    ) -> Self:
        model = cls.__new__(cls)
        model._definition, model.error, model._statistics = definition, error, statistics
        model._validation, model._tail, model._bands = validation, tail, bands
        model._rises, model._memory = rises, memory
        return model

    def _parts(self) -> storage.Parts:
        known = self._definition, self.error, self._statistics, self._measured_validation()
        measured = self._measured_bands(), self._measured_rises(), self._measured_memory()
        return storage.Parts(*known, self._tail, *measured)

    def _measured_memory(self) -> Memory | None:
        if callable(self._memory):
            with torch.inference_mode(), quiet_blas(), one_thread():
                self._memory = self._memory()
        return self._memory

    @property
    def _refined(self) -> bool:
        """Whether the coefficients were fitted to the simulation error."""
        if self._statistics:
            return any(statistics.refined for statistics in self._statistics)
        return bool((memory := self._measured_memory()) and memory.refined)

    def _pasts(self) -> list[TrainingHistory]:
        # An older ensemble's file does not say how its models were fitted, and most are refined.
        unsaid = self._statistics is None and self._memory is None and self.error is not None
        return [TrainingHistory(self._measured_memory(), self._refined or unsaid)]

    def _adopt(self, model: Definition, memories: list[Memory]) -> None:
        self._definition, (self._memory,) = model, memories
        self.error = self._statistics = self._validation = self._rises = None

    def _measured_validation(self) -> Validation | None:
        if callable(self._validation):
            self._validation = self._validation()
        return self._validation

    def _measured_rises(self) -> np.ndarray | None:
        if callable(self._rises):
            with quiet_blas(), one_thread():
                self._rises = self._rises()
        return self._rises

    def __getstate__(self) -> dict[str, Any]:
        self._measured_validation()
        self._measured_rises()
        self._measured_memory()
        return super().__getstate__()

    @classmethod
    def _trained(
        cls,
        definition: Definition,
        records: Records,
        refined: Sequence[bool] | None = None,
        validation: Any = None,
        bands: Callable[[], Bands | None] | None = None,
        like: Sequence[bool] = (),
    ) -> Self:
        """A model with its error on these records and, if ``refined`` is given, its statistics.

        Without statistics, it is refined if the winner that it was fitted ``like`` is.
        """
        driven, seen = definition.driven, as_trained(definition, records)
        floor = noise_floor_of(definition, seen)
        definition = replace(definition, dt=records.period, noise_floor=floor)
        rmse = free_run_rmse(driven, seen)
        statistics = None if refined is None else fit_statistics(driven, seen, refined)
        error = rmse if len(rmse) > 1 else float(rmse[0])
        tail = tail_with_hidden(definition, records)
        memory = functools.partial(trained_memory, definition, records, any(refined or like))
        return cls._of(definition, error, statistics, validation, tail, bands, None, memory)

    def _by_output(self, values: list[Any]) -> Any:
        return values if len(values) > 1 else values[0]

    @property
    def terms(self) -> list[Term] | list[list[Term]]:
        """The terms; a list for each output when there are several."""
        return self._by_output([list(equation.terms) for equation in self._definition.equations])

    @property
    def coef(self) -> np.ndarray | list[np.ndarray]:
        """The coefficients, shape (terms,); one array for each output when there are several."""
        return self._by_output([equation.coef.copy() for equation in self._definition.equations])

    @property
    def states(self) -> dict[str, State]:
        """Each slow state by its name, with its own equation and its ``time_constant``."""
        return {state.name: state for state in self._definition.states}

    @property
    def n_terms(self) -> int:
        """The number of terms, over all outputs."""
        return sum(map(len, self._definition.equations))

    @property
    def validation_error(self) -> Any:
        """The error on held-out data, shaped like ``error``; None where it was not measured."""
        validation = self._measured_validation()
        return None if validation is None else validation.error

    @property
    def validation_horizon(self) -> int | None:
        """How many steps ahead ``validation_error`` was predicted; None for a free run."""
        validation = self._measured_validation()
        return None if validation is None else validation.horizon

    def fit(
        self,
        X: Any,
        y: Any,
        lengths: Any = None,
        *,
        refine: bool = False,
        sample_weight: Any = None,
        outliers: str = "auto",
        dt: float | None = None,
    ) -> Self:
        """Fit this model's coefficients by least squares, extended if it has noise terms.

        Parameters
        ----------
        X : array-like of shape (samples, inputs) or (samples,), or None
        y : array-like of shape (samples,) or (samples, outputs)
        lengths : list of int, optional
            The sizes of separate records stacked in ``X`` and ``y``.
        refine : bool
            Go on to fit the coefficients to the simulation error, by multiple shooting. That
            is always done for an output that is measured less often than the inputs.
        sample_weight, outliers, dt
            As for `MetaMSS`. The model gets an ``outliers_``, which is not saved. Without a clock
            or a ``dt``, it keeps the ``dt`` that it has.

        Returns
        -------
        This model, with its new coefficients. Automatic limits move to the new data's range.
        Slow states keep their equations, and a model with a baseline is always refined. What its
        search knew of the plant still holds.
        """
        if not isinstance(refine, bool | np.bool_):
            raise ValueError(f"refine must be True or False; got {refine!r}.")
        before = self._definition
        records, _, outputs = read_records(before, X, y, lengths)
        records = with_weights(records, sample_weight).knowing(before.knowledge).sampled_at(dt)
        records = replace(records, dt=records.period or before.dt)
        records, left_out = clean_records(
            records, before.measured_lags, outliers, bridges=not before.noise
        )
        limits = before.limits.renewed(records)
        records = with_inputs_held(limits, records)
        seen = as_trained(replace(before, limits=limits), records)
        refine = refine or seen.estimated
        table = Dictionary.of(seen.names, before.terms)
        segments = usable_segments(seen, table.variables, max(map(len, before.equations)))
        check_magnitudes(seen, table.factors.shape[1])
        check_domains(seen, before.terms)
        equations = least_squares_model(before.equations, seen, segments)
        equations = complying(equations, seen, before.states) or equations
        if refine:
            refined = refined_model(
                equations, with_copies(seen, before.states), limits.renewed(seen)
            )
            if refined is None:
                raise ValueError("The least squares model diverges, so it cannot be refined.")
            equations = refined
        elif self._refined:
            warn(
                "This model was fitted to its simulation error, and least squares may simulate far "
                "worse. Pass refine=True to fit it as before, or use update to keep what it knows."
            )
        if (held := complying(equations, seen, before.states, finished=True)) is None:
            raise ValueError(unmet_message(equations, seen, before.states))
        equations = held
        parts = equations, before.states, self.baseline
        after = regression_definition(*parts, records, outputs.flat, limits, seen)
        after = replace(after, inferred=before.inferred)
        bands = functools.partial(refitted_bands, after, records, bool(refine))
        fitted = self._trained(after, records, [bool(refine)] * len(equations), None, bands)
        vars(self).update(vars(fitted), outliers_=left_out.any(axis=0))
        return self

    def summary(self) -> Summary:
        """A table of the terms, with their errors and the fit if the model was fitted.

        It is text that shows as HTML in a notebook, and its ``to_frame()`` gives the numbers.
        """
        rises = self._measured_rises()
        return summarise(self._definition, self._statistics, self._measured_validation(), rises)

    def save(self, path: PathLike) -> None:
        """Write the model as JSON, atomically. `metamss_torch.load` reads it back."""
        storage.write(path, self._parts())

    def to_latex(self, digits: int = 4) -> str:
        """The equations as an ``aligned`` environment, with this many significant digits."""
        return to_latex(self._definition, digits)

    def to_sympy(self, *, limits: bool = True, states: bool = False) -> Any:
        """A ``sympy.Eq``, or one for each of several outputs. Signals are functions of ``k``.

        Limits appear as ``Min`` and ``Max``. With ``limits=False``, it is the bare equation.
        With ``states=True`` it is always a list, which ends in the slow states' equations.
        """
        from .export.symbolic import to_sympy  # SymPy is slow to import

        equations = to_sympy(self._definition, limits)
        return equations if states else self._by_output(equations[: len(self.outputs)])

    def to_c(self, name: str = "narx") -> str:
        """C99 source with the functions ``<name>_init``, ``<name>_observe`` and ``<name>_step``."""
        return to_c(self._definition, name)

    def to_module(self) -> NARXModule:
        """A differentiable ``torch.nn.Module`` whose ``forward(X, y_init=None)`` simulates."""
        return NARXModule(self._definition)

    def _repr_latex_(self) -> str:
        return f"$${self.to_latex()}$$"

    def __repr__(self) -> str:
        model = self._definition
        lines = [e.text(model.left_side(i)) for i, e in enumerate(model.equations)]
        return "\n".join([*lines, *model.hidden_lines])
