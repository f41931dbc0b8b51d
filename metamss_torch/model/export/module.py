"""A model as a differentiable PyTorch module."""

import functools
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ...alerts import DivergenceWarning, warn
from ...records.categories import codes_of, unseen_label_error
from ...records.limits import Limits
from ...terms import Applied, Dictionary
from ...terms.factor import value_of
from ..core.definition import Definition
from ..core.window import factor_places
from ..running.limits import warn_of_limits
from .module_start import Start


class NARXModule(nn.Module):
    """A free run that gradients flow through, to ``coef``, the inputs and the first outputs.

    ``coef`` holds the equations' coefficients end to end, without noise terms. A classifier
    gives log-odds and feeds back its predicted labels, which pass no gradient. Nor does a signal
    that is held at one of the model's limits, which gives the same warning as in ``simulate``.

    The slow states' own coefficients are fixed. Their start and a baseline's level are estimated
    from ``y_init`` as in ``simulate``.
    """

    place: Tensor
    owner: Tensor
    rest: Tensor
    start: Start  # only of a model that estimates one
    _hidden: Definition | None = None  # the model, if it has states or a baseline

    def __init__(self, model: Definition) -> None:
        super().__init__()
        self.inputs, self.outputs, self.max_lag = model.inputs, model.outputs, model.max_lag
        self.classifies, self._limits = model.classes is not None, model.limits
        self._notable, self._unsigned = model.notable_limits, model.unsigned_inputs
        self._floors, self._columns = model.floors.tolist(), list(model.columns)
        self._codes = {name: codes_of(labels) for name, labels in model.categories.items()}
        self._hidden, names = model if model.hidden else None, model.outputs + model.drives
        equations = [e.without(model.noise) for e in model.equations]
        every = [*equations, *(state.equation for state in model.states)]
        table = Dictionary.of(names, [term for equation in every for term in equation.terms])
        self.coef = nn.Parameter(torch.cat([torch.from_numpy(e.coef.copy()) for e in equations]))
        self._functions = table.functions
        place = torch.from_numpy(factor_places(table))
        owner = [o for o, equation in enumerate(every) for _ in equation.terms]
        self.register_buffer("place", place)
        self.register_buffer("owner", place.new_tensor(owner))
        self.register_buffer("rest", self.coef.new_tensor(model.resting_state[: len(names)]))
        if model.prior:
            self.start = Start(model)

    def __setstate__(self, state: dict[str, Any]) -> None:
        limits, floors = state.get("_limits", Limits()), [-np.inf] * len(state["outputs"])
        # Pickles of earlier releases lack these.
        older = {"_limits": limits, "_notable": limits, "_floors": floors, "_unsigned": []}
        older |= {"_columns": list(state["inputs"]), "_codes": {}, "_functions": ()}
        super().__setstate__(older | state)

    def forward(self, X: Tensor, y_init: Tensor | None = None) -> Tensor:
        """Simulate, as `NARXModel.simulate` does.

        ``X`` has shape (..., samples, inputs), or (samples,) for one input; a model without
        inputs takes (samples, 0). ``y_init`` has shape (..., first samples, outputs). With one
        output, the last axis may be left off ``y_init`` and is left off the result. A categorical
        input is its label if those are numbers, and else its place in the model's ``categories``.
        """
        X, outputs = X[:, None] if X.ndim == 1 else X, len(self.outputs)
        if X.shape[-1] != len(self._columns) and self.inputs:
            raise ValueError(f"X has {X.shape[-1]} columns, but the inputs are {self._columns}.")
        if self._codes:
            X = torch.cat([*map(self._signals, self._columns, X.split(1, -1))], -1)
        X = X.to(self.coef.dtype)
        batch, given = X.shape[:-2], []
        if y_init is not None:
            given = list(y_init.to(X).reshape(*batch, -1, outputs).unbind(-2))
            if not self.max_lag <= len(given) < X.shape[-2]:
                raise ValueError(f"y_init needs {self.max_lag} samples or more, and fewer than X.")
        past, result = self.rest.repeat(*batch, self.max_lag), []
        X = X[..., : len(self.inputs)]
        slow = self._hidden.states if self._hidden else ()
        baseline = self._hidden and self._hidden.baseline
        computed = self.outputs + tuple(state.name for state in slow)
        on_x, on_y = (X.new_tensor(self._limits.of(n)).T for n in (self.inputs, computed))
        coef = torch.cat([self.coef, *(X.new_tensor(state.coef) for state in slow)])
        step, held = functools.partial(self._step, coef, on_y), X.clamp(*on_x)
        floors = X.new_tensor(self._floors)
        level = X.new_tensor(baseline.resting if baseline else [0.0])
        start = [*self.start(step, past, held, given)] if hasattr(self, "start") else []
        for k, x in enumerate(held.unbind(-2)):
            values = step(past, x)
            y = fed = values[..., :outputs]
            level, states = start[k] if k < len(start) else (level, values[..., outputs:])
            if self.classifies:
                fed = (y > 0 if outputs == 1 else y == y.amax(-1, keepdim=True)).to(y)
            if k < len(given):
                y, fed = y if self.classifies else given[k], (given[k] - level).clamp(min=floors)
            elif baseline:
                y = y + level
            past = torch.cat([fed, x, states, past], -1)[..., : past.shape[-1]]
            result.append(y)
        run = torch.stack(result, -2)
        if (self._limits.ranges or self._functions) and not torch.compiler.is_compiling():
            with suppress(RuntimeError):  # under vmap, there are no values to look at
                self._warn(X, run - level[..., None, :], len(given))
        return run.squeeze(-1)

    def _step(self, coef: Tensor, limits: Tensor, past: Tensor, x: Tensor) -> Tensor:
        """The outputs and then the states, from the past and this sample's inputs."""
        blank, outputs = x.new_zeros(*x.shape[:-1], limits.shape[1]), len(self.outputs)
        window = torch.cat([blank[..., :outputs], x, blank[..., outputs:], past], -1)
        applied = [self._applied(factor, window) for factor in self._functions]
        terms = torch.cat([window, *applied, blank[..., :1] + 1], -1)[..., self.place].prod(-1)
        return blank.index_add(-1, self.owner, coef * terms).clamp(*limits)

    def _signals(self, name: str, column: Tensor) -> Tensor:
        """A column of ``X``, shape (..., samples, 1), as it is, or as a category's indicators."""
        if name not in self._codes:
            return column
        column = column if column.is_floating_point() else column.double()
        matches = column == column.new_tensor(self._codes[name])
        if not torch.compiler.is_compiling():
            with suppress(RuntimeError):  # under vmap, there are no values to look at
                if (strange := column[~matches.any(-1)]).numel():
                    raise unseen_label_error(
                        strange[0].item(), self._codes[name], f"Column {name!r} of X"
                    )
        return matches.to(column.dtype)

    def _applied(self, factor: Applied, window: Tensor) -> Tensor:
        names = self.outputs + (self._hidden.drives if self._hidden else self.inputs)
        by_lag = window[..., names.index(factor.name) :: len(names), None]
        return value_of(factor, lambda lag: by_lag[..., lag, :], torch)

    def _warn(self, X: Tensor, run: Tensor, given: int) -> None:
        """Report the signals that have reached a limit in any run of the batch, and a lost run."""
        if self._functions and X.isfinite().all() and not run.isfinite().all():
            message = "The run is not finite: it diverged, or a function left its domain."
            warn(message, DivergenceWarning)
        names, values = self.outputs + self.inputs, torch.cat([run, X], -1).detach()
        limits = self._limits if (X[..., self._unsigned] < 0).any() else self._notable
        low, high = values.new_tensor(limits.of(names)).T
        values = values.reshape(-1, *values.shape[-2:])
        under, over = (values <= low).any(0), (values >= high).any(0)
        under[:given, : len(self.outputs)] = over[:given, : len(self.outputs)] = False
        if (under | over).any():
            marks = np.where(under.tolist(), -np.inf, np.where(over.tolist(), np.inf, np.nan))
            warn_of_limits(limits, dict(zip(names, marks.T, strict=True)))
