"""Free runs, with every agent and segment taking each step together."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...terms.functions import FUNCTIONS
from ..contract import Population, Run, RunData, with_defaults


def side_by_side(run_data: RunData) -> tuple[Tensor, Tensor]:
    """Each segment's samples from ``depth`` before it, (segments, time), and which are inside."""
    start, stop = torch.as_tensor(run_data.segments.T[..., None], device=run_data.signals.device)
    samples = start + torch.arange(-run_data.depth, int((stop - start).max()), device=start.device)
    return samples.minimum(stop - 1).clamp(min=0), (samples >= start) & (samples < stop)


def laid_out(starts: Tensor, run_data: RunData, samples: Tensor) -> Tensor:
    """The signals and then ones, from each agent's starts, (agents, segments, time, signals + 1).

    With time before the signals, a sample's recent past is one contiguous window.
    """
    history = pad(run_data.signals.T, (0, 1), value=1.0)[samples].repeat(len(starts), 1, 1, 1)
    if given := min(starts.shape[3], run_data.depth):
        latest = starts[..., :given].flip(3).mT
        history[:, :, run_data.depth - given : run_data.depth, : starts.shape[2]] = latest
    return history


def factors(
    history: Tensor, signal: Tensor, lag: Tensor, functions: Tensor, now: int
) -> tuple[Tensor, Tensor]:
    """Each factor's value at a step and its slope, (agents, segments, outputs, terms, degree)."""
    values = _signals(history, signal, lag, now)
    slopes = torch.ones_like(values)
    if functions.numel():
        kind, scale, shift, difference = functions[:, None].unbind(-1)
        before = _signals(history, signal, lag + difference[:, 0].long(), now)
        argument = (torch.where(difference > 0, values - before, values) - shift) * scale
        for number, function in enumerate(FUNCTIONS.values(), 1):
            value, slope = function.value_and_slope(torch, argument)
            values = torch.where(kind == number, value, values)
            slopes = torch.where(kind == number, slope * scale, slopes)
    return values, slopes


def _signals(history: Tensor, signal: Tensor, lag: Tensor, now: int) -> Tensor:
    agents, segments, _, width = history.shape
    place = ((now - lag) * width + signal % width).view(agents, 1, -1).expand(-1, segments, -1)
    return history.flatten(2).gather(2, place).view(agents, segments, *signal.shape[1:])


def simulate(population: Population, run_data: RunData, trace: bool) -> Run:
    """Run a population, as `contract.BackEnd` describes."""
    coef, signal, lag, limits, starts, held_out, functions = with_defaults(population)
    (agents, outputs, _), (samples, inside) = coef.shape, side_by_side(run_data)
    history, (low, high) = laid_out(starts, run_data, samples), limits[:, None].unbind(3)
    for now in range(run_data.depth, samples.shape[1]):
        terms = factors(history, signal, lag, functions, now)[0].prod(-1)
        history[:, :, now, :outputs] = (coef[:, None] * terms).sum(-1).clamp(low, high)
    result, rows = history[..., :outputs][:, inside].mT, samples[inside]
    sound = (result.abs() <= run_data.bound[:, None]).all(1).cummin(1).values
    squares = (result - run_data.signals[:outputs, rows]).square().nan_to_num(0.0)
    if run_data.weights is not None:
        squares *= run_data.weights[:, rows]
    apart = ((held_out[:, :1] <= rows) & (rows < held_out[:, 1:]))[:, None]
    errors = torch.stack([squares * ~apart, squares * apart]).sum(3)
    errors.masked_fill_(~sound[:, -1:], torch.inf)
    traces = coef.new_full((agents, outputs, run_data.signals.shape[1] if trace else 0), torch.nan)
    if trace:
        traces[..., rows] = result.masked_fill(~sound[:, None], torch.nan)
    return Run(errors[0], errors[1], traces)
