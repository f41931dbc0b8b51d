"""The methods that answer in frequency, on a model or an ensemble."""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np
import torch

from ...records.table import on_host
from ..core.definition import Definition
from ..frequency.gfrf import MAX_GFRF_ORDER, gfrf_of
from ..frequency.modes import Modes, frequency_unit, modes_of
from ..frequency.responses import FrequencyResponse, describing_function, grid_of, small_signal
from ..plant.points import read_point
from .control import ControlMethods

MAX_FREQUENCIES = 10**6


class FrequencyMethods(ControlMethods):
    """A plant's modes and frequency responses.

    Frequencies are in Hz if the model has a ``dt``, and else in cycles a sample. An operating
    point ``x`` is as in `poles`.
    """

    def modes(self, x: Any = None) -> Modes:
        """The plant's modes of vibration at an operating point, lowest first.

        A pole is no mode if a zero cancels it, if the training data did not excite it, or if it
        is the image of another in a model whose lags have a stride. An ensemble has the modes
        that models with over half of its weight agree on.

        Returns
        -------
        A named tuple of ``frequency`` and ``damping``, each of shape (modes,), and a complex
        ``shape``, (modes, outputs). It shows as a table.
        """
        return modes_of(self._plant, read_point(self._plant, x))

    def frequency_response(
        self, frequencies: Any = None, *, x: Any = None, amplitude: Any = None
    ) -> FrequencyResponse:
        """How each output answers a sine in each input, about an operating point.

        Parameters
        ----------
        frequencies : array-like of shape (frequencies,), optional
            Up to half the sampling rate. By default they span the model's own dynamics.
        x : dict by input, or array-like of shape (inputs,), optional
        amplitude : float, optional
            The size of the sine. The response is then the first harmonic of a run that has
            settled from rest, over that size. By default it is that of the linearisation.

        Returns
        -------
        A named tuple of ``frequency``, and a complex ``response`` of shape
        (frequencies, outputs, inputs).
        """
        model, point = self._plant, read_point(self._plant, x)
        if not model.inputs:
            raise ValueError("A model without inputs has no frequency response. Use modes().")
        given, device = on_host(frequencies)
        if given is None:
            given = grid_of(model, point) / (model.dt or 1)
        if (given := np.atleast_1d(_read_frequencies(model, given))).ndim > 1:
            raise ValueError(f"frequencies must have one dimension; got the shape {given.shape}.")
        cycles = given * (model.dt or 1)
        if amplitude is None:
            response = small_signal(model, point, cycles)
        else:
            response = describing_function(model, point, cycles, _read_amplitude(amplitude))
        return FrequencyResponse(_sent(given, device), _sent(response, device))

    def gfrf(self, *frequencies: Any, x: Any = None, input: Any = 0, output: Any = 0) -> Any:
        """The generalised frequency response of order 1, 2 or 3, about an operating point.

        It is the Fourier transform of the symmetric Volterra kernel. For the input A·cos(2πft),
        the third harmonic begins as (A³/4)·H(f, f, f), and the first as
        A·H(f) + (3A³/4)·H(f, f, -f).

        Parameters
        ----------
        *frequencies : one to three numbers or arrays, of shapes that broadcast
            They may be negative.
        x : dict by input, or array-like of shape (inputs,), optional
        input, output : name or number

        Returns
        -------
        complex array of the frequencies' common shape
        """
        model, point = self._plant, read_point(self._plant, x)
        if not 1 <= len(frequencies) <= MAX_GFRF_ORDER:
            raise ValueError(
                f"Give 1 to {MAX_GFRF_ORDER} arrays of frequencies, one for each order; got "
                f"{len(frequencies)}."
            )
        if (column := model.column_of(input)) in model.categories:
            raise ValueError(
                f"{column!r} is categorical, so it cannot be a sine. Set it through x."
            )
        given, device = on_host(frequencies)
        tones = np.broadcast_arrays(*(_read_frequencies(model, own) for own in given))
        _check_count(tones[0].size)
        cycles = np.reshape(tones, (len(tones), -1)) * (model.dt or 1)
        result = gfrf_of(model, point, cycles, model.inputs.index(column))
        return _sent(result[model.output_number(output)].reshape(tones[0].shape)[()], device)


def _check_count(count: int) -> None:
    if count > MAX_FREQUENCIES:
        raise ValueError(f"{count:,} frequencies are past the limit of {MAX_FREQUENCIES:,}.")


def _read_frequencies(model: Definition, given: Any) -> np.ndarray:
    values, highest = np.asarray(given), 0.5 / (model.dt or 1)
    if values.dtype.kind not in "iuf" or not values.size:
        raise ValueError("frequencies must be one or more real numbers.")
    _check_count(values.size)
    if not (np.abs(values) <= highest * (1 + 1e-9)).all():
        advice = " For Hz, give dt to fit." * (model.dt is None)
        raise ValueError(
            f"frequencies must be within half the sampling rate, which is {highest:.6g} "
            f"{frequency_unit(model)}; got {np.abs(values).max():.6g}.{advice}"
        )
    return values.astype(np.float64)


def _read_amplitude(given: Any) -> float:
    given = given.item() if getattr(given, "ndim", None) == 0 else given
    if isinstance(given, bool) or not (isinstance(given, Real) and 0 < float(given) < np.inf):
        raise ValueError(f"amplitude must be a finite number above zero; got {given!r}.")
    return float(given)


def _sent(values: Any, device: torch.device | None) -> Any:
    return values if device is None else torch.as_tensor(np.array(values), device=device)
