"""The polynomial NARX model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from ..equations.fixed import least_squares_model, refined_model
from ..files import PathLike
from ..records import Records, Table, read_lengths
from ..records.checks import check_magnitudes, usable_segments
from ..records.limits import Limits
from ..records.table import check_alignment, like_caller
from ..terms import Dictionary, Term
from ..terms.lags import is_whole
from . import running, storage
from .arguments import read_inputs, read_records, read_starts
from .definition import Definition
from .export.c_source import to_c
from .export.latex import to_latex
from .export.module import NARXModule
from .holding import with_inputs_held
from .statistics import Statistics, Validation, describe, free_run_rmse
from .summary import Summary, summarise


class NARXModel:
    """A polynomial NARX model: terms and coefficients, with no search state and no data.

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
        RMSE on held-out blocks of the training data, where a search has measured it.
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

    _validation: Validation | None = None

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
        validation: Validation | None = None,
    ) -> Self:
        model = cls.__new__(cls)
        model._definition, model.error, model._statistics = definition, error, statistics
        model._validation = validation
        return model

    @classmethod
    def _trained(
        cls,
        definition: Definition,
        records: Records,
        refined: Sequence[bool] | None = None,
        validation: Validation | None = None,
    ) -> Self:
        """A model with its error on these records and, if ``refined`` is given, its statistics."""
        rmse = free_run_rmse(definition, records)
        statistics = None if refined is None else describe(definition, records, refined)
        return cls._of(
            definition, rmse if len(rmse) > 1 else float(rmse[0]), statistics, validation
        )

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
    def n_terms(self) -> int:
        """The number of terms, over all outputs."""
        return sum(map(len, self._definition.equations))

    @property
    def max_lag(self) -> int:
        """The longest lag of any term."""
        return self._definition.max_lag

    @property
    def inputs(self) -> tuple[str, ...]:
        """The names of the columns of ``X``."""
        return self._definition.inputs

    @property
    def outputs(self) -> tuple[str, ...]:
        """The names of the columns of ``y``."""
        return self._definition.outputs

    @property
    def validation_error(self) -> Any:
        """The error on held-out data, shaped like ``error``; None where it was not measured."""
        return None if self._validation is None else self._validation.error

    @property
    def limits(self) -> dict[str, tuple[float | None, float | None]] | None:
        """The lowest and highest value of each signal that is held in a run; None if none is."""
        return self._definition.limits.as_given() or None

    def simulate(
        self,
        X: Any,
        y_init: Any = None,
        *,
        lengths: Any = None,
        n_samples: int | None = None,
        fit_start: bool = False,
    ) -> Any:
        """Run the model on its own past outputs, with noise at zero.

        Parameters
        ----------
        X : array-like of shape (samples, inputs) or (samples,), or None
        y_init : array-like of shape (first samples,) or (first samples, outputs), optional
            At least ``max_lag`` measured outputs, and fewer than all. They are copied to the
            result. With ``lengths``, a list of one start for each record. Without ``y_init``,
            every signal rests before the first sample at its training mean, or at zero in a
            model that was never fitted.
        lengths : list of int, optional
            The sizes of separate records stacked in ``X``.
        n_samples : int, optional
            The length of the run when ``X`` is None.
        fit_start : bool
            Go on from the free run that follows all of ``y_init`` most closely, and not from its
            last rows. That averages out a sensor's noise. ``y_init`` may then have gaps.

        Returns
        -------
        array or tensor of shape (samples,) or (samples, outputs)
            If the run diverges: NaN from that sample on, with a `DivergenceWarning`. A signal
            that reaches one of the model's ``limits`` is held there, with a warning.
        """
        model = self._definition
        if not isinstance(fit_start, bool | np.bool_):
            raise ValueError(f"fit_start must be True or False; got {fit_start!r}.")
        if fit_start and y_init is None:
            raise ValueError("fit_start needs y_init, the measured outputs to fit the start to.")
        if X is None and n_samples is None and lengths is not None:
            n_samples = int(sum(lengths))
        inputs = read_inputs(model, X, n_samples)
        if len(inputs) == 0:
            raise ValueError("X has no samples.")
        sizes = read_lengths(lengths, len(inputs))
        check_alignment(inputs, Table(inputs.values), sizes)
        starts = [] if y_init is None else read_starts(model, y_init, sizes, fit_start)
        measured = np.zeros((len(inputs), len(model.outputs)))
        for first, start in zip(np.cumsum(sizes) - sizes, starts, strict=False):
            measured[first : first + len(start)] = start.values
        signals = np.vstack([measured.T, inputs.values.T])
        records = Records(signals, sizes, model.outputs, model.inputs).with_noise(model.noise)
        given = [len(start) for start in starts] or [0] * len(sizes)
        result = running.simulate(model, records, given, fit_start)
        flat = model.flat if model.flat is not None else not starts or starts[0].flat
        return like_caller(self._shaped(result, flat), inputs, *starts)

    def predict(self, X: Any, y: Any = None, steps_ahead: int = 1, *, lengths: Any = None) -> Any:
        """Predict each output from measured outputs at least ``steps_ahead`` samples before it.

        Samples before a record's start are taken from the default state, as in `simulate`.

        Parameters
        ----------
        X : array-like of shape (samples, inputs) or (samples,), or None
        y : array-like of shape (samples,) or (samples, outputs), optional
            Without it, the result is ``simulate(X)``.
        steps_ahead : int
        lengths : list of int, optional
            The sizes of separate records stacked in ``X`` and ``y``.

        Returns
        -------
        array or tensor of the shape of ``y``
        """
        if not (is_whole(steps_ahead) and steps_ahead >= 1):
            raise ValueError(f"steps_ahead must be a whole number from 1; got {steps_ahead!r}.")
        if y is None:
            if steps_ahead != 1:
                raise ValueError("steps_ahead needs the measured y; without y the run is free.")
            return self.simulate(X, lengths=lengths)
        records, inputs, outputs = read_records(self._definition, X, y, lengths)
        if len(outputs) == 0:
            raise ValueError("y has no samples.")
        result = running.predict(self._definition, records, steps_ahead)
        return like_caller(self._shaped(result, outputs.flat), outputs, inputs)

    def fit(self, X: Any, y: Any, lengths: Any = None, *, refine: bool = False) -> Self:
        """Fit this model's coefficients by least squares, extended if it has noise terms.

        Parameters
        ----------
        X : array-like of shape (samples, inputs) or (samples,), or None
        y : array-like of shape (samples,) or (samples, outputs)
        lengths : list of int, optional
            The sizes of separate records stacked in ``X`` and ``y``.
        refine : bool
            Go on to fit the coefficients to the simulation error, by multiple shooting.

        Returns
        -------
        This model, with its new coefficients. Automatic limits move to the new data's range.
        """
        if not isinstance(refine, bool | np.bool_):
            raise ValueError(f"refine must be True or False; got {refine!r}.")
        before = self._definition
        records, _, outputs = read_records(before, X, y, lengths)
        table = Dictionary.of(records.names, [t for e in before.equations for t in e.terms])
        segments = usable_segments(records, table.variables, max(map(len, before.equations)))
        check_magnitudes(records, table.factors.shape[1])
        limits = Limits.around(records) if before.limits.automatic else before.limits
        records = with_inputs_held(limits, records)
        equations = least_squares_model(before.equations, records, segments)
        if refine:
            refined = refined_model(equations, records, limits)
            if refined is None:
                raise ValueError("The least squares model diverges, so it cannot be refined.")
            equations = refined
        after = replace(
            Definition.fitted(equations, records, outputs.flat, limits), inferred=before.inferred
        )
        vars(self).update(vars(self._trained(after, records, [bool(refine)] * len(equations))))
        return self

    def summary(self) -> Summary:
        """A table of the terms, with their errors and the fit if the model was fitted."""
        return summarise(self._definition, self._statistics, self._validation)

    def save(self, path: PathLike) -> None:
        """Write the model as JSON, atomically. `metamss_torch.load` reads it back."""
        storage.write(path, self._definition, self.error, self._statistics, self._validation)

    def to_latex(self, digits: int = 4) -> str:
        """The equations as an ``aligned`` environment, with this many significant digits."""
        return to_latex(self._definition, digits)

    def to_sympy(self, *, limits: bool = True) -> Any:
        """A ``sympy.Eq``, or one for each of several outputs. Signals are functions of ``k``.

        Limits appear as ``Min`` and ``Max``. With ``limits=False``, it is the bare polynomial.
        """
        from .export.symbolic import to_sympy  # SymPy comes with PyTorch, but is slow to import

        return self._by_output(to_sympy(self._definition, limits))

    def to_c(self, name: str = "narx") -> str:
        """C99 source with the functions ``<name>_init``, ``<name>_observe`` and ``<name>_step``."""
        return to_c(self._definition, name)

    def to_module(self) -> NARXModule:
        """A differentiable ``torch.nn.Module`` whose ``forward(X, y_init=None)`` simulates."""
        return NARXModule(self._definition)

    def _repr_latex_(self) -> str:
        return f"$${self.to_latex()}$$"

    @staticmethod
    def _shaped(result: np.ndarray, flat: bool) -> np.ndarray:
        return np.ascontiguousarray(result[:, 0] if flat and result.shape[1] == 1 else result)

    def __repr__(self) -> str:
        model = self._definition
        return "\n".join(e.text(model.left_side(i)) for i, e in enumerate(model.equations))
