"""A model's answers to steps and to constant inputs, with a panel for each input and output."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from ..model import regression_model
from ..model.core.definition import Definition
from ..model.plant.points import read_point
from ..model.plant.rest import outputs_at_rest, rest_of
from ..model.plant.steps import StepTest, simulate_step, stepped_inputs, written_time
from .panels import HEIGHT, WIDTH, label, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_PANELS = 48
_POINTS = 101  # along a curve


def step_response(
    model: Any,
    input: Any = None,
    size: Any = None,
    *,
    x: Any = None,
    output: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Each output after a step in each input, under its gain, time constant and dead time.

    Parameters
    ----------
    model : model, ensemble or fitted regressor
    input, output : name, number, or a list of those, optional
        By default every output, and every numeric input that the model reads.
    size : float, or dict by input, optional
    x : dict by input, or array-like of shape (inputs,), optional
        These two are as in `NARXModel.step_response`.
    ax : matplotlib Axes, optional
    """
    plant = regression_model(model, ensembles=True)._definition
    inputs, outputs, before = (
        inputs_shown(plant, input),
        plant.output_numbers(output),
        read_point(plant, x),
    )
    sizes = size if hasattr(size, "keys") else dict.fromkeys(inputs, size)
    if unknown := [name for name in sizes if name not in plant.columns]:
        raise ValueError(f"size names {unknown}, but the inputs are {list(plant.columns)}.")
    steps = [
        simulate_step(plant, before, *stepped_inputs(plant, n, sizes.get(n), before))
        for n in inputs
    ]
    grid = grid_of_panels(ax, len(outputs), len(inputs))
    for name, step, column in zip(inputs, steps, grid.T, strict=True):
        for o, panel in zip(outputs, column, strict=True):
            _draw_step(panel, plant, step, o)
        change = f"to {sizes[name]!r}" if name in plant.categories else f"of {step.size:+.3g}"
        unit = "Samples" if plant.dt is None else "Seconds"
        label(column[-1], x=f"{unit} after a step {change} in {name}")
    for o, panel in zip(outputs, grid[:, 0], strict=True):
        label(panel, y=plant.outputs[o])
    return grid[0, 0]


def steady_state(
    model: Any, input: Any = None, *, x: Any = None, output: Any = None, ax: Axes | None = None
) -> Axes:
    """Each output at rest against each input, over its training range, with the others at ``x``.

    Where there is no stable rest the curve has a gap, and a second equilibrium is dashed. The
    arguments are those of `step_response`. A hand-built model is shown within 1 of ``x``.
    """
    plant = regression_model(model, ensembles=True)._definition
    inputs, outputs, point = (
        inputs_shown(plant, input),
        plant.output_numbers(output),
        read_point(plant, x),
    )
    check_numeric(plant, inputs)
    grid = grid_of_panels(ax, len(outputs), len(inputs))
    for name, column in zip(inputs, grid.T, strict=True):
        place, rows = plant.inputs.index(name), np.tile(point, (_POINTS + 1, 1))
        ends = plant.input_ranges.get(name, (point[place] - 1, point[place] + 1))
        rows[:-1, place] = values = np.linspace(ends[0], ends[1], _POINTS)
        rests = [rest_of(member, rows) for member in plant.members or (plant,)]
        curves = outputs_at_rest(plant, rests)
        others = curves + (rests[0].others - rests[0].signals[:, : len(plant.outputs)])
        for o, panel in zip(outputs, column, strict=True):
            panel.plot(values, curves[:-1, o], color="C0")
            panel.plot(point[place], curves[-1, o], "o", color="C0", markersize=4)
            if not plant.members and not np.isnan(others[:, o]).all():
                panel.plot(values, others[:-1, o], "--", color="C0")
                _title(panel, "several equilibria")
            if np.isnan(curves[:-1, o]).any():
                panel.set_xlim(*ends)
                _title(
                    panel,
                    f"no stable rest over {np.isnan(curves[:-1, o]).mean():.0%} of this range",
                )
        label(column[-1], x=name)
    for o, panel in zip(outputs, grid[:, 0], strict=True):
        label(panel, y=f"{plant.outputs[o]} at rest")
    return grid[0, 0]


def inputs_shown(model: Definition, given: Any) -> list[str]:
    """The columns of X that an ``input`` argument names: by default the numeric ones read."""
    if given is None:
        if not (names := model.numeric_inputs):
            raise ValueError("The model reads no numeric input, so there is nothing to vary.")
        return names
    return [*map(model.column_of, given if isinstance(given, list | tuple) and given else [given])]


def check_numeric(plant: Definition, inputs: list[str]) -> None:
    """Refuse a categorical column among the inputs that a curve is drawn for."""
    if labelled := [name for name in inputs if name in plant.categories]:
        raise ValueError(f"{labelled[0]!r} is categorical, so it has no curve. Set it through x.")


def grid_of_panels(ax: Axes | None, rows: int, columns: int) -> np.ndarray:
    """Panels whose columns each share an x axis, shape (rows, columns)."""
    if rows * columns > MAX_PANELS:
        raise ValueError(
            f"{rows * columns} panels are over {MAX_PANELS}. Choose inputs or outputs."
        )
    heights = [HEIGHT * (1 if rows == 1 else 0.75)] * rows
    return panels(ax, heights, columns, max(WIDTH, 3.6 * columns), by_column=True)


def _title(ax: Axes, text: str) -> None:
    ax.set_title(text, loc="left", fontsize="small", parse_math=False)


def _draw_step(ax: Axes, model: Definition, step: StepTest, output: int) -> None:
    (t, y, gain, constant, dead), remark = step.responses[output], step.remarks[output]
    ax.plot(t, y, color="C0")
    figures = [f"gain {gain:.4g}"] * bool(np.isfinite(gain))
    times = {"time constant": constant, "dead time": dead}
    figures += [f"{name} {written_time(v, model)}" for name, v in times.items() if np.isfinite(v)]
    lines = ", ".join(figures[:2]), *figures[2:], *textwrap.wrap(remark, 45)
    _title(ax, "\n".join(lines))
    if np.isfinite(constant):
        ax.plot(dead + constant, np.interp(dead + constant, t, y), "o", color="C0", markersize=4)
