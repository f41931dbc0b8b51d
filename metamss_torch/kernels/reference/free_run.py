"""Free runs, with every agent and segment taking each step together."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...terms.functions import FUNCTIONS
from ..contract import Population, Run, RunData, with_defaults


def side_by_side(run_data: RunData, search: Tensor) -> tuple[Tensor, Tensor]:
    """Samples from ``depth`` before each segment, (agents, segments, time); which are inside."""
    start, stop = torch.as_tensor(run_data.segments, device=search.device)[search].split(1, 2)
    longest = int((run_data.segments[..., 1] - run_data.segments[..., 0]).max())
    samples = start + torch.arange(-run_data.depth, longest, device=search.device)
    return samples.minimum(stop - 1).clamp(min=0), (samples >= start) & (samples < stop)


def at_samples(values: Tensor, rows: Tensor, samples: Tensor) -> Tensor:
    """Each agent's row of (rows, signals, samples) at its samples, as (..., time, signals)."""
    return values[rows[:, None, None], :, samples]


def laid_out(starts: Tensor, run_data: RunData, search: Tensor, samples: Tensor) -> Tensor:
    """The signals and then ones, from each agent's starts, (agents, segments, time, signals + 1).

    With time before the signals, a sample's recent past is one contiguous window.
    """
    history = pad(at_samples(run_data.signals, search, samples), (0, 1), value=1.0).contiguous()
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
    coef, signal, lag, limits, starts, held_out, functions, search = with_defaults(population)
    (agents, outputs, _), (samples, inside) = coef.shape, side_by_side(run_data, search)
    history, (low, high) = laid_out(starts, run_data, search, samples), limits[:, None].unbind(3)
    measured = history[..., :outputs].clone()
    for now in range(run_data.depth, samples.shape[2]):
        terms = factors(history, signal, lag, functions, now)[0].prod(-1)
        history[:, :, now, :outputs] = (coef[:, None] * terms).sum(-1).clamp(low, high)
    result, length = history[..., :outputs], run_data.signals.shape[2]
    sound = (result.abs() <= run_data.bound[search, None, None]).all(3)
    lost = samples.where(inside & ~sound, length).amin((1, 2), keepdim=True)
    squares = (result - measured).square().nan_to_num(0.0)
    if run_data.weights is not None:
        squares *= at_samples(run_data.weights, search, samples)
    apart = (held_out[:, :1, None] <= samples) & (samples < held_out[:, 1:, None])
    counted = torch.stack([inside & ~apart, inside & apart])[..., None]
    errors = squares.where(counted, 0.0).sum((2, 3)).masked_fill_(lost[..., 0] < length, torch.inf)
    traces = coef.new_full((agents, outputs, length + 1 if trace else 1), torch.nan)
    if trace:  # what is not wanted goes to a spare last sample
        places = samples.where(inside & (samples < lost), length).flatten(1)
        traces.scatter_(2, places[:, None].expand(-1, outputs, -1), result.flatten(1, 2).mT)
    return Run(errors[0], errors[1], traces[..., :-1].contiguous())
