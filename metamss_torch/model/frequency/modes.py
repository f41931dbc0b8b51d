"""The modes of vibration that a model has learnt of its plant."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...text.tables import html_table, text_table
from ..core.consensus import consensus
from ..core.definition import Definition
from .transfer import Transfer, transfers_of

# A mode's own peak must be this share of the whole response, and so many times the noise floor.
_FAINT, _CLEAR = 0.05, 2
_BAND = np.arange(-4, 5) / 4  # half-widths from a mode's peak
_EVER = 10**6  # samples, in place of the training data of a model that was built by hand
_SAME = 0.02  # of a frequency: two models' modes are one within this, or within their damping


class _ModeFields(NamedTuple):
    frequency: np.ndarray
    damping: np.ndarray
    shape: np.ndarray


class Modes(_ModeFields):
    """Modes of vibration, lowest first. It is a named tuple that shows as a table.

    Attributes
    ----------
    frequency : ndarray of shape (modes,)
        The undamped natural frequency: in Hz if the model has a ``dt``, else in cycles a sample.
    damping : ndarray of shape (modes,)
        The damping ratio, which is negative for an oscillation that grows.
    shape : complex ndarray of shape (modes, outputs)
        How each output takes part, relative to the one that moves most.
    """

    unit, outputs = "frequency", tuple[str, ...]()

    def rows(self) -> list[list[str]]:
        """The table as rows of text, after a header. A shape shows its real part."""
        names = self.outputs if len(self.outputs) > 1 else ()
        return [["mode", self.unit, "damping", *names]] + [
            [str(number), f"{frequency:.4g}", f"{100 * damping:.3g}%"]
            + [f"{part.real:+.2f}" for part in shape[: len(names)]]
            for number, (frequency, damping, shape) in enumerate(zip(*self, strict=True), 1)
        ]

    def __repr__(self) -> str:
        return text_table(self.rows()) if len(self.frequency) else "no modes"

    def _repr_html_(self) -> str:
        return html_table(self.rows())


def frequency_unit(model: Definition) -> str:
    """The unit of the frequencies that users give and get."""
    return "cycles a sample" if model.dt is None else "Hz"


def modes_of(model: Definition, inputs: np.ndarray) -> Modes:
    """The modes at the equilibrium for one row of inputs, in the model's own unit."""
    transfers, weights = transfers_of(model, inputs)
    each = [*map(_own_modes, transfers)]
    shares = np.ones(len(each)) if weights is None else weights.mean(axis=1)
    found = _agreed(each, shares / shares.sum()) if len(each) > 1 else each[0]
    frequency, damping, shape = (part[found.frequency.argsort()] for part in found)
    shape = shape / np.take_along_axis(shape, np.abs(shape).argmax(axis=1)[:, None], 1)
    modes = Modes(frequency / (model.dt or 1), damping, shape)
    modes.unit, modes.outputs = frequency_unit(model), model.outputs
    return modes


def _own_modes(transfer: Transfer) -> _ModeFields:
    """The oscillating poles that no zero cancels, and that stand above the data's noise floor."""
    model, (poles, shapes, drives) = transfer.model, transfer.poles
    rates, turns = np.log(poles), np.angle(poles) / (2 * np.pi)
    damping = -rates.real / np.abs(rates).clip(min=1e-300)
    band = (turns + np.outer(_BAND, rates.real) / (2 * np.pi)).clip(0, 0.5)  # of half power
    # A pole's own peak and the whole response in its band, by output. Without inputs they are one.
    peak = 1.0 * (np.abs(shapes) > 1e-12 * np.abs(shapes).max(axis=1, keepdims=True))
    whole = np.ones((*band.shape, len(model.outputs)))
    if transfer.drive.any():
        spans = np.array([np.ptp(model.input_ranges.get(name, (0, 1))) for name in model.inputs])
        response = transfer.answer(band.ravel())[:, : len(model.outputs)]
        whole = np.nan_to_num(np.linalg.norm(response * spans, axis=2), nan=1e100).reshape(
            whole.shape
        )
        with np.errstate(all="ignore"):
            sizes = np.linalg.norm(drives * spans, axis=1) / np.abs(1 - np.abs(poles))
            peak *= np.fmin(np.abs(shapes) * sizes[:, None], whole[_BAND == 0][0])
    least = _FAINT * whole[_BAND == 0][0]
    if model.noise_floor:
        noise = np.sqrt(np.mean(np.square(model.noise_floor.at(band) * whole), axis=0))
        least = np.maximum(least, _CLEAR * noise)
    # Rounding splits a repeated real pole, and one on the negative axis only alternates.
    rings = (np.abs(damping) < 1 - 1e-4) & (turns < 0.5 - 1e-9)
    rings &= turns * (model.samples or _EVER) > 0.25  # or else it is an integrator's
    own = rings & (peak > least).any(axis=1)
    return _ModeFields(np.abs(rates[own]) / (2 * np.pi), damping[own], shapes[own].astype(complex))


def _agreed(each: list[_ModeFields], weights: np.ndarray) -> _ModeFields:
    """The consensus on each mode that models with over half of the ``weights`` have."""
    frequency, damping, shape = map(np.concatenate, zip(*each, strict=True))
    owner = np.repeat(np.arange(len(each)), [len(own.frequency) for own in each])
    gaps = np.abs(np.log(frequency / frequency[:, None]))
    gaps[gaps > np.maximum(np.minimum(damping, damping[:, None]), _SAME)] = np.inf
    owned, figures, leaders = owner == np.arange(len(each))[:, None], [], list[int]()
    while np.isfinite(gaps).any():
        # For each mode, how far off each model's nearest one is; shape (modes, models).
        apart = np.column_stack([gaps[:, own].min(axis=1, initial=np.inf) for own in owned])
        support = np.isfinite(apart) @ weights
        if support.max() <= 0.5:
            break
        best = np.argmax(support - np.nan_to_num(apart, posinf=0) @ weights)
        group = np.where(owned, gaps[best], np.inf).argmin(axis=1)[np.isfinite(apart[best])]
        pairs, votes = np.column_stack([frequency, damping])[group], weights[owner[group]]
        figures.append(consensus(pairs, np.column_stack([votes, votes])))
        leaders.append(group[votes.argmax()])
        gaps[group] = gaps[:, group] = np.inf
    agreed = np.reshape(figures, (-1, 2))
    return _ModeFields(agreed[:, 0], agreed[:, 1], shape[leaders])
