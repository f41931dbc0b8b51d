"""The residual tests, with a row of panels for each output."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import diagnostics
from ..diagnostics.residuals import KINDS, NO_CAUSE, Correlation, ResidualTests
from .panels import label, legend, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLORS = [f"C{i}" for i in (0, 1, 2, 4, 5, 6, 8, 9)]  # red and grey have other meanings


def residual_tests(
    model: Any, X: Any, y: Any, *, output: Any = None, ax: Axes | None = None, **options: Any
) -> Axes:
    """The correlations of `diagnostics.residual_tests` against the lag, under their verdict.

    Each output has a row, with a panel for each kind of test and a line for each input. ``X`` has
    shape (samples, inputs) and ``y`` (samples,) or (samples, outputs). ``output`` is a name, a
    number or a list, and by default all. ``max_lag``, ``p_value`` and ``lengths`` are passed on.
    """
    result = diagnostics.residual_tests(model, X, y, output=output, **options)
    kinds = [kind for kind in KINDS if any(test.kind == kind for test in result.tests)] or [""]
    # With more inputs than colours, those whose tests come closest to failing get them.
    worst = sorted(result.tests, key=lambda test: -test.excess)
    inputs = [*dict.fromkeys(test.input for test in worst if test.input)][: len(_COLORS)]
    inputs = [name for name in dict.fromkeys(t.input for t in result.tests) if name in inputs]
    colors = {None: "0.15"} | dict(zip(inputs, _COLORS, strict=False))
    grid = panels(ax, [2.6] * len(result.causes), len(kinds), max(2.0 * len(kinds) + 2, 8))
    handles: dict[str, Any] = {}
    for row, name in zip(grid, result.causes, strict=True):
        of_output = ResidualTests(
            [t for t in result.tests if t.output == name], {name: result.causes[name]}
        )
        reach = max((max(t.limit, *np.abs(t.values)) for t in of_output.tests), default=1)
        for panel, kind in zip(row, kinds, strict=True):
            handles |= _draw(panel, [test for test in of_output.tests if test.kind == kind], colors)
            panel.text(0.5, 1, kind, transform=panel.transAxes, ha="center", va="top")
            panel.set_ylim(-1.1 * reach, 1.35 * reach)
            panel.tick_params(labelleft=panel is row[0])
        label(row[0], y="correlation")
        _draw_verdict(row[0], of_output.verdict, 120 if len(row) > 2 else 80)
    for panel in grid[-1]:
        label(panel, x="lag")
        panel.locator_params(axis="x", integer=True, nbins=4)
    shown = [handles[text] for text in sorted(handles, key=lambda text: text[0] != "x")]
    legend(grid[0, -1], shown, loc="upper left", bbox_to_anchor=(1, 1), ncols=1)
    return grid[0, 0]


def _draw_verdict(ax: Axes, verdict: str, width: int) -> None:
    """Write a verdict above a row of panels, without counting it as this panel's width."""
    result, joint, causes = verdict.rpartition(" Likely missing: ")
    if verdict.endswith(NO_CAUSE):
        result, joint, causes = verdict.rpartition(f" {NO_CAUSE}")
    lines = textwrap.wrap(f"{joint.lstrip()}{causes}", width) if joint else []
    title = (result or verdict) + "\n" * len(lines)
    ax.set_title(title, loc="left", fontsize="medium", fontweight="bold", parse_math=False)
    place: dict[str, Any] = {
        "xycoords": "axes fraction",
        "textcoords": "offset points",
        "va": "bottom",
    }
    ax.annotate("\n".join(lines), (0, 1), (0, 3), parse_math=False, in_layout=False, **place)


def _draw(ax: Axes, tests: list[Correlation], colors: dict[Any, str]) -> dict[str, Any]:
    """Draw tests of one kind, and give what a legend needs, by its text."""
    drawn: list[Any] = []
    for test in tests:
        text = "e, the residual" if test.input is None else f"x = {test.input}"
        style: dict[str, Any] = {
            "color": colors.get(test.input, "0.7"),
            "zorder": 2 + (test.input in colors),
        }
        text = text if test.input in colors else "x = others"
        drawn += ax.plot(test.lags, test.values, linewidth=1, label=text, **style)
        if (beyond := np.abs(test.values) > test.limit).any():
            points = test.lags[beyond], test.values[beyond]
            drawn += ax.plot(*points, ".", color="C3", markersize=4, zorder=4, label="fails")
    if tests:
        band, limit = tests[0].band, max(test.limit for test in tests)
        drawn.append(ax.axhspan(-band, band, color="0.9", linewidth=0, label="95% by chance"))
        for height in (-limit, limit):
            line = ax.axhline(height, color="0.5", linestyle="--", linewidth=0.8, label="limit")
        drawn.append(line)
    return {artist.get_label(): artist for artist in drawn}
